"""Seeded draws from a distribution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.checks import whole_seed
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large, small_work
from dask_anorm._api.distribution.parameters import Parameters, sized
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.shared.solver import multiplied
from dask_anorm._inference.scatter import coloured, shifted

_DIRECT_CELLS = 2**17


def sample(params: Parameters, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
    """Independent draws, along new dims in front."""
    frame, counts = replicated_frame(params, size)
    shape = (*counts, *params.shape)
    noise, cells = Noise(shape, whole_seed(seed)), math.prod(shape)
    centre, covariances = params.centre, [mode.covariance for mode in params.modes.values()]
    if cells <= _DIRECT_CELLS and isinstance(centre, np.ndarray) and options.memory_limit is None:
        roots, block = params.square_roots, noise.read(everything(shape))
        with small_work(cells):
            block = multiplied(block, roots, range(len(counts), len(shape)), own=True)
        return frame.around(shifted(math.sqrt(params.scale), block, centre))
    mean = as_source(centre[(None,) * len(counts)] if counts else centre)
    expr = coloured(noise, covariances, params.scale, mean, len(counts))
    return frame.around(evaluated(expr, options, "sample", defer=is_large(cells, options)))


def replicated_frame(params: Parameters, size: Any) -> tuple[Frame, tuple[int, ...]]:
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
