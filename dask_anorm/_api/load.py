"""Opening any result."""

import os
from collections.abc import Mapping
from typing import Any

from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.fitting.noise import NoisyFit
from dask_anorm._api.fitting.patterns import PatternedFit
from dask_anorm._api.fitting.regression_fit import NoisyRegressionFit, RegressionFit
from dask_anorm._api.fitting.student import StudentFit
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.results.base import Result
from dask_anorm._api.results.stored_model import NEWEST_VERSION
from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.zarr.stores import open_tree

_KINDS: dict[str, type[Result]] = {
    each._KIND: each for each in (Fit, NoisyFit, PatternedFit, StudentFit, FactorFit, Posterior)
} | {each._KIND: each for each in (RegressionFit, NoisyRegressionFit)}


def load(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Read a result that was saved by this or any earlier release.

    A large array stays lazy, and needs the store for as long as it is used.

    Parameters
    ----------
    path : str or path
        The store: a folder or a URL.
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    Fit, FactorFit or Posterior
        Whichever was saved.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     an.fit(y, replicates=0).save(f"{folder}/fit.zarr")
    ...     an.load(f"{folder}/fit.zarr").replicates
    ('dim_0',)
    """
    versions = dict.fromkeys(_KINDS, NEWEST_VERSION)
    kind, _, tree = open_tree(path, versions=versions, storage_options=storage_options)
    try:
        result = _KINDS[kind]._from_tree(tree)
        result._restore(tree)
    except AnormError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The {kind} in {os.fspath(path)} is incomplete or was altered ({error!r}). "
            "Restore it from a copy, or compute it again."
        ) from error
    return result
