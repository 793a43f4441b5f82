"""Running a chain, and what is noted of its draws. The names are a stored format."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.gibbs.sweep import Sampler

Draws = dict[str, list[Any]]  # for each quantity, its arrays or sources in order


@dataclass(frozen=True)
class Schedule:
    """Which sweeps are draws. Every `stride`-th draw, from the first, is also a thinned one."""

    draws: int
    warmup: int
    thin: int
    stride: int

    @property
    def sweeps(self) -> int:
        """Of a whole chain."""
        return self.warmup + self.draws * self.thin

    def drawn(self, sweeps: int) -> int:
        """The draws that so many sweeps give."""
        return max(sweeps - self.warmup, 0) // self.thin


@dataclass(frozen=True)
class Quantities:
    """What a draw consists of.

    Attributes
    ----------
    names
        Of each axis.
    known_scale, cells
        The average variance that the known covariances give, and the cells of one replicate.
    mean
        The name of the mean's coefficients, or None if it is known.
    latent
        Those of the state's latent arrays that are results.
    loadings
        The quantities that are known only up to a rotation of their columns.
    kept, thinned
        The quantities of which all draws, or the thinned ones, are wanted. All are averaged.
    """

    names: tuple[str, ...]
    estimated: tuple[int, ...]
    known_scale: float
    cells: int
    random_gamma: bool
    mean: str | None
    latent: tuple[str, ...] = ()
    loadings: frozenset[str] = frozenset()
    kept: frozenset[str] = frozenset()
    thinned: frozenset[str] = frozenset()

    def arrays(self, state: State) -> dict[str, Any]:
        """The quantities that are always held in memory."""
        scale = state.scale * self.known_scale
        values: dict[str, Any] = {"scale": scale, "total_variance": scale * self.cells}
        if self.random_gamma:
            values["gamma"] = state.gamma
        for axis in self.estimated:
            dim, covariance = self.names[axis], state.covariances[axis]
            values[f"trace_{dim}"] = state.scales[axis] * covariance.size
            if covariance.is_dense:
                values[f"cov_{dim}"] = matrix = covariance.dense()
                inverse = matrix.diagonal() ** -0.5
                values[f"corr_{dim}"] = matrix * inverse * inverse[:, None]
            for name, (_, value) in covariance.parameters().items():
                values[f"{name}_{dim}"] = value
        return values | dict(state.extras)

    def exprs(self, engine: Engine, state: State) -> Mapping[str, ArrayExpr]:
        """The quantities that may be as large as the data. The mean is a `Source`."""
        mean = {} if self.mean is None else {self.mean: state.coefficients}
        return mean | {name: state.latent[name] for name in self.latent}

    def added(self, name: str, total: Any, value: Any) -> Any:
        """A sum of draws with one more. Loadings are first turned to agree with those so far."""
        if name in self.loadings:
            left, _, right = np.linalg.svd(value.T @ total)
            value = value @ (left @ right)
        return total + value


@dataclass(frozen=True)
class Chain:
    """A state, and the sums of the `arrays` and `exprs` of the draws so far."""

    state: State
    arrays: Mapping[str, Any] = field(default_factory=dict)
    exprs: Mapping[str, Source] = field(default_factory=dict)


def advance(
    sampler: Sampler,
    schedule: Schedule,
    quantities: Quantities,
    chain: Chain,
    sweeps: int,
    engine: Engine,
) -> tuple[Chain, Draws]:
    """A chain after more sweeps, and the wanted draws among them."""
    sampler, state = replace(sampler, engine=engine), chain.state
    sums, field_sums = dict(chain.arrays), dict(chain.exprs)
    draws: Draws = defaultdict(list)
    for _ in range(sweeps):
        before, state = schedule.drawn(state.sweep), sampler.step(state)
        if schedule.drawn(state.sweep) == before:
            continue
        arrays, exprs = quantities.arrays(state), quantities.exprs(engine, state)
        for name, value in arrays.items():
            sums[name] = quantities.added(name, sums[name], value) if before else value
        field_sums = _sums(engine, field_sums, exprs)
        wanted = quantities.kept | (set() if before % schedule.stride else quantities.thinned)
        for name in wanted:
            draws[name].append(arrays[name] if name in arrays else exprs[name])
    return Chain(state, sums, field_sums), dict(draws)


def _sums(
    engine: Engine, totals: Mapping[str, Source], values: Mapping[str, ArrayExpr]
) -> dict[str, Source]:
    """The totals with one more draw, from at most one pass."""
    sums: dict[str, Any] = dict(values)
    for name, total in totals.items():
        if isinstance(total, InMemory) and isinstance(value := values[name], InMemory):
            sums[name] = InMemory(total.array + value.array)
        else:
            sums[name] = Map(np.add, total, values[name])
    if pending := {name: each for name, each in sums.items() if not isinstance(each, Source)}:
        sums |= zip(pending, engine.compute(*pending.values(), name="running-mean"), strict=True)
    return sums


def averages(
    quantities: Quantities, chains: Sequence[Chain], draws: int
) -> tuple[dict[str, Any], dict[str, ArrayExpr]]:
    """The means of the arrays and the fields over all chains, each of which has `draws`."""
    count, arrays = draws * len(chains), dict(chains[0].arrays)
    added = quantities.added
    for chain in chains[1:]:
        arrays = {name: added(name, total, chain.arrays[name]) for name, total in arrays.items()}
    exprs: dict[str, ArrayExpr] = {
        name: Map(lambda *blocks: sum(blocks) / count, *(chain.exprs[name] for chain in chains))
        for name in chains[0].exprs
    }
    return {name: total / count for name, total in arrays.items()}, exprs
