"""The matrix among the rows of a text file, a sheet or a data frame, laid out as it is printed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import UNCALCULATED, Column, Request, spelling, uncalculated
from dask_anorm._io.tables.matching import only_count
from dask_anorm._io.tables.matrix_header import Layout, header_and_body, is_entry, trimmed
from dask_anorm._io.tables.numbers import read_values
from dask_anorm._io.tables.rows import Row, check_idle


@dataclass(frozen=True)
class Grid:
    """Numbers, with the labels of their rows and of their columns where the file has them."""

    values: np.ndarray
    rows: list[str] | None
    columns: list[str] | None
    named: bool  # whether the labels of the rows are headed by the dim's name


def frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    """A data frame as it is printed: with its index, unless that only counts the rows."""
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names="", allow_duplicates=True)
    yield 0, [str(name) for name in frame.columns]
    yield from enumerate(frame.astype(object).where(frame.notna(), None).to_numpy().tolist(), 1)


def from_cells(
    rows: Iterable[Row], request: Request, layout: Layout, what: str, delimiter: str | None = None
) -> Grid:
    """The matrix, with titles, notes and empty rows and columns left out."""
    header, body = header_and_body(_filled(rows, what), layout, what, delimiter)
    columns = _columns(header, body, what)
    names = dict(enumerate(map(spelling, header or ())))
    at = _take_labels(columns, names, layout)
    labels = None if at is None else [spelling(cell) for cell in columns.pop(at)]
    if layout.square and header is not None and len(columns) > len(body):  # such as of remarks
        columns = {key: cells for key, cells in columns.items() if any(map(is_entry, cells))}
    if not columns:
        raise InputError(f"{what} has labels but no numbers. Add a column for each term.")

    def place(cell: int) -> str:
        column, row = divmod(cell, len(body))
        key = list(columns)[column]
        name = repr(names[key]) if names else key + 1
        return f"{what}, {'line' if delimiter else 'row'} {body[row][0]}, column {name}"

    known: dict[Any, int] = {}
    cells = (cell for column in columns.values() for cell in column)
    codes = np.fromiter((known.setdefault(cell, len(known)) for cell in cells), np.intp)
    # One decimal mark holds for all columns. 1.234 has decimals, unless between semicolons.
    entries = Column("", list(known), codes, place, ";" if delimiter == ";" else ",")
    values = _numbers(entries, request, what).reshape(len(columns), len(body)).T.copy()

    terms = [names[key] for key in columns] if names else None
    named = at in names and layout.is_named(names[at])
    if not (layout.square and labels and terms and labels != terms and {*labels} == {*terms}):
        labels = None if labels and not named and only_count(labels, layout.index) else labels
        terms = None if layout.square and terms and only_count(terms, layout.index) else terms
    return Grid(values, labels, terms, named)


def _filled(rows: Iterable[Row], what: str) -> list[Row]:
    filled: list[Row] = []
    size = 0
    for number, cells in rows:
        if number > limits.IDLE_ROWS:
            check_idle(number, len(filled), what)
        if cells := trimmed(cells):
            filled.append((number, cells))
            size += len(cells)
            way_out = "Save it as .npy or NetCDF."
            limits.check_count(size, limits.MATRIX_CELLS, "cells in a matrix", what, way_out)
    return filled


def _columns(header: list[Any] | None, body: list[Row], what: str) -> dict[int, list[Any]]:
    """Those that are not empty, by their position."""
    width = len(header or body[0][1])
    for number, cells in body:
        if len(cells) > width or (len(cells) < width and header is None):
            raise InputError(
                f"The rows of {what} differ in length: row {number} has {len(cells)} fields, not "
                f"{width}. Give each the same fields, with a number in every one."
            )
    limits.check_memory(8 * width * len(body), what)
    padded = ([*cells, *[""] * (width - len(cells))] for _, cells in body)
    return {
        at: list(cells)
        for at, cells in enumerate(zip(*padded, strict=True))
        if (header and header[at] != "") or any(cell != "" for cell in cells)
    }


def _take_labels(
    columns: dict[int, list[Any]], names: dict[int, str], layout: Layout
) -> int | None:
    """The column of labels. Further right, numbers under the dim's name are a term: a trend."""
    first, *others = columns

    def wordy(at: int) -> bool:
        return not any(map(is_entry, columns[at]))

    if not names:
        labelled = wordy(first) or (
            not all(map(is_entry, columns[first])) and layout.has(columns[first])
        )
        return first if labelled and others else None
    named = [at for at in others if layout.is_named(names[at])]
    if names[first] == "" and named:  # pandas and R number the rows before the column of labels
        counted = only_count(list(map(spelling, columns[first])), layout.index)
        if wordy(named[0]) or (counted and named[0] == others[0] and layout.has(columns[named[0]])):
            del columns[first]
            return named[0]
    if names[first] == "" or layout.is_named(names[first]) or wordy(first):
        return first
    for at in named:
        if not all(map(is_entry, columns[at])):
            return at
    mixed = not all(map(is_entry, columns[first])) and layout.has(columns[first])
    return first if mixed or (layout.square and len(others) == len(columns[first])) else None


def _numbers(entries: Column, request: Request, what: str) -> np.ndarray:
    for code, cell in enumerate(entries.cells):
        if cell == UNCALCULATED:
            raise uncalculated(entries.where(code))
        if not is_entry(cell):
            raise InputError(
                f"{entries.where(code)}: {spelling(cell)!r} is not a number. A matrix may have a "
                "header and one column of labels; all else must be numbers."
            )
    try:
        return read_values(entries, Request(decimal=request.decimal))[0]
    except InputError as error:
        raise InputError(
            f"The decimal mark of {what} is not clear. {str(error).rpartition('. ')[0]}. Save it "
            "with decimal points and no separators of thousands, or name the mark with `decimal`."
        ) from None
