"""Labels that are observed too seldom for an unstructured covariance."""

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Summary
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.pattern import MissingPattern
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.existence import unstructured_axes
from dask_anorm._model.model import Model


def check_scarce_labels(
    engine: Engine, data: ArrayExpr, model: Model, pattern: MissingPattern
) -> None:
    """Refuse a label whose cells are no more than the terms of its regression on the others.

    The terms are the labels that are observed wherever it is, and a free mean. That regression
    fits exactly, and its residual variance can go to zero without harm to any other cell.
    """
    for axis in unstructured_axes(model):
        size = model.shape[axis]
        counts = data.size // size - pattern.by_label[axis]
        intercept = model.designs is not None and axis not in model.designs
        if counts.min() > size - 1 + intercept:
            continue
        together = pair_counts(engine, data, axis)
        terms = np.count_nonzero(together == counts[:, None], axis=1) - 1 + intercept
        if len(scarce := np.flatnonzero(counts <= terms)):
            raise UnboundedError(axis, scarce.tolist(), "are predicted exactly by the others")


def never_together(engine: Engine, data: ArrayExpr, model: Model, holes: Holes) -> np.ndarray:
    """Pairs of positions on the one coupled axis whose covariance no replicate bears on."""
    for axis in unstructured_axes(model):
        if holes.coupled != (axis,):
            continue
        if np.sort(holes.pattern.by_label[axis])[-2:].sum() >= data.size // model.shape[axis]:
            return np.argwhere(np.triu(pair_counts(engine, data, axis) == 0))
    return np.zeros((0, 2), int)


def pair_counts(engine: Engine, data: ArrayExpr, axis: int) -> np.ndarray:
    """For each pair of labels, the number of fibres in which both are observed."""
    seen = Map(lambda block: 1.0 - np.isnan(block), data, fresh=True)
    return engine.compute(Summary(seen, axis, Gram(data.shape[axis])), name="overlap")[0]
