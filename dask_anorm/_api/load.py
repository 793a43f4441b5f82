"""Saving and loading any result."""

import os
from collections.abc import Mapping
from typing import Any

from dask_anorm._api.bayes import store as posterior_store
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.mle import factor_store
from dask_anorm._api.mle import store as fit_store
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.results.base import Result
from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.paths.locations import PathLike, StorageOptions
from dask_anorm._io.zarr.stores import open_tree, save_tree

# Each module has a `KIND`, its newest format `VERSION`, `tree_of(result)` and `read(tree)`.
_FORMATS = {Fit: fit_store, FactorFit: factor_store, Posterior: posterior_store}


def save(result: Result, path: PathLike, overwrite: bool, storage_options: StorageOptions) -> None:
    """Write a result in the newest version of its format."""
    (store,) = (store for kind, store in _FORMATS.items() if isinstance(result, kind))
    save_tree(
        store.tree_of(result),
        path,
        kind=store.KIND,
        version=store.VERSION,
        overwrite=overwrite,
        inputs=result._inputs,
        storage_options=storage_options,
    )


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read a result that was saved by this or any earlier release.

    A large array stays lazy, and needs the store for as long as it is used.

    Parameters
    ----------
    path
        The store: a folder or a URL.
    storage_options
        Passed to fsspec for a URL.
    """
    stores = {store.KIND: store for store in _FORMATS.values()}
    versions = {kind: store.VERSION for kind, store in stores.items()}
    kind, _, tree = open_tree(path, versions=versions, storage_options=storage_options)
    try:
        return stores[kind].read(tree)
    except AnormError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The {kind} in {os.fspath(path)} is incomplete or was altered ({error!r}). "
            "Restore it from a copy, or compute it again."
        ) from error
