"""The likelihood of complete data, with the mean and the scale profiled out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Node, difference
from dask_anorm._engine.sources import InMemory, Source, head
from dask_anorm._engine.working_copy import WorkingCopy
from dask_anorm._errors import InputError, NoMLEError
from dask_anorm._inference import means, shortcuts
from dask_anorm._inference.rereading import Rereading
from dask_anorm._inference.scatter import scatters, squared_norm, whitened
from dask_anorm._inference.slice_variances import SliceVariances, constant_slices
from dask_anorm._model.model import Covariances, Model, log_det


class UnboundedError(Exception):
    """The likelihood is unbounded because of some slices. The caller knows their labels."""

    covariances: Covariances | None = None  # how far the iteration had got, if it had begun

    def __init__(self, axis: int, positions: Sequence[int], reason: str) -> None:
        super().__init__(axis, positions, reason)
        self.axis, self.positions, self.reason = axis, list(positions), reason


@dataclass(frozen=True)
class Evaluation:
    """What one pass says of some covariances."""

    objective: float  # what is maximised: the log-likelihood, plus any log prior
    loglik: float
    scale: float
    scatters: Mapping[int, np.ndarray]  # of each estimated axis, scaled to a `quadratic` of m
    slice_variances: Sequence[np.ndarray] | None = None  # of the residuals; from a first pass only
    in_float32: bool = False  # computed in float32, so good for a step but not for a result
    slack: float = 0.0  # a fall of the objective up to this may be the error of its estimate
    mean_score: float = 0.0  # like a mode's, if the mean is iterated and has not arrived yet
    # What missing cells add to each unscaled scatter, in units of the scale.
    added: Mapping[int, np.ndarray] = field(default_factory=dict)
    # Takes each axis' plain step to a better one. Linear, and to be trusted near the maximum only.
    precondition: Callable[..., Mapping[int, np.ndarray]] | None = None


class Objective(ABC):
    """A function of the covariances of a `model` that the maximiser can maximise."""

    model: Model

    @abstractmethod
    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One pass over the data. The `first` also checks the data."""

    @abstractmethod
    def coefficients(self, covariances: Covariances) -> Source:
        """The best coefficients of the mean for these covariances, or the known mean."""

    def start(self) -> Covariances | None:
        """A better start than the model's own, if the identity may be a trap."""
        return None

    def doubtful_axes(self) -> tuple[int, ...]:
        """The axes along which a slope of 0 need not be the maximum."""
        return ()

    def check(self, covariances: Covariances) -> None:  # noqa: B027
        """Raise `UnboundedError` if these, the best so far, show that there is no maximum."""

    def subsample(self) -> "Objective | None":
        """A much cheaper objective whose maximum is near, if there is one."""
        return None

    def beginning(self) -> "Objective | None":
        """The `subsample`, or else one that is cut from a correlated axis such as time."""
        return self.subsample()

    def evaluate_float32(self, covariances: Covariances) -> Evaluation | None:
        """One pass in float32, if this objective has one and the values are within its range."""
        return None

    def working_copy(self) -> WorkingCopy | Rereading | None:
        """The residuals in float32, if this objective can be maximised by sweeps over them."""
        return None


def likelihood_pass(
    residuals: ArrayExpr, model: Model, covariances: Covariances, dtype: DTypeLike = np.float64
) -> list[Node]:
    """The targets of one evaluation: each estimated axis' scatter, or else the squared norm."""
    statistics = {axis: each.statistic for axis, each in model.estimates(covariances).items()}
    if not statistics:
        return [squared_norm(whitened(residuals, covariances))]
    return [*scatters(residuals, covariances, statistics, dtype).values()]


def typical_pass(data: ArrayExpr, model: Model) -> list[Node]:
    """A pass like those of a fit, for the engine to plan by."""
    shape = (1,) * len(model.shape) if model.designs is None else model.coefficient_shape
    mean = means.expand(InMemory(np.broadcast_to(0.0, shape)), model.designs)
    return likelihood_pass(difference(data, mean), model, model.covariances)


def profile(model: Model, covariances: Covariances, sums: Sequence[np.ndarray]) -> Evaluation:
    """The evaluation at the best scale, from the results of a `likelihood_pass`."""
    estimates = model.estimates(covariances)
    norm = next(iter(estimates.values())).quadratic(sums[0]) if estimates else float(sums[0])
    cells = math.prod(model.shape)
    if not 0 < norm < math.inf:
        return Evaluation(-math.inf, -math.inf, norm, {})
    scale = norm / cells
    loglik = -(cells * (math.log(2 * math.pi * scale) + 1) + log_det(covariances)) / 2
    scaled = {k: s * (estimates[k].size / norm) for k, s in zip(estimates, sums, strict=False)}
    return Evaluation(loglik, loglik, scale, scaled)


