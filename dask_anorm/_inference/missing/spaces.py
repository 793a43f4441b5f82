"""Vectors over the holes: of one block as NumPy arrays, or of the whole array as fields."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory, Noise
from dask_anorm._inference.missing.shared import krylov
from dask_anorm._inference.missing.shared.solver import multiplied, outer
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.model import Covariances

_PROBE_STREAM = 2**31  # apart from the streams of draws


class System:
    """B = S A S, for the diagonal S that gives B a unit diagonal; and the probes of it."""

    def __init__(self, covariances: Covariances, coupled: Sequence[int], seed: int) -> None:
        self.seed = seed
        self.shape = tuple(each.size for each in covariances)
        self.precisions = {axis: covariances[axis].precision for axis in coupled}
        self.scales = [np.ones(size) for size in self.shape]  # S is their outer product
        for axis in coupled:
            positions = np.arange(self.shape[axis])
            self.scales[axis] = covariances[axis].precision_entries(positions, positions) ** -0.5

    def noise(self, number: int) -> Noise:
        """The uniform draws behind one probe's signs."""
        return Noise(self.shape, self.seed, (_PROBE_STREAM, number), "random")


class Space(krylov.Space, Protocol):
    """What the estimates need besides the iterations."""

    scales: Any  # the diagonal of S

    def cellwise(self, function: Callable[..., np.ndarray], *vectors: Any) -> Any:
        """A function of each hole's values. It must take zeros to zero."""

    def signs(self, number: int) -> Any:
        """One probe."""

    def unscaled(self, vector: Any) -> ArrayExpr:
        """S times a vector, as a field that is 0 at the observed cells."""

    def log_diagonal(self) -> float:
        """log det A - log det B."""


class BlockSpace:
    """The holes of one block that is whole along the coupled axes, as a NumPy vector."""

    def __init__(self, system: System, region: Region, block: np.ndarray) -> None:
        self.system, self.region, self.shape = system, region, block.shape
        self.holes = np.flatnonzero(np.isnan(block))
        self.scales = outer(system.scales, region).take(self.holes)
        self.remembered = 6 * max(block.size, 2**17) // max(len(self.holes), 1)
        self._spread = np.zeros(block.shape)

    def precision_times(self, block: np.ndarray) -> np.ndarray:
        """S times the holes of the precision times a block."""
        precisions = self.system.precisions
        return multiplied(block, precisions.values(), precisions).take(self.holes) * self.scales

    def product(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        self._spread.reshape(-1)[self.holes] = direction * self.scales
        image = self.precision_times(self._spread)
        return direction, image, float(direction @ image)

    def measured(self, vector: np.ndarray, other: Any) -> tuple[np.ndarray, Any, float]:
        return vector, other, float(vector @ vector)

    def added(self, first: np.ndarray | None, weight: float, second: np.ndarray) -> np.ndarray:
        return weight * second if first is None else first + weight * second

    def cellwise(self, function: Callable[..., np.ndarray], *vectors: np.ndarray) -> np.ndarray:
        return function(*vectors)

    def signs(self, number: int) -> np.ndarray:
        uniform = self.system.noise(number).read(self.region).take(self.holes)
        return np.where(uniform < 0.5, -1.0, 1.0)

    def placed(self, vector: np.ndarray) -> np.ndarray:
        """A block with these values at the holes, and 0 elsewhere."""
        out = np.zeros(self.shape)
        out.put(self.holes, vector)
        return out

    def unscaled(self, vector: np.ndarray) -> ArrayExpr:
        return InMemory(self.placed(vector * self.scales))

    def log_diagonal(self) -> float:
        return -2 * float(np.log(self.scales).sum())


class FieldSpace:
    """The holes of the whole array, as fields that are 0 elsewhere. An iteration is two passes."""

    remembered = 0

    def __init__(self, system: System, engine: Engine, data: ArrayExpr) -> None:
        self.system, self.engine, scales = system, engine, system.scales
        self.mask = mask = engine.keep(Map(np.isnan, data, dtype=bool), "mask")
        self.scales = Map(lambda at, holes: holes * outer(scales, at), mask, located=True)

    def precision_times(self, expr: ArrayExpr) -> ArrayExpr:
        """S times the holes of the precision times a field."""
        return self._scaled(tucker(expr, self.system.precisions))

    def _scaled(self, expr: ArrayExpr) -> ArrayExpr:
        scales = self.system.scales
        return Map(
            lambda at, v, holes: v * holes * outer(scales, at), expr, self.mask, located=True
        )

    def product(self, direction: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr, float]:
        image = self.precision_times(self._scaled(direction))
        curvature = Reduction(lambda a, b: float(np.vdot(a, b)), direction, image)
        return tuple(self._computed(direction, image, curvature))

    def measured(self, vector: ArrayExpr, other: ArrayExpr | None) -> tuple[ArrayExpr, Any, float]:
        return tuple(self._computed(vector, other, squared_norm(vector)))

    def _computed(self, *nodes: Any) -> Any:
        pending = [each for each in nodes if each is not None and each.inputs]
        values = dict(zip(pending, self.engine.compute(*pending, name="iterate"), strict=True))
        return [values.get(each, each) for each in nodes]

    def added(self, first: ArrayExpr | None, weight: float, second: ArrayExpr) -> ArrayExpr:
        if first is None:
            return Map(functools.partial(np.multiply, weight), second)
        return Map(lambda a, b: a + weight * b, first, second)

    def cellwise(self, function: Callable[..., np.ndarray], *vectors: ArrayExpr) -> ArrayExpr:
        return Map(function, *vectors)

    def signs(self, number: int) -> ArrayExpr:
        noise = self.system.noise(number)
        return Map(lambda holes, u: holes * np.where(u < 0.5, -1.0, 1.0), self.mask, noise)

    def unscaled(self, vector: ArrayExpr) -> ArrayExpr:
        return self._scaled(vector)

    def log_diagonal(self) -> float:
        logs = Reduction(lambda scales: float(np.log(scales[scales > 0]).sum()), self.scales)
        return -2 * self.engine.compute(logs)[0]
