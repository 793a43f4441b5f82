"""The columns of a long table as its readers give them, before any cell is interpreted."""

import datetime
import re
import unicodedata
import warnings
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing

HEADER_ROWS = 200
_UNSEEN = str.maketrans("\u00a0\u202f\u2009", "   ", "\0\ufeff\u200b\u200e\u200f")

# A row's number in its file, and its cells.
Row = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class Request:
    """What the user asked of a file; see `open_array`."""

    variables: Sequence[str] | None
    dims: Sequence[str] | None
    levels: Sequence[Any] | None
    missing: Sequence[Any]
    text_dims: Sequence[str]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_format: str | None
    sheet: str | int | None
    max_cells: float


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

    def where(self, cell: int) -> str:
        """The first place that holds `cells[cell]`, for a message."""
        return f"{self.place(int(np.argmax(self.codes == cell)))}, column {self.name!r}"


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


def _key(name: Any) -> str:
    return "" if name is None else re.sub(r"[\s_.\-#]+", "", tidy(str(name))).casefold()


def _matches(header: Sequence[Any], name: str) -> list[int]:
    exact = [i for i, cell in enumerate(header) if cell is not None and tidy(str(cell)) == name]
    return exact or [i for i, cell in enumerate(header) if _key(cell) == _key(name) != ""]


def find_header(rows: Sequence[Row], request: Request) -> int | None:
    """The first row that names the dims and more; failing that, None."""
    for position, (_, cells) in enumerate(rows):
        if request.dims and len(cells) > 1 and all(_matches(cells, d) for d in request.dims):
            return position
    return None


def likely_header(rows: Sequence[Row]) -> Sequence[Any]:
    """The first of the fullest rows, to list in a message."""
    filled = [[cell for cell in cells if not is_blank(cell)] for _, cells in rows]
    most = max(map(len, filled), default=0)
    return next((cells for cells in filled if len(cells) >= max(most - 1, min(most, 2))), [])


def select(header: Sequence[Any], request: Request, what: str) -> list[tuple[str, int]]:
    """The name and position of each column of labels, and then of each column of values."""
    named = {i: tidy(str(cell)) for i, cell in enumerate(header) if not is_blank(cell)}
    if not named:
        raise InputError(f"{what} is empty: it has no header and no rows. Save it again.")
    columns = listing(name[:40] for name in named.values())
    if not request.dims:
        raise InputError(
            f"{what} is a table with the columns {columns}. Name those that label a cell with "
            "`dims`, and the one with the values with `variable`."
        )
    chosen = []
    for name in [*request.dims, *(request.variables or ())]:
        found = _matches(header, name)
        if len(found) != 1:
            cause = "more than one column" if found else "no column"
            raise InputError(f"{what} has {cause} {name!r}. Its columns are {columns}.")
        chosen.append((name, found[0]))
    taken = {position for _, position in chosen}
    if len(taken) < len(chosen):
        raise InputError(f"One column of {what} is named twice in `dims` and `variable`.")
    if request.variables is None:
        rest = [(name, position) for position, name in named.items() if position not in taken]
        if not rest:
            raise InputError(f"{what} has no column left for the values. Take one out of `dims`.")
        if len(rest) > 1:
            raise InputError(
                f"{what} has several columns that may hold the values: "
                f"{listing(name for name, _ in rest)}. Choose one with `variable`, "
                "or a list of them to make one more mode."
            )
        chosen += rest
    return chosen


def _table(columns: list[Column], request: Request) -> Table:
    count = len(request.dims or ())
    return Table(columns[:count], columns[count:])


def _is_note(cells: Sequence[Any]) -> bool:
    """Whether a row has nothing but a remark in its first cell, such as the source."""
    remark = isinstance(cells[0], str) and re.search(r"^#|\S[ :]", tidy(cells[0]))
    return bool(remark) and all(map(is_blank, cells[1:]))


