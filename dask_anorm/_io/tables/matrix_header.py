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


def _splits_well(cells: Cells, delimiter: str | None) -> bool:
    """Whether these are mostly numbers, with no other delimiter left in them. A few tell enough."""
    some = trimmed(cells[:20])
    left = {",": r"[\t;|]|^[-\d.]+ +[-\d.]+( |$)", " ": r"[\t;|]|,$"}.get(delimiter or "")
    return _mostly_numbers(some) and not (left and any(re.search(left, cell) for cell in some))


def starts_plainly(rows: Sequence[Row], delimiter: str, square: bool) -> bool:
    """Whether numbers follow the first row, in as many columns, or one more for R's labels."""
    if len(rows) < 2:
        return bool(rows)
    top, *below = (trimmed(cells) for _, cells in rows[:6])
    extra = {len(cells) - len(top) for cells in below}
    numbers = all(
        all(map(is_entry, cells[1:20])) and cells and is_entry(cells[-1]) for cells in below
    )
    fits = extra in ({0}, {1}) and not (square and len(below[0]) == 1 < len(below))
    return fits and numbers and not any(str(cells[0]).endswith(",") for cells in below)


def shape_score(rows: Sequence[Row], delimiter: str | None) -> tuple[int, bool, int]:
    """How many rows of one width are mostly numbers, whether a header fits, and that width."""
    widths = {
        position: min(len(cells), 20)
        for position, (_, cells) in enumerate(rows)
        if _splits_well(cells, delimiter)
    }
    if not widths:
        return 0, False, 0
    width, count = Counter(list(widths.values())[::-1]).most_common(1)[0]
    first = next(position for position, each in widths.items() if each == width)
    names = rows[first - 1][1][:20] if first else []
    if len(names) == 1:  # a sentence is a title; a word may head R's labels and one column
        return (
            count,
            width <= 2 - (delimiter == ",") and not re.search(r"[\s,;|]", str(names[0])),
            width,
        )
    return count, len(names) == width, width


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
        apart = position == 0 or rows[position - 1][0] + 1 < rows[position][0]
        remark = (
            layout.index is not None or (apart and len(rows) > (layout.size or 0) + 1)
        ) and re.search(r"^#(?![\dA-Z]+\b)|:(\s|$)", str(cells[0]))
        fits = len(cells) == width and _mostly_numbers(cells) and not remark
        return fits or ((delimiter != " " or len(cells) == width) and layout.has(cells[:1]))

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
    first = body[0][1]
    margin = min(_margin(cells) for _, cells in body)
    width = max(len(cells) for _, cells in body[-200:])
    corner, spare = first[margin], len(body) != layout.size
    # The names of columns may be numbers, such as years.
    if layout.is_named(corner) or (corner == "" and spare):
        return list(body.pop(0)[1])
    if layout.size and len(body) - 1 == layout.size:
        texts = [spelling(cell) for cell in first[margin:]]
        labels = layout.square and layout.has(texts[-layout.size :]) and len(texts) >= layout.size
        if labels or (only_count(texts, None) and not above):
            return _over(body.pop(0)[1], width)
    for position, (_, names) in reversed(list(enumerate(above))):
        if len(names) >= width > 1 and delimiter != " " and any(map(layout.is_named, names)):
            # What stands below it, such as a row of units, is refused as in a long table.
            body[:0] = [row for row in above[position + 1 :] if not _is_comment(row[1], width)]
            del above[position:]
            return list(names)
    while len(above) > 1 and len(above[-1][1]) == 1 < width and _is_comment(above[-1][1], width):
        above.pop()
    if above and (names := _possible_names(above, body, layout, delimiter)):
        if len(names) == width - 1 and not margin and delimiter is not None:
            if _is_r_header(_is_near(above[-1], body), names, body, layout, delimiter):
                return ["", *above.pop()[1][-len(names) :]]
        elif len(names) == width or (len(names) > width > 1 and delimiter not in (" ", ",")):
            above.pop()
            return list(names)
    if all(is_entry(cell) or cell == "" for cell in first):
        return None
    if spare and (layout.size is not None or not layout.has([corner])):
        return _over(body.pop(0)[1], width)
    return None


def _is_near(row: Row, body: list[Row]) -> bool:
    """Whether no more empty rows follow this one than follow the first row of numbers."""
    return body[0][0] - row[0] <= (body[1][0] - body[0][0] if len(body) > 1 else 1)


def _possible_names(
    above: list[Row], body: list[Row], layout: Layout, delimiter: str | None
) -> Cells:
    """The last row above the numbers, unless it is plainly a title or a comment."""
    names = above[-1][1]
    if names[0] == "#" and delimiter == " ":  # as NumPy writes a header, and any comment
        return names[1:] if not layout.square or layout.has(names[-1:]) else []
    apart = len(above) > 1 and not _is_near(above[-1], body)
    labelled = names[0] == "" or layout.has(names[-1:]) or layout.has([row[0] for _, row in body])
    return [] if apart and not labelled else names


def _is_r_header(near: bool, names: Cells, body: list[Row], layout: Layout, delimiter: str) -> bool:
    """R leaves out the name above the labels. But so few words may also be a title."""
    firsts = [spelling(cells[0]) for _, cells in body]
    if layout.square and len(body) > len(names):
        return False
    if (
        layout.has(firsts)
        or not any(map(is_entry, firsts))
        or (len(names) > 1 and delimiter not in " ,")
    ):
        return True
    whole = all(str(cell).lstrip("-").isdigit() for _, cells in body for cell in cells)
    if len(names) == 1 and delimiter == "," and whole and near and names[0][0] != "#":
        raise InputError(
            f"{','.join(body[0][1])!r} below {names[0]!r} may be two numbers, or one with a "
            "decimal comma. Leave an empty line below a title, or name each column."
        )
    distinct = len(set(firsts)) == len(firsts) and not (len(names) == 1 and " " in names[0])
    return only_count(firsts, None) or (layout.index is None and distinct)


def _margin(cells: Cells) -> int:
    return next(position for position, cell in enumerate(cells) if cell != "")


def _over(names: Cells, width: int) -> list[Any]:
    return ["", *names] if len(names) == width - 1 else list(names)
