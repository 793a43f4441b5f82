"""The rows of CSV and TSV files: their encoding and their delimiter."""

import codecs
import contextlib
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.readers.detection import FORMATS, File
from dask_anorm._io.tables.columns import (
    HEADER_ROWS,
    Request,
    Row,
    Table,
    find_header,
    from_rows,
    likely_header,
)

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
    with text_rows(file, request.encoding, request.delimiter or choose) as (rows, delimiter):
        return from_rows(rows, request, str(file), delimiter)


@contextlib.contextmanager
def text_rows(
    file: File, encoding: str | None, delimiter: str | Callable[[list[str]], str]
) -> Iterator[tuple[Iterator[Row], str]]:
    """The rows of a text file, and their delimiter, which may be chosen from the first lines."""
    encoding = _encoding(file, encoding)
    with file.unpacked() as stream, io.TextIOWrapper(stream, encoding, newline="") as text:
        try:
            head = list(islice(text, HEADER_ROWS))
            if head and (stated := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # as Excel reads it
                head[0], delimiter = "\n", delimiter if isinstance(delimiter, str) else stated[1]
            delimiter = delimiter if isinstance(delimiter, str) else delimiter(head)
            yield _rows(chain(head, text), delimiter, file), delimiter
        except UnicodeError as error:
            raise InputError(
                f"{file} is not {encoding} text throughout ({error}). It may be truncated; "
                "if not, name its encoding, as in encoding='cp1252'."
            ) from error


def _encoding(file: File, given: str | None) -> str:
    with file.unpacked() as stream:
        start = stream.read(4096)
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
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.unpacked() as stream:
        try:
            while block := stream.read(2**20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return _code_page(file)
    return "utf-8"


def _code_page(file: File) -> str:
    """No file names its code page. Western text is read with a warning, any other refused."""
    example = ""
    with file.unpacked() as stream, io.TextIOWrapper(stream, "cp1252", "replace") as text:
        for number, line in enumerate(text, start=1):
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


def _delimiter(head: list[str], request: Request) -> str:
    """The one that splits off the dims' names, or else the one that splits most."""
    split: dict[str, list[Row]] = {
        each: [(0, next(_split([line[:65536]], each), [])) for line in head] for each in _DELIMITERS
    }
    for delimiter, rows in split.items():
        # A title may name the dims too, so spaces only count where nothing else splits the rows.
        if find_header(rows, request) is not None and delimiter != " ":
            return delimiter
    best = max(_DELIMITERS[:-1], key=lambda each: len(likely_header(split[each])))
    spaced = find_header(split[" "], request) is not None or len(likely_header(split[best])) < 2
    return " " if spaced and not any(best in line for line in head[:1]) else best


def _rows(lines: Iterable[str], delimiter: str, file: File) -> Iterator[Row]:
    unfinished = False

    def watched() -> Iterator[str]:
        nonlocal unfinished
        yield from lines
        unfinished = True  # the reader asks for more only between rows, or inside quotes

    reader = _split(watched(), delimiter)
    number = 1
    try:
        for cells in reader:
            if unfinished:
                raise csv.Error("the file ends inside quotes")
            if reader.line_num > number and any(
                "\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 2) for cell in cells
            ):
                raise csv.Error("a quoted field runs over the rows below")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{file}, line {number}: {error}. Close the quote that opens there; "
            "the file may also be truncated."
        ) from error
