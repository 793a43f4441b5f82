"""Digests of the data's labels, by which a run that resumes knows them to be the same."""

import hashlib
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.model.mean import MeanForm, term_name
from dask_anorm._io.arrays.coordinates import along

_MOST_CELLS = 2**22  # a coordinate over several dims may be as large as the data


def label_digests(y: xr.DataArray, form: MeanForm) -> dict[str, str]:
    """A digest for each set of labels that a result shows, by its name in a message."""
    grids = {name: x for name, x in y.coords.items() if x.ndim > 1 and x.size <= _MOST_CELLS}
    digests = digests_by_dim({dim: along(y, dim) for dim in y.dims}, form)
    return digests | {"coordinates over several dims": _digest(grids)}


def digests_by_dim(labels: Mapping[Hashable, xr.Coordinates], form: MeanForm) -> dict[str, str]:
    """Those of the labels along each dim, and along the columns of each design matrix."""
    named = dict(labels)
    named |= {term_name(dim): along(x, term_name(dim)) for dim, x in form.designs.items()}
    return {f"labels along {str(dim)!r}": _digest(x) for dim, x in named.items()}


def _digest(coords: Mapping[Hashable, xr.DataArray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(coords, key=str):
        each = coords[name]
        stacked = name in each.dims and isinstance(each.indexes.get(name), pd.MultiIndex)
        if not stacked:  # whose levels are coordinates of their own
            digest.update(repr(str(name)).encode() + _canonical(each.variable))
    return digest.hexdigest()[:16]


def _canonical(labels: xr.Variable) -> bytes:
    """The same for equal labels, in whichever type a reader or a store gives them."""
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(labels.data).tz_convert(None).to_numpy()
    else:
        values = labels.values.ravel()
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    if values.dtype.kind == "f" or (values.dtype.kind in "iu" and np.all(abs(values) < 2**53)):
        return np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes()
    return ascii([str(each) for each in values.tolist()]).encode()
