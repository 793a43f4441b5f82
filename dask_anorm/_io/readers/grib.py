"""The fields of a GRIB file, through cfgrib."""

import math
import tempfile
import warnings
from collections import Counter
from functools import partial
from typing import Any

import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._extras import require
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Entry

# What may tell apart two fields of one name, in the order in which it is tried.
_KEYS = (
    "typeOfLevel",
    "stepType",
    "dataType",
    "gridType",
    "numberOfPoints",
    "paramId",
    "centre",
    "subCentre",
    "edition",
    "stepUnits",
    "uvRelativeToGrid",
)
_MAP_DIMS = ("latitude", "longitude", "y", "x", "values")


def grib_entries(file: File) -> dict[str, Entry]:
    """Each field by its name, or else as in "isobaricInhPa/t"."""
    cfgrib = require("cfgrib", "grib", "Reading a GRIB file")
    if not file.local:
        raise InputError(f"{file} is a GRIB file, which is read only from a local disk. Copy it.")
    # cfgrib would otherwise leave its index beside the data, and unpickle one that it finds there.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of how cfgrib itself calls xarray
        options = {"indexpath": f"{folder}/{{hash}}.idx", "errors": "raise"}
        datasets = cfgrib.open_datasets(file.path, options, decode_timedelta=True)
    fields = [field for dataset in datasets for field in dataset.data_vars.values()]
    _warn_of_repeats(fields, len(cfgrib.FileStream(file.path)), file)
    names = _names([(y.name, each.attrs | y.attrs) for each in datasets for y in each.values()])
    return {name: Entry(partial(_tidied, y)) for name, y in zip(names, fields, strict=True)}


def _names(fields: list[tuple[Any, dict[Any, Any]]]) -> list[str]:
    """From each field's own name and attributes."""
    names = [str(name) for name, _ in fields]
    for key in _KEYS:
        values = [str(attrs.get(f"GRIB_{key}")) for _, attrs in fields]
        kinds = Counter(name for name, _ in set(zip(names, values, strict=True)))
        names = [f"{v}/{n}" if kinds[n] > 1 else n for n, v in zip(names, values, strict=True)]
    return names


def _warn_of_repeats(fields: list[xr.DataArray], messages: int, file: File) -> None:
    """Of several messages with the same labels, cfgrib silently takes the first."""
    maps = sum(math.prod(m for d, m in y.sizes.items() if d not in _MAP_DIMS) for y in fields)
    if messages > maps:
        warnings.warn(
            f"{file} has {messages:,} messages, but their parameters, levels, times and members "
            f"tell only {maps:,} apart. The first of each is read. If the others differ, part "
            "them into files with grib_copy.",
            AnormWarning,
            stacklevel=2,
        )


def _tidied(field: xr.DataArray) -> xr.DataArray:
    field = field.copy(deep=False)
    known: dict[Any, Any] = {k: v for k, v in field.attrs.items() if str(v) != "unknown"}
    whole = {dim: size for dim, size in field.sizes.items() if dim in _MAP_DIMS}
    field.attrs, field.encoding = known, {"preferred_chunks": whole}  # a message is decoded whole
    return field
