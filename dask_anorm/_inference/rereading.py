"""Sweeps over two long modes, for data that has no room for a whitened copy.

A mode's Gram matrix needs the data whitened along the other mode only, since its own whitener can
be applied to the matrix. So a sweep has the arithmetic of one pass, in two reads.
"""

from collections.abc import Mapping

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, tucker
from dask_anorm._engine.reductions import Summary
from dask_anorm._kernels.operators import Gram, LowerTriangular
from dask_anorm._kernels.products import triangular_product


class Rereading:
    """Stands in for a `WorkingCopy` of float32 `residuals`."""

    least_score = 1e-5  # whitening a Gram matrix magnifies its rounding

    def __init__(self, engine: Engine, residuals: ArrayExpr) -> None:
        self._engine, self._residuals = engine, residuals
        self._whiteners: dict[int, np.ndarray] = {}

    def gram_after(self, lowers: Mapping[int, np.ndarray], axis: int) -> np.ndarray:
        """As if the array were multiplied by these matrices for good: one Gram matrix."""
        whiteners = self._whiteners
        for k, lower in lowers.items():
            lower = lower.astype(np.float64)
            whiteners[k] = triangular_product(whiteners[k], lower, 0) if k in whiteners else lower
        others = {
            k: LowerTriangular(x.astype(np.float32)) for k, x in whiteners.items() if k != axis
        }
        whitened = tucker(self._residuals, others, np.float32)
        (gram,) = self._engine.compute(
            Summary(whitened, axis, Gram(whitened.shape[axis])), name="sweep"
        )
        for side in (0, 1) if axis in whiteners else ():
            gram = triangular_product(gram, whiteners[axis], side, overwrite=True)
        return gram
