"""Ordinary least squares on the observed cells, which the start and the checks measure from."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference import means
from dask_anorm._inference.data_summary import DataSummary
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._kernels.operators import Dense
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Model

_RANK_TOLERANCE = 1e-11
_ROUNDING = (64 * np.finfo(np.float64).eps) ** 2


class LeastSquares:
    """Fits B x {X_k} to arrays that are NaN where `data` is. Each free cell has its own equations.

    Where the observed cells leave coefficients undetermined, the shortest solution is taken.
    """

    def __init__(
        self, engine: Engine, data: ArrayExpr, designs: Mapping[int, np.ndarray], missing: bool
    ) -> None:
        self.designs = designs
        self._bases, self._back = {}, {}
        for axis, design in designs.items():
            self._bases[axis], upper = np.linalg.qr(design)
            self._back[axis] = np.linalg.inv(upper)
        self._terms = {axis: design.shape[1] for axis, design in designs.items()}
        self._shape = tuple(self._terms.get(k, size) for k, size in enumerate(data.shape))
        self._grams: Source | None = None
        if missing:
            pairs = {
                k: np.einsum("mi,mj->ijm", q, q).reshape(-1, len(q)) for k, q in self._bases.items()
            }
            observed = Map(lambda block: (~np.isnan(block)).astype(np.float64), data, fresh=True)
            self._grams = engine.keep(engine.contraction(observed, pairs), "observed")

    def fit(self, engine: Engine, values: ArrayExpr) -> Source:
        """The coefficients, in one pass."""
        if self._grams is None:
            rows = {k: self._back[k] @ basis.T for k, basis in self._bases.items()}
            return engine.keep(engine.contraction(tucker(values, {}), rows), "mean")
        rows = {k: basis.T for k, basis in self._bases.items()}
        sums = engine.keep(engine.contraction(_zero_filled(values), rows), "mean")
        solved = self._by_cell(partial(_solve, self._terms), self._grams, sums)
        return engine.keep(tucker(solved, {k: Dense(x) for k, x in self._back.items()}), "mean")

    def residuals(self, values: ArrayExpr, coefficients: ArrayExpr) -> ArrayExpr:
        """The values less their fit, and 0 where they are missing."""
        return residuals(values, means.expand(coefficients, self.designs), self._grams is not None)

    def undetermined(self, engine: Engine) -> Source | None:
        """An array like the coefficients: NaN where the data says nothing of one, and else 0."""
        if self._grams is None:
            return None
        marks = self._by_cell(partial(_undetermined, self._terms, self._back), self._grams)
        return engine.keep(marks, "undetermined")

    def _by_cell(self, function: partial, *inputs: ArrayExpr) -> ArrayExpr:
        workspace = 4 * math.prod(self._terms.values())
        return Map(function, *inputs, whole=self._terms, shape=self._shape, workspace=workspace)


class FirstFit(NamedTuple):
    """The data about its least squares mean, or about its known one."""

    coefficients: Source
    residuals: ArrayExpr  # 0 where the data is missing
    squares: float  # of the residuals
    of_mean: float  # the squares of the mean, counted once along an axis on which it is constant
    exact: bool  # whether the residuals are only rounding
    undetermined: Source | None  # as `LeastSquares.undetermined` gives it
    n_undetermined: int


def first_fit(engine: Engine, model: Model, known: Source | None, found: DataSummary) -> FirstFit:
    """`known` is the mean, if the model does not estimate it."""
    data, missing = engine.data, found.missing > 0
    coefficients, undetermined = known, None
    if model.designs is not None:
        fitter = LeastSquares(engine, data, model.designs, missing)
        plain = all(
            model.covariances[k].name == "identity" or k in model.estimated for k in model.designs
        )
        summarised = found.coefficients if plain and not missing else None
        coefficients = summarised or fitter.fit(engine, data)
        undetermined = fitter.undetermined(engine)
    assert coefficients is not None
    mean = means.expand(coefficients, model.designs)
    errors = residuals(data, mean, missing)
    targets: list[Node] = [squared_norm(errors), squared_norm(Map(_as_float, mean))]
    if undetermined is not None:
        targets.append(Reduction(lambda block: int(np.isnan(block).sum()), undetermined))
    squares, of_mean, *unseen = engine.compute(*targets, name="residuals")
    exact = squares <= _ROUNDING * of_mean * data.size / mean.size
    return FirstFit(coefficients, errors, squares, of_mean, exact, undetermined, sum(unseen))


def _as_float(block: np.ndarray) -> np.ndarray:
    return np.asarray(block, np.float64)


def residuals(values: ArrayExpr, mean: ArrayExpr, missing: bool) -> ArrayExpr:
    """`values - mean`, with 0 for NaN if there may be any."""
    return _zero_filled(difference(values, mean)) if missing else difference(values, mean)


def _zero_filled(values: ArrayExpr) -> ArrayExpr:
    return Map(lambda block: np.where(np.isnan(block), np.float64(0), block), values, fresh=True)


def _last(block: np.ndarray, terms: Mapping[int, int]) -> np.ndarray:
    return np.moveaxis(block, list(terms), range(-len(terms), 0))


def _spectra(terms: Mapping[int, int], grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each free cell's inverse eigenvalues (cells, p), 0 if null, and vectors (cells, p, p)."""
    count, size = len(terms), math.prod(terms.values())
    paired = _last(grams, terms).reshape(-1, *(p for p in terms.values() for _ in range(2)))
    order = [0, *range(1, 2 * count + 1, 2), *range(2, 2 * count + 1, 2)]
    matrices = paired.transpose(order).reshape(-1, size, size)
    values, vectors = (matrices[:, 0], np.ones_like(matrices))
    if size > 1:
        values, vectors = np.linalg.eigh(matrices)
    return 1 / np.where(values > _RANK_TOLERANCE * values[:, -1:], values, np.inf), vectors


def _solve(terms: Mapping[int, int], grams: np.ndarray, sums: np.ndarray) -> np.ndarray:
    inverses, vectors = _spectra(terms, grams)
    right = _last(sums, terms)
    rotated = np.einsum("cij,ci->cj", vectors, right.reshape(inverses.shape))
    solved = np.einsum("cij,cj->ci", vectors, inverses * rotated).reshape(right.shape)
    return np.moveaxis(solved, range(-len(terms), 0), list(terms))


def _undetermined(
    terms: Mapping[int, int], back: Mapping[int, np.ndarray], grams: np.ndarray
) -> np.ndarray:
    """A coefficient is undetermined if some direction that the data does not see changes it."""
    inverses, vectors = _spectra(terms, grams)
    null = (vectors * (inverses == 0)[:, None]).reshape(len(vectors), *terms.values(), -1)
    for position, matrix in enumerate(back.values(), 1):
        null = mode_product(null, matrix / np.linalg.norm(matrix, axis=1)[:, None], position)
    marks = np.where((null**2).sum(axis=-1) > _RANK_TOLERANCE, np.nan, 0.0)
    cells = [size for axis, size in enumerate(grams.shape) if axis not in terms]
    return np.moveaxis(marks.reshape(*cells, *terms.values()), range(-len(terms), 0), list(terms))
