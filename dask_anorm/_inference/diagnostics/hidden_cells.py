"""How often a cell lies in its 95% interval, given the other cells of a small box around it.

With Q the precision of the observed cells, hiding cell i leaves the error (Qr)_i / Q_ii with the
variance 1 / Q_ii. So one factorisation hides every cell of a box in turn, in every draw.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri, stdtrit

from dask_anorm._inference.diagnostics.fitted_model import FittedModel
from dask_anorm._inference.diagnostics.views import View, thinned

LEVEL = 0.95
_BOXES, _BOX_CELLS = 8, 256
_CELLS, _MOST_REPLICATES = 2**11, 128  # of one box, over its replicates


def boxes(model: FittedModel) -> list[View]:
    """Boxes at fixed random places, each in replicates of its own while there are enough."""
    shape, random, found = model.shape, np.random.default_rng(0), {}
    sides = {k: len(each) for k, each in thinned(shape, model.field, _BOX_CELLS).items()}
    count = min(_CELLS // math.prod(sides.values()), _MOST_REPLICATES)
    counts = {k: len(each) for k, each in thinned(shape, model.replicates, count).items()}
    for _ in range(_BOXES):
        chosen = {k: np.sort(random.choice(shape[k], n, replace=False)) for k, n in counts.items()}
        chosen |= {k: np.arange(n) + random.integers(shape[k] - n + 1) for k, n in sides.items()}
        positions = tuple(chosen[k] for k in range(len(shape)))
        found[np.concatenate(positions).tobytes()] = View(positions)
    return list(found.values())


def coverage(
    model: FittedModel,
    views: Sequence[View],
    values: Sequence[np.ndarray],
    seen: Sequence[np.ndarray],
) -> np.ndarray:
    """The share for each of several arrays, whose `values` are stacked along a last axis."""
    covered, total = np.zeros(values[0].shape[-1]), 0
    order = (*model.replicates, *model.field)
    for view, stack, observed in zip(views, values, seen, strict=True):
        starts = [int(each[0]) for each in view.positions if each is not None]
        sides = [1 if k in model.replicates else n for k, n in enumerate(view.shape)]
        root = model.root(tuple(slice(a, a + n) for a, n in zip(starts, sides, strict=True)))
        stack = stack / _relative_std(model, view)
        stack = stack.transpose(*order, -1).reshape(-1, len(root), len(covered))
        masks = observed.transpose(order).reshape(-1, len(root)) > 0
        distinct, which = np.unique(masks, axis=0, return_inverse=True)
        for number, mask in enumerate(distinct):
            if mask.any():
                inside = _inside(root[mask], stack[which.ravel() == number][:, mask], model.df)
                covered, total = covered + inside.sum((0, 1)), total + inside[..., 0].size
    return covered / total


def _relative_std(model: FittedModel, view: View) -> np.ndarray:
    """Of each replicate, against the first, in case they have variances of their own."""
    std = np.ones([1] * (len(view.shape) + 1))
    for axis in model.replicates:
        own = np.sqrt(model.covariances[axis].variances[view.positions[axis]])
        std = std * (own / own[0]).reshape(-1, *[1] * (len(view.shape) - axis))
    return std


def _inside(root: np.ndarray, residuals: np.ndarray, df: float) -> np.ndarray:
    """For residuals (replicate, cell, array). QR never squares the condition of a smooth field."""
    size = len(root)
    whitener = solve_triangular(np.linalg.qr(root.T, mode="r"), np.eye(size)).T
    white = whitener @ residuals
    squares = (whitener.T @ white) ** 2 / np.sum(whitener**2, axis=0)[:, None]
    if math.isinf(df):
        return squares <= ndtri((1 + LEVEL) / 2) ** 2
    # Given the other cells, a t gains their degrees of freedom and their sum of squares.
    others = np.sum(white**2, axis=1, keepdims=True) - squares
    freedom = df + size - 1
    return squares <= stdtrit(freedom, (1 + LEVEL) / 2) ** 2 * (df + others) / freedom
