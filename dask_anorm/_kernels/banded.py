"""Operators and statistics that reach no further than the next entry of an axis."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._kernels.products import three_way


def slice_squares(view: np.ndarray) -> np.ndarray:
    """The float64 sum of squares for each middle index of a three-way array."""
    return np.einsum("aib,aib->i", view, view, dtype=np.float64)


class Banded(Operator):
    """A matrix with a `diagonal` (m,), and perhaps the bands (m - 1,) `below` and `above` it."""

    def __init__(
        self, diagonal: np.ndarray, below: np.ndarray | None = None, above: np.ndarray | None = None
    ) -> None:
        self.diagonal, self.below, self.above = diagonal, below, above
        self.shape = (len(diagonal), len(diagonal))
        self.halo = (int(below is not None), int(above is not None))
        self.flops = 1.0 + 2.0 * sum(self.halo)
        self.nbytes = diagonal.nbytes * (1 + sum(self.halo))

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        view = three_way(block, axis)
        stop = start + view.shape[1]
        in_place = overwrite and self.halo == (0, 0) and view.flags.writeable
        diagonal = self.diagonal[start:stop, None].astype(block.dtype)
        out = np.multiply(view, diagonal, out=view if in_place else None)
        if self.below is not None:
            out[:, 1:] += view[:, :-1] * self.below[start : stop - 1, None].astype(block.dtype)
        if self.above is not None:
            out[:, :-1] += view[:, 1:] * self.above[start : stop - 1, None].astype(block.dtype)
        return out.reshape(block.shape)


class Recursion(Operator):
    """x[t] = carry[t - 1] x[t - 1] + gain[t] e[t]: the inverse of a lower bidiagonal matrix."""

    flops = 3.0

    def __init__(self, gain: np.ndarray, carry: np.ndarray) -> None:
        self.gain, self.carry = gain, carry
        self.shape = (len(gain), len(gain))
        self.nbytes = gain.nbytes + carry.nbytes

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        if block.size == 0:
            return block.copy()
        fibres = np.multiply(np.moveaxis(block, axis, -1), self.gain.astype(block.dtype), order="C")
        bands = np.ones((2, len(self.gain)), block.dtype, order="F")
        bands[1, :-1] = -self.carry
        solve = get_lapack_funcs("tbtrs", (bands,))
        columns = fibres.reshape(-1, len(self.gain)).T
        solved, _ = solve(bands, columns, uplo="L", diag="U", overwrite_b=True)
        return np.ascontiguousarray(np.moveaxis(solved.T.reshape(fibres.shape), -1, axis))


class Reordered(Operator):
    """A square `operator` for an axis whose entry i belongs at position `ranks[i]`."""

    def __init__(self, operator: Operator, ranks: np.ndarray) -> None:
        self.operator, self.ranks, self.order = operator, ranks, np.argsort(ranks)
        self.shape = operator.shape
        self.flops = operator.flops
        self.nbytes = operator.nbytes + 2 * ranks.nbytes

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        product = self.operator.apply(block.take(self.order, axis), axis, overwrite=True)
        return product.take(self.ranks, axis)


class Squares(Statistic):
    """The diagonal of the whitened scatter."""

    width = 1
    whitened = True
    halo = (0, 0)

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        return slice_squares(three_way(block, axis))[:, None]


class Increments(Statistic):
    """Sums of z[t]^2 and of (z[t] - z[t - 1])^2; the second is 0 for t = 0.

    Increments keep their precision when neighbours are nearly equal, and lagged products do not.
    With `ranks`, entry i of the axis is z[ranks[i]], and the axis cannot be cut.
    """

    width = 2
    flops = 5.0

    def __init__(self, ranks: np.ndarray | None = None) -> None:
        self.order = None if ranks is None else np.argsort(ranks)
        self.halo = (1, 0) if ranks is None else None

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        view = three_way(block if self.order is None else block.take(self.order, axis), axis)
        rows = np.zeros((view.shape[1], 2))
        rows[:, 0] = slice_squares(view)
        rows[1:, 1] = slice_squares(np.diff(view, axis=1))
        return rows
