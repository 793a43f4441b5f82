"""The likelihood of the non-separable factor model, with the mean and the scale profiled out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means
from dask_anorm._inference.leading_vectors import leading
from dask_anorm._inference.likelihood import Evaluation, Likelihood, Objective, UnboundedError
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.solver import zero_filled
from dask_anorm._inference.mle.lbfgs import State, advance
from dask_anorm._inference.scatter import scatters, whitened
from dask_anorm._kernels.operators import Dense
from dask_anorm._kernels.products import mode_product
from dask_anorm._model import tucker_factors
from dask_anorm._model.model import Covariances, Model, log_det, projection
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.tucker_factors import CoreMode, Moments

_WARM_UP = 2  # passes without factors, which settle the units and the other axes
_NO_NOISE = 1e-13  # of a slice's variance


def start(separable: Likelihood | ObservedLikelihood, ranks: Mapping[int, int]) -> State:
    """A first trial: the higher-order SVD of the residuals of a model with diagonal modes."""
    model = separable.model
    state = State(model.covariances)
    for _ in range(_WARM_UP):
        evaluation = separable.evaluate(state.trial, first=not state.passes)
        state = advance(state, evaluation, model, "lbfgs")
    mean = means.expand(separable.coefficients(state.trial), model.designs)
    residuals = difference(separable.data, mean)
    if isinstance(separable, ObservedLikelihood):
        residuals = Map(zero_filled, residuals, fresh=True)
    found, passes = leading(separable.engine, whitened(residuals, state.trial), ranks)
    trial = list(state.trial)
    for axis, (vectors, values, trace) in found.items():
        size = model.shape[axis]
        rest = max((trace - values.sum()) / (size - len(values)), 1e-6 * trace / size)
        excess = np.maximum(values / rest - 1, 0.1)
        # Every axis sees the whole ratio of signal to noise, and takes a root of it.
        excess *= (excess.sum() / size) ** (1 / len(ranks) - 1)
        variances = trial[axis].variances
        trial[axis] = CoreMode(variances, vectors * np.sqrt(np.outer(variances, excess)))
    reached = [loglik for loglik, _ in state.trace]
    return State(tuple(trial), trace=tuple((x, math.inf) for x in reached + reached[-1:] * passes))


class CoreLikelihood(Objective):
    """The log-likelihood where some covariances are `CoreMode`s. `separable` lacks the factors."""

    def __init__(self, separable: Likelihood) -> None:
        self.separable = separable
        self.engine, self.data, self.model = separable.engine, separable.data, separable.model

    def coefficients(self, covariances: Covariances) -> Source:
        """The generalised least squares estimate. The factors matter only where it is not free."""
        modes, designs = tucker_factors.core_modes(covariances), self.model.designs or {}
        if not modes.keys() & designs.keys():
            return self.separable.coefficients(covariances)
        regression = tucker_factors.Regression(modes, designs)
        projections = {axis: projection(x, covariances[axis]) for axis, x in designs.items()}
        weights: tuple[dict[int, np.ndarray], ...] = ({}, regression.weights, regression.absorbed)
        plain, seen, absorbed = self.engine.compute(
            *(self.engine.contraction(self.data, projections | each) for each in weights),
            name="mean",
        )
        solve = partial(_along_core, regression.covariance, tuple(modes))
        latent = self.engine.keep(Map(solve, difference(seen, absorbed), whole=modes), "mean")
        # An input is cut wherever it is as long as the result, and the factors must not be.
        square = [axis for axis in modes if plain.shape[axis] == latent.shape[axis]]
        shift = partial(plus_core, regression.shifts, -1.0)
        shifted = Map(shift, plain, latent, shape=plain.shape, whole=square, located=True)
        return self.engine.keep(shifted, "mean")

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One evaluation, with each factor axis' `slopes` in place of its scatter."""
        model, modes = self.model, tucker_factors.core_modes(covariances)
        cells, ratios = math.prod(model.shape), tucker_factors.signal(modes, len(model.shape))
        estimates = [axis for axis in model.estimated if axis not in modes]
        mean = means.expand(self.coefficients(covariances), model.designs)
        residuals = difference(self.data, mean)
        targets = core_pass(residuals, self._core(residuals, covariances), model, covariances)
        sums, *own = self.engine.compute(*targets, name="scatter")

        moments = {axis: Moments(*each) for axis, each in sums.items()}
        any_axis = next(iter(moments.values()))
        norm = float(any_axis.squares.sum() + any_axis.latent.trace())
        if not 0 < norm < math.inf:
            return Evaluation(-math.inf, -math.inf, norm, {})
        scale = norm / cells
        copies = cells / math.prod(mode.size for mode in modes.values())
        volume = log_det(covariances) + copies * float(np.log1p(ratios).sum())
        loglik = -(cells * (math.log(2 * math.pi * scale) + 1) + volume) / 2
        found = {k: each * (model.shape[k] / norm) for k, each in zip(estimates, own, strict=True)}
        for axis, each in moments.items():
            found[axis] = tucker_factors.slopes(
                modes, axis, Moments(*(x / scale for x in each)), model.shape
            )
        return Evaluation(loglik, loglik, scale, found)

    def check(self, covariances: Covariances) -> None:
        check_noise(covariances)

    def _core(self, residuals: ArrayExpr, covariances: Covariances) -> ArrayExpr:
        """C. It takes a read of its own unless the data comes in blocks that hold all it needs."""
        modes = tucker_factors.core_modes(covariances)
        dense = [k for k, c in enumerate(covariances) if c.whitener and c.whitener.halo is None]
        grain = self.engine.data.grain or residuals.shape
        if self.engine.fits([*modes, *dense], 3) and all(grain[k] == modes[k].size for k in modes):
            return core_of(residuals, modes)
        matrices = {axis: (mode.directions / mode.noise).T for axis, mode in modes.items()}
        return self.engine.keep(self.engine.contraction(residuals, matrices), "core")


