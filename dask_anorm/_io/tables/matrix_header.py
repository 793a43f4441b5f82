"""Which rows of a printed matrix are its numbers, which is its header, and which are notes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.tables.columns import name_key, spelling, tidy
from dask_anorm._io.tables.matching import like, only_count
from dask_anorm._io.tables.numbers import is_value
from dask_anorm._io.tables.rows import HEADER_ROWS, Row

Cells = Sequence[Any]


@dataclass(frozen=True)
class Layout:
    """What the data tell of a matrix: the dim of its rows, with its size and its labels."""

    dim: str
    size: int | None = None
    index: pd.Index | None = None
    square: bool = False

    def has(self, cells: Cells) -> bool:
        """Whether these are all labels of the dim."""
        texts = [spelling(cell) for cell in cells]
        return self.index is not None and bool(like(texts, self.index).isin(self.index).all())

    def is_named(self, cell: Any) -> bool:
        return name_key(cell) == name_key(self.dim)


def is_entry(cell: Any) -> bool:
    """Whether a cell is a number, as text or as such."""
    return is_value(cell) if isinstance(cell, str) else isinstance(cell, Real | Decimal)


def trimmed(cells: Cells) -> list[Any]:
    """Tidy cells, with "" for the empty ones and none of those at the end."""
    found = [tidy(c) if isinstance(c, str) else "" if c is None else c for c in cells]
    while found and found[-1] == "":
        found.pop()
    return found


def shape_score(rows: Sequence[Row], delimiter: str | None) -> tuple[int, bool, int]:
    """How many rows of one width are mostly numbers, whether a header fits, and that width."""
    widths = {}
    for position, (_, cells) in enumerate(rows):
        # A few tell enough. Spaces leave the commas of "1, 2" behind, which are no decimal marks.
        some = trimmed(cells[:20])
        if _mostly_numbers(some) and not (
            delimiter == " " and any(c[-1:] == "," for c in some[:1])
        ):
            widths[position] = min(len(cells), 20)
    if not widths:
        return 0, False, 0
    width, count = Counter(widths.values()).most_common(1)[0]
    first = next(position for position, each in widths.items() if each == width)
    return count, first > 0 and min(len(rows[first - 1][1]), 20) == width, width


def _mostly_numbers(cells: Cells) -> bool:
    some = [cell for cell in cells[:20] if cell != ""] or cells[-1:]
    return 2 * sum(map(is_entry, some)) >= len(some) > 0


def header_and_body(
    rows: list[Row], layout: Layout, what: str, delimiter: str | None
) -> tuple[list[Any] | None, list[Row]]:
    """The header, if there is one, and the rows of numbers, among rows that are not empty."""
    sample = rows[:: len(rows) // 1000 + 1]
    widths = Counter(len(cells) for _, cells in sample[::-1] if _mostly_numbers(cells))
    width = widths.most_common(1)[0][0] if widths else 0

    def is_data(position: int) -> bool:
        cells = rows[position][1]
        if not any(map(is_entry, cells)):
            return False
        if all(is_entry(cell) or cell == "" for cell in cells):
            return True
        remark = layout.index is not None and re.search(r"^#(?![\dA-Z]+\b)|:(\s|$)", str(cells[0]))
        fits = len(cells) == width and _mostly_numbers(cells) and not remark
        return fits or (delimiter != " " and layout.has(cells[:1]))

    start = next(filter(is_data, range(min(len(rows), HEADER_ROWS))), None)
    if start is None:
        raise InputError(
            f"{what} holds no rows of numbers. A matrix may have a header and one column of "
            "labels; all else must be numbers."
        )
    end = next(filter(is_data, reversed(range(len(rows))))) + 1
    while end < len(rows) and len(rows[end][1]) == width > 1 and layout.has(rows[end][1][:1]):
        end += 1  # a label with no number is no note
    above = rows[:start]
    body = [row for row in rows[start:end] if row is rows[start] or not _is_comment(row[1], width)]
    header = _take_header(above, body, layout, delimiter)
    for number, cells in above:
        if len(cells) > 1 and layout.has(cells[-2:]) and delimiter != " ":
            raise InputError(
                f"{what}, row {number}, has labels of {layout.dim!r}, but is no header of the "
                f"{width} columns below. Give each row the same fields, right below the header."
            )
    if header is not None:  # files that are joined repeat it
        keys = list(map(name_key, header))
        body = [r for r in body if is_entry(r[1][-1]) or list(map(name_key, r[1])) != keys]
    if not body:
        raise InputError(f"{what} holds no numbers. Check that it was written completely.")
    return header, body


def _is_comment(cells: Cells, width: int) -> bool:
    return str(cells[0]).startswith("#") and not (len(cells) == width and is_entry(cells[-1]))


def _take_header(
    above: list[Row], body: list[Row], layout: Layout, delimiter: str | None
) -> list[Any] | None:
    """Remove the header from the rows above the numbers, or from the first of those."""
    number, first = body[0]
    margin = min(_margin(cells) for _, cells in body)
    width = max(len(cells) for _, cells in body[-200:])
    corner, spare = first[margin], len(body) != layout.size
    # The names of columns may be numbers, such as years.
    if layout.is_named(corner) or (corner == "" and spare):
        return list(body.pop(0)[1])
    for position, (_, names) in reversed(list(enumerate(above))):
        if len(names) >= width > 1 and delimiter != " " and any(map(layout.is_named, names)):
            # What stands below it, such as a row of units, is refused as in a long table.
            body[:0] = [row for row in above[position + 1 :] if not _is_comment(row[1], width)]
            del above[position:]
            return list(names)
    while len(above) > 1 and len(above[-1][1]) == 1 < width and _is_comment(above[-1][1], width):
        above.pop()
    if above:
        names = above[-1][1]
        names = names[1:] if names[0] == "#" and delimiter == " " else names  # as NumPy writes it
        if len(names) == width - 1 and not margin and delimiter is not None:
            if _is_r_header(names, body, layout, delimiter, above[-1][0] + 1 == number):
                return ["", *above.pop()[1][-len(names) :]]
        elif len(names) == width or (len(names) > width > 1 and delimiter not in (" ", ",")):
            above.pop()
            return list(names)
    if all(is_entry(cell) or cell == "" for cell in first):
        texts = [spelling(cell) for cell in first[margin:]]
        named = only_count(texts, None) or (layout.square and layout.has(texts))
        return list(body.pop(0)[1]) if named and len(body) - 1 == layout.size else None
    if spare and (layout.size is not None or not layout.has([corner])):
        return _over(body.pop(0)[1], width)
    return None


def _is_r_header(names: Cells, body: list[Row], layout: Layout, delimiter: str, near: bool) -> bool:
    """R leaves out the name above the labels. But so few words may also be a title."""
    if len(names) > 1 and delimiter not in " ,":
        return True
    firsts = [cells[0] for _, cells in body]
    if layout.has(firsts) or not any(map(is_entry, firsts)):
        return not (len(names) == 1 and layout.square and not layout.has(names) and len(body) > 1)
    if only_count(list(map(spelling, firsts)), None):
        return near
    # One name right above "1,5" may be that of a column with decimal commas, and is refused later.
    doubtful = near and len(names) == 1 and delimiter == ","
    return (doubtful or layout.index is None) and not (layout.square and len(body) > len(names))


def _margin(cells: Cells) -> int:
    return next(position for position, cell in enumerate(cells) if cell != "")


def _over(names: Cells, width: int) -> list[Any]:
    return ["", *names] if len(names) == width - 1 else list(names)
