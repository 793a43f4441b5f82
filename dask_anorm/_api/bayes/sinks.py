"""Where the draws of a run go: to memory, or to a store from which the run can resume."""

import io
import math
import time
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.bayes import store as posterior_store
from dask_anorm._api.bayes.draws import Metadata
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.bayes.variables import Variables
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.quantity import Quantity
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.resources import RunOptions, local_resources
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference import means
from dask_anorm._inference.gibbs import saved_chains
from dask_anorm._inference.gibbs.chains import Chain, Draws, Schedule, averages
from dask_anorm._io.paths.locations import PathLike
from dask_anorm._io.zarr.appending import Stream
from dask_anorm._io.zarr.dataset_codec import for_tree
from dask_anorm._io.zarr.stores import open_tree, save_tree

BUFFER_BYTES = 2**25  # of draws that wait to be written
_LEAST_SECONDS = 1.0  # between commits
_WORK_FOR_A_COMMIT = 10  # times as long as it takes, so that sampling is not held up


@dataclass(frozen=True)
class Run:
    """All that is fixed of a run, and its results with their labels."""

    spec: Specification
    engine: Engine
    metadata: Metadata
    schedule: Schedule
    variables: Variables
    undetermined: Source | None  # NaN at the coefficients that have no proper posterior

    @property
    def modes(self) -> dict[Hashable, Mode]:
        """The known covariances, and the structures of the others."""
        return self.spec.modes(self.spec.model.covariances)[0]

    def labels(self, group: str) -> range:
        """The draws that a group has in the end."""
        stop = self.metadata.draws if self.variables.groups[group] else 0
        return range(0, stop, self.schedule.stride if group == "thinned" else 1)

    def shapes(self, group: str, draws: int) -> dict[str, tuple[int, ...]]:
        """Of the arrays of a group, if it has so many draws."""
        templates, names = self.variables.templates, self.variables.groups[group]
        return {name: (self.metadata.chains, draws, *templates[name].shape) for name in names}

    def dataset(
        self, group: str, arrays: Mapping[str, Any], draws: int | None = None
    ) -> xr.Dataset:
        """The first `draws` of a group."""
        chains, labels = np.arange(self.metadata.chains), np.array(self.labels(group)[:draws], int)
        return self.variables.dataset(arrays, chain=chains, draw=labels)

    def stacked(self, draws: Sequence[Draws]) -> dict[str, Any]:
        """The draws of all chains, as the groups have them."""
        return {
            name: self.variables.stacked(
                name, [[self._shown(name, v) for v in d[name]] for d in draws]
            )
            for name in draws[0]
        }

    def means(self, chains: Sequence[Chain]) -> xr.Dataset:
        """The running means."""
        if not (count := self.schedule.drawn(chains[0].state.sweep)):
            return xr.Dataset()
        arrays, exprs = averages(self.variables.quantities, chains, count)
        arrays |= {n: self.variables.arranged(n, self._shown(n, f)) for n, f in exprs.items()}
        return self.variables.dataset(arrays)

    def _shown(self, name: str, value: Any) -> Any:
        if not isinstance(value, ArrayExpr):
            return value
        if self.undetermined is not None and name == "imputed":
            marks = means.expand(self.undetermined, self.spec.model.designs)
            value = Map(_unless_missing, value, marks, self.engine.data)
        elif self.undetermined is not None:
            value = Map(np.add, value, self.undetermined)
        return self.engine.export(self.engine.keep(value, "result"))


def _unless_missing(values: np.ndarray, marks: np.ndarray, data: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(data), values + marks, values)


class MemorySink:
    """Draws in arrays."""

    def __init__(self, run: Run) -> None:
        self._run, groups = run, run.variables.groups
        shapes = {group: run.shapes(group, len(run.labels(group))) for group in groups}
        need = sum(8 * math.prod(shape) for each in shapes.values() for shape in each.values())
        if need > local_resources(RunOptions()).process_bytes:
            raise MemoryLimitError(
                f"The draws would take {format_bytes(need)} of memory. Give a `store` for them to "
                "stream into, or keep fewer."
            )
        self._arrays = {g: {n: np.empty(shape) for n, shape in shapes[g].items()} for g in groups}
        self._filled: dict[str, int] = defaultdict(int)

    def add(self, chains: Sequence[Chain], draws: Sequence[Draws]) -> None:
        """Take the draws by which the chains got where they are."""
        arrays = self._arrays["posterior"] | self._arrays["thinned"]
        for name, values in self._run.stacked(draws).items():
            start = self._filled[name]
            self._filled[name] += values.shape[1]
            arrays[name][:, start : self._filled[name]] = values

    def interrupt(self) -> None:
        """Nothing outlives the call."""

    def finish(self, chains: Sequence[Chain]) -> Posterior:
        """The result."""
        run = self._run
        draws, thinned = (run.dataset(group, arrays) for group, arrays in self._arrays.items())
        return Posterior(run.metadata, run.modes, run.spec.mean, draws, thinned, run.means(chains))


