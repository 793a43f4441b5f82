"""The other columns of the table that some data was read from. They are read when first named."""

import warnings
from collections.abc import Sequence

import xarray as xr

from dask_anorm._api.covariates.matching import looked_up
from dask_anorm._errors import AnormWarning
from dask_anorm._io.open_array import open_array
from dask_anorm._io.tables.columns import IfPresent


def table_columns(
    y: xr.DataArray, names: Sequence[str], needed: bool = False
) -> dict[str, xr.DataArray]:
    """Those that are no coordinates, at the labels of `y`. If `needed`, the table must have all."""
    wanted = [name for name in dict.fromkeys(names) if name not in (*y.dims, *y.coords)]
    if not wanted or "table" not in y.encoding:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnormWarning)  # the first read has given them
        whole = open_array(**y.encoding["table"], columns=wanted if needed else IfPresent(wanted))
    found = {name: looked_up(whole[name], y) for name in wanted if name in whole.coords}
    return {name: each for name, each in found.items() if each is not None}
