"""The statistic that a mode expects of one fibre drawn from its own covariance."""

import numpy as np

from dask_anorm._kernels.low_rank import Sketch
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.covariance import Estimated


def expected_statistic(mode: Estimated) -> np.ndarray:
    """`mode.summarise(mode.dense())`, without that matrix for a structured mode."""
    size, statistic = mode.size, mode.statistic
    if isinstance(mode, AR1):
        order = np.arange(size) if mode.ranks is None else np.argsort(mode.ranks)
        rows = np.concatenate([order, order[1:], order[:-1]])
        columns = np.concatenate([order, order[:-1], order[1:]])
        return mode.summarise_entries(rows, columns, mode.entries(rows, columns))
    if mode.name == "diagonal":
        return np.ones((size, 1))
    if mode.name == "exchangeable":
        return np.tile([1 - 1 / size, 1 / size], (size, 1))
    if isinstance(statistic, Sketch):
        return np.column_stack([np.ones(size), statistic.probes])
    return np.eye(size) if mode.name == "unstructured" else mode.summarise(mode.dense())