def check_noise(covariances: Covariances) -> None:
    """Notice a likelihood that has kept rising as the factors take over a slice."""
    for axis, shares in tucker_factors.noise_shares(tucker_factors.core_modes(covariances)).items():
        if shares.min() < _NO_NOISE:
            positions = np.flatnonzero(shares < 1e3 * _NO_NOISE).tolist()
            raise UnboundedError(axis, positions, "are fitted exactly by the factors")


def core_of(residuals: ArrayExpr, modes: Mapping[int, CoreMode]) -> ArrayExpr:
    """C, from blocks that are whole along the factor axes."""
    return tucker(residuals, {k: Dense((x.directions / x.noise).T) for k, x in modes.items()})


def core_pass(
    residuals: ArrayExpr, small: ArrayExpr, model: Model, covariances: Covariances
) -> list[Node]:
    """The targets of one evaluation: the factor axes' moments, then the other axes' scatters."""
    modes = tucker_factors.core_modes(covariances)
    ratios = tucker_factors.signal(modes, len(covariances))
    directions = {axis: mode.directions for axis, mode in modes.items()}
    others = tuple(Identity(c.size) if k in modes else c for k, c in enumerate(covariances))
    scaled = tucker(residuals, {axis: mode.whitener for axis, mode in modes.items()})
    total = _CoreSums(whitened(scaled, others), whitened(small, others), directions, ratios)
    # (I + U L U')^-1/2 whitens the factor axes together, and the rest is separable.
    shrink = partial(plus_core, directions, (1 + ratios) ** -0.5 - 1)
    halfway = Map(shrink, scaled, small, located=True, fresh=True, workspace=1)
    estimates = model.estimates(covariances)
    statistics = {axis: each.statistic for axis, each in estimates.items() if axis not in modes}
    return [total, *scatters(halfway, others, statistics).values()]


def with_cores(model: Model, ranks: Mapping[int, int]) -> Model:
    """The model with a `CoreMode` of no particular value along each axis that has a rank."""
    covariances = list(model.covariances)
    for axis, rank in ranks.items():
        covariances[axis] = CoreMode(covariances[axis].variances, np.eye(model.shape[axis], rank))
    return replace(model, covariances=tuple(covariances))


def typical_pass(data: ArrayExpr, model: Model, ranks: Mapping[int, int]) -> list[Node]:
    """A pass like those of a fit, for the engine to plan by."""
    shape = [ranks.get(axis, size) for axis, size in enumerate(model.shape)]
    mean, small = (InMemory(np.broadcast_to(0.0, each)) for each in ([1] * len(shape), shape))
    return core_pass(difference(data, mean), small, model, with_cores(model, ranks).covariances)


def plus_core(
    matrices: Mapping[int, np.ndarray],
    weights: Any,
    region: Region,
    block: np.ndarray,
    small: np.ndarray,
) -> np.ndarray:
    """`block` + (`weights` * `small`) x `matrices`, on a region that may cut any axis."""
    part = weights * small
    for axis, matrix in matrices.items():
        part = mode_product(part, matrix[region[axis]], axis)
    return np.add(part, block, out=part)


def _along_core(matrix: np.ndarray, axes: tuple[int, ...], block: np.ndarray) -> np.ndarray:
    """Multiply by a matrix that acts on several axes together."""
    moved = np.moveaxis(block, axes, range(len(axes)))
    product = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
    return np.moveaxis(product, range(len(axes)), axes)


def _rows(block: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)


class _CoreSums(Reduction):
    """Each factor axis' `Moments`, from the whitened residuals Z and their core."""

    def __init__(
        self,
        expr: ArrayExpr,
        small: ArrayExpr,
        directions: Mapping[int, np.ndarray],
        ratios: np.ndarray,
    ) -> None:
        held = 4 * sum(each.nbytes for each in directions.values())
        function = partial(_moments, directions, ratios)
        super().__init__(function, expr, small, located=True, workspace=3, held_bytes=held)
        self.directions = directions

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        if total is None:
            shapes = {axis: each.shape for axis, each in self.directions.items()}
            total = {
                axis: [np.zeros(shape) for shape in (m, (m, r), r, (r, r))]
                for axis, (m, r) in shapes.items()
            }
        # Blocks that cut a factor axis share a core, which only the first of them counts.
        counted = all(region[axis].start == 0 for axis in total)
        for axis, (squares, cross, fitted, latent) in total.items():
            squares[region[axis]] += value[axis].squares
            cross[region[axis]] += value[axis].cross
            fitted += counted * value[axis].fitted
            latent += counted * value[axis].latent
        return total


def _moments(
    directions: Mapping[int, np.ndarray],
    ratios: np.ndarray,
    region: Region,
    block: np.ndarray,
    small: np.ndarray,
) -> dict[int, Moments]:
    fitted, latent = small * (ratios / (1 + ratios)), small * (np.sqrt(ratios) / (1 + ratios))
    errors = plus_core(directions, -1.0, region, block, fitted)
    moments, every = {}, list(range(block.ndim))
    for axis in directions:
        projected = errors
        for other in directions.keys() - {axis}:
            projected = mode_product(projected, directions[other][region[other]].T, other)
        own_fitted, own_latent = _rows(fitted, axis), _rows(latent, axis)
        moments[axis] = Moments(
            np.einsum(errors, every, errors, every, [axis]),
            _rows(projected, axis) @ own_fitted.T,
            np.einsum("ij,ij->i", own_fitted, own_fitted),
            own_latent @ own_latent.T,
        )
    return moments
