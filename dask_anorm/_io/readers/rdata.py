"""The arrays and data frames of .RData and .rds files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import default_dims, from_masked
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.r_objects import NA_INTEGER, RObject, named, read_objects
from dask_anorm._io.readers.variables import Entry, choose
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import Request, Table, from_frame
from dask_anorm._io.tables.labels import text_labels, whole_numbers
from dask_anorm._io.tables.matrix import Grid, frame_rows, from_cells
from dask_anorm._io.tables.matrix_header import Layout

_VECTORS = ("logical", "integer", "double", "complex", "character")


def r_entries(file: File) -> dict[str, Entry]:
    """Every array and data frame; an element of a list is `list/element`."""
    with file.unpacked() as stream, limits.loading(file):
        top = read_objects(stream, file.size(), file)
    entries = dict(_entries(named(top) if top.kind == "pairlist" else {file.stem: top}, file))
    if not entries:
        raise InputError(
            f"{file} holds no plain array or data frame, only other R objects. Save the result of "
            "as.array(), as.matrix() or as.data.frame()."
        )
    return entries


def r_table(file: File, request: Request) -> Table:
    """The long table in a data frame. The variable is a frame, a column or `frame/column`."""
    frame, column, what = _chosen_frame(file, request)
    return from_frame(frame, replace(request, variables=[column] if column else None), what)


def r_grid(file: File, request: Request, layout: Layout) -> Grid:
    """The matrix in a data frame."""
    frame, _, what = _chosen_frame(file, request)
    return from_cells(frame_rows(frame), request, layout, what)


def _chosen_frame(file: File, request: Request) -> tuple[pd.DataFrame, str, str]:
    frames = {name: entry for name, entry in r_entries(file).items() if entry.is_table}
    owner, column = (request.variables or [""])[0], ""
    if not any(f"/{name}".endswith(f"/{owner}") for name in frames):
        owner, _, column = owner.rpartition("/")
    (name,) = choose(frames, [owner] if owner else None, file)
    return frames[name].read(), column, f"{name!r} in {file}"


def _strings(node: RObject, attribute: str) -> list[Any]:
    found = node.attributes.get(attribute)
    return found.value if found is not None and found.kind == "character" else []


def _entries(objects: dict[str, RObject], file: File) -> Iterator[tuple[str, Entry]]:
    pending, size = list(objects.items())[::-1], 0
    while pending:
        path, node = pending.pop()
        if node.kind == "list" and "data.frame" in _strings(node, "class"):
            yield path, Entry(partial(_frame, node, f"{path!r} in {file}"), is_table=True)
        elif node.kind in _VECTORS:
            likely = "dim" in node.attributes and node.kind != "character"
            yield path, Entry(partial(_array, node, f"{path!r} in {file}"), likely)
        elif node.kind == "list":
            size += len(path) * len(node.value)
            limits.TEXT.check(size, file.size(), f"The list of names in {file}", "Save less in it.")
            names = _strings(node, "names") or [None] * len(node.value)
            elements = enumerate(zip(names, node.value, strict=True), start=1)
            pending += [(f"{path}/{name or i}", each) for i, (name, each) in elements][::-1]


def _values(node: RObject) -> Any:
    values, classes = node.value, _strings(node, "class")
    if node.kind == "character":
        return np.array(values, object)
    if "integer64" in classes:  # 64-bit integers in the bytes of doubles; the least is NA
        return from_masked(np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min))
    if node.kind == "double":
        values = np.where(np.isnan(values), np.nan, values)  # NA is a signalling NaN
    elif node.kind != "complex":
        present = values.astype(bool) if node.kind == "logical" else values
        values = from_masked(np.ma.masked_array(present, values == NA_INTEGER))
    if "factor" in classes:
        levels = ["NA" if level is None else level for level in _strings(node, "levels")]
        distinct, categories = pd.factorize(pd.Index(levels))
        codes = np.append(-1, distinct)[np.nan_to_num(values).astype(int)]
        return pd.Categorical.from_codes(codes, categories, ordered="ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
    return values


def _frame(node: RObject, what: str) -> pd.DataFrame:
    limits.check_columns(len(node.value), what)
    columns = zip(_strings(node, "names"), node.value, strict=False)
    plain = [(name, each) for name, each in columns if _is_column(each)]
    with limits.loading(what):
        frame = pd.DataFrame({position: _values(each) for position, (_, each) in enumerate(plain)})
    if plain and (rows := _strings(node, "row.names")):
        frame.index = pd.Index(rows)
    return frame.set_axis([name for name, _ in plain], axis="columns")


def _is_column(node: RObject) -> bool:
    return node.kind in _VECTORS and "dim" not in node.attributes


def _array(node: RObject, what: str) -> xr.DataArray:
    with limits.loading(what):
        values, attrs = _values(node), {}
    if isinstance(values, pd.Categorical) and values.ordered:
        attrs["levels"] = list(values.categories)
        values = np.where(values.codes < 0, np.nan, values.codes)
    shape = tuple(node.attributes["dim"].value) if "dim" in node.attributes else (len(values),)
    dims = default_dims(len(shape))
    coords = {}
    if (dimnames := node.attributes.get("dimnames")) is not None and dimnames.kind == "list":
        for axis, name in enumerate(_strings(dimnames, "names")):
            if name:
                dims[axis] = f"{name}_{axis}" if name in dims else name
        for dim, labels in zip(dims, dimnames.value, strict=True):
            if labels.kind == "character":
                texts = ["NA" if text is None else text for text in labels.value]
                years = whole_numbers(texts)  # R keeps years, too, as text
                coords[dim] = text_labels(texts, f"{dim!r} of {what}") if years is None else years
    return xr.DataArray(np.asarray(values).reshape(shape, order="F"), coords, dims, attrs=attrs)
