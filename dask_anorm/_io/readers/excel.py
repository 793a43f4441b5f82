"""The rows of an Excel sheet."""

import contextlib
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._extras import require
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.detection import File
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import UNCALCULATED, Request, Table, is_blank
from dask_anorm._io.tables.matrix import Grid, from_cells
from dask_anorm._io.tables.matrix_header import Layout, shape_score
from dask_anorm._io.tables.rows import Row, find_header, first_rows, from_rows

_MERGED = re.compile(rb"mergeCell\s+ref=[\"'](\w+:\w+)")
_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*<(?:\w+:)?v>(?!0<)[^<]")
_CELL = re.compile(rb"<(?:\w+:)?c[ />]")
_RECALCULATE = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")


@dataclass
class _Survey:
    """What openpyxl tells of a sheet only after its rows, or not at all."""

    # By its top row, the column and the last row of each merged range.
    merged: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    stale: bool = False  # the workbook asks for its formulas to be calculated
    results: bool = False  # some formula has a result other than 0


def excel_table(file: File, request: Request) -> Table:
    """The table on the chosen sheet, or on the only one that has the dims."""
    with _sheet_rows(file, request) as (rows, what):
        return from_rows(rows, request, what)


def excel_grid(file: File, request: Request, layout: Layout) -> Grid:
    """The matrix on the chosen sheet, or on the only one that has rows of numbers."""
    with _sheet_rows(file, request) as (rows, what):
        return from_cells(rows, request, layout, what)


def sheet_names(file: File) -> list[str]:
    """The titles of a workbook's sheets."""
    with _workbook(file) as (book, _):
        return book.sheetnames


@contextlib.contextmanager
def _sheet_rows(file: File, request: Request) -> Iterator[tuple[Iterator[Row], str]]:
    with _workbook(file) as (book, stale):
        sheet = _sheet(book.worksheets, request, file)
        what = f"{file}, sheet {sheet.title!r}"
        yield _rows(sheet, _survey(sheet, stale), what), what


@contextlib.contextmanager
def _workbook(file: File) -> Iterator[tuple[Any, bool]]:
    """The workbook, and whether it asks for its formulas to be calculated when it is opened."""
    if not file.head(2).startswith(b"PK"):
        raise InputError(
            f"{file} is a workbook in the old .xls format, or has a password. Save it as .xlsx."
        )
    openpyxl = require("openpyxl", "formats", "Reading an Excel file")
    with file.open() as stream, zipfile.ZipFile(stream) as archive, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and other decoration
        _check_parts(archive, file)
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        except (TypeError, ValueError, LookupError) as error:
            if archive.testzip() is not None:
                raise
            raise _foreign(file, f"openpyxl stops at {error.__cause__ or error}") from error
        if not book.worksheets:
            raise _foreign(file, "it has only charts, or is in the Strict Open XML form")
        names = [name for name in archive.namelist() if re.fullmatch(r"xl/[^/]+\.xml", name)]
        books = [name for name in names if "workbook" in name.lower()]
        with limits.loading(file):
            yield book, any(_RECALCULATE.search(archive.read(name)) for name in books)


def _foreign(file: File, cause: str) -> InputError:
    return InputError(
        f"{file} is a kind of workbook that cannot be read: {cause}. Open it in a spreadsheet, "
        "and save it as an ordinary .xlsx file or as CSV."
    )


def _check_parts(archive: zipfile.ZipFile, file: File) -> None:
    """zipfile gives no more of a part than its stated size."""
    if "xl/workbook.bin" in archive.namelist():
        raise _foreign(file, "it is in the binary form .xlsb")
    parts, way_out = archive.infolist(), "Save the sheet as CSV."
    limits.WORKBOOK.check(sum(part.file_size for part in parts), file.size(), file, way_out)
    for part in parts:
        what = f"The part {part.filename} of {file}"
        limits.WORKBOOK.check(part.file_size, part.compress_size, what, way_out)
        if part.filename.endswith((".xml", ".rels")):
            with archive.open(part) as source:
                if b"<!DOCTYPE" in source.read(4096).replace(b"\0", b""):
                    raise _foreign(file, "its XML defines entities, which can expand without end")
                source.seek(0)
                _check_row_widths(source, what)


def _blocks(source: IO[bytes]) -> Iterator[bytes]:
    """Pieces of XML that overlap by more than any pattern here is long."""
    rest = b""
    while block := source.read(2**20):
        yield rest + block
        rest = block[-256:]


