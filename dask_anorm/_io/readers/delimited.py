"""The rows of CSV and TSV files: their encoding and their delimiter."""

import codecs
import contextlib
import csv
import io
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.readers.detection import FORMATS, File
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import Request, Table
from dask_anorm._io.tables.matrix import Grid, from_cells
from dask_anorm._io.tables.matrix_header import Layout, shape_score, starts_plainly
from dask_anorm._io.tables.rows import HEADER_ROWS, Row, find_header, from_rows, likely_header

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;,| "
# Other code pages, read as Windows-1252, give runs of accents, or signs in the middle of words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|\ufffd|[ÃÂ][\x80-\xbf]|[A-Za-z][¡-¬®-³µ-¿\xd7÷ˆ˜†‡‰ƒ][A-Za-z]"  # noqa: RUF001
)


def text_table(file: File, request: Request) -> Table:
    """The table in a text file."""
    choose = partial(_delimiter, request=request)
    with _text_rows(file, request.encoding, request.delimiter or choose) as (rows, delimiter):
        return from_rows(rows, request, str(file), delimiter)


def text_grid(file: File, request: Request, layout: Layout) -> Grid:
    """The matrix in a text file."""
    choose = partial(_matrix_delimiter, square=layout.square)
    with _text_rows(file, request.encoding, request.delimiter or choose) as (rows, delimiter):
        return from_cells(rows, request, layout, str(file), delimiter)