def in_float32(found: Evaluation, covariances: Covariances) -> Evaluation:
    """The evaluation of a float32 pass, allowing for the rounding of the whiteners."""
    cells = math.prod(each.size for each in covariances)
    loglik = found.loglik + cells * shortcuts.rounding_of_whiteners(covariances)
    return replace(found, objective=loglik, loglik=loglik, in_float32=True)


class Likelihood(Objective):
    """The log-likelihood of complete data.

    `start` is the known mean, or the mean's coefficients at the model's starting covariances.
    """

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        model: Model,
        start: Source,
        reduced: means.Reduced | None = None,
    ) -> None:
        self.engine = engine
        self.data = data
        self.model = model
        self._coefficients = model.covariances, start
        if reduced is not None:
            self._reduced = reduced

    @cached_property
    def _reduced(self) -> means.Reduced | None:
        if self.engine.immediate or not (bases := means.bases(self.model)):
            return None
        target = self.engine.contraction(self.data, bases)
        return means.Reduced(bases, self.engine.keep(target, "mean"))

    def coefficients(self, covariances: Covariances) -> Source:
        """By generalised least squares. If they move, that takes a read, or `_reduced` serves."""
        if means.depends_on_covariances(self.model) and covariances is not self._coefficients[0]:
            target = means.estimate(self.engine, self.data, self.model, covariances, self._reduced)
            self._coefficients = covariances, self.engine.keep(target, "mean")
        return self._coefficients[1]

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One pass over the data. The `first` also checks the residuals."""
        mean = means.expand(self.coefficients(covariances), self.model.designs)
        residuals = difference(self.data, mean)
        targets = likelihood_pass(residuals, self.model, covariances)
        if not first:
            return profile(self.model, covariances, self.engine.compute(*targets, name="scatter"))
        *sums, slice_variances, of_mean = self.engine.compute(
            *targets, SliceVariances(residuals), SliceVariances(mean), name="scatter"
        )
        check_slice_variances(self.model, slice_variances, of_mean)
        return replace(profile(self.model, covariances, sums), slice_variances=slice_variances)

    def beginning(self) -> "Likelihood | None":
        return self.subsample(along_time=True)

    def subsample(self, along_time: bool = False) -> "Likelihood | None":
        """The likelihood of the first replicates about the mean of all."""
        start = self.coefficients(self.model.covariances)
        part = shortcuts.subsample_model(self.model, start, along_time)
        if part is None or not isinstance(self.data, Source):
            return None
        return Likelihood(self.engine, head(self.data, part.shape), part, start)

    def evaluate_float32(self, covariances: Covariances) -> Evaluation | None:
        """One pass in float32. Centring and the sums over blocks stay in float64."""
        mean = means.expand(self.coefficients(covariances), self.model.designs)
        residuals = difference(self.data, mean, np.float32)
        targets = likelihood_pass(residuals, self.model, covariances, np.float32)
        found = profile(self.model, covariances, self.engine.compute(*targets, name="scatter"))
        return None if found.loglik == -math.inf else in_float32(found, covariances)

    def working_copy(self) -> WorkingCopy | Rereading | None:
        """The residuals in float32, if the model suits sweeps."""
        room = shortcuts.sweep_bytes(self.engine, self.model)
        if self.data is not self.engine.data or not (room or shortcuts.suits_rereading(self.model)):
            return None
        mean = means.expand(self.coefficients(self.model.covariances), self.model.designs)
        residuals = difference(self.data, mean, np.float32)
        if not room:
            return Rereading(self.engine, residuals, self.model.estimated)
        return self.engine.working_copy(residuals, shortcuts.whitened_axes(self.model))


def check_slice_variances(
    model: Model, slice_variances: Sequence[np.ndarray], mean: Sequence[np.ndarray]
) -> None:
    """Refuse residuals that are out of range, or whose variance can be taken to zero."""
    if np.isnan(mean[0]).any() and model.designs is None:
        raise InputError(
            "The known mean is not finite: it is NaN at observed cells. Give it values there, or "
            "hide those cells: `y.where(mean.notnull())`."
        )
    largest = max(slice_variances[0].max(), mean[0].max())
    if not largest < 1e250 or 0 < largest < 1e-250:
        raise InputError(
            "The values of the data or of the known mean are not finite, or are too large or too "
            "small to square in float64. Change their unit."
        )
    constant = constant_slices(slice_variances, mean, model)
    if len(constant[0]) == model.shape[0]:
        raise NoMLEError(
            "The mean fits the data exactly, so the variance is zero and the likelihood is "
            "unbounded. Check that the data varies along the replicates, and that its values are "
            "not too small to square."
        )
    for axis in model.estimated:
        if model.covariances[axis].has_own_variances and len(constant[axis]):
            raise UnboundedError(axis, constant[axis].tolist(), "are constant")
