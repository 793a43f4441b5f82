"""Operators that predict some entries of an axis from others, without a dense matrix."""

import numpy as np

from dask_anorm._kernels.operators import Operator
from dask_anorm._kernels.products import mode_product, three_way


class ThinProduct(Operator):
    """The product of `left` (n, rank) and `right` (rank, m)."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.left, self.right = left, right
        self.shape = (len(left), right.shape[1])
        self.flops = 4.0 * len(right)
        self.nbytes = left.nbytes + right.nbytes

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        return mode_product(mode_product(block, self.right, axis), self.left, axis)


class Neighbours(Operator):
    """A matrix with `size` columns whose row i has `weights[:, i]` at `columns[:, i]`."""

    def __init__(self, columns: np.ndarray, weights: np.ndarray, size: int) -> None:
        self.columns, self.weights = columns, weights
        self.shape = (columns.shape[1], size)
        self.flops = 2.0 * len(columns)
        self.nbytes = columns.nbytes + weights.nbytes

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        view = three_way(block, axis)
        out = np.zeros((len(view), self.shape[0], view.shape[2]), block.dtype)
        for columns, weights in zip(self.columns, self.weights, strict=True):
            out += view.take(columns, 1) * weights[:, None]
        return out.reshape(*block.shape[:axis], -1, *block.shape[axis + 1 :])
