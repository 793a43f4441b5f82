"""Which values the data takes, and each cell's position among them."""

from collections import Counter
from functools import partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction

MOST_LEVELS = 64  # each costs a whitening of the array in every sweep


def tally(data: ArrayExpr) -> Reduction:
    """The target of `count_values`."""
    return Reduction(_tally, data, combine=_merged, workspace=1)


def count_values(engine: Engine, data: ArrayExpr) -> dict[float, int]:
    """How often each value occurs, in order. Counting stops at one more than `MOST_LEVELS`."""
    return engine.compute(tally(data), name="levels")[0]


def _tally(block: np.ndarray) -> dict[float, int]:
    if block.itemsize < 4:  # NumPy sorts wider numbers several times as fast
        block = block.astype(np.float32)
    values, counts = (each[: MOST_LEVELS + 1] for each in np.unique(block, return_counts=True))
    return {float(v): int(n) for v, n in zip(values, counts, strict=True) if not np.isnan(v)}


def _merged(first: dict[float, int], second: dict[float, int]) -> dict[float, int]:
    return dict(sorted((Counter(first) + Counter(second)).items())[: MOST_LEVELS + 1])


def codes_of(data: ArrayExpr, values: np.ndarray) -> ArrayExpr:
    """Each cell's position among the sorted `values`, and their number if it is NaN."""
    return Map(partial(_codes, values), data, dtype=np.int8, fresh=True)


def _codes(values: np.ndarray, block: np.ndarray) -> np.ndarray:
    codes = np.full(block.shape, len(values), np.int8)
    for value in values:
        codes -= block <= value
    return codes


def levels_of(latent: ArrayExpr, cuts: np.ndarray, values: np.ndarray) -> ArrayExpr:
    """The value of the level in which each latent cell lies, and NaN where it is NaN."""
    return Map(partial(_levels, cuts, values), latent, fresh=True, workspace=1)


def _levels(cuts: np.ndarray, values: np.ndarray, block: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(block), np.nan, values[np.searchsorted(cuts, block)])
