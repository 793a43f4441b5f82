"""Solvers for many scattered holes: conjugate gradients within each block, or pass by pass.

Log-determinants, variances and the scatter of the conditional covariance are estimated from
random signs. Those depend on the seed and the cell alone, so an estimate is a smooth function of
the covariances, whatever the blocks.
"""

import functools
import operator
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Map, tucker
from dask_anorm._engine.regions import Region, everything
from dask_anorm._engine.sources import InMemory, Noise
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._engine.totals import Total, add
from dask_anorm._inference.missing import krylov
from dask_anorm._inference.missing.solver import (
    Effort,
    Solver,
    Terms,
    multiplied,
    outer,
    zero_filled,
)
from dask_anorm._inference.scatter import scatters, squared_norm
from dask_anorm._model.covariance import Estimated
from dask_anorm._model.identity import Identity
from dask_anorm._model.model import Covariances

WORKSPACE = 12.0
VECTORS = 8  # arrays of the data's size that `ByPasses` keeps at once
_PROBE_STREAM = 2**31  # apart from the streams of draws


class Iterative(Solver):
    """What the two share. B = S A S, where S is the diagonal that gives B a unit diagonal."""

    def __init__(self, covariances: Covariances, coupled: Sequence[int], effort: Effort) -> None:
        super().__init__(covariances, coupled)
        self.effort = effort
        self.shape = tuple(each.size for each in covariances)
        self.precisions = {axis: covariances[axis].precision for axis in coupled}
        self.scales = [np.ones(size) for size in self.shape]
        for axis in coupled:
            positions = np.arange(self.shape[axis])
            self.scales[axis] = covariances[axis].precision_entries(positions, positions) ** -0.5
        # Fibres share a tolerance, so they are solved in units of their own spread.
        self.units = [
            np.ones(each.size) if axis in coupled else np.sqrt(each.variances)
            for axis, each in enumerate(covariances)
        ]

    def noise(self, number: int) -> Noise:
        """The uniform draws behind one probe's signs."""
        return Noise(self.shape, self.effort.seed, (_PROBE_STREAM, number), "random")

    def _terms(
        self,
        space: "BlockSpace | FieldSpace",
        learnt: Mapping[int, Estimated],
        compute: Callable[..., list[Any]],
    ) -> Terms:
        statistics = {axis: learnt[axis].statistic for axis in self.coupled if axis in learnt}
        within = tuple(
            each if axis in self.coupled else Identity(each.size)
            for axis, each in enumerate(self.covariances)
        )
        count, total = self.effort.probes, {}
        for number in range(count):
            found = krylov.probe(
                space, space.signs(number), self.effort.probe_tolerance, bool(statistics)
            )
            part: Terms = {"log_det": found.log_det, "variance": found.variance / count}
            if statistics:
                targets = scatters(space.unscaled(found.draw), within, statistics)
                part |= zip(targets, compute(*targets.values()), strict=True)
            total = add(total, {key: value / count for key, value in part.items()})
        return add(total, {"log_det": space.log_diagonal()})

    def _moments(self, space: "BlockSpace | FieldSpace") -> tuple[Any, Any]:
        """The sums of d^2 and d^4 over the probes, for d = x - B x and a draw x.

        Given the other holes, a hole has mean d and variance 1, so only d is left to estimate.
        """
        second = fourth = None
        for number in range(self.effort.probes):
            drawn = krylov.probe(space, space.signs(number), self.effort.probe_tolerance).draw
            drawn, image, _ = space.product(drawn)
            squares = space.squared(space.added(drawn, -1.0, image))
            second = space.added(second, 1.0, squares)
            second, fourth, _ = space.measured(
                second, space.added(fourth, 1.0, space.squared(squares))
            )
        return second, fourth

    def _variance(self, second: np.ndarray, fourth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of B^-1 and its standard error."""
        count = self.effort.probes
        spread = (fourth / count - (second / count) ** 2).clip(0) / max(count - 1, 1)
        return 1 + second / count, np.sqrt(spread)

    @abstractmethod
    def variances(self, engine: Engine, data: Field) -> tuple[Field, Field]: ...


class BlockSpace:
    """The holes of one block that is whole along the coupled axes, as a NumPy vector."""

    def __init__(self, solver: Iterative, region: Region, block: np.ndarray) -> None:
        self.solver, self.region, self.shape = solver, region, block.shape
        self.holes = np.flatnonzero(np.isnan(block))
        self.scales = outer(solver.scales, region).take(self.holes)
        self.remembered = 6 * max(block.size, 2**17) // max(len(self.holes), 1)
        self._spread = np.zeros(block.shape)

    def precision_times(self, block: np.ndarray) -> np.ndarray:
        """S times the holes of the precision times a block."""
        precisions = self.solver.precisions
        return multiplied(block, precisions.values(), precisions).take(self.holes) * self.scales

    def product(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        self._spread.reshape(-1)[self.holes] = direction * self.scales
        image = self.precision_times(self._spread)
        return direction, image, float(direction @ image)

    def measured(self, vector: np.ndarray, other: Any) -> tuple[np.ndarray, Any, float]:
        return vector, other, float(vector @ vector)

    def added(self, first: np.ndarray | None, weight: float, second: np.ndarray) -> np.ndarray:
        return weight * second if first is None else first + weight * second

    def squared(self, vector: np.ndarray) -> np.ndarray:
        return vector**2

    def signs(self, number: int) -> np.ndarray:
        uniform = self.solver.noise(number).read(self.region).take(self.holes)
        return np.where(uniform < 0.5, -1.0, 1.0)

    def placed(self, vector: np.ndarray) -> np.ndarray:
        """A block with these values at the holes, and 0 elsewhere."""
        out = np.zeros(self.shape)
        out.put(self.holes, vector)
        return out

    def unscaled(self, vector: np.ndarray) -> Field:
        return InMemory(self.placed(vector * self.scales))

    def log_diagonal(self) -> float:
        return -2 * float(np.log(self.scales).sum())


class InBlocks(Iterative):
    """Each block is whole along the coupled axes and iterates by itself, within one pass."""

    def completed(self, engine: Engine, residuals: Field) -> Field:
        return self._map(self._fill, residuals)

    def _map(self, function: Callable[[Region, np.ndarray], Any], field: Field) -> Field:
        return Map(function, field, whole=self.coupled, located=True, workspace=WORKSPACE)

    def _fill(self, region: Region, block: np.ndarray) -> np.ndarray:
        space, out = BlockSpace(self, region, block), zero_filled(block)
        units = outer(self.units, region).take(space.holes)
        solved = krylov.solve(space, -space.precision_times(out) / units, self.effort.tolerance)
        out.put(space.holes, solved * units * space.scales)
        return out

    def terms(self, engine: Engine, data: Field, learnt: Mapping[int, Estimated]) -> Total:
        def of_block(region: Region, block: np.ndarray) -> Terms:
            return self._terms(BlockSpace(self, region, block), learnt, _at_once)

        return Total(of_block, data, whole=self.coupled, located=True, workspace=WORKSPACE)

    def variances(self, engine: Engine, data: Field) -> tuple[Field, Field]:
        def of_block(region: Region, block: np.ndarray) -> tuple[np.ndarray, ...]:
            space = BlockSpace(self, region, block)
            estimates = self._variance(*self._moments(space))
            return tuple(space.placed(each * space.scales**2) for each in estimates)

        both = self._map(of_block, data)
        variance, error = (Map(operator.itemgetter(i), both, whole=self.coupled) for i in (0, 1))
        return variance, error


class FieldSpace:
    """The holes of the whole array, as fields that are 0 elsewhere. An iteration is two passes."""

    remembered = 0

    def __init__(self, solver: Iterative, engine: Engine, data: Field) -> None:
        self.solver, self.engine, scales = solver, engine, solver.scales
        self.mask = mask = engine.keep(Map(np.isnan, data, dtype=bool), "mask")
        self.scales = Map(lambda at, holes: holes * outer(scales, at), mask, located=True)

    def precision_times(self, field: Field) -> Field:
        """S times the holes of the precision times a field."""
        return self._scaled(tucker(field, self.solver.precisions))

    def _scaled(self, field: Field) -> Field:
        scales = self.solver.scales
        return Map(
            lambda at, v, holes: v * holes * outer(scales, at), field, self.mask, located=True
        )

    def product(self, direction: Field) -> tuple[Field, Field, float]:
        image = self.precision_times(self._scaled(direction))
        curvature = Total(lambda a, b: float(np.vdot(a, b)), direction, image)
        return tuple(self._computed(direction, image, curvature))

    def measured(self, vector: Field, other: Field | None) -> tuple[Field, Any, float]:
        return tuple(self._computed(vector, other, squared_norm(vector)))

    def _computed(self, *nodes: Any) -> Any:
        pending = [each for each in nodes if each is not None and each.inputs]
        values = dict(zip(pending, self.engine.compute(*pending, name="iterate"), strict=True))
        return [values.get(each, each) for each in nodes]

    def added(self, first: Field | None, weight: float, second: Field) -> Field:
        if first is None:
            return Map(functools.partial(np.multiply, weight), second)
        return Map(lambda a, b: a + weight * b, first, second)

    def squared(self, vector: Field) -> Field:
        return Map(np.square, vector)

    def signs(self, number: int) -> Field:
        noise = self.solver.noise(number)
        return Map(lambda holes, u: holes * np.where(u < 0.5, -1.0, 1.0), self.mask, noise)

    def unscaled(self, vector: Field) -> Field:
        return self._scaled(vector)

    def log_diagonal(self) -> float:
        logs = Total(lambda scales: float(np.log(scales[scales > 0]).sum()), self.scales)
        return -2 * self.engine.compute(logs)[0]


class ByPasses(Iterative):
    """No block holds a fibre, so the vectors are arrays in scratch space. Nothing is lazy."""

    def completed(self, engine: Engine, residuals: Field) -> Field:
        space, units = FieldSpace(self, engine, residuals), self.units
        given = Map(zero_filled, residuals)
        pull = space.precision_times(given)
        right = Map(lambda at, block: -block / outer(units, at), pull, located=True)
        solved = space.unscaled(krylov.solve(space, right, self.effort.tolerance))
        return Map(lambda at, a, b: a + b * outer(units, at), given, solved, located=True)

    def terms(self, engine: Engine, data: Field, learnt: Mapping[int, Estimated]) -> Terms:
        return self._terms(FieldSpace(self, engine, data), learnt, engine.compute)

    def variances(self, engine: Engine, data: Field) -> tuple[Field, Field]:
        space = FieldSpace(self, engine, data)
        inputs = (*self._moments(space), space.scales)
        return (
            Map(lambda a, b, scales: self._variance(a, b)[0] * scales**2, *inputs),
            Map(lambda a, b, scales: self._variance(a, b)[1] * scales**2, *inputs),
        )


def _at_once(*targets: Total) -> list[Any]:
    known: dict[Any, Any] = {}
    return [t.accumulate(None, everything(t.shape), evaluate_whole(t, known)) for t in targets]
