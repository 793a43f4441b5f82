"""Solvers for many scattered holes: conjugate gradients within each block, or pass by pass.

Log-determinants, variances and the scatter of the conditional covariance are estimated from
random signs. Those depend on the seed and the cell alone, so an estimate is a smooth function of
the covariances, whatever the blocks.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._engine.regions import Region, everything
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._inference.missing.shared import krylov
from dask_anorm._inference.missing.shared.solver import (
    CGSettings,
    Solver,
    Terms,
    outer,
    zero_filled,
)
from dask_anorm._inference.missing.spaces import BlockSpace, FieldSpace, Space, System
from dask_anorm._inference.scatter import scatters
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.identity import Identity

WORKSPACE = 12.0
VECTORS = 8  # arrays of the data's size that `ByPasses` keeps at once


class Iterative(Solver):
    """What the two share."""

    def __init__(
        self, covariances: Covariances, coupled: Sequence[int], cg_settings: CGSettings
    ) -> None:
        super().__init__(covariances, coupled)
        self.cg_settings = cg_settings
        self.system = System(covariances, coupled, cg_settings.seed)
        # Fibres share a tolerance, so they are solved in units of their own spread.
        self.units = [
            np.ones(each.size) if axis in coupled else np.sqrt(each.variances)
            for axis, each in enumerate(covariances)
        ]

    def _terms(
        self,
        space: Space,
        estimates: Mapping[int, Estimated],
        compute: Callable[..., list[Any]],
    ) -> Terms:
        statistics = {axis: estimates[axis].statistic for axis in self.coupled if axis in estimates}
        within = tuple(
            each if axis in self.coupled else Identity(each.size)
            for axis, each in enumerate(self.covariances)
        )
        function = krylov.inverse_root if statistics else None
        count = self.cg_settings.probes
        total: Terms = {}
        for number in range(count):
            found = krylov.probe(
                space, space.signs(number), self.cg_settings.probe_tolerance, function
            )
            part: Terms = {"log_det": found.log_det, "variance": found.variance / count}
            if statistics:
                targets = scatters(space.unscaled(found.image), within, statistics)
                part |= zip(targets, compute(*targets.values()), strict=True)
            total = add(total, {key: value / count for key, value in part.items()})
        return add(total, {"log_det": space.log_diagonal()})

    def _averages(self, space: Space, of_probe: Callable[[Any], tuple[Any, Any]]) -> list[Any]:
        """The means over the probes of two vectors that depend on the signs."""
        totals: list[Any] = [None, None]
        for number in range(self.cg_settings.probes):
            parts = zip(totals, of_probe(space.signs(number)), strict=True)
            added = (space.added(total, 1 / self.cg_settings.probes, part) for total, part in parts)
            totals[:] = space.measured(*added)[:2]
        return totals

    def _variances(self, space: Space) -> tuple[Any, Any]:
        """The diagonal of A^-1 and its standard error.

        Given the other holes of a draw x with covariance B^-1, a hole has variance 1 and mean
        d = x - B x. So only the variance of d is left to estimate.
        """
        count, tolerance = self.cg_settings.probes, self.cg_settings.probe_tolerance

        def powers(signs: Any) -> tuple[Any, Any]:
            drawn = krylov.probe(space, signs, tolerance, krylov.inverse_root).image
            squares = space.cellwise(lambda x, bx: (x - bx) ** 2, *space.product(drawn)[:2])
            return squares, space.cellwise(np.square, squares)

        def error(second: np.ndarray, fourth: np.ndarray, scales: np.ndarray) -> np.ndarray:
            return np.sqrt((fourth - second**2).clip(0) / (count - 1)) * scales**2

        second, fourth = self._averages(space, powers)
        return (
            space.cellwise(lambda d, scales: (1 + d) * scales**2, second, space.scales),
            space.cellwise(error, second, fourth, space.scales),
        )

    def _log_dets(self, space: Space) -> tuple[Any, Any]:
        count, tolerance = self.cg_settings.probes, self.cg_settings.probe_tolerance

        def shares(signs: Any) -> tuple[Any, Any]:
            image = krylov.probe(space, signs, tolerance, np.log).image
            variance = space.cellwise(lambda v: 2 * v**2 / count, image)
            return space.cellwise(np.multiply, signs, image), variance

        def unscaled(share: np.ndarray, scales: np.ndarray) -> np.ndarray:
            return share - 2 * np.log(np.where(scales > 0, scales, 1.0))

        log_dets, variances = self._averages(space, shares)
        return space.cellwise(unscaled, log_dets, space.scales), variances


class InBlocks(Iterative):
    """Each block is whole along the coupled axes and iterates by itself, within one pass."""

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._map(self._fill, residuals)

    def _map(self, function: Callable[[Region, np.ndarray], Any], expr: ArrayExpr) -> ArrayExpr:
        return Map(function, expr, whole=self.coupled, located=True, workspace=WORKSPACE)

    def _fill(self, region: Region, block: np.ndarray) -> np.ndarray:
        space, out = BlockSpace(self.system, region, block), zero_filled(block)
        units = outer(self.units, region).take(space.holes)
        solved = krylov.solve(
            space, -space.precision_times(out) / units, self.cg_settings.tolerance
        )
        out.put(space.holes, solved * units * space.scales)
        return out

    def terms(
        self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> Reduction:
        def of_block(region: Region, block: np.ndarray) -> Terms:
            return self._terms(BlockSpace(self.system, region, block), estimates, _at_once)

        return Reduction(of_block, data, whole=self.coupled, located=True, workspace=WORKSPACE)

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr]:
        return self._pair(self._variances, data)

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr]:
        return self._pair(self._log_dets, data)

    def _pair(
        self, vectors: Callable[[Space], Any], data: ArrayExpr
    ) -> tuple[ArrayExpr, ArrayExpr]:
        def of_block(region: Region, block: np.ndarray) -> tuple[np.ndarray, ...]:
            space = BlockSpace(self.system, region, block)
            return tuple(map(space.placed, vectors(space)))

        both = self._map(of_block, data)
        first, second = (Map(operator.itemgetter(i), both, whole=self.coupled) for i in (0, 1))
        return first, second


class ByPasses(Iterative):
    """No block holds a fibre, so the vectors are arrays in scratch space. Nothing is lazy."""

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        space, units = FieldSpace(self.system, engine, residuals), self.units
        given = Map(zero_filled, residuals)
        weighted = space.precision_times(given)
        right = Map(lambda at, block: -block / outer(units, at), weighted, located=True)
        solved = space.unscaled(krylov.solve(space, right, self.cg_settings.tolerance))
        return Map(lambda at, a, b: a + b * outer(units, at), given, solved, located=True)

    def terms(self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]) -> Terms:
        return self._terms(FieldSpace(self.system, engine, data), estimates, engine.compute)

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr]:
        return self._variances(FieldSpace(self.system, engine, data))

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr]:
        return self._log_dets(FieldSpace(self.system, engine, data))


def _at_once(*targets: Reduction) -> list[Any]:
    known: dict[Any, Any] = {}
    return [t.accumulate(None, everything(t.shape), evaluate_whole(t, known)) for t in targets]
