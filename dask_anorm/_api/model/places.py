"""The coordinates of a dim as numbers, for a structure such as Matern."""

import datetime
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._errors import InputError


def coordinate_values(y: xr.DataArray, dim: Hashable, name: str | None) -> np.ndarray:
    """By default the dim's own labels, or its positions if it has none. Times are in days."""
    along = [each for each, coordinate in y.coords.items() if coordinate.dims == (dim,)]
    if name is None and dim not in along:
        return np.arange(float(y.sizes[dim]))
    if (key := dim if name is None else name) not in along:
        raise InputError(
            f"There is no coordinate {key!r} along {dim!r}, which has {listing(along) or 'none'}. "
            f"Add it, as in y.assign_coords({key}=({dim!r}, values))."
        )
    values = y[key].values
    if values.dtype.kind == "O" and isinstance(first := values[0], datetime.date | pd.Period):
        dates = pd.PeriodIndex(values).to_timestamp() if isinstance(first, pd.Period) else values
        values = pd.to_datetime(dates, utc=True).tz_localize(None).values
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        values = np.array([each - values[0] for each in values], "timedelta64[us]")
    if values.dtype.kind in "mM":
        values = (values - np.nanmin(values)) / np.timedelta64(1, "D")
    if values.dtype.kind not in "iuf":
        others = listing(each for each in along if y[each].dtype.kind in "iufmM") or "none"
        raise InputError(
            f"The coordinate {key!r} of {dim!r} holds no numbers, so it gives no distances. Name "
            f"others in `coords`; those of numbers are: {others}."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"The coordinate {key!r} of {dim!r} is NaN or infinite at "
            f"{listing(y.get_index(dim)[~np.isfinite(values)])}. Give it values, or drop those."
        )
    return values.astype(np.float64)
