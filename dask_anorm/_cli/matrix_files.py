"""Known covariances, design matrices and known means from files."""

import contextlib
import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import click
import pandas as pd
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import default_dims, listing
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.locations import Location, StorageOptions
from dask_anorm._io.readers.delimited import text_grid
from dask_anorm._io.readers.detection import File, find_files, format_of
from dask_anorm._io.readers.excel import excel_grid, sheet_names
from dask_anorm._io.readers.parquet import parquet_grid
from dask_anorm._io.readers.rdata import r_grid
from dask_anorm._io.table_files import TABLES
from dask_anorm._io.tables.columns import Request, joined, name_key, spelling
from dask_anorm._io.tables.forms import coordinate
from dask_anorm._io.tables.matching import like
from dask_anorm._io.tables.matrix import Grid
from dask_anorm._io.tables.matrix_header import Layout
from dask_anorm._io.tables.pivot import table_arrays

_GRIDS = {"text": text_grid, "excel": excel_grid, "parquet": parquet_grid, "r": r_grid}
# The flags of DATA that say how its text is written.
_STYLE = ("encoding", "delimiter", "decimal", "date_format")

Result = TypeVar("Result")


def split(text: str) -> tuple[str, str | None]:
    """The two parts of FILE#VARIABLE. A file whose own name has a "#" is taken as it is."""
    if "#" not in text or os.path.exists(text):
        return text, None
    path, _, variable = text.rpartition("#")
    return path, variable


def is_file(text: str) -> bool:
    """Whether a flag's value is a URL or a path that exists."""
    path = split(text)[0]
    return "://" in path or os.path.exists(os.path.expanduser(path))


def array(text: str, dims: tuple[Hashable, ...], options: StorageOptions) -> Any:
    """An array that goes with data over `dims`: by its labels if it has any, else by position."""
    return _array(text, dims, {}, options)


def mean(text: str, y: xr.DataArray, options: StorageOptions) -> Any:
    """The same for the data `y`, whose labels tell how a table's are to be read."""
    return _array(text, y.dims, y.indexes, options)


def covariance(text: str, y: xr.DataArray, dim: Hashable, options: StorageOptions) -> Any:
    """A square matrix for `dim`."""
    layout = Layout(str(dim), y.sizes[dim], y.indexes.get(dim), square=True)

    def read(kind: str, files: list[File], request: Request) -> xr.DataArray:
        grid = _GRIDS[kind](files[0], request, layout)
        if (shape := grid.values.shape)[0] != shape[1]:
            raise InputError(f"{files[0]} has shape {shape}; a covariance of {dim!r} is square.")
        named = {"row": grid.rows or grid.columns, "column": grid.columns or grid.rows}
        coords = {
            side: like(x, layout.index, request.date_format) for side, x in named.items() if x
        }
        return xr.DataArray(grid.values, coords, tuple(named))

    return _read(text, y.dims, options, read)


def design(text: str, y: xr.DataArray, dim: Hashable, options: StorageOptions) -> Any:
    """A matrix with a row for each label of `dim`."""
    layout = Layout(str(dim), y.sizes[dim], y.indexes.get(dim))

    def read(kind: str, files: list[File], request: Request) -> xr.DataArray:
        grid = _GRIDS[kind](files[0], request, layout)
        rows = grid.rows and like(grid.rows, layout.index, request.date_format)
        named = {dim: rows, f"{dim}_term": grid.columns}
        coords = {side: each for side, each in named.items() if each is not None}
        return xr.DataArray(grid.values, coords, tuple(named))

    return _read(text, y.dims, options, read)


def places(text: str, y: xr.DataArray, dim: Hashable, options: StorageOptions) -> xr.Dataset:
    """New labels of `dim` with their coordinates: a table's columns, or an array's, or its grid."""
    # With no labels of the data to go by, since these are others.
    layout = Layout(str(dim))

    own = {name_key(name): name for name in y.coords}

    def columns(kind: str, file: File, request: Request) -> tuple[Any, dict[str, Any]]:
        try:
            table = TABLES[kind](file, replace(request, dims=[str(dim)], wide="coordinate"))
        except InputError as error:
            if " has no column " not in str(error):
                raise
        else:
            key = table.labels[0]
            labels = [spelling(key.cells[code]) for code in key.codes]
            return labels, {column.name: coordinate(column, request) for column in table.values}
        grid = _GRIDS[kind](file, request, layout)
        if grid.columns is None:
            raise InputError(f"{file} has no header. Name each column after its coordinate.")
        return grid.rows, dict(zip(grid.columns, grid.values.T, strict=True))

    def read(kind: str, files: list[File], request: Request) -> xr.Dataset:
        labels, found = columns(kind, files[0], request)
        coords: dict[Any, Any] = {own.get(name_key(k), k): (dim, x) for k, x in found.items()}
        if labels is not None:
            coords[dim] = new_labels(labels, y.indexes.get(dim), request.date_format)
        return xr.Dataset(coords=coords)

    coords = getattr(_read(text, y.dims, options, read), "coords", {})
    along = {name: x.variable for name, x in coords.items() if x.dims == (dim,)}
    axes = {name: x.variable for name, x in coords.items() if x.dims == (name,)}
    along = along or {n: x for n, x in axes.items() if n in y.coords and y[n].dims == (dim,)}
    if not along:
        raise InputError(f"{text} has no coordinates along {dim!r}. Give a table of them.")
    return xr.Dataset(coords=along)


