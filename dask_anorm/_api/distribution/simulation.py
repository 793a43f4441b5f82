"""Seeded draws from a distribution."""

import math
import secrets
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.evaluate import Frame, evaluated, is_large, small_work
from dask_anorm._api.distribution.parameters import Parts, sized
from dask_anorm._engine.expressions import Map, tucker
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import Running
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError

_DIRECT_CELLS = 2**17


def sample(parts: Parts, size: Any, seed: Any, running: Running) -> xr.DataArray:
    """Independent draws, along new dims in front."""
    frame, counts = _replicated(parts, size)
    shape = (*counts, *parts.shape)
    noise, cells = Noise(shape, whole_seed(seed)), math.prod(shape)
    colourers = dict(enumerate(parts.colourers, len(counts)))
    centre, spread = parts.centre, math.sqrt(parts.scale)
    if cells <= _DIRECT_CELLS and isinstance(centre, np.ndarray) and running.memory_limit is None:
        block = noise.read(everything(shape))
        with small_work(cells):
            for axis, colourer in colourers.items():
                block = block if colourer is None else colourer.apply(block, axis, overwrite=True)
        return frame.around(_shifted(block, centre, spread))
    mean = as_source(centre[(None,) * len(counts)] if counts else centre)
    field = Map(partial(_shifted, spread=spread), tucker(noise, colourers), mean, fresh=True)
    return frame.around(evaluated(field, running, "sample", defer=is_large(cells, running)))


def whole_seed(seed: Any) -> int:
    """The integer that keys the random streams. A generator is advanced to give one."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and seed >= 0:
        return int(seed)
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(16), "little")
    if seed is None:
        return secrets.randbits(128)
    raise InputError(
        f"{seed!r} is not a seed. Give a whole number from 0, a NumPy Generator, or None."
    )


def _shifted(block: np.ndarray, centre: np.ndarray, spread: float) -> np.ndarray:
    if spread == 1:
        return np.add(block, centre, dtype=np.float64)
    out = block * spread
    out += centre
    return out


def _replicated(parts: Parts, size: Any) -> tuple[Frame, tuple[int, ...]]:
    """The labels of the draws, and the sizes of their new dims."""
    if size is None:
        return parts.frame, ()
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
        while parts.frame.has(name):
            name += "_"
        return parts.frame.behind([name], []), (int(size),)
    if taken := [dim for dim in size if parts.frame.has(dim)]:
        raise InputError(
            f"`size` adds dims, but the distribution has {taken[0]!r} already. Choose a new name."
        )
    added = [sized(dim, each, "size") for dim, each in size.items()]
    return parts.frame.behind(size, [labels for _, labels in added]), tuple(n for n, _ in added)
