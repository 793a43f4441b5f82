"""What the covariates hold at the observed cells."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Source


class Survey(NamedTuple):
    """Of one covariate."""

    lacking: int  # the observed cells at which it is not finite
    first: tuple[int, ...]  # one of those
    levels: np.ndarray  # whether each occurs


def surveyed(
    engine: Engine, covariates: Sequence[Source], levels: Sequence[int], complete: bool
) -> list[Survey]:
    """Given how many levels each has. The data is not read if it is `complete`."""
    data, targets = [] if complete else [engine.data], []
    for each, count in zip(covariates, levels, strict=True):
        of_block = partial(_of_block, count, engine.data.size // each.size if complete else 1)
        targets.append(Reduction(of_block, each, *data, located=True, combine=_together))
    return engine.compute(*targets, name="covariates") if targets else []


def _of_block(
    levels: int, copies: int, region: Region, values: np.ndarray, *data: np.ndarray
) -> Survey:
    known, occurring = np.isfinite(values), np.zeros(levels, bool)
    if known.all() and not levels:
        return Survey(0, (), occurring)
    seen = ~np.isnan(data[0]) if data else np.ones(values.shape, bool)
    if levels:
        axes = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
        occurring[values[known & seen.any(axes, keepdims=True)].astype(np.intp)] = True
    if not (count := int(np.count_nonzero(lacking := seen & ~known))):
        return Survey(0, (), occurring)
    first = zip(np.unravel_index(lacking.argmax(), lacking.shape), region, strict=True)
    return Survey(count * copies, tuple(int(at) + span.start for at, span in first), occurring)


def _together(a: Survey, b: Survey) -> Survey:
    first = min(filter(None, (a.first, b.first)), default=())
    return Survey(a.lacking + b.lacking, first, a.levels | b.levels)