def new_labels(texts: list[str], index: pd.Index | None, date_format: str | None) -> pd.Index:
    """Labels of the type of `index`, or positions if there is none."""
    index = pd.RangeIndex(0) if index is None else index
    labels = like(texts, index, date_format)
    whole = index.dtype.kind in "iu" and labels.dtype.kind == "f" and not (labels % 1).any()
    return labels.astype(int) if whole else labels


def _array(
    text: str, dims: tuple[Hashable, ...], indexes: Mapping[Any, pd.Index], options: StorageOptions
) -> Any:
    names = {str(dim): dim for dim in dims}

    def long(kind: str, files: list[File], request: Request) -> xr.DataArray:
        labelled = [name for name, dim in names.items() if dim in indexes]
        request = replace(request, dims=list(names), text_dims=labelled, any_dims=True)
        table = joined([TABLES[kind](file, request) for file in files], text)
        (found,) = table_arrays(table, request, text).values()
        for name in set(labelled) & set(found.dims):
            found[name] = like(
                found[name].values.tolist(), indexes[names[name]], request.date_format
            )
        return found.rename(
            {name: names[str(name)] for name in found.dims if names[str(name)] != name}
        )

    def read(kind: str, files: list[File], request: Request) -> Any:
        try:
            return long(kind, files, request)
        except InputError as error:
            if not re.search(r" has (no column|several columns) ", str(error)) or len(files) > 1:
                raise
            not_long = error
        causes = []
        for dim in dims:
            try:
                grid = _GRIDS[kind](files[0], request, Layout(str(dim), None, indexes.get(dim)))
            except InputError as error:
                causes.append(str(error))
            else:
                if (found := _wide(grid, dim, dims, indexes)) is not None:
                    return found
        if " has several columns " in str(not_long):
            raise not_long
        raise InputError(
            f"{causes[0] if len(causes) == len(dims) else not_long} A long table needs a column "
            f"for some of {listing(dims)}, and one of values. Or make it a store first, with "
            "`dask-anorm convert`."
        )

    return _read(text, dims, options, read)


def _wide(
    grid: Grid, dim: Hashable, dims: tuple[Hashable, ...], indexes: Mapping[Any, pd.Index]
) -> Any:
    """Plain numbers, or a matrix with the labels of `dim` down its side and another's above."""
    if grid.rows is None and (grid.columns is None or len(grid.columns) == 1):
        return grid.values[:, 0] if grid.values.shape[1] == 1 else grid.values

    def owners(labels: list[str] | None) -> list[Hashable]:
        found = {d: like(labels, indexes[d]) for d in dims if labels and d in indexes}
        return [d for d, own in found.items() if own.is_unique and set(own) == set(indexes[d])]

    down = [dim] if grid.named and dim in owners(grid.rows) else owners(grid.rows)
    across = [each for each in owners(grid.columns) if each != dim]
    if down != [dim] or (len(across) != 1 and grid.values.shape[1] > 1):
        return None
    rows = like(grid.rows or (), indexes[dim])
    if len(across) != 1:
        return xr.DataArray(grid.values[:, 0], {dim: rows}, [dim])
    columns = like(grid.columns or (), indexes[across[0]])
    return xr.DataArray(grid.values, {dim: rows, across[0]: columns}, [dim, across[0]])


def _read(
    text: str,
    dims: tuple[Hashable, ...],
    options: StorageOptions,
    read_table: Callable[[str, list[File], Request], Any],
) -> Any:
    """An array as it is stored, or else what `read_table` makes of a table."""
    path, name = split(text)
    with _own_advice(text), Location(path, options).reporting("read"):
        files = find_files(path, options)
        if (kind := format_of(files[0])) not in TABLES or kind == "r":
            try:
                found = open_array(path, name, storage_options=options)
            except InputError as error:
                if kind != "r" or "is a table" not in str(error):
                    raise
            else:
                unnamed = list(found.dims) == default_dims(found.ndim) and not found.indexes
                return found.data if unnamed and found.dims != dims else found
        request = Request(variables=[name] if name else None)
        if kind == "excel" and name in sheet_names(files[0]):
            request = Request(sheet=name)
        return _in_style(lambda style: read_table(kind, files, replace(request, **style)))


def _in_style(read: Callable[[dict[str, Any]], Result]) -> Result:
    """A file is read on its own. What it leaves open is settled by the flags of DATA, if any."""
    context = click.get_current_context(silent=True)
    given = context.params if context else {}
    style = {name: given[name].replace("\\t", "\t") for name in _STYLE if given.get(name)}
    if not style:
        return read({})
    own_encoding = style | {"encoding": None}
    attempts = [{}, own_encoding, own_encoding | {"delimiter": None}]
    for attempt in (*attempts, style, style | {"delimiter": None}):
        with contextlib.suppress(InputError, AnormWarning), warnings.catch_warnings():
            warnings.simplefilter("error", AnormWarning)  # such as of a code page that is guessed
            return read(attempt)
    return read({})


@contextlib.contextmanager
def _own_advice(text: str) -> Iterator[None]:
    """--variable, --sheet and --dims are for DATA, and would not help here."""
    try:
        yield
    except InputError as error:
        cause = str(error).rpartition(". ")[0]
        if "with `variable`" in str(error) or "with `sheet`" in str(error):
            raise InputError(f"{cause}. Choose one, as in {split(text)[0]}#NAME.") from error
        if "`dims`" in str(error):
            raise InputError(
                f"{cause}. Make it a store first, with `dask-anorm convert`."
            ) from error
        raise
