"""Sweeps over a long mode and the others, for data that has no room for a whitened copy.

A mode's Gram matrix needs the data whitened along the other modes only, since its own whitener can
be applied to the matrix. The short modes share a read, and so are updated at once. A sweep then
has about the arithmetic of one pass, in two reads.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, tucker
from dask_anorm._engine.reductions import summaries
from dask_anorm._kernels.operators import Gram, LowerTriangular
from dask_anorm._kernels.products import triangular_product

_FLOAT32 = float(np.finfo(np.float32).eps)


class Rereading:
    """Stands in for a `WorkingCopy` of float32 `residuals`, which is swept along some `axes`."""

    least_score = 1e-5  # that rounding lets a sweep see

    def __init__(self, engine: Engine, residuals: ArrayExpr, axes: Sequence[int]) -> None:
        self._engine, self._residuals = engine, residuals
        _, *self._short = sorted(axes, key=residuals.shape.__getitem__, reverse=True)
        self._whiteners: dict[int, np.ndarray] = {}
        self._grams: dict[int, np.ndarray] = {}
        self._delicate: set[int] = set()

    def gram_after(self, lowers: Mapping[int, np.ndarray], axis: int) -> np.ndarray:
        """As if the array were multiplied by these matrices for good: one Gram matrix."""
        whiteners = self._whiteners
        for k, lower in lowers.items():
            lower = lower.astype(np.float64)
            whiteners[k] = triangular_product(whiteners[k], lower, 0) if k in whiteners else lower
        if axis not in self._grams:
            self._grams = self._read(self._short if axis in self._short else [axis])
        return self._grams.pop(axis)

    def _read(self, axes: Sequence[int]) -> dict[int, np.ndarray]:
        later = {
            k: x for k, x in self._whiteners.items() if [k] == axes and k not in self._delicate
        }
        now = {k: x.astype(np.float32) for k, x in self._whiteners.items() if k not in later}
        whitened = tucker(self._residuals, {k: LowerTriangular(now[k]) for k in now}, np.float32)
        targets = summaries(whitened, {axis: Gram(whitened.shape[axis]) for axis in axes})
        grams = dict(zip(axes, self._engine.compute(*targets.values(), name="sweep"), strict=True))
        for axis, lower in later.items():
            grams[axis] = self._whitened(grams[axis], lower, axis)
        return grams

    def _whitened(self, gram: np.ndarray, lower: np.ndarray, axis: int) -> np.ndarray:
        """This magnifies its rounding. If that will soon matter, the data is whitened instead."""
        rounding = _FLOAT32 * gram.diagonal() @ np.einsum("ij,ij->j", lower, lower)
        for side in (0, 1):
            gram = triangular_product(gram, lower, side, overwrite=True)
        size, total = len(gram), gram.trace()
        score = np.linalg.norm(gram * (size / total) - np.eye(size)) / size**0.5
        if rounding / total > max(score / 100, self.least_score / 4):
            self._delicate.add(axis)
        return gram
