"""Variables of any type as numbers or text that Zarr stores, with a recipe for the way back."""

from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._io.zarr.typed_json import from_json, object_array, to_json, zone_of

Recipe = dict[str, Any]

_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CFTIME_UNITS = "microseconds since 1970-01-01"


def is_numeric(variable: xr.Variable) -> bool:
    """Whether Zarr stores the values as they are."""
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"


def encode_values(variable: xr.Variable) -> tuple[np.ndarray, dict[str, Any], Recipe]:
    """Values that any reader understands, their CF attributes, and the recipe."""
    dtype: Any = variable.dtype
    if dtype.kind == "O" and variable.ndim == 1 and variable.to_index().dtype.name == "string":
        dtype = pd.StringDtype()  # xarray reports these as objects
    if isinstance(dtype, pd.DatetimeTZDtype):
        moments = pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
        values, attrs, recipe = _encode_times(moments)
        return values, attrs, recipe | {"zone": zone_of(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        return _encode_categories(pd.Categorical(variable.to_index()))
    if not isinstance(dtype, np.dtype):
        values, attrs, recipe = _encode_objects(object_array(list(variable.to_index())))
        return values, attrs, recipe | {"pandas": str(dtype)}
    if dtype.kind in "mM":
        return _encode_times(variable.values)
    values, attrs, recipe = _encode_objects(variable.values.astype(object))
    return values, attrs, recipe | ({"numpy": dtype.str} if dtype.kind in "SU" else {})


def decode_values(stored: np.ndarray, recipe: Recipe) -> Any:
    """The inverse of `encode_values`, whether or not xarray has decoded the times already."""
    values: Any
    match recipe["type"]:
        case "time":
            values = stored.astype(recipe["dtype"])
            if "zone" in recipe:
                return pd.DatetimeIndex(values, tz="UTC").tz_convert(recipe["zone"])
        case "cftime" if stored.dtype.kind == "i":
            values = np.asarray(cftime.num2date(stored, _CFTIME_UNITS, **recipe["calendar"]))
        case "cftime" | "text":
            values = stored.astype(object)
        case "objects":
            values = object_array(from_json(recipe["values"])).reshape(stored.shape)
        case "categories":
            categories = pd.Index(from_json(recipe["categories"]), tupleize_cols=False)
            return pd.Categorical.from_codes(recipe["codes"], categories, recipe["ordered"])
        case unknown:
            raise ValueError(f"unknown type of labels {unknown!r}")
    if "pandas" in recipe:
        return pd.Index(values, dtype=recipe["pandas"])
    return values.astype(recipe["numpy"]) if "numpy" in recipe else values


def _encode_times(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any], Recipe]:
    units = _CF_UNITS[np.datetime_data(values.dtype)[0]]
    if values.dtype.kind == "M":
        attrs = {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}
    else:
        attrs = {"units": units, "dtype": str(values.dtype)}
    return values.astype(np.int64), attrs, {"type": "time", "dtype": str(values.dtype)}


def _encode_categories(labels: pd.Categorical) -> tuple[np.ndarray, dict[str, Any], Recipe]:
    recipe = {
        "type": "categories",
        "categories": to_json(list(labels.categories)),
        "codes": labels.codes.tolist(),
        "ordered": bool(labels.ordered),
    }
    return _as_text(object_array(list(labels))), {}, recipe


def _encode_objects(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any], Recipe]:
    cells = values.ravel().tolist()
    if all(isinstance(cell, str) for cell in cells):
        return _as_text(values), {}, {"type": "text"}
    if all(isinstance(cell, cftime.datetime) for cell in cells):
        calendars = {(cell.calendar, cell.has_year_zero) for cell in cells}
        if len(calendars) == 1:
            calendar = dict(zip(("calendar", "has_year_zero"), calendars.pop(), strict=True))
            numbers = np.asarray(cftime.date2num(values, _CFTIME_UNITS, **calendar), np.int64)
            attrs = {"units": _CFTIME_UNITS, "calendar": calendar["calendar"]}
            return numbers, attrs, {"type": "cftime", "calendar": calendar}
    return _as_text(values), {}, {"type": "objects", "values": to_json(cells)}


def _as_text(values: np.ndarray) -> np.ndarray:
    # Of variable length: Zarr 3 has not specified strings of fixed length.
    text = np.array([str(cell) for cell in values.flat], np.dtypes.StringDType())
    return text.reshape(values.shape)
