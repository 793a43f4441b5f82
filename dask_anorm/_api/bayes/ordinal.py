"""What `sample_posterior` does for binary and ordinal data alone."""

import math
from collections.abc import Mapping
from typing import Any

from dask_anorm._api.bayes.families import Levels
from dask_anorm._api.bayes.variables import Variables
from dask_anorm._api.common.alignment import listing
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.sources import Source
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.probit.quantities import StandardQuantities
from dask_anorm._inference.probit.setup import for_levels, scan_fits
from dask_anorm._inference.probit.sweep import LatentSampler
from dask_anorm._model.priors.joint import JointPrior


def choose_method(engine: Engine, spec: Specification, method: str) -> str:
    """The latent update: cell by cell if the memory allows, unless one is named."""
    fits = scan_fits(engine, spec.model)
    if method == "cells" and not fits:
        dims = [spec.dims[axis] for axis in correlated_axes(spec.model.covariances)]
        raise MemoryLimitError(
            f"method='cells' needs blocks that are whole along {listing(dims)}, of "
            f"{math.prod(spec.y.sizes[dim] for dim in dims):,} cells, which the memory limit does "
            "not allow. Raise it, or start a run with method='blocks'."
        )
    return method if method != "auto" else "cells" if fits else "blocks"


def prepare(
    engine: Engine,
    levels: Levels,
    prior: JointPrior,
    given: Source,
    variables: Variables,
    method: str,
    settings: Mapping[str, Any],
) -> Setup:
    """The sampler. From here on, `variables` notes its draws on the standard scale."""
    setup = for_levels(
        engine,
        levels.identification,
        prior,
        given,
        levels.values,
        levels.counts,
        method=method,
        **settings,
    )
    assert isinstance(setup.sampler, LatentSampler)
    observations = setup.sampler.observations
    variables.quantities = StandardQuantities(
        **vars(variables.quantities), observations=observations
    )
    return setup