class StoreSink:
    """Draws in a store, with the chains from which they go on."""

    def __init__(self, run: Run, path: PathLike) -> None:
        self._run, self._path, self._options = run, path, run.engine.options.storage_options
        self._waiting: dict[str, list[Any]] = defaultdict(list)
        self._chains: Sequence[Chain] = ()  # those that the waiting draws lead to, if uncommitted
        self._due = time.monotonic() + _LEAST_SECONDS

    def create(self, inputs: Sequence[str]) -> None:
        """Write a store without draws, in place of any other."""
        run, groups = self._run, {}
        for group in run.variables.groups:
            empty = {name: np.empty(shape) for name, shape in run.shapes(group, 0).items()}
            groups[group] = run.dataset(group, empty, 0)
        tree = posterior_store.as_tree(run.metadata, run.modes, run.spec.mean, groups)
        save_tree(
            Quantity.of(run.spec.y, latent=bool(run.metadata.levels)).added_to(tree),
            self._path,
            kind=Posterior._KIND,
            version=stored_model.version_for(run.modes, run.metadata.version),
            overwrite=True,
            inputs=inputs,
            storage_options=self._options,
        )
        self._stream = Stream(self._path, "draw", self._options)
        for group in filter(run.labels, groups):
            self._stream.reserve(group, np.array(run.labels(group)))
        self._stream.commit({})

    def resume(self, saved: xr.Dataset, first: Sequence[Chain]) -> list[Chain]:
        """The chains of a store, which began at `first`."""
        self._stream, engine = Stream(self._path, "draw", self._options), self._run.engine
        with np.load(io.BytesIO(saved["packed"].values.tobytes())) as packed:
            named = {name: packed[name] for name in packed.files}
        sources: dict[str, Source] = {
            name: InMemory(values) for name, values in saved_chains.under("source", named).items()
        }
        for number, name in enumerate(saved.attrs["sources"]):
            # A copy, since the next commit removes this group.
            copy = Map(np.copy, engine.source(saved[f"source_{number}"].data))
            sources[name] = engine.keep(copy, "resume")
        return [
            saved_chains.from_arrays(
                saved_chains.under(f"array/{number}", named),
                saved_chains.under(str(number), sources),
                self._run.spec.model,
                chain.state,
            )
            for number, chain in enumerate(first)
        ]

    def add(self, chains: Sequence[Chain], draws: Sequence[Draws]) -> None:
        """Take the draws by which the chains got where they are, and commit when it is time."""
        stacked, self._chains = self._run.stacked(draws), ()
        for name, values in stacked.items():
            self._waiting[name].append(values)
        self._chains = chains
        held = sum(part.nbytes for parts in self._waiting.values() for part in parts)
        ended = chains[0].state.sweep == self._run.schedule.sweeps
        if ended or held >= BUFFER_BYTES or time.monotonic() >= self._due:
            self._commit()

    def interrupt(self) -> None:
        """Keep the sweeps that were finished."""
        if self._chains:
            self._commit()

    def finish(self, chains: Sequence[Chain]) -> Posterior:
        """The result, which reads large arrays from the store."""
        versions = {Posterior._KIND: stored_model.NEWEST_VERSION}
        tree = open_tree(self._path, versions=versions, storage_options=self._options)[2]
        return Posterior._from_tree(tree)

    def _commit(self) -> None:
        run, began = self._run, time.monotonic()
        chains, self._chains = self._chains, ()  # a commit that fails is not tried again
        for group, names in run.variables.groups.items():
            parts = {name: self._waiting.pop(name) for name in names if name in self._waiting}
            self._stream.append(group, {n: np.concatenate(p, axis=1) for n, p in parts.items()})
        sweeps, averaged = chains[0].state.sweep, for_tree(run.means(chains))
        added = {"means": averaged}
        if sweeps < run.schedule.sweeps:
            added = {f"means_{sweeps}": averaged, f"chains_{sweeps}": self._saved(chains)}
        earlier = {name for name in self._stream.groups() if name.startswith(("means", "chains"))}
        self._stream.commit(added, earlier - set(added))
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_FOR_A_COMMIT * (ended - began))

    def _saved(self, chains: Sequence[Chain]) -> xr.Dataset:
        """What is in memory goes in one array, since each array of a store costs several files."""
        small: dict[str, Any] = {}
        large = {}
        for number, chain in enumerate(chains):
            arrays, sources = saved_chains.to_arrays(chain, self._run.spec.model)
            small |= {f"array/{number}/{name}": values for name, values in arrays.items()}
            for name, source in sources.items():
                if isinstance(source, InMemory) and source.nbytes < BUFFER_BYTES / 32:
                    small[f"source/{number}/{name}"] = source.array
                else:
                    large[f"{number}/{name}"] = self._run.engine.export(source)
        np.savez(packed := io.BytesIO(), **small)
        variables = {
            f"source_{number}": ([f"source_{number}_{k}" for k in range(values.ndim)], values)
            for number, values in enumerate(large.values())
        }
        variables["packed"] = (["byte"], np.frombuffer(packed.getvalue(), np.uint8))
        return xr.Dataset(variables, attrs={"sources": list(large)})
