"""The arrays and data frames of .RData and .rds files.

rdata parses the file. Only its arrays and data frames are then converted, so that the functions and
models in a saved workspace do no harm, and so that dimnames may be partly absent.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._extras import require
from dask_anorm._io.arrays.validation import default_dims, from_masked
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Entry
from dask_anorm._io.tables.labels import whole_numbers

_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")
_LATIN1 = 1 << 2


def r_entries(file: File) -> dict[str, Entry]:
    """Every array and data frame; an element of a list is `list/element`."""
    rdata = require("rdata", "formats", "Reading an R file")
    with file.unpacked() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")  # of endings that it did not expect
        top = rdata.parser.parse_data(stream.read()).object
    objects = _pairs(top) if _kind(top) == "LIST" else {file.stem: top}
    return {path: entry for name, each in objects.items() for path, entry in _entries(name, each)}


def _kind(node: Any) -> str:
    return "NILVALUE" if node is None else node.info.type.name


def _text(node: Any) -> str | None:
    while _kind(node) != "CHAR":
        node = node.referenced_object if _kind(node) == "REF" else node.value
    if node.value is None:
        return None
    try:
        return node.value.decode("cp1252" if node.info.gp & _LATIN1 else "utf-8")
    except UnicodeDecodeError:  # unmarked, from R before 4.2 on Windows
        return node.value.decode("cp1252", "backslashreplace")


def _pairs(node: Any) -> dict[str, Any]:
    pairs = {}
    while _kind(node) == "LIST":
        if node.tag is not None:
            pairs[str(_text(node.tag))] = node.value[0]
        node = node.value[1]
    return pairs


def _strings(node: Any, attribute: str) -> list[Any]:
    found = _pairs(node.attributes).get(attribute)
    return [_text(each) for each in found.value] if _kind(found) == "STR" and found else []


def _entries(path: str, node: Any) -> Iterator[tuple[str, Entry]]:
    if "data.frame" in _strings(node, "class"):
        yield path, Entry(partial(_frame, node), is_table=True)
    elif _kind(node) in _VECTORS:
        likely = "dim" in _pairs(node.attributes) and _kind(node) != "STR"
        yield path, Entry(partial(_array, node), likely)
    elif _kind(node) == "VEC":
        names = _strings(node, "names") or [None] * len(node.value)
        for count, (name, element) in enumerate(zip(names, node.value, strict=True), start=1):
            yield from _entries(f"{path}/{name or count}", element)


def _values(node: Any) -> Any:
    if _kind(node) == "STR":
        return np.array([_text(each) for each in node.value], object)
    values = from_masked(node.value)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values)  # NA is a signalling NaN
    classes = _strings(node, "class")
    if "factor" in classes:
        codes = np.nan_to_num(values).astype(int) - 1
        levels = ["NA" if level is None else level for level in _strings(node, "levels")]
        return pd.Categorical.from_codes(codes, pd.Index(levels), ordered="ordered" in classes)
    if "integer64" in classes:  # 64-bit integers in the bytes of doubles; the least is NA
        integers = np.asarray(node.value, np.float64).view(np.int64)
        return from_masked(np.ma.masked_equal(integers, np.iinfo(np.int64).min))
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
    return values


def _frame(node: Any) -> pd.DataFrame:
    named = zip(_strings(node, "names"), node.value, strict=True)
    plain = [(n, c) for n, c in named if _kind(c) in _VECTORS and "dim" not in _pairs(c.attributes)]
    frame = pd.DataFrame({position: _values(each) for position, (_, each) in enumerate(plain)})
    return frame.set_axis([name for name, _ in plain], axis="columns")


def _array(node: Any) -> xr.DataArray:
    attributes = _pairs(node.attributes)
    values, attrs = _values(node), {}
    if isinstance(values, pd.Categorical) and values.ordered:
        attrs["levels"] = list(values.categories)
        values = np.where(values.codes < 0, np.nan, values.codes)
    shape = tuple(attributes["dim"].value) if "dim" in attributes else (len(values),)
    dims = default_dims(len(shape))
    coords = {}
    if _kind(dimnames := attributes.get("dimnames")) == "VEC" and dimnames:
        for axis, name in enumerate(_strings(dimnames, "names")):
            if name:
                dims[axis] = f"{name}_{axis}" if name in dims else name
        for dim, labels in zip(dims, dimnames.value, strict=True):
            if _kind(labels) == "STR":
                texts = ["NA" if (text := _text(each)) is None else text for each in labels.value]
                # R keeps years, too, as text.
                coords[dim] = np.array(texts) if (years := whole_numbers(texts)) is None else years
    return xr.DataArray(np.asarray(values).reshape(shape, order="F"), coords, dims, attrs=attrs)
