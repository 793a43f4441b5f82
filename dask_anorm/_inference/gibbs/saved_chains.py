"""A chain as named arrays and sources, from which it resumes. The names are a stored format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_anorm._engine.sources import Source
from dask_anorm._inference.gibbs.chains import Chain
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.mle.saved_states import pack, unpack
from dask_anorm._model.model import Model


def to_arrays(chain: Chain, model: Model) -> tuple[dict[str, Any], dict[str, Source]]:
    """All that a sweep can change."""
    state = chain.state
    arrays: dict[str, Any] = {"sweep": state.sweep, "gamma": state.gamma}
    arrays["scales"] = np.array(list(state.scales.values()))
    arrays |= pack("covariance", state.covariances, model)
    arrays |= _prefixed("extra", state.extras) | _prefixed("sum", chain.arrays)
    sources = _prefixed("latent", state.latent) | _prefixed("sum", chain.exprs)
    if model.designs is not None:
        sources["coefficients"] = state.coefficients
    return arrays, sources


def from_arrays(
    arrays: Mapping[str, np.ndarray], sources: Mapping[str, Source], model: Model, first: State
) -> Chain:
    """The inverse of `to_arrays`, for the chain that began at `first`."""
    state = State(
        first.seed,
        first.chain,
        int(arrays["sweep"]),
        unpack("covariance", arrays, model),
        dict(zip(first.scales, arrays["scales"].tolist(), strict=True)),
        float(arrays["gamma"]),
        sources.get("coefficients", first.coefficients),
        under("extra", arrays),
        under("latent", sources),
    )
    return Chain(state, under("sum", arrays), under("sum", sources))


def _prefixed(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}/{name}": value for name, value in named.items()}


def under(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    """The entries whose names begin with prefix/, without it."""
    start = f"{prefix}/"
    return {name.removeprefix(start): named[name] for name in named if name.startswith(start)}
