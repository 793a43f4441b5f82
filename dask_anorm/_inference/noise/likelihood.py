"""The likelihood under noise, with the mean and the scale profiled out."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.reductions import Reduction, Summary, add
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means
from dask_anorm._inference.likelihood import Evaluation, Objective
from dask_anorm._inference.missing.coverage import Coverage
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.noise.coordinates import Part, part_from, part_of
from dask_anorm._inference.noise.mean import is_ordinary, least_squares
from dask_anorm._inference.noise.precision import Mask, Precision, Spectrum
from dask_anorm._inference.noise.scoring import expectations, fisher_update
from dask_anorm._kernels.operators import Gram
from dask_anorm._kernels.products import mode_gram
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.estimated import Update


class Position:
    """The ratio of the noise to the scale, and the estimated modes by axis.

    They take one step together. So the maximiser sees them as the only mode of a flat array: this
    has what it asks of an `Estimated`, and its "scatter" is a finished `Update`.
    """

    accelerated, follows_labels, is_identity, is_dense, n_params = True, False, False, False, 1

    def __init__(self, size: int, ratio: float, parts: Mapping[int, Part]) -> None:
        self.size, self.ratio, self.parts = size, ratio, dict(sorted(parts.items()))

    @classmethod
    def without_noise(cls, model: Model, covariances: Covariances) -> Self:
        """The separable model with these covariances."""
        parts = {axis: part_of(each) for axis, each in model.estimates(covariances).items()}
        return cls(math.prod(model.shape), 0.0, parts)

    @property
    def packed(self) -> Covariances:
        """As the maximiser takes it."""
        return cast(Covariances, (self,))

    def update(self, scatter: Update) -> Update:
        """The objective has found it already."""
        return scatter

    def moved(self, step: np.ndarray) -> Self:
        """The ratio is the first coordinate, and stops at 0."""
        ends = np.cumsum([1, *(part.count for part in self.parts.values())])
        each = zip(self.parts.items(), np.split(step, ends)[1:-1], strict=True)
        parts = {axis: part.moved(own) for (axis, part), own in each}
        return type(self)(self.size, max(self.ratio + float(step[0]), 0.0), parts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint. The names are a stored format."""
        arrays = {"ratio": np.array(self.ratio)}
        for axis, part in self.parts.items():
            own = part.to_arrays() | {"size": np.array(len(part.spectrum.values))}
            arrays |= {f"{axis}/{name}": array for name, array in own.items()}
        return arrays

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        own: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
        for key in arrays.keys() - {"ratio"}:
            axis, name = key.split("/", 1)
            own[int(axis)][name] = arrays[key]
        parts = {axis: part_from(int(each["size"]), each) for axis, each in own.items()}
        return cls(size, float(arrays["ratio"]), parts)


def unpacked(covariances: Covariances) -> Position:
    """The inverse of `Position.packed`."""
    return cast(Position, covariances[0])


class Restriction(NamedTuple):
    """What REML changes. A mean that is ordinary least squares takes a `share` of V itself."""

    rank: int = 0  # the parameters of the mean
    share: float = 0.0
    log_det: float = 0.0  # the rest of that of X' V^-1 X
    slopes: Mapping[Any, Any] = {}  # of minus that rest
    slack: float = 0.0


def noisy_pass(
    precision: Precision, residuals: ArrayExpr, axes: Sequence[int], of_holes: bool = True
) -> list[Node]:
    """Some sums, and then the Gram matrix of sqrt(signal) V^-1 r along each of the `axes`."""
    of_block = partial(_of_block, precision, axes if of_holes else None)
    both, whole = precision.mapped(of_block, residuals), precision.mask
    weighted = Map(lambda parts: parts[0], both, whole=whole.coupled)
    held = sum(8 * residuals.shape[axis] ** 2 for axis in axes if axis in whole.coupled)
    sums = Reduction(lambda parts: parts[1], both, whole=whole.coupled, held_bytes=3 * held)
    return [sums, *(Summary(weighted, axis, Gram(residuals.shape[axis])) for axis in axes)]


def _of_block(
    precision: Precision, axes: Sequence[int] | None, region: Region, block: np.ndarray
) -> tuple[np.ndarray, dict[Any, Any]]:
    completed, signal = precision.completed(region, block), precision.signal(region)
    weighted = completed / (signal + precision.ratio)
    sums = {"squares": np.vdot(completed, weighted), "weights": np.vdot(weighted, weighted)}
    weighted *= np.sqrt(signal)
    return weighted, sums if axes is None else sums | _of_holes(precision, axes, region, block)


