"""Ordinary least squares on the observed cells, for the mean B x {X_k}.

At each position of the free axes the coefficients meet only that position's cells, so each has
normal equations of its own. They are solved for the orthonormal bases Q_k of X_k = Q_k R_k.
"""

import math
from collections.abc import Mapping

import numpy as np

from dask_anorm._engine.engine import Product
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._kernels.products import mode_product

_RANK_TOLERANCE = 1e-11  # of a Gram matrix's largest eigenvalue


def without_nan(values: ArrayExpr) -> ArrayExpr:
    """The values in float64, with 0 for NaN."""
    return Map(lambda block: np.where(np.isnan(block), np.float64(0), block), values, fresh=True)


def masked_like(data: ArrayExpr, values: ArrayExpr) -> ArrayExpr:
    """The values, with NaN where the data has it."""
    return Map(lambda y, block: np.where(np.isnan(y), np.nan, block), data, values, fresh=True)


class CellRegression:
    """The two sides of the normal equations, as products for the engine to contract."""

    def __init__(self, designs: Mapping[int, np.ndarray]) -> None:
        factors = {axis: np.linalg.qr(design) for axis, design in designs.items()}
        self.bases = {axis: q for axis, (q, _) in factors.items()}
        self.inverse_r = {axis: np.linalg.inv(r) for axis, (_, r) in factors.items()}

    def grams(self, data: ArrayExpr) -> Product:
        """Q'Q over the cells that are not NaN."""
        observed = Map(lambda block: (~np.isnan(block)).astype(np.float64), data, fresh=True)
        return observed, {
            k: np.einsum("mi,mj->ijm", q, q).reshape(-1, len(q)) for k, q in self.bases.items()
        }

    def sums(self, values: ArrayExpr) -> Product:
        """Q'y over the cells that are not NaN."""
        return without_nan(values), {axis: q.T for axis, q in self.bases.items()}


class NormalEquations:
    """Those of a block of `grams`, by eigenvalues. Results are shaped like the coefficients."""

    def __init__(self, inverse_r: Mapping[int, np.ndarray], grams: np.ndarray) -> None:
        self._inverse_r, self._terms = inverse_r, [len(each) for each in inverse_r.values()]
        self._axes, self._last = list(inverse_r), range(-len(inverse_r), 0)
        self._free = [size for axis, size in enumerate(grams.shape) if axis not in inverse_r]
        count, size = 2 * len(inverse_r), math.prod(self._terms)
        paired = np.moveaxis(grams, self._axes, self._last).reshape(-1, *np.repeat(self._terms, 2))
        order = 0, *range(1, count + 1, 2), *range(2, count + 1, 2)
        matrices = paired.transpose(order).reshape(-1, size, size)
        self._values, self._vectors = matrices[:, 0], np.ones(matrices.shape)
        if size > 1:
            self._values, self._vectors = np.linalg.eigh(matrices)
        self._kept = self._values > _RANK_TOLERANCE * self._values[:, -1:]
        self.rank = int(self._kept.sum())

    def solve(self, sums: np.ndarray) -> np.ndarray:
        """The shortest solution for the bases. Its product with `inverse_r` is the coefficients."""
        right = np.moveaxis(sums, self._axes, self._last).reshape(self._values.shape)
        rotated = np.einsum("cij,ci->cj", self._vectors, right)
        inverses = 1 / np.where(self._kept, self._values, np.inf)
        return self._shaped(np.einsum("cij,cj->ci", self._vectors, inverses * rotated))

    def undetermined(self) -> np.ndarray:
        """Whether some direction that the data does not see changes a coefficient."""
        null = (self._vectors * ~self._kept[:, None]).reshape(len(self._kept), *self._terms, -1)
        for position, matrix in enumerate(self._inverse_r.values(), 1):
            null = mode_product(null, matrix / np.linalg.norm(matrix, axis=1)[:, None], position)
        return self._shaped((null**2).sum(axis=-1) > _RANK_TOLERANCE)

    def observed_share(self) -> np.ndarray:
        """The mean eigenvalue, which is 1 if no cell is missing."""
        return self._shaped(self._values.mean(axis=1).repeat(self._values.shape[1]))

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return np.moveaxis(flat.reshape(*self._free, *self._terms), self._last, self._axes)
