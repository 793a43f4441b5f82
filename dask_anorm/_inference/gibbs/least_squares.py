"""Ordinary least squares on the observed cells, which the start and the checks measure from."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference import means
from dask_anorm._inference.cell_regression import CellRegression, NormalEquations, without_nan
from dask_anorm._inference.data_summary import DataSummary
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import Model

_ROUNDING = (64 * np.finfo(np.float64).eps) ** 2


class LeastSquares:
    """Fits B x {X_k} to arrays that are NaN where `data` is. Each free cell has its own equations.

    Where the observed cells leave coefficients undetermined, the shortest solution is taken.
    """

    def __init__(
        self, engine: Engine, data: ArrayExpr, designs: Mapping[int, np.ndarray], missing: bool
    ) -> None:
        self.designs = designs
        self._regression = CellRegression(designs)
        self._terms = {axis: design.shape[1] for axis, design in designs.items()}
        self._shape = tuple(self._terms.get(k, size) for k, size in enumerate(data.shape))
        self._grams: Source | None = None
        if missing:
            self._grams = engine.keep(engine.contraction(*self._regression.grams(data)), "observed")

    def fit(self, engine: Engine, values: ArrayExpr) -> Source:
        """The coefficients, in one pass."""
        inverse_r = self._regression.inverse_r
        if self._grams is None:
            rows = {k: inverse_r[k] @ basis.T for k, basis in self._regression.bases.items()}
            return engine.keep(engine.contraction(tucker(values, {}), rows), "mean")
        sums = engine.keep(engine.contraction(*self._regression.sums(values)), "mean")
        solved = self._by_cell(NormalEquations.solve, self._grams, sums)
        return engine.keep(tucker(solved, {k: Dense(x) for k, x in inverse_r.items()}), "mean")

    def residuals(self, values: ArrayExpr, coefficients: ArrayExpr) -> ArrayExpr:
        """The values less their fit, and 0 where they are missing."""
        return residuals(values, means.expand(coefficients, self.designs), self._grams is not None)

    def undetermined(self, engine: Engine) -> Source | None:
        """An array like the coefficients: NaN where the data says nothing of one, and else 0."""
        if self._grams is None:
            return None
        marks = self._by_cell(lambda each: np.where(each.undetermined(), np.nan, 0.0), self._grams)
        return engine.keep(marks, "undetermined")

    def _by_cell(self, function: Callable[..., np.ndarray], *inputs: ArrayExpr) -> ArrayExpr:
        """`function` of the normal equations of the first input, and of the other inputs."""
        inverse_r, workspace = self._regression.inverse_r, 4 * math.prod(self._terms.values())

        def applied(grams: np.ndarray, *others: np.ndarray) -> np.ndarray:
            return function(NormalEquations(inverse_r, grams), *others)

        return Map(applied, *inputs, whole=self._terms, shape=self._shape, workspace=workspace)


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
        plain = all(model.covariances[k].is_identity or k in model.estimated for k in model.designs)
        summarised = found.coefficients if plain and not missing else None
        coefficients = summarised or fitter.fit(engine, data)
        undetermined = fitter.undetermined(engine)
    assert coefficients is not None
    mean = means.expand(coefficients, model.designs)
    errors = residuals(data, mean, missing)
    targets: list[Node] = [squared_norm(errors), squared_norm(tucker(mean, {}))]
    if undetermined is not None:
        targets.append(Reduction(lambda block: int(np.isnan(block).sum()), undetermined))
    squares, of_mean, *unseen = engine.compute(*targets, name="residuals")
    exact = squares <= _ROUNDING * of_mean * data.size / mean.size
    return FirstFit(coefficients, errors, squares, of_mean, exact, undetermined, sum(unseen))


def residuals(values: ArrayExpr, mean: ArrayExpr, missing: bool) -> ArrayExpr:
    """`values - mean`, with 0 for NaN if there may be any."""
    return without_nan(difference(values, mean)) if missing else difference(values, mean)
