"""What every solver of Q_mm offers."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Noise
from dask_anorm._errors import AnormError
from dask_anorm._kernels.operators import Operator
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated

# Sums over the fibres: "log_det" of A, its "variance" if it is estimated or else its "rounding",
# and for each estimated coupled axis the statistic that the conditional covariance adds.
Terms = dict[Any, Any]


class SolverError(AnormError):
    """The equations of the missing cells could not be solved."""


@dataclass(frozen=True)
class CGSettings:
    """How closely an iterative solver works."""

    probes: int = 0  # random vectors behind an estimate
    seed: int = 0
    tolerance: float = 1e-12  # of a solve, on the residual relative to the right-hand side
    probe_tolerance: float = 1e-6
    adjustable: bool = False  # `probes` is only a default


class Solver(ABC):
    """The conditional distribution of the holes under some covariances, at a scale of 1."""

    shares_errors = False  # whether fibres may have the same probes

    def __init__(self, covariances: Covariances, coupled: Sequence[int]) -> None:
        self.covariances = covariances
        self.coupled = tuple(coupled)
        self.modes = [covariances[axis] for axis in coupled]
        self.others = tuple(axis for axis in range(len(covariances)) if axis not in coupled)
        self.fibre_shape = tuple(each.size for each in self.modes)

    @abstractmethod
    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        """The residuals with the conditional mean in place of each NaN."""

    @abstractmethod
    def terms(
        self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> Terms | Reduction:
        """The terms for the mask of `data`, or the target that gives them."""

    @abstractmethod
    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        """The diagonal of A^-1, and its standard error if it is estimated. They may broadcast."""

    @abstractmethod
    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        """Shares that add up to log det A over each fibre, and likewise to its variance."""

    def completed_with_terms(
        self, engine: Engine, residuals: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> tuple[ArrayExpr, Terms | Reduction]:
        """Both, sharing what work they can."""
        return self.completed(engine, residuals), self.terms(engine, residuals, estimates)

    def draw(
        self, engine: Engine, residuals: ArrayExpr, scale: float, seed: int, stream: tuple[int, ...]
    ) -> ArrayExpr:
        """An unconditional draw e, moved by the conditional mean of (residuals - e)."""
        square_roots = {axis: each.square_root for axis, each in enumerate(self.covariances)}
        free, std = tucker(Noise(residuals.shape, seed, stream), square_roots), math.sqrt(scale)
        gap = Map(lambda given, e: given - std * e, residuals, free, fresh=True)
        return Map(
            lambda given, e, move: np.where(np.isnan(given), std * e + move, given),
            residuals,
            free,
            self.completed(engine, gap),
            fresh=True,
        )

    def numbered(self, estimates: Mapping[int, Estimated]) -> dict[int, Estimated]:
        """The coupled modes that are learnt, by their number among the coupled ones."""
        return {
            number: estimates[axis] for number, axis in enumerate(self.coupled) if axis in estimates
        }

    def as_fibres(self, block: np.ndarray) -> np.ndarray:
        """A block that is whole along the coupled axes, with one row for each fibre."""
        return block.transpose(*self.others, *self.coupled).reshape(-1, math.prod(self.fibre_shape))

    def as_block(self, fibres: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse of `as_fibres`."""
        order = (*self.others, *self.coupled)
        moved = fibres.reshape([shape[axis] for axis in order])
        return np.ascontiguousarray(moved.transpose(np.argsort(order)))


def multiplied(
    block: np.ndarray, operators: Iterable[Operator | None], axes: Iterable[int], own: bool = False
) -> np.ndarray:
    """The Tucker product of a block that is whole along `axes`. One's `own` is overwritten."""
    for axis, operator in zip(axes, operators, strict=True):
        if operator is not None:
            block = operator.apply(block, axis, overwrite=own)
    return block


def folded(shape: Sequence[int], axes: Sequence[int], count: int) -> tuple[int, ...]:
    """A box with room for `count` values along `axes`, and no longer than `shape` on any."""
    box = list(shape)
    for axis in reversed(axes):
        box[axis] = min(box[axis], count)
        count = -(-count // box[axis])
    return tuple(box)


def outer(vectors: Sequence[np.ndarray], region: Region) -> np.ndarray:
    """A region of the outer product of one vector for each axis."""
    parts = (each[span] for each, span in zip(vectors, region, strict=True))
    return functools.reduce(np.multiply.outer, parts)


def zero_filled(block: np.ndarray) -> np.ndarray:
    """A float64 copy with 0 for NaN."""
    out = np.array(block, np.float64, order="C")
    np.copyto(out, 0.0, where=np.isnan(out))
    return out
