"""Labels that are observed too seldom for an unstructured covariance."""

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Map
from dask_anorm._engine.totals import Summary
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._inference.missing.census import Census
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.existence import unstructured_axes
from dask_anorm._model.model import Model


def check_scarce_labels(engine: Engine, data: Field, model: Model, census: Census) -> None:
    """Refuse a label whose cells are no more than the terms of its regression on the others.

    The terms are the labels that are observed wherever it is, and a free mean. That regression
    fits exactly, and its residual variance can go to zero without harm to any other cell.
    """
    for axis in unstructured_axes(model):
        size = model.shape[axis]
        counts = data.size // size - census.by_label[axis]
        intercept = model.designs is not None and axis not in model.designs
        if counts.min() > size - 1 + intercept:
            continue
        seen = Map(lambda block: 1.0 - np.isnan(block), data, fresh=True)
        (together,) = engine.compute(Summary(seen, axis, Gram(size)), name="overlap")
        terms = np.count_nonzero(together == counts[:, None], axis=1) - 1 + intercept
        if len(scarce := np.flatnonzero(counts <= terms)):
            raise UnboundedError(axis, scarce.tolist(), "are predicted exactly by the others")
