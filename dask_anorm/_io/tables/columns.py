"""The columns of a long table as its readers give them, before any cell is interpreted."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.tables import limits

UNCALCULATED = "a formula that was never calculated"
_UNSEEN = str.maketrans("\u00a0\u202f\u2009", "   ", "\0\ufeff\u200b\u200e\u200f")


class IfPresent(tuple[str, ...]):
    """Names of further columns, of which the table may lack any."""


@dataclass(frozen=True)
class Request:
    """What the user asked of a file; see `open_array`."""

    variables: Sequence[str] | None = None
    dims: Sequence[str] | None = None
    levels: Sequence[Any] | None = None
    missing: Sequence[Any] = ()
    text_dims: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | int | None = None
    max_cells: float = limits.CELLS
    any_dims: bool = False  # whether the table may lack some of `dims`, as a known mean does
    wide: str | None = None  # the dim whose labels are the names of the columns of values
    stations: Sequence[str] = ()  # those of `dims` that together say where a station is
    columns: Sequence[str] = ()  # further ones, which become coordinates


@dataclass(frozen=True)
class Column:
    """Row i holds `cells[codes[i]]`, so that each spelling is interpreted only once."""

    name: str
    cells: Any
    codes: np.ndarray
    place: Callable[[int], str]
    delimiter: str | None = None
    categorical: bool = False
    ordered: bool = False
    disorder: str | None = None  # why ordered categories have no one order

    def where(self, cell: int) -> str:
        """The first place that holds `cells[cell]`, for a message."""
        place = self.place(int(np.argmax(self.codes == cell)))
        return f"{place}, column {self.name!r}" if self.name else place


@dataclass(frozen=True)
class Table:
    """The columns of labels and those of values."""

    labels: list[Column]
    values: list[Column]


def tidy(text: str) -> str:
    """Text as it looks: trimmed, with plain spaces, composed accents and no invisible marks."""
    if text.isascii():
        return text.strip(" \t\r\n\0")
    return unicodedata.normalize("NFC", text.translate(_UNSEEN).strip())


def spelling(cell: Any) -> str:
    """A cell of any type as text. A whole number has no decimals, and a missing one is empty."""
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return tidy(cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell))


def is_blank(cell: Any) -> bool:
    """Whether a cell shows nothing."""
    return cell is None or (isinstance(cell, str) and not tidy(cell))


def name_key(name: Any) -> str:
    """A name without its letter case, spaces and punctuation."""
    return "" if name is None else re.sub(r"[\s_.\-#]+", "", tidy(str(name))).casefold()


def matches(header: Sequence[Any], name: str) -> list[int]:
    """The positions of the columns with this name, or else with nearly this name."""
    key = name_key(name)
    exact = [i for i, cell in enumerate(header) if cell is not None and tidy(str(cell)) == name]
    return exact or [i for i, cell in enumerate(header) if name_key(cell) == key != ""]


def narrowed(header: Sequence[Any], request: Request) -> Request:
    """The request with only those dims that the header names, if it asks for any of them."""
    found = [dim for dim in request.dims or () if request.any_dims and matches(header, dim)]
    return replace(request, dims=found, any_dims=False) if found else request


def select(header: Sequence[Any], request: Request, what: str) -> list[tuple[str, int]]:
    """The name and position of each column of labels, of values, and of the further `columns`."""
    named = {i: spelling(cell) for i, cell in enumerate(header) if not is_blank(cell)}
    if not named:
        raise InputError(f"{what} is empty: it has no header and no rows. Save it again.")
    columns = listing(name[:40] for name in named.values())
    if not request.dims:
        raise InputError(
            f"{what} is a table with the columns {columns}. Name those that label a cell with "
            "`dims`, and the one with the values with `variable`. If it is wide, name those that "
            "label a row with `dims`, and the dim that the other columns make with `wide`."
        )
    chosen, further = [], list(request.columns)
    if isinstance(request.columns, IfPresent):
        used = [
            at
            for name in (*request.dims, *(request.variables or ()))
            for at in matches(header, name)
        ]
        spare = {name for at, name in named.items() if request.variables and at not in used}
        further = [name for name in further if name in spare]
    for name in [*request.dims, *(request.variables or ()), *further]:
        found = matches(header, name)
        if len(found) != 1:
            cause = "more than one column" if found else "no column"
            across = not found and name in request.dims and request.wide is None
            across = across and len(named) > len(request.dims) + 1
            hint = f" If those are the labels of {name!r}, pass wide={name!r}." * across
            raise InputError(f"{what} has {cause} {name!r}. Its columns are {columns}.{hint}")
        chosen.append((name, found[0]))
    taken = {position for _, position in chosen}
    if len(taken) < len(chosen):
        arguments = "`dims`, `variable` and `columns`" if further else "`dims` and `variable`"
        raise InputError(f"One column of {what} is named twice in {arguments}.")
    if request.variables is None:
        rest = [(name, position) for position, name in named.items() if position not in taken]
        if not rest:
            raise InputError(f"{what} has no column left for the values. Take one out of `dims`.")
        if len(rest) > 1 and request.wide is None:
            raise InputError(
                f"{what} has several columns that may hold the values: "
                f"{listing(name for name, _ in rest)}. If it is long, with one value in a row, "
                "choose that column with `variable`. If it is wide, with a column for each station "
                "or visit, name the dim that they make, as in wide='station'."
            )
        chosen[len(request.dims) : len(request.dims)] = rest
    return chosen


def check_rows(count: int, request: Request, what: str) -> None:
    """Refuse a table before it is read on, if its rows alone are too many cells."""
    if count > request.max_cells:
        raise InputError(
            f"{what} has {count:,} rows or more, and so more cells than "
            f"max_cells={request.max_cells:,.0f}. Raise max_cells if they fit in memory."
        )


def uncalculated(place: str) -> InputError:
    """The error for a cell that holds `UNCALCULATED`."""
    return InputError(
        f"{place} holds {UNCALCULATED}: the program that wrote the workbook stored no result. "
        "Open it in a spreadsheet, recalculate every cell and save it, or write plain values."
    )


def as_table(columns: list[Column], request: Request) -> Table:
    """The columns that `select` chose, parted into labels and values."""
    count = len(request.dims or ())
    return Table(columns[:count], columns[count:])


def from_frame(frame: pd.DataFrame, request: Request, what: str) -> Table:
    """The table in a data frame, whose columns have types."""

    def place(row: int) -> str:
        return f"{what}, row {row + 1}"

    columns = []
    request = narrowed(list(frame.columns), request)
    for name, position in select(list(frame.columns), request, what):
        series = frame.iloc[:, position]
        if isinstance(series.dtype, pd.IntervalDtype):  # as text, (10, 20] comes before (5, 10]
            series = series.astype("category")
        if isinstance(series.dtype, pd.CategoricalDtype):
            cells = [*series.cat.categories, None]
            codes = series.cat.codes.to_numpy(np.int64) % len(cells)
            columns.append(Column(name, cells, codes, place, None, True, bool(series.cat.ordered)))
            continue
        codes, found = pd.factorize(series, use_na_sentinel=False)
        plain = isinstance(found.dtype, np.dtype) and found.dtype.kind in "biuf"
        typed = found.to_numpy() if plain else [None if pd.isna(c) else c for c in found]
        columns.append(Column(name, typed, codes, place))
    return as_table(columns, request)


def joined(tables: Sequence[Table], what: str) -> Table:
    """The rows of several tables, one after the other."""
    if len(tables) == 1:
        return tables[0]
    names = {name_key(table.values[0].name): table.values[0].name for table in tables}
    if len(names) > 1:
        raise InputError(
            f"The files {what} have different columns of values: {listing(names.values())}. "
            "Open each kind on its own, or give the columns one name."
        )
    labels = zip(*(table.labels for table in tables), strict=True)
    values = zip(*(table.values for table in tables), strict=True)
    return Table([in_sequence(parts) for parts in labels], [in_sequence(parts) for parts in values])


def in_sequence(parts: Sequence[Column]) -> Column:
    """The rows of several columns, one after the other."""
    first = parts[0]
    offsets = np.cumsum([0, *(len(part.cells) for part in parts[:-1])])
    starts = np.cumsum([0, *(len(part.codes) for part in parts[:-1])])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return parts[index].place(row - int(starts[index]))

    cells = [cell for part in parts for cell in part.cells]
    codes = np.concatenate([p.codes + offset for p, offset in zip(parts, offsets, strict=True)])
    # The delimiter is evidence of the decimal mark only if the files agree on it.
    delimiter = first.delimiter if len({part.delimiter for part in parts}) == 1 else None
    column = Column(first.name, cells, codes, place, delimiter)
    if not all(part.categorical for part in parts):
        return column
    ordered = any(part.ordered for part in parts)
    return in_common_order(replace(column, ordered=ordered), [part.cells for part in parts])


def in_common_order(column: Column, parts: Sequence[Sequence[Any]]) -> Column:
    """A categorical column of several parts, each with its own categories, in their one order."""
    orders = list(dict.fromkeys(tuple(c for c in part if c is not None) for part in parts))
    order = _only_order(orders)
    if order is None:
        shown = " and ".join(f"[{listing(each, 8)}]" for each in orders[:3])
        disorder = (
            f"The parts of the column {column.name!r} give its categories no one order: {shown}."
        )
        return replace(
            column, categorical=False, ordered=False, disorder=disorder if column.ordered else None
        )
    position = {cell: code for code, cell in enumerate([*order, None])}
    codes = np.array([position[cell] for cell in column.cells])[column.codes]
    return replace(column, cells=list(position), codes=codes, categorical=True)


def _only_order(orders: Sequence[Sequence[Any]]) -> list[Any] | None:
    graph: TopologicalSorter[Any] = TopologicalSorter(
        {cell: () for each in orders for cell in each}
    )
    for lower, higher in (pair for each in orders for pair in pairwise(each)):
        graph.add(higher, lower)
    try:
        graph.prepare()
    except CycleError:
        return None
    order: list[Any] = []
    while len(ready := graph.get_ready()) == 1:
        order += ready
        graph.done(*ready)
    return None if ready else order
