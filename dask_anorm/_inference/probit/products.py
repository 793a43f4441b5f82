"""Outer products of vectors, and inner products under a Kronecker precision."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region, Shape
from dask_anorm._kernels.operators import Operator


def outer(shape: Shape, vectors: Mapping[int, np.ndarray], factor: float = 1.0) -> ArrayExpr:
    """`factor` times the outer product of a vector for some axes, with size 1 along the others."""
    sizes = tuple(size if axis in vectors else 1 for axis, size in enumerate(shape))
    return Map(partial(_outer, vectors, factor), shape=sizes, located=True)


def _outer(vectors: Mapping[int, np.ndarray], factor: float, region: Region) -> np.ndarray:
    block = np.full((1,) * len(region), factor)
    for axis, vector in vectors.items():
        block = block * vector[region[axis]].reshape(-1, *[1] * (len(region) - axis - 1))
    return block


def inner_products(
    exprs: Sequence[ArrayExpr], whiteners: Mapping[int, Operator | None]
) -> Reduction:
    """The matrix of the inner products of whitened fields of one shape."""
    whitened = [tucker(each, whiteners) for each in exprs]
    return Reduction(_gram, *whitened, workspace=2 * len(exprs))


def _gram(*blocks: np.ndarray) -> np.ndarray:
    rows = np.stack(blocks).reshape(len(blocks), -1)
    return rows @ rows.T
