"""Tables in any format, and the arrays that their forms stand for."""

from dataclasses import replace

import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.delimited import text_table
from dask_anorm._io.readers.detection import File, format_of
from dask_anorm._io.readers.excel import excel_table
from dask_anorm._io.readers.parquet import parquet_table
from dask_anorm._io.readers.rdata import r_table
from dask_anorm._io.tables import forms, other_columns
from dask_anorm._io.tables.columns import Request, Table, joined
from dask_anorm._io.tables.pivot import table_arrays

TABLES = {"text": text_table, "excel": excel_table, "parquet": parquet_table, "r": r_table}


def arrays_of(
    tables: list[Table], files: list[File], request: Request, what: str
) -> dict[str, xr.DataArray]:
    """An array for each column of values of long tables, or the one that wide tables make."""
    tables, others = other_columns.parted(tables, request)
    if request.wide is not None:
        tables = [forms.lengthened(t, request, str(f)) for t, f in zip(tables, files, strict=True)]
    table = joined(tables, what)
    places: dict[str, pd.Series] = {}
    if request.stations:
        table, places = forms.as_stations(table, request.stations, request)
        request = replace(request, text_dims=[*request.text_dims, forms.STATION])
    forms.warn_if_scattered(table, what)
    arrays = table_arrays(table, request, what)
    further = other_columns.as_coordinates(others, request, what)
    for name, y in arrays.items():
        coords = {key: (forms.STATION, x[y[forms.STATION].values]) for key, x in places.items()}
        arrays[name] = y.assign_coords(coords | further).rename(name or files[0].stem)
    return arrays


def with_coordinates(y: xr.DataArray, file: File, like: Request) -> xr.DataArray:
    """`y` with a table's columns along the one dim that it has a column for.

    What that table leaves open, such as its decimal mark, is taken to be `like` the data's.
    """
    if (kind := format_of(file)) not in TABLES:
        raise InputError(f"{file} is no table. `coords` takes one with a row for each label.")
    dims = {str(dim): dim for dim in y.dims}
    own = Request(dims=list(dims), any_dims=True, wide="coordinate")

    def read(request: Request) -> xr.DataArray:
        table = TABLES[kind](file, request)
        if len(found := [column.name for column in table.labels]) > 1:
            raise InputError(f"{file} has columns for {listing(found)}. Keep those of one dim.")
        return forms.with_coordinates(y, dims[found[0]], table, request, str(file))

    style = {"encoding": like.encoding, "decimal": like.decimal, "date_format": like.date_format}
    try:
        return read(own)
    except InputError as error:
        if f" has no column {next(iter(dims))!r}" in str(error):
            raise InputError(
                f"{file} has no column for any dim of the data. Name the one with its labels "
                f"after one of {listing(dims)}."
            ) from error
        if not any(style.values()):
            raise
    return read(replace(own, **style))  # type: ignore[arg-type]
