"""Operators and statistics that see an axis through a few directions."""

import numpy as np

from dask_anorm._kernels.banded import slice_squares
from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._kernels.products import mode_product, three_way


def _fibre_means(view: np.ndarray) -> np.ndarray:
    return view.mean(axis=1, keepdims=True, dtype=np.float64).astype(view.dtype, copy=False)


class MeanScaling(Operator):
    """Multiplies the mean of each fibre by `mean`, and the deviations from it by `contrast`."""

    flops = 4.0

    def __init__(self, size: int, contrast: float, mean: float) -> None:
        self.contrast, self.mean = float(contrast), float(mean)
        self.shape = (size, size)

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        view = three_way(block, axis)
        means = _fibre_means(view)
        out = np.subtract(view, means, out=view if overwrite and view.flags.writeable else None)
        out *= self.contrast
        out += self.mean * means
        return out.reshape(block.shape)


class MeanSquares(Statistic):
    """Sums of squares of the whitened fibres' deviations from their means, and of those means."""

    width = 2
    whitened = True
    flops = 4.0

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        view = three_way(block, axis)
        means = _fibre_means(view)
        rows = np.empty((view.shape[1], 2))
        rows[:, 0] = slice_squares(view - means)
        rows[:, 1] = slice_squares(means)
        return rows


class Stretch(Operator):
    """diag(after) (I + U diag(factors - 1) U') diag(before), for orthonormal columns U."""

    def __init__(
        self,
        directions: np.ndarray,
        factors: np.ndarray,
        before: np.ndarray | None = None,
        after: np.ndarray | None = None,
    ) -> None:
        self.directions, self.factors, self.before, self.after = directions, factors, before, after
        size, rank = directions.shape
        self.shape = (size, size)
        self.flops = 4.0 * rank + 3.0
        self.nbytes = 8 * size * (rank + 2)
        # Where the update all but cancels an entry, float32 would leave too few of its digits.
        self.cancels = bool((directions**2 @ (1 - factors)).max() > 0.95)

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        dtype = np.float64 if self.cancels else block.dtype
        view = three_way(block, axis).astype(dtype, copy=False)
        if self.before is not None:
            scaled = view if overwrite and view.flags.writeable else None
            view = np.multiply(view, self.before[:, None].astype(dtype), out=scaled)
        scores = mode_product(view, self.directions.T, 1)
        scores *= (self.factors - 1)[:, None].astype(dtype)
        out = mode_product(scores, self.directions, 1)
        out += view
        if self.after is not None:
            out *= self.after[:, None].astype(dtype)
        return out.astype(block.dtype, copy=False).reshape(block.shape)


class Sketch(Statistic):
    """The diagonal of the whitened scatter, followed by its product with `probes` (m, k)."""

    whitened = True

    def __init__(self, probes: np.ndarray) -> None:
        self.probes = probes
        self.width = 1 + probes.shape[1]
        self.flops = 4.0 * self.width

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        slices = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
        rows = np.empty((len(slices), self.width))
        rows[:, 0] = slice_squares(slices[None])
        rows[:, 1:] = slices @ (slices.T @ self.probes.astype(block.dtype, copy=False))
        return rows
