"""Masks that only grow along one correlated axis, as land does with depth.

Put that axis' labels in the order of their masks, and whiten it by its triangular factor W. A cell
then depends only on those before it, which are observed if it is. So the whitened array has the
same holes and no correlation along that axis, and each label is solved alone.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._inference.missing.banded.split import bandwidth
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError, has_two_sides
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.missing.shared.solver import Solver, Terms, zero_filled
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.identity import Identity


def nested_axis(
    engine: Engine,
    data: ArrayExpr,
    covariances: Covariances,
    coupled: Sequence[int],
    pattern: MissingPattern,
) -> tuple[int, np.ndarray] | None:
    """A coupled axis along which the masks are nested, and its labels in their order.

    A long one leaves the least to solve, but a banded one is best left to lead what remains.
    """
    axes = [k for k in coupled if has_two_sides([covariances[k]]) and len(coupled) > 1]
    orders = {axis: np.argsort(pattern.by_label[axis], kind="stable") for axis in axes}

    def exceptions(axis: int) -> Reduction:
        def of_block(block: np.ndarray) -> int:
            mask = np.moveaxis(np.isnan(block), axis, 0)[orders[axis]]
            return int(np.count_nonzero(mask[:-1] > mask[1:]))

        return Reduction(of_block, data, whole=[axis])

    for axis in sorted(axes, key=lambda k: (bandwidth(covariances[k]) is not None, -data.shape[k])):
        if not engine.compute(exceptions(axis), name="nesting")[0]:
            return axis, orders[axis]
    return None


def uncorrelated(covariances: Covariances, axis: int) -> Covariances:
    """Those of the whitened array."""
    return (*covariances[:axis], Identity(covariances[axis].size), *covariances[axis + 1 :])


class Nested(Solver):
    """`inner` makes the solver of the whitened array. `counts` are the holes at each label."""

    def __init__(
        self,
        covariances: Covariances,
        coupled: Sequence[int],
        axis: int,
        order: np.ndarray,
        counts: np.ndarray,
        inner: Callable[[Covariances], Solver],
    ) -> None:
        super().__init__(covariances, coupled)
        self._axis, self._counts, self._inner = axis, counts, inner(uncorrelated(covariances, axis))
        self.shares_errors = self._inner.shares_errors
        back = np.ix_(*[np.argsort(order)] * 2)
        try:
            ordered = covariances[axis].subset(order)
            self._lower, self._root = ordered.lower[back], ordered.cholesky[back]
        except np.linalg.LinAlgError:
            raise NearlySingularError from None
        self._logs = 2 * np.log(self._lower.diagonal())  # what each hole adds to log det A

    def _along(self, matrix: np.ndarray, expr: ArrayExpr) -> ArrayExpr:
        return tucker(expr, {self._axis: Dense(matrix)})

    def _whitened(self, residuals: ArrayExpr) -> ArrayExpr:
        white = self._along(self._lower, Map(zero_filled, residuals, fresh=True))
        return Map(lambda r, w: np.where(np.isnan(r), np.nan, w), residuals, white, fresh=True)

    def _coloured(self, residuals: ArrayExpr, white: ArrayExpr) -> ArrayExpr:
        filled = self._along(self._root, white)
        return Map(lambda r, x: np.where(np.isnan(r), x, r), residuals, filled, fresh=True)

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._coloured(residuals, self._inner.completed(engine, self._whitened(residuals)))

    def completed_with_terms(
        self, engine: Engine, residuals: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> tuple[ArrayExpr, Terms]:
        white = self._whitened(residuals)
        completed, terms = self._inner.completed_with_terms(engine, white, estimates)
        return self._coloured(residuals, completed), self._with_own(engine, terms, estimates)

    def terms(self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]) -> Terms:
        return self._with_own(engine, self._inner.terms(engine, data, estimates), estimates)

    def _with_own(
        self, engine: Engine, inner: Terms | Reduction, estimates: Mapping[int, Estimated]
    ) -> Terms:
        terms = engine.compute(inner, name="terms")[0] if isinstance(inner, Reduction) else inner
        terms["log_det"] += float(self._counts @ self._logs)
        if (mode := estimates.get(self._axis)) is not None:
            terms[self._axis] = mode.summarise((self._root * self._counts) @ self._root.T)
        return terms

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        variances, errors = self._inner.variances(engine, data)
        weights = self._root**2
        return self._along(weights, variances), errors and self._along(weights, errors)

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        shares, variances = self._inner.log_dets(engine, data)
        axis, logs = self._axis, self._logs.reshape(-1, *[1] * (len(data.shape) - self._axis - 1))

        def with_own(region: Region, block: np.ndarray, inner: np.ndarray) -> np.ndarray:
            return inner + np.isnan(block) * logs[region[axis]]

        # Labels with as many holes have the same mask, and so may have the same error.
        alike = np.unique(self._counts, return_counts=True)[1].max()
        variances = variances and Map(lambda each: alike * each, variances)
        return Map(with_own, data, shares, located=True), variances
