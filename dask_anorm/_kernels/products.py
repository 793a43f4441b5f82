"""Mode products and mode Gram matrices of NumPy blocks."""

import math

import numpy as np


def _as_three_way(block: np.ndarray, axis: int) -> np.ndarray:
    shape = block.shape
    return block.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def mode_product(block: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """`block` times `matrix` (n, m) along `axis`, as a new C-ordered array of the same dtype."""
    view = _as_three_way(np.ascontiguousarray(block), axis)
    matrix = matrix.astype(block.dtype, copy=False)
    product = view[:, :, 0] @ matrix.T if view.shape[2] == 1 else matrix @ view
    return product.reshape(*block.shape[:axis], len(matrix), *block.shape[axis + 1 :])


def triangular_product(
    block: np.ndarray, lower: np.ndarray, axis: int, overwrite: bool = False
) -> np.ndarray:
    """`mode_product` with a lower triangular matrix. It may reuse `block` if `overwrite`."""
    return mode_product(block, lower, axis)


def mode_gram(block: np.ndarray, axis: int) -> np.ndarray:
    """The float64 matrix Z_(k) Z_(k)' of a float32 or float64 `block` along `axis`."""
    rows = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    return (rows @ rows.T).astype(np.float64, copy=False)
