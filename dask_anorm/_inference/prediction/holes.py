"""What the holes of the data add to the variance of a prediction.

A prediction is W x for the completed data x, so it gains the diagonal of W Cov(holes) W'. One
factorisation for each distinct mask gives that for any number of new cells.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference.missing import direct
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.shared.batches import Masks
from dask_anorm._inference.missing.shared.cholesky import Factors, Side, has_two_sides
from dask_anorm._inference.prediction.regression import Regression, Weights


class HoleVariances:
    """Over the wanted entries of the coupled axes, at a scale of 1, for each fibre's mask."""

    def __init__(self, regressions: Sequence[Regression], holes: Holes) -> None:
        self.holes, self.coupled = holes, holes.coupled
        self.columns = [each.weights.columns for each in regressions]
        self.sizes = [each.given.size for each in regressions]
        coupled = [regressions[axis] for axis in self.coupled]
        self.modes = [each.given for each in coupled]
        self.shape = tuple(len(each.wanted) for each in coupled)
        self.explained = [each.variances - each.left for each in coupled]
        self.weights = [
            regressions[axis].weights.sparse(holes.pattern.by_label[axis] > 0)
            for axis in self.coupled
        ]
        self.sides = {False: Side(self.modes, observed=False)}
        self.crossed = []  # Sigma_ws, for masks that hide most of a fibre
        fibres = math.prod(  # of a replicate
            each.given.size
            for axis, each in enumerate(regressions)
            if axis not in self.coupled and not each.given.is_diagonal
        )
        most = 2 * holes.pattern.sizes.max() > fibres * math.prod(m.size for m in self.modes)
        if most and has_two_sides(self.modes):
            self.sides[True] = Side(self.modes, observed=True)
            self.crossed = [each.weights.apply(each.given.dense(), 0) for each in coupled]

    def expression(self, residuals: ArrayExpr) -> ArrayExpr:
        """It broadcasts over the wanted cells. A new entry of another axis has any fibre's."""
        wanted = dict(zip(self.coupled, self.shape, strict=True))
        if self.holes.mask is not None:
            shape = [wanted.get(axis, 1) for axis in range(len(self.sizes))]
            return InMemory(self._of_mask(self.holes.mask.ravel()).reshape(shape))
        sizes = tuple(wanted.get(axis, size) for axis, size in enumerate(self.sizes))
        expr = Map(
            self._of_block, residuals, whole=self.coupled, shape=sizes, workspace=direct.WORKSPACE
        )
        expr.held_bytes = 3 * direct.working_bytes(self.holes.largest)
        picks = {
            axis: Weights(columns.clip(0), size)
            for axis, (columns, size) in enumerate(zip(self.columns, self.sizes, strict=True))
            if axis not in wanted and not np.array_equal(columns, np.arange(size))
        }
        return tucker(expr, picks)

    def _of_block(self, block: np.ndarray) -> np.ndarray:
        if not self.coupled:  # a hole is a whole fibre, of one cell
            return np.isnan(block) * 1.0
        last = range(block.ndim - len(self.coupled), block.ndim)
        mask = np.moveaxis(np.isnan(block), self.coupled, last)
        others = mask.shape[: last.start]
        mask = mask.reshape(math.prod(others), -1)
        masks, out = Masks.of(mask), np.zeros((len(mask), *self.shape))
        for number in np.flatnonzero(masks.holes):
            rows = masks.take(np.array([number])).rows
            out[rows] = self._of_mask(mask[rows[0]])
        moved = np.moveaxis(out.reshape(*others, *self.shape), last, self.coupled)
        return np.ascontiguousarray(moved)

    def _of_mask(self, mask: np.ndarray) -> np.ndarray:
        observed = bool(self.crossed) and 2 * mask.sum() > mask.size
        side = self.sides[observed]
        factors = Factors(side, (mask ^ observed)[None])
        root, positions = factors.root[0], [each[0] for each in factors.positions]
        if not observed:
            weighed = [np.diff(w.indptr)[at] for w, at in zip(self.weights, positions, strict=True)]
            matter = np.all(weighed, axis=0)
            root, positions = root[:, matter], [at[matter] for at in positions]
            return _diagonal(root.T @ root, positions, self.weights)
        # What complete data would explain, less what the observed cells do.
        out: Any = math.prod(np.ix_(*self.explained))
        out = (out - _diagonal(root.T @ root, positions, self.crossed)).clip(0)
        columns = [self.columns[axis] for axis in self.coupled]
        holes = mask.reshape(side.shape)[np.ix_(*(each[each >= 0] for each in columns))]
        out[np.ix_(*(each >= 0 for each in columns))] *= holes  # no rounding at an observed cell
        return out


def _diagonal(matrix: np.ndarray, positions: list[np.ndarray], weights: list[Any]) -> np.ndarray:
    """Of W `matrix` W', where W is the Kronecker product of `weights` at the cells `positions`."""
    labels, columns, filled = [], [], []
    for at, each in zip(positions, weights, strict=True):
        distinct, places = np.unique(at, return_inverse=True)
        chosen = each[:, distinct]
        if sparse.issparse(chosen):
            rows = np.flatnonzero(np.bincount(chosen.indices))
            chosen = (chosen if len(rows) == each.shape[0] else chosen[rows]).toarray()
        else:
            rows = np.arange(len(chosen))
        labels.append(places)
        columns.append(chosen)
        filled.append(rows)
    out = np.zeros([each.shape[0] for each in weights])
    if len(matrix):
        # The fullest axis goes last, where it is one product and no loop.
        order = np.argsort([np.count_nonzero(each) for each in columns])
        found = _contracted(matrix, [labels[k] for k in order], [columns[k] for k in order])
        out[np.ix_(*filled)] = found.transpose(np.argsort(order))
    return out


def _contracted(
    matrix: np.ndarray, labels: list[np.ndarray], weights: list[np.ndarray]
) -> np.ndarray:
    first, *rest = weights
    if not rest:
        distinct, places = np.unique(labels[0], return_inverse=True)
        count, first = len(distinct), first[:, distinct]
        merged = np.bincount((places[:, None] * count + places).ravel(), matrix.ravel(), count**2)
        return np.vecdot(first @ merged.reshape(count, count), first)
    out = np.zeros([len(each) for each in weights])
    for row, entries in enumerate(first):
        if len(at := np.flatnonzero(entries[labels[0]])):
            values = entries[labels[0][at]]
            inner = matrix[np.ix_(at, at)] * values * values[:, None]
            out[row] = _contracted(inner, [each[at] for each in labels[1:]], rest)
    return out
