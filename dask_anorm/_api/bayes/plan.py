"""How the sweeps over an array are laid out."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.jobs import for_jobs
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.gibbs import splitting
from dask_anorm._inference.gibbs.setup import Setup, typical_pass
from dask_anorm._model.model import Model

WHITENED_COPIES = 3  # the completed residuals, and the whitened ones before and after a product

Ready = tuple[Engine, Setup]  # the engine that holds the chains' means, and the chains


class SweepPlan(NamedTuple):
    """An engine that has not been entered, whose `layout` is that of one pass of one chain.

    If `resident`, whitened arrays stay in memory between the draws of a sweep.
    """

    engine: Engine
    resident: bool


def plan_sweep(
    spec: Specification, options: RunOptions, chains: int = 1, latent: int = 0
) -> SweepPlan:
    """Reads nothing. A chain keeps `latent` arrays of the data's size."""
    return _plan(spec.engine, spec.model, options, chains, latent)


def _plan(
    engine_for: Callable[..., Engine], model: Model, options: RunOptions, chains: int, latent: int
) -> SweepPlan:
    typical = partial(typical_pass, model=model)
    # Each chain has its mean and their running sum, and one more of each while they are replaced.
    of_means = (2 * chains + 3) * model.n_coefficients / math.prod(model.shape)
    kept = of_means + (2 * chains + 1) * latent
    engine = engine_for(typical, options, resident=WHITENED_COPIES + kept)
    if engine.layout.path == "memory":
        return SweepPlan(engine, True)
    return SweepPlan(engine_for(typical, options, resident=kept), False)


@contextlib.contextmanager
def on_rows(setup: Setup, rows: splitting.Rows, options: RunOptions) -> Iterator[Ready]:
    """The same chains on a small array that stands for the data."""
    plan = _plan(partial(Engine, rows.values), rows.model, options, len(setup.states), 0)
    with plan.engine as small:
        yield small, splitting.moved(setup, for_jobs(small), rows.model, plan.resident)