def from_rows(
    rows: Iterator[Row], request: Request, what: str, delimiter: str | None = None
) -> Table:
    """The table among the rows of a text file or a sheet, with titles and notes left out."""
    head = list(islice(rows, HEADER_ROWS))
    start = find_header(head, request)
    header = list(likely_header(head) if start is None else head[start][1])
    body = head[(start or 0) + 1 :]
    if delimiter not in (None, ",") and _has_row_names(body, len(header)):
        header.insert(0, "")
    chosen = select(header, request, what)
    while is_blank(header[-1]):
        header.pop()
    seen: list[dict[Any, int]] = [{} for _ in chosen]
    codes = [array("i") for _ in chosen]
    work = [(at, s, c.append) for (_, at), s, c in zip(chosen, seen, codes, strict=True)]
    numbers = array("q")
    unit = "line" if delimiter else "row"
    lone_label = len(request.dims or ()) == 1 and chosen[0][1] == 0
    for number, cells in _data_rows(chain(body, rows), header, lone_label, delimiter, what):
        numbers.append(number)
        for position, known, append in work:
            append(known.setdefault(cells[position], len(known)))

    def place(row: int) -> str:
        return f"{what}, {unit} {numbers[row]}"

    columns = [
        Column(name, list(known), np.asarray(code), place, delimiter)
        for (name, _), known, code in zip(chosen, seen, codes, strict=True)
    ]
    return _table(columns, request)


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
    for number, cells in rows:
        if len(cells) != width or not cells[-1] or cells[-1] == header[-1]:
            if all(map(is_blank, cells)):
                continue
            if list(map(_key, cells[:width])) == list(map(_key, header)):
                yield from _without_notes(undecided, above, what)
                undecided.clear()
                continue
            ragged = delimiter is not None and len(cells) != width
            comment = re.match(r"\s*#(?!\d)" if lone_label else r"\s*#", str(cells[0]))
            filled = [*cells, *[None] * (width - len(cells))]
            like_above = lone_label and _form(cells[0]) == _form(above)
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
        above = cells[0]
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


def from_frame(frame: pd.DataFrame, request: Request, what: str) -> Table:
    """The table in a data frame, whose columns have types."""

    def place(row: int) -> str:
        return f"{what}, row {row + 1}"

    columns = []
    for name, position in select(list(frame.columns), request, what):
        series = frame.iloc[:, position]
        if isinstance(series.dtype, pd.CategoricalDtype):
            cells = [*series.cat.categories, None]
            codes = series.cat.codes.to_numpy(np.int64) % len(cells)
            columns.append(Column(name, cells, codes, place, None, True, bool(series.cat.ordered)))
            continue
        codes, found = pd.factorize(series, use_na_sentinel=False)
        plain = isinstance(found.dtype, np.dtype) and found.dtype.kind in "biuf"
        typed = found.to_numpy() if plain else [None if pd.isna(c) else c for c in found]
        columns.append(Column(name, typed, codes, place))
    return _table(columns, request)


def joined(tables: Sequence[Table], what: str) -> Table:
    """The rows of several tables, one after the other."""
    if len(tables) == 1:
        return tables[0]
    names = {_key(table.values[0].name): table.values[0].name for table in tables}
    if len(names) > 1:
        raise InputError(
            f"The files {what} have different columns of values: {listing(names.values())}. "
            "Open each kind on its own, or give the columns one name."
        )
    labels = zip(*(table.labels for table in tables), strict=True)
    values = zip(*(table.values for table in tables), strict=True)
    return Table([_joined(parts) for parts in labels], [_joined(parts) for parts in values])


def _joined(parts: Sequence[Column]) -> Column:
    first = parts[0]
    offsets = np.cumsum([0, *(len(part.cells) for part in parts[:-1])])
    starts = np.cumsum([0, *(len(part.codes) for part in parts[:-1])])

    def place(row: int) -> str:
        index = int(np.searchsorted(starts, row, side="right")) - 1
        return parts[index].place(row - int(starts[index]))

    cells = [cell for part in parts for cell in part.cells]
    codes = np.concatenate([p.codes + offset for p, offset in zip(parts, offsets, strict=True)])
    same = all(part.categorical and part.cells == first.cells for part in parts)
    # The delimiter is evidence of the decimal mark only if the files agree on it.
    delimiter = first.delimiter if len({part.delimiter for part in parts}) == 1 else None
    return Column(first.name, cells, codes, place, delimiter, same, same and first.ordered)
