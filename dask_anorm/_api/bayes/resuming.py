"""Whether a sampler's store is free, and holds the run that is asked for."""

import contextlib
import os
from collections.abc import Iterator, Sequence

import xarray as xr

from dask_anorm._api.bayes import store as posterior_store
from dask_anorm._api.bayes.draws import Metadata
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.model.label_digests import digests_by_dim
from dask_anorm._api.results import stored_model
from dask_anorm._errors import ForeignStoreError, InputError
from dask_anorm._io.checkpoints import changed_labels
from dask_anorm._io.paths.atomic_writes import destination, names_in
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions
from dask_anorm._io.zarr.appending import clear_leftovers
from dask_anorm._io.zarr.stores import open_tree

_DIGESTS = ("data", "model", "prior", "keep")  # every store has these; the others are of labels
_SETTINGS = ("family", "levels", "method", "draws", "warmup", "thin", "chains", "subsample", "seed")


@contextlib.contextmanager
def earlier_run(
    store: PathLike | None, overwrite: bool, inputs: Sequence[str], options: StorageOptions
) -> Iterator[xr.DataTree | None]:
    """Be a store's only writer, and have its content if it is to be resumed."""
    if store is None:
        yield None
        return
    with destination(store, overwrite=True, inputs=inputs, storage_options=options) as place:
        yield None if overwrite else _content(place)


def _content(place: Location) -> xr.DataTree | None:
    with place.reporting("read"):
        if not names_in(place):
            return None
    try:
        versions = {Posterior._KIND: stored_model.NEWEST_VERSION}
        return open_tree(place.name, versions=versions, storage_options=place.options)[2]
    except InputError as error:
        raise ForeignStoreError(f"No run can resume from this store. {error}") from error


def take_up(store: PathLike, earlier: xr.DataTree, now: Metadata, options: StorageOptions) -> None:
    """Refuse the store of another run. From that of this run, clear what a kill left."""
    before = posterior_store.read_metadata(earlier)
    if not before.identity:
        raise ForeignStoreError(f"{os.fspath(store)} holds a saved posterior, not a run.")
    differing = [key for key in _DIGESTS if before.identity.get(key) != now.identity[key]]
    differing += [key for key in _SETTINGS if getattr(before, key) != getattr(now, key)]
    if differing := differing or changed_labels(_digests(earlier, before), now.identity):
        raise ForeignStoreError(
            f"The store {os.fspath(store)} belongs to another run: it differs in its "
            f"{' and '.join(differing)}."
        )
    clear_leftovers(Location(store, options), r"means|(means|chains)_[0-9]+", earlier.children)


def _digests(earlier: xr.DataTree, before: Metadata) -> dict[str, str]:
    """A store without digests of its labels still has the labels."""
    if set(before.identity) - set(_DIGESTS):
        return before.identity
    modes = stored_model.read_modes(earlier)
    form = stored_model.read_form(earlier, tuple(modes))
    return digests_by_dim({dim: mode.coords for dim, mode in modes.items()}, form)
