"""Reading any saved result."""

import importlib
import os
from collections.abc import Mapping
from typing import Any

from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.stores import open_tree

# For each kind of store: the newest format version, and the module whose `read` takes its tree.
_KINDS = {
    "fit": (1, "dask_anorm._api.fit_store"),
    "factor_fit": (1, "dask_anorm._api.factor_store"),
    "posterior": (1, "dask_anorm._api.posterior_store"),
}


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read a result that was saved by this or any earlier release. A large mean stays lazy.

    Parameters
    ----------
    path
        The store: a folder or a URL.
    storage_options
        Passed to fsspec for a URL.
    """
    versions = {kind: version for kind, (version, _) in _KINDS.items()}
    kind, _, tree = open_tree(path, versions=versions, storage_options=storage_options)
    try:
        return importlib.import_module(_KINDS[kind][1]).read(tree)
    except AnormError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The {kind} in {os.fspath(path)} is incomplete or was altered ({error!r}). "
            "Restore it from a copy, or compute it again."
        ) from error
