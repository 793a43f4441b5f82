"""The argument `subsample`: where it applies, how many replicates it keeps, and their chains."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dask.utils import format_bytes

from dask_anorm._api.bayes.plan import Ready, SweepPlan, on_rows
from dask_anorm._api.common.checks import whole_number
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.resources import RunOptions, available, local_resources
from dask_anorm._engine.sources import Source
from dask_anorm._errors import AnormWarning, InputError, MemoryLimitError
from dask_anorm._inference.gibbs import splitting
from dask_anorm._inference.gibbs import subsample as approximation
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.likelihood import typical_pass
from dask_anorm._model.priors.joint import JointPrior

_AIMED_EXCESS = 1 / 16  # of a posterior variance
_WARNED_EXCESS = 0.3  # which is 15% of a standard deviation
# The curvature of real data depends on which replicates are seen, and few cells cost no time.
_AMPLE_REPLICATES, _AMPLE_CELLS = 12, 2**16
_COPIES = 4  # of the subsample: as it was read, before and after a product, and a pass's own


@dataclass(frozen=True)
class Subsample:
    """So many of the `total` replicates along `axes`, which need `nbytes` of memory."""

    axes: list[int]
    count: int
    total: int
    nbytes: int


def obstacle(spec: Specification, prior: JointPrior, family: str, missing: int = 0) -> str | None:
    """Why the data cannot be subsampled, if so."""
    model = spec.model
    if family != "normal":
        return f"family={family!r} draws a latent value for every cell in each sweep"
    if missing:
        return f"the data has {missing:,} missing cells, which are drawn in each sweep"
    if not _axes(spec):
        return (
            "it keeps some independent replicates of one mean, and there are none. They need a dim "
            "in `replicates` that has no covariance, and along which the mean is not free"
        )
    for axis, mode in prior.modes.items():
        if mode.draws_scores:
            return f"the factors of {spec.dims[axis]!r} draw scores for every fibre in each sweep"
    for dim in spec.mean.designs if prior.kappa else ():
        if not model.covariances[spec.dims.index(dim)].is_identity:
            return (
                "it needs the posterior mode, which is not available for kappa > 0 with a design "
                f"matrix along the correlated dim {dim!r}"
            )
    return None


def check_applies(spec: Specification, prior: JointPrior, family: str, missing: int = 0) -> None:
    """Refuse data that cannot be subsampled."""
    if (reason := obstacle(spec, prior, family, missing)) is not None:
        raise InputError(f"`subsample` does not apply: {reason}. Drop it for the exact sampler.")


def _axes(spec: Specification) -> list[int]:
    return [k for k in splitting.replicate_axes(spec.model) if spec.dims[k] in spec.independent]


def resolve(
    given: Any, spec: Specification, prior: JointPrior, family: str, options: RunOptions
) -> Subsample | None:
    """Reads nothing. None for the exact sampler, which "auto" is if it needs every replicate."""
    if given is None:
        return None
    if isinstance(given, str) and given != "auto":
        raise InputError(f"subsample must be a number of replicates or 'auto', not {given!r}.")
    count = None if isinstance(given, str) else whole_number(given, "subsample", 1)
    check_applies(spec, prior, family)
    model, axes = spec.model, _axes(spec)
    total = math.prod(model.shape[axis] for axis in axes)
    cells = spec.y.size // total
    least, excess = approximation.least_cells(model), approximation.excess_variance(model, cells)
    needed = math.ceil(max(excess / _AIMED_EXCESS, 2 * least / cells))
    if count is None:
        ample = max(_AMPLE_REPLICATES, math.ceil(_AMPLE_CELLS / cells))
        if (count := max(needed, min(ample, total // 2))) >= total:
            return None
    elif count >= total:
        raise InputError(
            f"subsample={count} leaves out none of the {total:,} replicates. Choose fewer, or drop "
            "it for the exact sampler."
        )
    elif count * cells < least:
        raise InputError(
            f"subsample={count} is too small to determine the covariances, which need at least "
            f"{math.ceil(least / cells):,} replicates. Choose more, or 'auto'."
        )
    elif excess / count > _WARNED_EXCESS:
        warnings.warn(
            f"subsample={count} is so small that posterior standard deviations may come out "
            f"{math.sqrt(1 + excess / count) - 1:.0%} too large. Choose {needed:,}, or 'auto'.",
            AnormWarning,
            stacklevel=3,
        )
    shape = list(splitting.shape_of_rows(model, axes))
    shape[axes[0]] += count
    need = 8 * _COPIES * math.prod(shape)
    room = min(local_resources(options).process_bytes, available(options).process_bytes)
    if need > room / 2:
        raise MemoryLimitError(
            f"A subsample of {count:,} replicates is held in memory with the mean, and needs a "
            f"memory limit of {format_bytes(2 * need)}, not {format_bytes(room)}. Raise "
            "memory_limit, or choose a smaller `subsample`."
        )
    return Subsample(axes, count, total, need)


def plan(spec: Specification, options: RunOptions, subsample: Subsample) -> SweepPlan:
    """The data takes only the passes of a fit, and is loaded only if that leaves room."""
    typical = partial(typical_pass, model=spec.model)
    return SweepPlan(spec.engine(typical, options, subsample.nbytes / 8 / spec.y.size), False)


@contextlib.contextmanager
def approximate(setup: Setup, subsample: Subsample, start: Source, seed: int) -> Iterator[Ready]:
    """The chains on the subsample. `start` is the known mean, or the first estimate of it."""
    engine = setup.sampler.engine
    room = local_resources(engine.options).process_bytes
    if engine.layout.path == "memory":
        room -= engine.layout.memory_bytes - subsample.nbytes
    # An engine does not count the array that it is given.
    options = replace(engine.options, memory_limit=room - subsample.nbytes // _COPIES)
    with on_rows(setup, _rows(setup, subsample, start, seed, options), options) as ready:
        yield ready


def _rows(
    setup: Setup, subsample: Subsample, start: Source, seed: int, options: RunOptions
) -> splitting.Rows:
    sampler, axes = setup.sampler, subsample.axes
    model = replace(sampler.model, covariances=approximation.posterior_mode(setup, start))
    rows, contrasts = splitting.split(sampler, axes)
    positions = approximation.choose(model, axes, subsample.count, seed)
    part, whole = approximation.gather(sampler.engine, contrasts, model, axes, positions)
    with Engine(part.values, partial(typical_pass, model=part.model), options, resident=2) as small:
        values = approximation.matched(small, part.model, whole, contrasts.size)
    return approximation.stacked(rows, values, axes[0])
