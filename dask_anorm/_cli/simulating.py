"""A store of draws from a made-up array normal distribution."""

import dataclasses
import math
import secrets
from collections.abc import Mapping

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.structures import DimLabels, Structure, with_defaults
from dask_anorm._api.prepare.convert import convert
from dask_anorm._cli import arguments, flags
from dask_anorm._cli.truth import Truth, write_truth
from dask_anorm._engine.resources import RunOptions, available
from dask_anorm._engine.scratch import Scratch
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.atomic_writes import destination, staged
from dask_anorm._io.paths.locations import Location

_MATRICES_AT_ONCE = 4


def simulate(
    out: str,
    sizes: Mapping[str, int],
    model: flags.Model,
    seed: int | None,
    run: flags.Run,
    overwrite: bool = False,
) -> tuple[xr.DataArray, Truth]:
    """Write one draw with mean 0, and its truth. What `model` leaves open comes from the seed."""
    if odd := [dim for dim in sizes if not dim.isidentifier()]:
        raise InputError(f"{odd[0]!r} cannot name a dim here. Use letters, digits and underscores.")
    need = 8 * math.prod(sizes.values())
    place = Location(out, run.storage_options)
    if need > (free := Scratch(place.url, place.options).free_bytes()):
        raise InputError(
            f"The store would take {format_bytes(need)}, but {format_bytes(int(free))} are free at "
            f"{out}. Choose smaller --sizes, or another --out."
        )
    seed = secrets.randbits(32) if seed is None else seed
    like = xr.DataArray(np.broadcast_to(0.0, tuple(sizes.values())), dims=list(sizes))
    given = arguments.model_arguments(model, like, run)
    chosen = with_defaults(like.dims, given["replicates"] or (), given["cov"])
    # Drawing and writing overlap, so each has half.
    limit = available(RunOptions(run.memory_limit)).process_bytes
    run = dataclasses.replace(run, memory_limit=str(limit // 2))
    random = np.random.default_rng(seed)
    cov = {
        dim: _with_values(each, DimLabels(like, dim), limit, random) for dim, each in chosen.items()
    }
    distribution = ArrayNormal(0, cov, sizes=sizes)

    y = distribution.sample(seed=seed, memory_limit=run.memory_limit, scratch=run.scratch)
    parts = {dim: mode.covariance.normalised() for dim, mode in distribution._modes.items()}
    scale = float(np.prod([factor for _, factor in parts.values()]))
    truth = Truth({dim: covariance for dim, (covariance, _) in parts.items()}, scale, seed)
    with (
        destination(out, overwrite=overwrite, storage_options=run.storage_options),
        staged(place, in_steps=True) as draft,
    ):
        convert(y.rename("simulated"), draft.url, replicates=given["replicates"], **run.arguments)
        write_truth(truth, draft)
    return open_array(out, storage_options=run.storage_options), truth


def _with_values(
    structure: Structure, labels: DimLabels, limit: int, random: np.random.Generator
) -> Mode:
    """A known covariance of this structure. One that is made up has mean diagonal 1."""
    dim, need = labels.dim, _MATRICES_AT_ONCE * 8 * labels.size**2
    if structure._kind.holds_matrix and need > limit:
        raise MemoryLimitError(
            f"The {structure._label} covariance of {dim!r} needs {format_bytes(need)}, and the "
            f"limit is {format_bytes(limit)}. Raise --memory-limit, name {dim!r} in --replicates, "
            f"or give it a structure, as in --cov {dim}=ar1."
        )
    covariance = labels.built(lambda own: structure._example(own, random), ordered=False)
    return Mode(dim, covariance, xr.Coordinates())
