"""Wide tables, scattered places and tables of coordinates, in terms of a long table."""

import re
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing, repeated, shortest
from dask_anorm._io.tables.columns import Column, Request, Table, check_rows, in_sequence, spelling
from dask_anorm._io.tables.labels import is_date_like
from dask_anorm._io.tables.matching import like
from dask_anorm._io.tables.numbers import is_absent, is_number, read_values

STATION = "station"

_FRACTION = re.compile(r"-?\d*[.,]\d+")
_SUMMARY = re.compile(r"(grand |row )?(totals?|sum|mean|average|avg)", re.IGNORECASE)
# What pandas and R call the row numbers of a table that they have saved and read again.
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|\.\.\.\d+|index|level_0")
_CODE = re.compile(r"0\d+|\d{16,}")


def lengthened(table: Table, request: Request, what: str) -> Table:
    """A wide table with a row for each of its cells. The header gives one more column of labels."""
    assert request.wide is not None
    names, rows = [column.name for column in table.values], len(table.labels[0].codes)
    check_rows(rows * len(names), request, what)
    if twice := repeated(names):
        raise InputError(f"{what} has more than one column {listing(twice)}. Keep one of each.")
    if request.variables is None and request.wide not in request.text_dims:
        _check_header(names, request.wide, what)
    for column in table.labels:
        _check_rows(column, request)

    def again(column: Column) -> Column:
        codes = np.tile(column.codes, len(names))
        return replace(column, codes=codes, place=lambda row: column.place(row % rows))

    def placed(column: Column) -> Column:
        return replace(column, place=lambda row: f"{column.place(row)}, column {column.name!r}")

    positions, delimiter = np.repeat(np.arange(len(names)), rows), table.labels[0].delimiter
    across = Column(request.wide, names, positions, lambda _: f"{what}, header", delimiter)
    values = replace(in_sequence([placed(column) for column in table.values]), name="")
    if all(isinstance(column.cells, np.ndarray) for column in table.values):  # they keep their type
        values = replace(values, cells=np.concatenate([column.cells for column in table.values]))
    return Table([*map(again, table.labels), across], [values])


def _check_header(names: list[str], dim: str, what: str) -> None:
    """Refuse a column that would pass for a label, but does not look like the others."""
    strays = [name for name in names if _SUMMARY.fullmatch(name) or _ROW_NUMBERS.fullmatch(name)]
    words = [name for name in names if not is_number(name) and not is_date_like(name)]
    if not strays and 2 * len(words) < len(names):
        strays = words
    stems = Counter(re.sub(r"\d+", "0", name) for name in names)
    if not strays and 2 * max(stems.values()) > len(names):  # age, beside week1, week2, ...
        strays = [name for name in names if not re.search(r"\d", name)]
    if strays and len(strays) < len(names):
        raise InputError(
            f"Among the columns of {what}, {listing(strays)} would be a label of {dim!r}, but is "
            "unlike the others. Remove it, list the columns to read with `variable`, or accept it "
            f"with text_dims=[{dim!r}]."
        )


def _check_rows(column: Column, request: Request) -> None:
    """Refuse a last row of totals, which wide tables often have."""
    last = int(column.codes[-1]) if len(column.codes) else None
    if last is None or column.name in request.text_dims:
        return
    if _SUMMARY.fullmatch(label := spelling(column.cells[last])):
        raise InputError(
            f"{column.where(last)}: {label!r} seems to sum up the other rows. Remove it, or "
            f"accept it as a label with text_dims=[{column.name!r}]."
        )


