"""The matrix among the rows of a text file, a sheet or a data frame, laid out as it is printed."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import Column, Request, is_blank, name_key, spelling, tidy
from dask_anorm._io.tables.matching import like, only_count
from dask_anorm._io.tables.numbers import is_value, read_values
from dask_anorm._io.tables.rows import Row, check_idle


@dataclass(frozen=True)
class Layout:
    """What the data tell of a matrix: the dim of its rows, with its size and its labels."""

    dim: str
    size: int | None = None
    index: pd.Index | None = None
    square: bool = False

    def has(self, cells: Sequence[Any]) -> np.ndarray:
        """Which of these are labels of the dim."""
        if self.index is None:
            return np.zeros(len(cells), bool)
        texts = [spelling(cell) for cell in cells]
        return like(texts, self.index).isin(self.index)

    def is_named(self, cell: Any) -> bool:
        return name_key(cell) == name_key(self.dim)


@dataclass(frozen=True)
class Grid:
    """Numbers, with the labels of their rows and of their columns where the file has them."""

    values: np.ndarray
    rows: list[str] | None
    columns: list[str] | None
    named: bool  # whether the labels of the rows are headed by the dim's name


def _is_number(cell: Any) -> bool:
    return is_value(cell) if isinstance(cell, str) else isinstance(cell, int | float | np.number)


def _trimmed(cells: Sequence[Any]) -> list[Any]:
    found = [
        tidy(cell) if isinstance(cell, str) else "" if cell is None else cell for cell in cells
    ]
    while found and found[-1] == "":
        found.pop()
    return found


def shape_score(rows: Sequence[Row], delimiter: str) -> tuple[int, bool, int]:
    """How many rows of one width are numbers but for a label, if a header fits, and that width."""
    widths = {}
    for position, (_, cells) in enumerate(rows):
        # The last field of a very long line is cut, and spaces leave the commas of "1, 2" behind.
        some = [cell for cell in _trimmed(cells[:20]) if cell]
        numbers = sum(
            is_value(cell) and not (delimiter == " " and cell[-1] == ",") for cell in some
        )
        if numbers >= max(len(some) - 1, 1):
            widths[position] = min(len(cells), 20)
    if not widths:
        return 0, False, 0
    width, count = Counter(widths.values()).most_common(1)[0]
    first = next(position for position, each in widths.items() if each == width)
    return count, first > 0 and min(len(rows[first - 1][1]), 20) == width, width


def frame_rows(frame: pd.DataFrame) -> Iterable[Row]:
    """A data frame as it is printed: with its index, unless that only counts the rows."""
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names="", allow_duplicates=True)
    yield 0, [str(name) for name in frame.columns]
    yield from enumerate(frame.astype(object).where(frame.notna(), None).to_numpy().tolist(), 1)


def from_cells(
    rows: Iterable[Row], request: Request, layout: Layout, what: str, delimiter: str | None = None
) -> Grid:
    """The matrix, with titles and notes left out."""
    filled = _filled(rows, request, what)
    header, body = _header_and_body(filled, layout, what, delimiter)
    at = (
        None
        if header is None and not layout.has([body[0][1][0]])[0]
        else _labels_at(header, body, layout)
    )
    kept = [position for position in range(len(body[0][1])) if position != at]
    if not kept:
        raise InputError(f"{what} has labels but no numbers. Add a column for each term.")
    names = None if header is None else [spelling(header[position]) for position in kept]
    labels = None if at is None else [spelling(cells[at]) for _, cells in body]
    named = header is not None and at is not None and layout.is_named(header[at])
    if not (layout.square and labels and names and labels != names and {*labels} == {*names}):
        labels = None if labels and not named and only_count(labels, layout.index) else labels
        names = None if layout.square and names and only_count(names, layout.index) else names
    return Grid(_numbers(body, kept, names, request, what, delimiter), labels, names, named)


def _filled(rows: Iterable[Row], request: Request, what: str) -> list[Row]:
    """The rows that show anything, without the empty cells at their ends."""
    filled: list[Row] = []
    size = 0
    for number, cells in rows:
        if number > limits.IDLE_ROWS:
            check_idle(number, len(filled), what)
        if cells := _trimmed(cells):
            filled.append((number, cells))
            size += len(cells)
            if size > limits.MATRIX_CELLS:
                way_out = "Save it as .npy or NetCDF."
                limits.check_count(size, limits.MATRIX_CELLS, "cells in a matrix", what, way_out)
    return filled


def _header_and_body(
    rows: list[Row], layout: Layout, what: str, delimiter: str | None
) -> tuple[list[Any] | None, list[Row]]:
    words = [sum(cell != "" and not _is_number(cell) for cell in cells) for _, cells in rows]
    numeric = [
        position
        for position, (_, cells) in enumerate(rows)
        if words[position] <= 1 and any(map(_is_number, cells)) and not _is_remark(cells, layout)
    ]
    if not numeric:
        raise InputError(
            f"{what} holds no rows of numbers. A matrix may have a header and one column of "
            "labels; all else must be numbers."
        )
    width = Counter(len(rows[position][1]) for position in numeric).most_common(1)[0][0]
    fitting = [at for at in numeric if len(rows[at][1]) == width or not words[at]]
    start, end = fitting[0], fitting[-1] + 1
    # A row with a wrong cell at either end is no title or note, and gets its message.
    while end < len(rows) and _is_faulty(rows[end][1], width, layout):
        end += 1
    above, body = rows[:start], [row for row in rows[start:end] if not _is_aside(row[1], width)]
    header = _take_header(above, body, layout, delimiter)
    for number, cells in above:
        if len(cells) > 1 and layout.has(cells[-2:]).all():
            raise InputError(
                f"{what}, row {number}, has labels of {layout.dim!r}, but is no header of the "
                f"{width} columns below. Give each row the same fields, right below the header."
            )
    if header is not None:
        keys = list(map(name_key, header))
        body = [
            row for row in body if _is_number(row[1][-1]) or list(map(name_key, row[1])) != keys
        ]
    if not body:
        raise InputError(f"{what} holds no numbers. Check that it was written completely.")
    width = max(width, len(header or ()))
    for number, cells in body:
        if len(cells) != width:
            raise InputError(
                f"The rows of {what} differ in length: row {number} has {len(cells)} fields, not "
                f"{width}. Give each the same fields, with a number in every one."
            )
    return _without_empty_columns(header, body)


def _is_remark(cells: Sequence[Any], layout: Layout) -> bool:
    marked = isinstance(cells[0], str) and re.search(r"^#(?!\d)|:(\s|$)", cells[0])
    return bool(marked) and layout.index is not None and not layout.has(cells[:1])[0]


def _is_faulty(cells: Sequence[Any], width: int, layout: Layout) -> bool:
    numbers = sum(map(_is_number, cells))
    return bool(layout.has(cells[:1])[0]) or (len(cells) == width and 2 * numbers > width)


def _is_aside(cells: Sequence[Any], width: int) -> bool:
    """Whether this is a comment between the rows."""
    return str(cells[0]).startswith("#") and not (len(cells) == width and _is_number(cells[-1]))


def _take_header(
    above: list[Row], body: list[Row], layout: Layout, delimiter: str | None
) -> list[Any] | None:
    """Remove the header from the end of the rows above the numbers, or from their start."""
    number, first = body[0]
    margin = min(_margin(cells) for _, cells in body)
    width, corner = len(body[-1][1]), first[margin]
    # Names may be numbers, such as years.
    if corner == "" or layout.is_named(corner):
        return _padded(body.pop(0)[1], width)
    while (
        len(above) > 1
        and _is_aside(above[-1][1], width)
        and _margin(above[-1][1]) == 0
        and len(above[-1][1]) == 1 < width
    ):
        above.pop()
    if above:
        last, names = above[-1]
        if names[0] == "#":  # as NumPy writes a header
            names = names[1:]
        # R leaves out the name of the labels, but one name above two columns may be a title.
        short = len(names) == width - 1 and not margin and delimiter is not None
        if short and (len(names) == 1 or delimiter == " "):
            firsts = [cells[0] for _, cells in body]
            labelled = layout.has(firsts).all() or not any(map(_is_number, firsts))
            counted = only_count(list(map(spelling, firsts)), None) and delimiter != ","
            doubtful = delimiter == "," and last + 1 == number and not layout.square
            short = labelled or counted or doubtful or (layout.index is None and not layout.square)
        lone = sum(cell != "" for cell in names) == 1 and width - margin > 2
        if short or (len(names) == width and not lone):
            above.pop()
            return _padded(names, width)
    if all(_is_number(cell) or cell == "" for cell in first):
        texts = [spelling(cell) for cell in first[margin:]]
        extra = len(body) - 1 == (len(texts) if layout.square else layout.size)
        named = only_count(texts, None) or (layout.square and layout.has(texts).all())
        return _padded(body.pop(0)[1], width) if extra and named else None
    if layout.has([corner])[0] and len(body) == layout.size:
        return None
    return _padded(body.pop(0)[1], width)


def _margin(cells: Sequence[Any]) -> int:
    return next(position for position, cell in enumerate(cells) if cell != "")


def _padded(names: Sequence[Any], width: int) -> list[Any]:
    return ["", *names] if len(names) == width - 1 else list(names)


def _without_empty_columns(
    header: list[Any] | None, body: list[Row]
) -> tuple[list[Any] | None, list[Row]]:
    every = [cells for _, cells in body] + ([header] if header else [])
    kept = [at for at in range(len(every[0])) if any(cells[at] != "" for cells in every)]
    if len(kept) == len(every[0]):
        return header, body
    body = [(number, [cells[at] for at in kept]) for number, cells in body]
    return header and [header[at] for at in kept], body


def _labels_at(header: list[Any] | None, body: list[Row], layout: Layout) -> int | None:
    """The column of labels. After the first, numbers under the dim's name are a term, a trend."""
    width = len(body[0][1])
    wordy = [at for at in range(width) if not any(_is_number(cells[at]) for _, cells in body)]
    if header is None:
        return 0 if not all(_is_number(cells[0]) for _, cells in body) else None
    named = [at for at in wordy if layout.is_named(header[at])]
    if is_blank(header[0]) or layout.is_named(header[0]) or 0 in wordy:
        return 0
    if named:
        return named[0]
    return 0 if layout.square and width == len(body) + 1 else None


