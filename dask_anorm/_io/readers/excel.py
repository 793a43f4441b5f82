"""The rows of an Excel sheet."""

import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.detection import File
from dask_anorm._io.tables.columns import HEADER_ROWS, Request, Row, Table, find_header, from_rows

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="(\w+:\w+)"')
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def excel_table(file: File, request: Request) -> Table:
    """The table on the chosen sheet, or on the only one that has the dims."""
    if not file.head(2).startswith(b"PK"):
        raise InputError(
            f"{file} is a workbook in the old .xls format, or has a password. Save it as .xlsx."
        )
    openpyxl = require("openpyxl", "formats", "Reading an Excel file")
    with file.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and other decoration
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheet = _sheet(book.worksheets, request, file)
        what = f"{file}, sheet {sheet.title!r}"
        merged, uncalculated = _layout(sheet, openpyxl.utils.cell.range_boundaries)
        return from_rows(_rows(sheet, merged, uncalculated), request, what)


def _sheet(sheets: list[Any], request: Request, file: File) -> Any:
    titles = [sheet.title for sheet in sheets]
    if request.sheet in titles:
        return sheets[titles.index(request.sheet)]
    if isinstance(request.sheet, int) and 0 <= request.sheet < len(sheets):
        return sheets[request.sheet]
    if request.sheet is not None:
        raise InputError(f"{file} has no sheet {request.sheet!r}. Choose from {listing(titles)}.")
    heads = {sheet: list(islice(_rows(sheet, {}, {}), HEADER_ROWS)) for sheet in sheets}
    fitting = [sheet for sheet, head in heads.items() if find_header(head, request) is not None]
    filled = [sheet for sheet, head in heads.items() if any(any(cells) for _, cells in head)]
    found = fitting or filled or sheets[:1]
    if len(found) > 1:
        cause = "several sheets with these columns" if fitting else "several sheets"
        raise InputError(
            f"{file} has {cause}: {listing(sheet.title for sheet in found)}. "
            "Choose one with `sheet`, and name the columns of labels with `dims`."
        )
    return found[0]


def _layout(sheet: Any, bounds: Any) -> tuple[dict[int, list[Any]], dict[int, list[int]]]:
    """By row: the cells merged downwards from it, and the formulas that have no result.

    openpyxl tells of neither unless it loads the whole workbook, twice.
    """
    with sheet._get_source() as source:
        xml = source.read()
    merged: dict[int, list[Any]] = {}
    for found in _MERGED.findall(xml):
        column, top, _, bottom = bounds(found.decode())
        merged.setdefault(top, []).append((column - 1, bottom))
    uncalculated: dict[int, list[int]] = {}
    for found in _UNCALCULATED.findall(xml) if b"<f" in xml else ():
        column, row, _, _ = bounds(found.decode())
        uncalculated.setdefault(row, []).append(column - 1)
    return merged, uncalculated


def _content(cell: Any) -> Any:
    # A code such as 007 is often the number 7, shown with the format 000.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _rows(
    sheet: Any, merged: dict[int, list[Any]], uncalculated: dict[int, list[int]]
) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrongly
    carried: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells = dict(enumerate(map(_content, row)))
        for column in uncalculated.get(number, ()):
            cells[column] = "a formula that was never calculated"
        carried = {column: held for column, held in carried.items() if held[0] >= number}
        cells |= {column: content for column, (_, content) in carried.items()}
        carried |= {column: (end, cells.get(column)) for column, end in merged.get(number, ())}
        yield number, [cells.get(column) for column in range(max(cells, default=-1) + 1)]
