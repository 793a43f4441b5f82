"""From a long table, one row a cell, to an array."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.tables.columns import Request, Table
from dask_anorm._io.tables.labels import read_labels
from dask_anorm._io.tables.numbers import read_values


def table_arrays(table: Table, request: Request, what: str) -> dict[str, xr.DataArray]:
    """An array for each column of values, with NaN where the table has no row."""
    first = table.labels[0]
    if not len(first.codes):
        raise InputError(f"{what} has a header but no rows. Save it again.")
    read = {column.name: read_labels(column, request) for column in table.labels}
    coords = {dim: labels for dim, (labels, _) in read.items()}
    shape = tuple(len(labels) for labels in coords.values())
    if (cells := math.prod(shape) * len(table.values)) > min(request.max_cells, 2**60):
        sizes = " x ".join(f"{len(labels):,} ({dim})" for dim, labels in coords.items())
        raise InputError(
            f"The {len(first.codes):,} rows of {what} would make an array of {sizes}: {cells:,} "
            f"cells in memory, more than max_cells={request.max_cells:,.0f}. Check that `dims` "
            "names no column of values or row numbers, or raise max_cells."
        )
    flat = np.ravel_multi_index([positions for _, positions in read.values()], shape)
    if (again := pd.Index(flat).duplicated()).any():
        row = int(again.argmax())
        cell = ", ".join(f"{dim}={labels[at[row]]}" for dim, (labels, at) in read.items())
        raise InputError(
            f"There are duplicate rows for the cell {cell}: "
            f"{first.place(int(np.argmax(flat == flat[row])))} and {first.place(row)} "
            f"(at least {again.sum():,} such rows). Add the column that tells them apart to "
            "`dims`, or keep one row for each cell."
        )
    arrays = {}
    for column in table.values:
        values, levels = read_values(column, request)
        dense = np.full(shape, np.nan, values.dtype)
        dense.reshape(-1)[flat] = values
        attrs = {} if levels is None else {"levels": levels}
        arrays[column.name] = xr.DataArray(dense, coords, list(coords), column.name, attrs)
    return arrays
