"""The likelihood of the observed cells under the non-separable factor model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, Node, tucker
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference.missing import direct
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.mean_equations import MeanEquations, held_by_mean
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.solver import Solver, Terms
from dask_anorm._inference.mle import factor_holes
from dask_anorm._inference.mle.factor_likelihood import check_noise, core_of, core_pass, plus_core
from dask_anorm._kernels.operators import Dense
from dask_anorm._model import tucker_factors
from dask_anorm._model.model import Covariances, projection
from dask_anorm._model.tucker_factors import Moments, core_modes


class _CoreEquations(MeanEquations):
    """The step is the estimate from the noise alone, which is separable.

    It is short along the factors by their ratio of signal to noise, and K makes up for that.
    """

    def step(self, completed: ArrayExpr) -> Any:
        modes = core_modes(self.solver.covariances)
        ratios = tucker_factors.signal(modes, len(completed.shape))
        directions = {axis: each.directions * each.noise for axis, each in modes.items()}
        less_signal = partial(plus_core, directions, -ratios / (1 + ratios))
        small = core_of(completed, modes)
        return super().step(Map(less_signal, completed, small, located=True, fresh=True))

    def _stretched(self, step: ArrayExpr) -> ArrayExpr:
        inward, outward, designs = {}, {}, self.model.designs or {}
        for axis, mode in core_modes(self.solver.covariances).items():
            weights, shifts = mode.loadings.T / mode.variances, mode.loadings
            if axis in designs:
                weights, shifts = weights @ designs[axis], projection(designs[axis], mode) @ shifts
            inward[axis], outward[axis] = Dense(weights), Dense(shifts)
        return Map(np.add, super()._stretched(step), tucker(tucker(step, inward), outward))


class ObservedCoreLikelihood(ObservedLikelihood):
    """As `CoreLikelihood`, with the holes of `separable`. `like` has the ranks."""

    equations = _CoreEquations

    def __init__(self, separable: ObservedLikelihood, like: Covariances) -> None:
        vars(self).update(vars(separable))  # its survey of the mean need not be made again
        holes, axes = separable.holes, core_modes(like).keys()
        self.holes = Holes(holes.pattern, holes.coupled, "direct", holes.cg_settings)
        if self.balanced and axes & (self.model.designs or {}).keys():  # the factors enter its GLS
            self.engine.reserve(held_by_mean(self.model))
            self.balanced = False
        whole, held = [*axes, *holes.coupled], factor_holes.working_bytes(like, holes.coupled)
        cells = math.prod(self.model.shape[axis] for axis in whole)
        if not self.engine.fits(whole, direct.WORKSPACE + held / (8 * cells)):
            raise MemoryLimitError(
                f"With missing cells, the factor model needs blocks of {cells:,} cells and "
                f"{held / 1e6:,.1f} MB beside each, which the memory limit does not allow. Raise "
                "it, lower the ranks, or give the dims without a rank 'diagonal' or 'identity'."
            )

    def check(self, covariances: Covariances) -> None:
        check_noise(covariances)

    def doubtful_axes(self) -> tuple[int, ...]:
        return ()

    def _solver(self, covariances: Covariances) -> Solver:
        return factor_holes.Core(covariances, self.holes.coupled)

    def _exact_stretch(self, solver: Solver, added: Any) -> None:
        """There is none."""

    def _targets(self, completed: ArrayExpr, covariances: Covariances) -> list[Node]:
        small = core_of(completed, core_modes(covariances))
        return core_pass(completed, small, self.model, covariances)

    def _norm(self, covariances: Covariances, sums: Sequence[Any]) -> float:
        moments = Moments(*next(iter(sums[0].values())))
        return float(moments.squares.sum() + moments.latent.trace())

    def _uncoupled_log_det(self, covariances: Covariances) -> float:
        """Less what the factors add to the determinant of complete data."""
        modes = core_modes(covariances)
        copies = self.data.size / math.prod(each.size for each in modes.values())
        volume = np.log1p(tucker_factors.signal(modes, len(covariances))).sum()
        return super()._uncoupled_log_det(covariances) - copies * float(volume)

    def _scatters(
        self, estimates: Any, sums: Sequence[Any], terms: Terms, scale: float
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        modes = {axis: estimates[axis] for axis in sums[0]}
        others = {axis: each for axis, each in estimates.items() if axis not in modes}
        scatters, added = super()._scatters(others, sums[1:], terms, scale)
        for axis, own in sums[0].items():
            moments = Moments(*(x / scale + y for x, y in zip(own, terms[axis], strict=True)))
            scatters[axis] = tucker_factors.slopes(modes, axis, moments, self.model.shape)
        return scatters, added