def _numbers(
    body: list[Row],
    kept: list[int],
    names: list[str] | None,
    request: Request,
    what: str,
    delimiter: str | None,
) -> np.ndarray:
    """One decimal mark holds for all columns. 1.234 has decimals, unless between semicolons."""
    known: dict[Any, int] = {}
    codes = np.fromiter(
        (known.setdefault(cells[at], len(known)) for _, cells in body for at in kept), np.intp
    )

    def place(cell: int) -> str:
        row, column = divmod(cell, len(kept))
        name = repr(names[column]) if names else kept[column] + 1
        return f"{what}, {'line' if delimiter else 'row'} {body[row][0]}, column {name}"

    column = Column("", list(known), codes, place, ";" if delimiter == ";" else ",")
    for code, cell in enumerate(known):
        if not _is_number(cell):
            raise InputError(
                f"{column.where(code)}: {spelling(cell)!r} is not a number. A matrix may have a "
                "header and one column of labels; all else must be numbers."
            )
    try:
        values = read_values(column, Request(decimal=request.decimal))[0]
    except InputError as error:
        raise InputError(
            f"The decimal mark of {what} is not clear. {str(error).rpartition('. ')[0]}. Save it "
            "with decimal points and no separators of thousands, or name the mark with `decimal`."
        ) from None
    return values.reshape(len(body), len(kept))
