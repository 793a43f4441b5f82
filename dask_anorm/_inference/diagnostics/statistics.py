"""What is measured, alike in the data and in each draw from the model.

A measure names a view. From its values, with 0 at holes, and the observed cells behind each, it
gives a number for each of its statistics, or NaN if the holes leave nothing to measure.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dask_anorm._inference.diagnostics.fitted_model import FittedModel
from dask_anorm._inference.diagnostics.views import View, thinned, view_of

Kind = Literal[
    "cell", "mean", "field", "eofs", "lag", "distance", "replicates", "tails", "coverage"
]
Pairs = tuple[np.ndarray, np.ndarray]

_MOSTLY = 0.75  # an average of which the mean takes more says little of the covariance
_EOFS, _EOF_ROWS = 3, 128
_LAGS, _LONGEST_RUN = (1, 4, 16, 64), 2**12
_DISTANCE_CLASSES = (0, 0.02, 0.1, 0.3, 0.6)  # as shares of all the pairs


class Statistic(NamedTuple):
    """One row of a check."""

    kind: Kind
    axis: int | None = None
    at: float | None = None  # the lag, the distance, or the number of EOFs
    taken: float = 0.0  # the share of its variance that fitting the mean may take


class Measure(NamedTuple):
    """Some statistics of one view."""

    view: View
    statistics: list[Statistic]
    function: Callable[[np.ndarray, np.ndarray], list[float]]


def measures(model: FittedModel) -> list[Measure]:
    """All that have a meaning for this shape and this form of the mean."""
    axes = [k for k in (*model.field, *model.replicates) if model.shape[k] > 1]
    field = [k for k in axes if k in model.field]
    return [*_averages(model, field), *_eofs(model, axes), *(_correlations(model, k) for k in axes)]


def _averages(model: FittedModel, field: list[int]) -> Iterator[Measure]:
    wanted: list[tuple[Kind, int | None, list[int]]] = [("mean", k, [k]) for k in field]
    if len(field) > 1:
        wanted.append(("field", None, field))
    for kind, axis, averaged in wanted:
        view, taken = view_of(model.shape, dict.fromkeys(averaged)), model.taken_by_mean(averaged)
        if taken < _MOSTLY and math.prod(view.shape) > 1:
            yield Measure(view, [Statistic(kind, axis, taken=taken)], _mean_square)


def _mean_square(sums: np.ndarray, counts: np.ndarray) -> list[float]:
    seen = counts > 0
    return [float(np.mean((sums[seen] / counts[seen]) ** 2)) if seen.any() else math.nan]


def _eofs(model: FittedModel, axes: list[int]) -> Iterator[Measure]:
    """Without replicates, the slices along the longest axis stand for them."""
    rows = [k for k in axes if k in model.replicates]
    rows = rows or sorted(axes, key=model.shape.__getitem__)[-1:]
    view = view_of(model.shape, thinned(model.shape, rows, _EOF_ROWS))
    height = math.prod(view.shape[k] for k in rows)
    if count := min(_EOFS, min(height, math.prod(view.shape) // height) // 3):
        statistic = Statistic("eofs", at=count, taken=model.taken_by_mean())
        yield Measure(view, [statistic], partial(_leading_share, rows, count))


def _leading_share(rows: list[int], count: int, values: np.ndarray, _: np.ndarray) -> list[float]:
    matrix = _unfolded(values, rows)
    eigenvalues = np.linalg.eigvalsh(matrix @ matrix.T)
    return [eigenvalues[-count:].sum() / eigenvalues.sum()]


def _correlations(model: FittedModel, axis: int) -> Measure:
    covariance, classes = model.covariances[axis], dict[float, Pairs]()
    size = min(covariance.size, _LONGEST_RUN)
    run = np.arange(size) + (covariance.size - size) // 2
    kind: Kind = "replicates" if axis in model.replicates else "lag"
    if covariance.has_distances:
        kind, classes = "distance", _by_distance(covariance.distances()[run[:, None], run])
    else:
        lags = _LAGS[:1] if kind == "replicates" and covariance.is_diagonal else _LAGS
        classes = {h: (np.arange(size - h), np.arange(h, size)) for h in lags if 2 * h <= size}
    statistics = [Statistic(kind, axis, at, model.taken_by_mean()) for at in classes]
    function = partial(_pooled_correlations, axis, list(classes.values()))
    return Measure(view_of(model.shape, {axis: run}), statistics, function)


def _by_distance(distances: np.ndarray) -> dict[float, Pairs]:
    """Some pairs from each class of distances, by their median distance."""
    size, classes = len(distances), {}
    first, second = np.triu_indices(size, 1)
    apart = distances[first, second]
    edges = np.quantile(apart, _DISTANCE_CLASSES[1:], method="lower")
    for low, high in zip([-1, *edges], edges, strict=False):
        if len(inside := np.flatnonzero((low < apart) & (apart <= high))):
            inside = inside[:: math.ceil(len(inside) / (4 * size))]
            classes[float(np.median(apart[inside]))] = first[inside], second[inside]
    return classes


def _pooled_correlations(
    axis: int, classes: Sequence[Pairs], values: np.ndarray, counts: np.ndarray
) -> list[float]:
    """Over the pairs of cells that are both observed."""
    x, seen, found = _unfolded(values, [axis]), _unfolded(counts, [axis]), []
    for first, second in classes:
        a, b = x[first] * seen[second], x[second] * seen[first]
        found.append(np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b))
    return found


def _unfolded(values: np.ndarray, rows: list[int]) -> np.ndarray:
    height = math.prod(values.shape[k] for k in rows)
    return np.moveaxis(values, rows, range(len(rows))).reshape(height, -1)