def as_stations(
    table: Table, names: Sequence[str], request: Request
) -> tuple[Table, dict[str, pd.Series]]:
    """One column of labels for the distinct places in some columns, and their coordinates.

    A station is named by its coordinates, so that another file gives it the same label.
    """
    columns = [column for column in table.labels if column.name in names]
    read = [_numbers(column, request) for column in columns]
    _, first, codes = np.unique(
        np.column_stack(read), return_index=True, return_inverse=True, axis=0
    )
    coords = [values[first] for values in read]
    texts = [" ".join(map(_as_written, place)) for place in zip(*coords, strict=True)]
    stations = Column(STATION, texts, codes.ravel(), columns[0].place, None, True, True)
    others = [column for column in table.labels if column.name not in names]
    series = {column.name: pd.Series(x, texts) for column, x in zip(columns, coords, strict=True)}
    return replace(table, labels=[*others, stations]), series


def _numbers(column: Column, request: Request) -> np.ndarray:
    values, _ = read_values(replace(column, ordered=False), replace(request, levels=None))
    if not (known := np.isfinite(values)).all():
        raise InputError(
            f"{column.where(column.codes[known.argmin()])} has no coordinate, so its value "
            "belongs to no station. Fill it in, or remove the row."
        )
    return values


def _as_written(value: Any) -> str:
    return spelling(shortest(value) if isinstance(value, np.floating) else value)


def warn_if_scattered(table: Table, what: str) -> None:
    """Two columns of coordinates whose pairs fill next to none of their grid are places."""
    fractional = [
        column
        for column in table.labels
        if any(_FRACTION.fullmatch(spelling(cell)) for cell in column.cells[:20])
    ]
    for one, other in combinations(fractional, 2):
        sizes = len(one.cells), len(other.cells)
        pairs = len(pd.unique(one.codes.astype(np.int64) * sizes[1] + other.codes))
        if 4 < pairs <= min(2 * max(sizes), sizes[0] * sizes[1] / 4):
            warnings.warn(
                f"{what} has only {pairs:,} of the {sizes[0]:,} x {sizes[1]:,} pairs of "
                f"{one.name!r} and {other.name!r}, so nearly all of their grid is missing. For "
                f"scattered places, move them from `dims` to stations={[one.name, other.name]}.",
                AnormWarning,
                stacklevel=2,
            )


def with_coordinates(
    y: xr.DataArray, dim: Hashable, table: Table, request: Request, what: str
) -> xr.DataArray:
    """`y` with each column of a table that has a row for every label of `dim`."""
    (key,), index = table.labels, y.get_index(dim)
    texts = [spelling(cell) for cell in key.cells]
    labels = like([texts[code] for code in key.codes], index, request.date_format)
    if twice := repeated(labels[labels.isin(index)]):
        raise InputError(f"{what} has more than one row for {listing(twice)}. Keep one of each.")
    if len(lacking := index[~index.isin(labels)]):
        raise InputError(
            f"{what} has no row for {listing(lacking, 8)} of the dim {dim!r}. Its own labels are "
            f"{listing(labels, 4)}. Add the rows, or spell the labels as the data does."
        )
    if twice := repeated([each.name for each in table.values]):
        raise InputError(f"{what} has more than one column {listing(twice)}. Keep one of each.")
    if taken := [each.name for each in table.values if each.name in (*y.dims, *y.coords)]:
        raise InputError(f"The data has {listing(taken)} already. Remove it from {what}.")
    (rows,) = np.nonzero(labels.isin(index))
    rows = rows[labels[rows].get_indexer(index)]
    return y.assign_coords({c.name: (dim, coordinate(c, request)[rows]) for c in table.values})


def has_codes(column: Column, request: Request) -> bool:
    """Whether it has digits that would not survive as a number, such as 007."""
    texts = {spelling(cell) for cell in column.cells if not isinstance(cell, float | np.floating)}
    return any(map(_CODE.fullmatch, texts - set(map(spelling, request.missing))))


def coordinate(column: Column, request: Request) -> np.ndarray:
    """Numbers, unless most of the column is text: a stray word among numbers is an error."""
    texts = [spelling(cell) for cell in column.cells]
    present = [text for text in texts if text and not is_absent(text)]
    if not has_codes(column, request) and 2 * sum(map(is_number, present)) > len(present):
        return read_values(replace(column, ordered=False), request)[0]
    return np.array(texts)[column.codes]
