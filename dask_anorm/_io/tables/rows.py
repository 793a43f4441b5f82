"""The table among the rows of a text file or a sheet: its header, its titles and its notes."""

import math
import re
import warnings
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import (
    Column,
    Request,
    Table,
    as_table,
    check_rows,
    is_blank,
    matches,
    name_key,
    narrowed,
    select,
    spelling,
    tidy,
)

HEADER_ROWS = 200
_CHECKED_ROWS = 2**16
_CREDIT = re.compile(r"\s*(data )?(source|note)s?:(\s|$)", re.IGNORECASE)

# A row's number in its file, and its cells.
Row = tuple[int, Sequence[Any]]


def first_rows(rows: Iterator[Row]) -> list[Row]:
    """Those among which the header is looked for. Of very wide rows there are fewer."""
    head, cells = [], 0
    for row in islice(rows, HEADER_ROWS):
        head.append(row)
        if (cells := cells + len(row[1])) > 2 * limits.COLUMNS:
            break
    return head


def find_header(rows: Sequence[Row], request: Request) -> int | None:
    """The first row that names the dims (with `any_dims`, most of them) and more; or None."""
    dims, best, most = request.dims or (), None, (1, -1)
    for position, (_, cells) in enumerate(rows):
        named = sum(bool(matches(cells, dim)) for dim in dims) if len(cells) > 1 else 0
        if named == len(dims) > 0:
            return position
        if request.any_dims and named:  # a title may name a dim too, but fits no rows below it
            fit = sum(len(row) == len(cells) for _, row in rows[position + 1 :])
            if (named, fit) > most:
                best, most = position, (named, fit)
    return best


def likely_header(rows: Sequence[Row]) -> Sequence[Any]:
    """The first of the fullest rows, to list in a message."""
    filled = [[cell for cell in cells if not is_blank(cell)] for _, cells in rows]
    most = max(map(len, filled), default=0)
    return next((cells for cells in filled if len(cells) >= max(most - 1, min(most, 2))), [])


def check_idle(number: int, used: int, what: str) -> None:
    """Refuse a file whose first `number` rows are nearly all empty, or notes."""
    limits.check_count(
        number - (1 + limits.IDLE_ROWS_PER_ROW) * used,
        limits.IDLE_ROWS,
        "rows without data",
        what,
        "Remove them.",
    )


def _is_note(cells: Sequence[Any]) -> bool:
    """Whether a row has nothing but a remark in its first cell, such as the source."""
    remark = isinstance(cells[0], str) and re.search(r"^#|\S[ :]", tidy(cells[0]))
    return bool(remark) and all(map(is_blank, cells[1:]))


def from_rows(
    rows: Iterator[Row], request: Request, what: str, delimiter: str | None = None
) -> Table:
    """The table among the rows of a text file or a sheet, with titles and notes left out."""
    head = first_rows(rows)
    start = find_header(head, request)
    header = list(likely_header(head) if start is None else head[start][1])
    body = head[(start or 0) + 1 :]
    if delimiter not in (None, ",") and _has_row_names(body, len(header)):
        header.insert(0, "")
    request = narrowed(header, request)
    chosen = select(header, request, what)
    while is_blank(header[-1]):
        header.pop()
    seen: list[dict[Any, int]] = [{} for _ in chosen]
    codes = [array("i") for _ in chosen]
    work = [(at, s, c.append) for (_, at), s, c in zip(chosen, seen, codes, strict=True)]
    numbers = array("q")
    unit = "line" if delimiter else "row"
    lone_label = len(request.dims or ()) == 1 and chosen[0][1] == 0
    data = _data_rows(chain(body, rows), header, lone_label, delimiter, what)
    while True:
        before = len(numbers)
        for number, cells in islice(data, _CHECKED_ROWS):
            numbers.append(number)
            for position, known, append in work:
                append(known.setdefault(cells[position], len(known)))
        if len(numbers) - before < _CHECKED_ROWS:
            break
        check_rows(len(numbers), request, what)
        # With more rows than cells some are duplicates, which those so far are enough to name.
        if len(numbers) > math.prod(map(len, seen[: len(request.dims or ())])):
            break

    def place(row: int) -> str:
        return f"{what}, {unit} {numbers[row]}"

    columns = [
        Column(name, list(known), np.asarray(code), place, delimiter)
        for (name, _), known, code in zip(chosen, seen, codes, strict=True)
    ]
    return as_table(columns, request)


