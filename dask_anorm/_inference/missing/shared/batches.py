"""The fibres of a block, sorted by their masks into batches that are factored together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._inference.missing.shared.cholesky import Factors, NearlySingularError, Side
from dask_anorm._inference.missing.shared.solver import Terms
from dask_anorm._model.structures.estimated import Estimated

Estimates = Mapping[int, Estimated] | None

_STACK_ENTRIES = 2**13  # or a share of the block, if that is more


class Masks(NamedTuple):
    """Distinct masks, and the rows that have each."""

    members: np.ndarray  # rows, with those of one mask together
    starts: np.ndarray  # where each mask's begin
    repeats: np.ndarray
    holes: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> "Masks":
        """Those of the rows of `mask`."""
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        width = packed.shape[1]
        keys = packed.view(f"{'u' if width in (1, 2, 4, 8) else 'V'}{width}")[:, 0]
        members = np.argsort(keys, kind="stable")
        ordered = keys[members]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        holes = np.bitwise_count(packed[members[starts]]).sum(axis=1, dtype=np.intp)
        return cls(members, starts, np.diff(starts, append=len(mask)), holes)

    def take(self, which: np.ndarray) -> "Masks":
        """Some of the masks."""
        return Masks(self.members, self.starts[which], self.repeats[which], self.holes[which])

    @property
    def first(self) -> np.ndarray:
        """A row for each mask."""
        return self.members[self.starts]

    @property
    def rows(self) -> np.ndarray:
        """All their rows, mask by mask."""
        offsets = np.repeat(self.starts - (np.cumsum(self.repeats) - self.repeats), self.repeats)
        return self.members[offsets + np.arange(len(offsets))]


def stacks(sizes: np.ndarray, repeats: np.ndarray, alone: int, cells: int) -> Iterator[np.ndarray]:
    """Which masks to pad to one size and factor together, in a block of so many `cells`.

    Those within a factor of 1.5 in size, unless they reach the size of `alone` or are so common
    that one product for all their fibres is cheaper.
    """
    apart = (sizes >= alone) | (repeats > 1) & (repeats * sizes**2 > _STACK_ENTRIES)
    yield from np.flatnonzero(apart)[:, None]
    bands = np.ceil(np.log(sizes.clip(4)) / math.log(1.5))
    for band in np.unique(bands[~apart]):
        alike = np.flatnonzero((bands == band) & ~apart)
        load = np.cumsum(repeats[alike]) * sizes[alike].max() ** 2
        yield from np.split(
            alike, np.flatnonzero(np.diff(load // max(_STACK_ENTRIES, cells // 2))) + 1
        )


class Batch(ABC):
    """Some `rows` of the fibres, each with a matrix at its chosen cells on one `side`."""

    def __init__(self, side: Side, masks: Masks) -> None:
        self.side, self.rows, self.repeats = side, masks.rows, masks.repeats

    @abstractmethod
    def solve(self, right: np.ndarray, sign: float, out: np.ndarray, estimates: Estimates) -> Terms:
        """Write `sign` times the solutions to the chosen cells. The sums, given `estimates`."""

    @abstractmethod
    def log_dets(self) -> np.ndarray:
        """log det A for each mask."""

    @abstractmethod
    def write_variances(self, out: np.ndarray) -> None:
        """Write the conditional variances of the rows to an array of zeros."""


class Stacked(Batch):
    """By NumPy, from a stack of `factors`."""

    def __init__(self, factors: Factors, masks: Masks) -> None:
        super().__init__(factors.side, masks)
        self.factors = factors
        self._which = np.repeat(np.arange(len(self.repeats)), self.repeats)

    def solve(self, right: np.ndarray, sign: float, out: np.ndarray, estimates: Estimates) -> Terms:
        factors, which = self.factors, self._which
        at, real = (self.rows * out.shape[1])[:, None] + factors.cells[which], factors.real[which]
        out.put(at[real], sign * factors.solve(right.take(at), which)[real])
        return {} if estimates is None else factors.sums(self.repeats, estimates)

    def log_dets(self) -> np.ndarray:
        return self.factors.log_det

    def write_variances(self, out: np.ndarray) -> None:
        out[self.rows] = self.factors.variances()[self._which]


class Compiled(Batch):
    """By Numba, one mask at a time. Every mode of the side must have a table."""

    def __init__(self, side: Side, masks: Masks, mask: np.ndarray) -> None:
        # Loading Numba takes half a second, which only a large problem repays.
        from dask_anorm._kernels.submatrices import Submatrices

        super().__init__(side, masks)
        tables: Any = side.tables
        self._matrices = Submatrices(
            tables, ~mask if side.observed else mask, self.rows, self.repeats
        )

    def solve(self, right: np.ndarray, sign: float, out: np.ndarray, estimates: Estimates) -> Terms:
        found = self._run(right=right, sign=sign, solutions=out, with_slopes=estimates is not None)
        if estimates is None:
            return {}
        return {number: found.slopes[number] for number in estimates} | {
            "log_det": float(self.repeats @ (found.log_dets - self.side.log_det)),
            "fibres": len(self.rows),
            "rounding": self.side.rounding * found.inflation,
        }

    def log_dets(self) -> np.ndarray:
        return self._run().log_dets - self.side.log_det

    def write_variances(self, out: np.ndarray) -> None:
        assert not self.side.observed
        self._run(diagonals=out)

    def _run(self, **wanted: Any) -> Any:
        try:
            return self._matrices.run(**wanted)
        except np.linalg.LinAlgError:
            raise NearlySingularError from None