@contextlib.contextmanager
def _text_rows(
    file: File, encoding: str | None, delimiter: str | Callable[[list[str]], str]
) -> Iterator[tuple[Iterator[Row], str]]:
    """The rows of a text file, and their delimiter, which may be chosen from the first lines."""
    encoding = _encoding(file, encoding)
    usual = csv.field_size_limit()  # less than, say, the outline of a country takes
    with file.unpacked() as stream, io.TextIOWrapper(stream, encoding, newline="") as text:
        try:
            csv.field_size_limit(limits.LINE_CHARACTERS + 1)
            lines = _lines(text)
            head = _first_lines(lines, file)
            if head and (stated := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # as Excel reads it
                head[0], delimiter = "\n", delimiter if isinstance(delimiter, str) else stated[1]
            delimiter = delimiter if isinstance(delimiter, str) else delimiter(head)
            with limits.loading(file):
                yield _rows(chain(head, lines), delimiter, file), delimiter
        except UnicodeError as error:
            raise InputError(
                f"{file} is not {encoding} text throughout ({error}). It may be truncated; "
                "if not, name its encoding, as in encoding='cp1252'."
            ) from error
        finally:
            csv.field_size_limit(usual)


def _lines(text: IO[str]) -> Iterator[str]:
    """A line past the limit comes in pieces, the first of which shows that."""
    return iter(partial(text.readline, limits.LINE_CHARACTERS + 1), "")


def _first_lines(lines: Iterator[str], file: File) -> list[str]:
    head, size = [], 0
    for line in islice(lines, HEADER_ROWS):
        head.append(line)
        _check_line(len(line), file, len(head))
        if (size := size + len(line)) > 2 * limits.LINE_CHARACTERS:
            break
    return head


def _check_line(size: int, file: File, number: int) -> None:
    way_out = "Check its line endings and its quotes, or save fewer columns."
    what = f"{file}, line {number},"
    limits.check_count(size, limits.LINE_CHARACTERS, "characters in a line", what, way_out)


def _blocks(file: File) -> Iterator[bytes]:
    size, stored = 0, file.size() or 0
    with file.unpacked() as stream:
        while block := stream.read(2**20):
            size += len(block)
            if stored:  # some servers do not tell
                limits.TEXT.check(size, stored, file, "If that is right, unpack it first.")
            yield block


def _is_utf8(blocks: Iterator[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks:
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _encoding(file: File, given: str | None) -> str:
    """Finding it takes the file through its limit, before any row is parsed."""
    blocks = _blocks(file)
    first = next(blocks, b"")
    found = _stated_encoding(first[:4096], given, file)
    if found is None and _is_utf8(chain([first], blocks)):
        return "utf-8"
    if not first.startswith(file.head(8)):  # it is compressed
        deque(blocks, maxlen=0)
    return found or _code_page(file)


def _stated_encoding(start: bytes, given: str | None, file: File) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    # In UTF-16 every other byte of digits and delimiters is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) <= max(even, odd) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if re.search(rb"[\x01-\x08]|^\x00", start) or re.match(
        rb"\s*(<[!?h]|[{\[]\s*[{\[\"])|%PDF", start
    ):
        raise InputError(
            f"{file} is in no format that can be read: it starts with {start[:24]!r}. "
            f"The formats are {FORMATS}."
        )
    return None


def _code_page(file: File) -> str:
    """No file names its code page. Western text is read with a warning, any other refused."""
    example = ""
    with file.unpacked() as stream, io.TextIOWrapper(stream, "cp1252", "replace") as text:
        for number, line in enumerate(_lines(text), start=1):
            if line.isascii():
                continue
            shown = f"line {number} reads {line.strip()[:80]!r}"
            if _NOT_WESTERN.search(line):
                raise InputError(
                    f"{file} is not UTF-8 and does not name its encoding; as Windows-1252, "
                    f"{shown}. Name it, as in encoding='cp1250', 'cp1251', 'cp1252' or "
                    "'shift_jis', or save the file as UTF-8."
                )
            example = example or shown
    warnings.warn(
        f"{file} is not UTF-8, and was read as Windows-1252: {example}. Pass encoding='cp1252' "
        "if that is right, or else its code page, such as 'cp1250'.",
        AnormWarning,
        stacklevel=2,
    )
    return "cp1252"


def _split(lines: Iterable[str], delimiter: str) -> Any:
    # Old programs end a file with Ctrl-Z; joined files have a byte-order mark in the middle.
    trimmed = (line.strip("\ufeff\x1a") for line in lines)
    if delimiter == " ":
        trimmed = (line.strip() for line in trimmed)
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)


def _split_by_each(head: list[str]) -> dict[str, list[Row]]:
    return {
        each: [(0, next(_split([line[:65536]], each), [])) for line in head] for each in _DELIMITERS
    }


def _matrix_delimiter(head: list[str], square: bool) -> str:
    """That of the first line if the next ones agree, or else the one that leaves most numbers."""
    lines = [line for line in head if line.strip()]
    split = _split_by_each(lines)
    first = next((each for each in _DELIMITERS if lines and each in lines[0]), " ")
    at = [number for number, line in enumerate(head) if line.strip()]
    if len(at) > 2 and at[1] - at[0] > at[2] - at[1]:  # a title, which stands apart
        split = {each: rows[1:] for each, rows in split.items()}
    elif starts_plainly(split[first], first, square):
        return first

    def score(delimiter: str) -> tuple[Any, ...]:
        rows, header, width = shape_score(split[delimiter], delimiter)
        return rows, square and width > 1, header, width > 1

    return max(_DELIMITERS, key=score)


def _delimiter(head: list[str], request: Request) -> str:
    """The one that splits off the dims' names, or else the one that splits most."""
    split = _split_by_each(head)
    for delimiter, rows in split.items():
        # A title may name the dims too, so spaces only count where nothing else splits the rows.
        if find_header(rows, request) is not None and delimiter != " ":
            return delimiter
    best = max(_DELIMITERS[:-1], key=lambda each: len(likely_header(split[each])))
    at = find_header(split[" "], request)
    below = split[" "][at : at + 2] if at and best not in head[at] else []
    if len(below) == 2 and len(below[0][1]) == len(below[1][1]):  # whatever the title holds
        return " "
    spaced = at is not None or len(likely_header(split[best])) < 2
    return " " if spaced and not any(best in line for line in head[:1]) else best


def _rows(lines: Iterable[str], delimiter: str, file: File) -> Iterator[Row]:
    unfinished, number, size = False, 1, 0

    def watched() -> Iterator[str]:
        nonlocal unfinished, size
        for line in lines:
            if (size := size + len(line)) > limits.COLUMNS:  # of the row, over all its lines
                _check_line(size, file, number)
            yield line
        unfinished = True  # the reader asks for more only between rows, or inside quotes

    reader = _split(watched(), delimiter)
    try:
        for cells in reader:
            if unfinished:
                raise csv.Error("the file ends inside quotes")
            if reader.line_num > number and any(
                "\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 2) for cell in cells
            ):
                raise csv.Error("a quoted field runs over the rows below")
            if len(cells) > limits.COLUMNS:
                limits.check_columns(len(cells), f"{file}, line {number},")
            yield number, cells
            number, size = reader.line_num + 1, 0
    except csv.Error as error:
        raise InputError(
            f"{file}, line {number}: {error}. Close the quote that opens there; "
            "the file may also be truncated."
        ) from error