def _has_row_names(body: Sequence[Row], width: int) -> bool:
    """R's write.table numbers the rows in a first column that the header leaves out."""
    return bool(body) and all(
        len(cells) == width + 1 and cells[0] == str(count) and not is_blank(cells[-1])
        for count, (_, cells) in enumerate(body, start=1)
    )


def _data_rows(
    rows: Iterable[Row], header: list[Any], lone_label: bool, delimiter: str | None, what: str
) -> Iterator[Row]:
    """With `lone_label` the first column has all the labels, so that a row whose values are empty
    looks like a note. It is data if values follow it; if none do, `_without_notes` decides."""
    width = len(header)
    undecided: list[Row] = []
    above: Any = None
    keys, used = list(map(name_key, header)), 0
    for number, cells in rows:
        if len(cells) != width or not cells[-1] or cells[-1] == header[-1]:
            if number > limits.IDLE_ROWS:
                check_idle(number, used, what)
            if not cells or all(map(is_blank, cells)):
                continue
            if name_key(cells[0]) == keys[0] and list(map(name_key, cells[:width])) == keys:
                yield from _without_notes(undecided, above, what)
                undecided.clear()
                continue
            ragged = delimiter is not None and len(cells) != width
            comment = re.match(r"\s*#(?!\d)" if lone_label else r"\s*#", str(cells[0]))
            filled = [*cells, *[None] * (width - len(cells))]
            like_above = lone_label and _form(cells[0]) == _form(above)
            if ragged and _CREDIT.match(cells[0]) and not _CREDIT.match(str(above)):
                continue  # the delimiter in a sentence has split it
            if (_is_note(cells) and not like_above) or (ragged and comment):
                if lone_label and not comment and not (ragged and len(cells) < width):
                    undecided.append((number, filled))
                continue
            if delimiter and ragged:
                _check_width(cells, width, f"{what}, line {number}", delimiter)
            cells = filled
        if undecided:
            yield from undecided
            undecided.clear()
        above, used = cells[0], used + 1
        yield number, cells
    yield from _without_notes(undecided, above, what)


def _form(label: Any) -> str:
    return re.sub(r"\d+|(?<=\d )[AP]M", "0", spelling(label))


def _without_notes(last_rows: list[Row], above: Any, what: str) -> Iterator[Row]:
    """The rows before the first sure note: words below numbers or dates, or as in "Source: "."""
    sign = r":(\s|$)" if re.search(r"[^\W\dTZ]", spelling(above)) else r"[^\W\d]{2}"
    for number, cells in last_rows:
        if re.search(sign, text := spelling(cells[0])) and not re.search(sign, spelling(above)):
            return
        warnings.warn(
            f"{what}, row {number}: {text!r} has no value, and was read as the label of a missing "
            "cell. If it is one, write NA as its value; if it is a note, start it with #.",
            AnormWarning,
            stacklevel=2,
        )
        yield number, cells


def _check_width(cells: Sequence[Any], width: int, place: str, delimiter: str) -> None:
    if len(cells) < width:
        raise InputError(
            f"{place} has {len(cells)} fields, but the header has {width}: {listing(cells)}. "
            "The file may be truncated. Complete the line, or remove it."
        )
    if not all(map(is_blank, cells[width:])):
        raise InputError(
            f"{place} has {len(cells)} fields, but the header has {width}: {listing(cells)}. "
            f"Put quotes around a label or a number that contains {delimiter!r}."
        )
