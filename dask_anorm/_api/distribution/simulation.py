"""Seeded draws from a distribution."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.checks import whole_seed
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large, small_work
from dask_anorm._api.distribution.parameters import Parameters, sized
from dask_anorm._engine.expressions import Map, tucker
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError

_DIRECT_CELLS = 2**17


def sample(params: Parameters, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
    """Independent draws, along new dims in front."""
    frame, counts = _replicated(params, size)
    shape = (*counts, *params.shape)
    noise, cells = Noise(shape, whole_seed(seed)), math.prod(shape)
    square_roots = dict(enumerate(params.square_roots, len(counts)))
    centre, std = params.centre, math.sqrt(params.scale)
    if cells <= _DIRECT_CELLS and isinstance(centre, np.ndarray) and options.memory_limit is None:
        block = noise.read(everything(shape))
        with small_work(cells):
            for axis, square_root in square_roots.items():
                block = (
                    block if square_root is None else square_root.apply(block, axis, overwrite=True)
                )
        return frame.around(_shifted(block, centre, std))
    mean = as_source(centre[(None,) * len(counts)] if counts else centre)
    expr = Map(partial(_shifted, std=std), tucker(noise, square_roots), mean, fresh=True)
    return frame.around(evaluated(expr, options, "sample", defer=is_large(cells, options)))


def _shifted(block: np.ndarray, centre: np.ndarray, std: float) -> np.ndarray:
    if std == 1:
        return np.add(block, centre, dtype=np.float64)
    out = block * std
    out += centre
    return out


def _replicated(params: Parameters, size: Any) -> tuple[Frame, tuple[int, ...]]:
    """The labels of the draws, and the sizes of their new dims."""
    if size is None:
        return params.frame, ()
    if isinstance(size, tuple | list) and len(size) == 1:
        size = size[0]
    elif isinstance(size, tuple | list):
        size = {f"replicate_{axis}": count for axis, count in enumerate(size)}
    if not isinstance(size, Mapping):
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise InputError(
                f"`size` is {size!r}. Give a whole number from 1, or {{dim: number or labels}}."
            )
        name = "replicate"
        while params.frame.has(name):
            name += "_"
        return params.frame.behind([name], []), (int(size),)
    if taken := [dim for dim in size if params.frame.has(dim)]:
        raise InputError(
            f"`size` adds dims, but the distribution has {taken[0]!r} already. Choose a new name."
        )
    added = [sized(dim, each, "size") for dim, each in size.items()]
    return params.frame.behind(size, [labels for _, labels in added]), tuple(n for n, _ in added)