def _of_holes(
    precision: Precision, axes: Sequence[int], region: Region, block: np.ndarray
) -> dict[Any, Any]:
    """log det P_mm, and what the rows of T add to the sums, as if they were further data."""
    sums: dict[Any, Any] = defaultdict(float)
    coupled, traces = precision.mask.coupled, np.zeros(precision.outside(block.shape))
    for group in precision.groups(region, block):
        count, lost = len(group.fibres), precision.lost(group)
        sums["log_det"] -= 2 * count * np.log(precision.root(group).diagonal()).sum()
        sums["ratio"] += count * np.vdot(lost, lost)
        lost *= np.sqrt(group.factor * precision.fibre_signal)
        traces.flat[group.fibres] = np.vdot(lost, lost)
        for axis in set(axes) & set(coupled):
            sums[axis] += count * mode_gram(lost, 1 + coupled.index(axis))
    for axis in set(axes) - set(coupled) if sums else ():
        sums[axis] = np.zeros(len(precision.spectra[axis].values))
        sums[axis][region[axis]] = traces.sum(tuple({*range(block.ndim)} - {axis}))
    return dict(sums)


class NoisyLikelihood(Objective):
    """Its `model` is the maximiser's view of the `separable` one. `mean` is known, or a start."""

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        separable: Model,
        mean: Source,
        pattern: MissingPattern | None,
        coverage: Coverage | None = None,
    ) -> None:
        self.engine, self.data, self.separable, self._mean = engine, data, separable, mean
        self.model = Model(Position(data.size, 0.0, {}).packed, (0,), None)
        self._coverage = coverage
        self.first: Position | None = None
        self.mask, self._observed = Mask(), data.size
        if pattern is not None:
            self.mask = Mask.of(pattern, separable.covariances, engine.layout.budget.task_bytes)
            self._observed -= pattern.count
        self.ordinary = is_ordinary(separable, pattern.varying if pattern else ())
        self._settled: Position | None = None
        modes = enumerate(separable.covariances)
        self._known = {k: Spectrum.of(each) for k, each in modes if k not in separable.estimated}

    def start(self) -> Covariances | None:
        return None if self.first is None else self.first.packed

    def coefficients(self, covariances: Covariances) -> Source:
        mean = self._best_mean(position := unpacked(covariances), self.precision(position))
        return self.engine.keep(self._coverage.marked(mean), "mean") if self._coverage else mean

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        precision = self.precision(position := unpacked(covariances))
        try:
            mean = means.expand(self._best_mean(position, precision), self.separable.designs)
        except np.linalg.LinAlgError:
            return Evaluation(-math.inf, -math.inf, math.nan, {})
        return self.about(mean, position, Restriction(), precision)

    def about(
        self,
        mean: ArrayExpr,
        position: Position,
        restriction: Restriction,
        precision: Precision | None = None,
    ) -> Evaluation:
        """The evaluation for a mean that is the best at this position."""
        precision, axes = precision or self.precision(position), self.separable.estimated
        try:
            targets = noisy_pass(precision, difference(self.data, mean), axes)
            sums, *grams = self.engine.compute(*targets, name="scatter")
        except np.linalg.LinAlgError:  # a step too far: singular, and with no noise to mend that
            return Evaluation(-math.inf, -math.inf, math.nan, {})
        count, left = self._observed - restriction.rank, 1 - restriction.share
        if not 0 < (scale := sums["squares"] / count) < math.inf:
            return Evaluation(-math.inf, -math.inf, scale, {})
        expected = expectations(self.engine, precision, self.data.shape, axes)
        log_det = left * float(expected["log d",] + sums.get("log_det", 0.0)) + restriction.log_det
        loglik = -(count * (math.log(2 * math.pi * scale) + 1) + log_det) / 2
        of_ratio = sums["weights"] / scale + left * (sums.get("ratio", 0.0) - expected["1/d",])
        slopes: dict[Any, Any] = {"ratio": float(of_ratio)}
        for axis, gram in zip(axes, grams, strict=True):
            added = sums.get(axis, np.zeros(len(gram)))
            added = added if added.ndim == 2 else np.diag(added)
            slopes[axis] = gram / scale + left * (added - np.diag(expected["u", axis]))
        slopes, cells = add(slopes, dict(restriction.slopes)), self.data.size
        update = fisher_update(
            position.parts, position.ratio, slopes, expected, cells, count / cells
        )
        scatters = {0: cast(np.ndarray, update)}
        return Evaluation(loglik, loglik, float(scale), scatters, slack=restriction.slack)

    def precision(self, position: Position) -> Precision:
        """V^-1 there."""
        spectra = self._known | {axis: part.spectrum for axis, part in position.parts.items()}
        return Precision([spectra[axis] for axis in sorted(spectra)], position.ratio, self.mask)

    def _best_mean(self, position: Position, precision: Precision) -> Source:
        if not self.ordinary and position is not self._settled:
            start = np.asarray(self.engine.export(self._mean))
            found = least_squares(self.engine, self.data, self.separable, precision, start)
            self._mean, self._settled = InMemory(found), position
        return self._mean