def _check_row_widths(source: IO[bytes], what: str) -> None:
    """openpyxl builds a whole row before it gives any of it."""
    cells = 0
    for block in _blocks(source):
        cells = 0 if b"row>" in block else cells + len(_CELL.findall(block))
        limits.check_columns(cells, what)


def _sheet(sheets: list[Any], request: Request, file: File) -> Any:
    titles = [sheet.title for sheet in sheets]
    if request.sheet in titles:
        return sheets[titles.index(request.sheet)]
    if isinstance(request.sheet, int) and 0 <= request.sheet < len(sheets):
        return sheets[request.sheet]
    if request.sheet is not None:
        raise InputError(f"{file} has no sheet {request.sheet!r}. Choose from {listing(titles)}.")
    heads = {sheet: first_rows(_rows(sheet, _Survey(), str(file))) for sheet in sheets}
    fitting = [sheet for sheet, head in heads.items() if find_header(head, request) is not None]
    if not request.dims:
        fitting = [sheet for sheet, head in heads.items() if shape_score(head, None)[0] > 1]
    filled = [
        s for s, head in heads.items() if not all(is_blank(c) for _, row in head for c in row)
    ]
    found = fitting or filled or sheets[:1]
    if len(found) > 1:
        cause = (
            "several sheets with these columns" if fitting and request.dims else "several sheets"
        )
        raise InputError(
            f"{file} has {cause}: {listing(sheet.title for sheet in found)}. "
            "Choose one with `sheet`, and name the columns of labels with `dims`."
        )
    return found[0]


def _survey(sheet: Any, stale: bool) -> _Survey:
    from openpyxl.utils.cell import range_boundaries

    survey, ranges = _Survey(stale=stale), set()
    with sheet._get_source() as source:
        for block in _blocks(source):
            ranges.update(_MERGED.findall(block))
            survey.results = survey.results or (stale and _RESULT.search(block) is not None)
    for found in ranges:
        column, top, _, bottom = range_boundaries(found.decode())
        survey.merged.setdefault(top, []).append((column - 1, bottom))
    return survey


def _parsed_rows(sheet: Any) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """The cells that are stored, with their results and their formulas.

    openpyxl's own rows have either, and are padded to a width that the file may overstate.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            cell["formula"], cell["text"] = element.find(FORMULA_TAG), element.get("t") == "str"
            return cell

    book = sheet.parent
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as source:
        yield from Parser(source, sheet._shared_strings, True, book.epoch, **formats).parse()


def _rows(sheet: Any, survey: _Survey, what: str) -> Iterator[Row]:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils.cell import range_boundaries

    carried: dict[int, tuple[int, Any]] = {}  # by column: the last row, and the content
    doubtful = []
    for number, stored in _parsed_rows(sheet):
        cells = {}
        for cell in stored:
            column, value = cell["column"] - 1, cell["value"]
            if (formula := cell["formula"]) is not None:
                # XlsxWriter stores 0 for every result that it is not given.
                zero = survey.stale and value is not None and _is_zero(value)
                if (value is None and not cell["text"]) or (zero and not survey.results):
                    value = UNCALCULATED
                    if formula.get("t") == "array" and ":" in formula.get("ref", ""):
                        left, _, right, bottom = range_boundaries(formula.get("ref"))
                        carried |= dict.fromkeys(range(left - 1, right), (bottom, value))
                elif zero:
                    doubtful.append(number)
            elif type(value) is int and cell["style_id"]:
                # A code such as 007 is often the number 7, shown with the format 000.
                shown = ReadOnlyCell(sheet, number, column, value, style_id=cell["style_id"])
                if re.fullmatch("00+", shown.number_format or ""):
                    value = str(value).zfill(len(shown.number_format))
            if value is not None:
                cells[column] = value
        carried = {column: held for column, held in carried.items() if held[0] >= number}
        cells |= {column: content for column, (_, content) in carried.items()}
        carried |= {at: (end, cells.get(at)) for at, end in survey.merged.get(number, ())}
        yield number, [cells.get(column) for column in range(max(cells, default=-1) + 1)]
    if doubtful:
        warnings.warn(
            f"{what}, row {doubtful[0]}: a formula has the result 0 ({len(doubtful):,} in all), "
            "but the workbook asks to be calculated again, so that may stand in for the result. "
            "Open it in a spreadsheet, recalculate every cell and save it.",
            AnormWarning,
            stacklevel=2,
        )


def _is_zero(value: Any) -> bool:
    """Also in the format of a date or a duration, where 0 is midnight."""
    return value in (0, datetime.time(), datetime.timedelta())
