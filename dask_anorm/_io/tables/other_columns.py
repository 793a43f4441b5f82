"""The columns of a long table that hold neither labels nor values, as coordinates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.tables import forms
from dask_anorm._io.tables.columns import (
    UNCALCULATED,
    Column,
    Request,
    Table,
    joined,
    spelling,
    uncalculated,
)
from dask_anorm._io.tables.labels import is_date_like, read_labels, text_labels
from dask_anorm._io.tables.numbers import is_absent, is_number, read_values

# Among words, "none" and "-" may well be levels.
_NO_LEVEL = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "\\n"}


def parted(tables: list[Table], request: Request) -> tuple[list[Table], list[Table]]:
    """The tables with only their values, and with only their other columns."""

    def part(table: Table, others: bool) -> Table:
        kept = [each for each in table.values if (each.name in request.columns) == others]
        return replace(table, values=kept)

    return [part(each, False) for each in tables], [part(each, True) for each in tables]


def as_coordinates(tables: list[Table], request: Request, what: str) -> dict[str, xr.Variable]:
    """Each over the fewest dims that determine it, so that it has a value at absent rows too."""
    if not any(table.values for table in tables):
        return {}
    names = [{column.name for column in table.values} for table in tables]
    if partial := set.union(*names) - set.intersection(*names):
        raise InputError(f"Only some of {what} have {listing(sorted(partial))}. Add it to all.")
    table = joined(tables, what)
    if request.stations:
        table = forms.as_stations(table, request.stations, request)[0]
    read = {column.name: read_labels(column, request) for column in table.labels}
    found = {}
    for column in table.values:
        values, blank, attrs = _read(column, request)
        dims, codes = list(read), pd.factorize(values)[0]
        for dim in sorted(read, key=lambda each: -len(read[each][0])):
            fewer = [each for each in dims if each != dim]
            if fewer and _determine([read[each] for each in fewer], codes):
                dims = fewer
        dense = np.full([len(read[dim][0]) for dim in dims], blank, values.dtype)
        dense[tuple(read[dim][1] for dim in dims)] = values
        found[column.name] = xr.Variable(dims, dense, attrs)
    return found


def _determine(labels: list[tuple[np.ndarray, np.ndarray]], codes: np.ndarray) -> bool:
    """Whether rows with the same labels have the same code."""
    table, at = np.empty([len(x) for x, _ in labels], codes.dtype), tuple(x for _, x in labels)
    table[at] = codes
    return bool((table[at] == codes).all())


def _read(column: Column, request: Request) -> tuple[np.ndarray, object, dict[str, list[str]]]:
    """Each row's number, date or text; what stands for none; and any order of the levels.

    A stray word among numbers is an error, and does not make them all levels.
    """
    texts = [spelling(cell) for cell in column.cells]
    if UNCALCULATED in texts:
        raise uncalculated(column.where(texts.index(UNCALCULATED)))
    marks = _NO_LEVEL | {spelling(each).casefold() for each in request.missing}
    present = [text for text in texts if text.casefold() not in marks and not is_absent(text)]
    as_text = column.categorical or column.name in request.text_dims
    if not as_text and not forms.has_codes(column, request):
        numeric = isinstance(column.cells, np.ndarray) and column.cells.dtype.kind != "b"
        if numeric or 2 * sum(map(is_number, present)) >= len(present):
            return read_values(column, replace(request, levels=None))[0], np.nan, {}
    known = np.array([text.casefold() not in marks for text in texts])[column.codes]
    if not as_text and present and all(map(is_date_like, present)):
        rows = np.flatnonzero(known)
        own = replace(column, codes=column.codes[rows], place=lambda at: column.place(rows[at]))
        labels, positions = read_labels(own, request)
        if labels.dtype.kind == "M":
            absent = np.array("NaT", labels.dtype)[()]
            dates = np.full(len(known), absent)
            dates[rows] = labels[positions]
            return dates, absent, {}
    levels = [text if text.casefold() not in marks else "" for text in texts]
    order = {"levels": list(dict.fromkeys(filter(None, levels)))} if column.categorical else {}
    return (
        text_labels(levels, f"The column {column.name!r}").astype(object)[column.codes],
        "",
        order,
    )
