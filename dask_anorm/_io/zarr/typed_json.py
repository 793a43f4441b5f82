"""Labels, names and attributes as strict JSON that keeps their types. Nothing is unpickled."""

import datetime
import decimal
import math
import pathlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd

from dask_anorm._errors import AnormWarning


def is_plain(value: Any) -> bool:
    """Whether JSON itself gives `value` back unchanged."""
    if type(value) is list:
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) in (bool, int, str)


def to_json(value: Any) -> Any:
    """A plain scalar, a list, or `{tag: arguments}`. An unknown type becomes text, and warns."""
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if not isinstance(value, dict) and is_plain(value):
        return value
    tag, *arguments = _taken_apart(value)
    return {tag: to_json(arguments)}


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if isinstance(value, dict):
        ((tag, arguments),) = value.items()
        return _BUILDERS[tag](*from_json(arguments))
    return value


def object_array(items: list[Any]) -> np.ndarray:
    """One cell for each item, also where the items are tuples."""
    return np.fromiter(items, object, len(items))


def _taken_apart(value: Any) -> tuple[Any, ...]:
    match value:
        case np.ndarray() if value.dtype.kind != "V":
            cells = value.astype(np.int64) if value.dtype.kind in "mM" else value
            if cells.dtype.char in "gG":  # Python has no extended precision
                cells = cells.astype(str)
            dtype = "O" if value.dtype.kind == "T" else value.dtype.str
            return "array", dtype, list(value.shape), cells.ravel().tolist()
        case np.generic() if value.dtype.kind != "V":
            return "scalar", np.asarray(value)
        case _ if value is pd.NaT or value is pd.NA:
            return "missing", value is pd.NaT
        case float():
            return "float", repr(float(value))
        case complex():
            return "complex", value.real, value.imag
        case bytes():
            return "bytes", value.hex()
        case tuple():
            return "tuple", *value
        case set() | frozenset():
            return "set" if isinstance(value, set) else "frozenset", *value
        case Mapping():
            return "dict", *map(list, value.items())
        case pd.Timestamp():
            return "timestamp", value.asm8, zone_of(value.tz)
        case pd.Timedelta():
            return "duration", value.asm8
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case cftime.datetime():
            fields = [*value.timetuple()[:6], value.microsecond]
            return "cftime", fields, value.calendar, value.has_year_zero
        case datetime.datetime():
            return "datetime", value.isoformat(), value.fold
        case datetime.date():
            return "date", value.isoformat()
        case datetime.time():
            return "time", value.isoformat()
        case datetime.timedelta():
            return "timedelta", value.days, value.seconds, value.microseconds
        case decimal.Decimal():
            return "decimal", str(value)
        case pathlib.PurePath():
            return "path", str(value)
    warnings.warn(
        f"{value!r} is saved as text: a {type(value).__name__} cannot be stored without pickle.",
        AnormWarning,
        stacklevel=2,
    )
    return "text", str(value)


def zone_of(zone: datetime.tzinfo | None) -> str | int | None:
    """A time zone as pandas accepts it: a name, or a fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or int((zone.utcoffset(None) or datetime.timedelta()).total_seconds())


def _timestamp(moment: np.datetime64, zone: str | int | None) -> pd.Timestamp:
    stamp = pd.Timestamp(moment)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _array(dtype: str, shape: list[int], cells: list[Any]) -> np.ndarray:
    return (object_array(cells) if np.dtype(dtype) == object else np.array(cells, dtype)).reshape(
        shape
    )


def _cftime(fields: list[int], calendar: str, has_year_zero: bool) -> Any:
    origin = "days since 2000-01-01"
    kind: Any = type(cftime.num2date(0, origin, calendar))  # xarray tells calendars apart by class
    return kind(*fields, has_year_zero=has_year_zero)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "scalar": lambda array: array[()],
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "float": float,
    "complex": complex,
    "bytes": bytes.fromhex,
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *pairs: dict(pairs),
    "timestamp": _timestamp,
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "cftime": _cftime,
    "datetime": lambda text, fold: datetime.datetime.fromisoformat(text).replace(fold=fold),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "decimal": decimal.Decimal,
    "path": pathlib.Path,
    "text": str,
}
