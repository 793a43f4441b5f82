"""A small matrix in a text file, laid out as it would be printed."""

from collections.abc import Hashable

import numpy as np

from dask_anorm._errors import InputError
from dask_anorm._io.readers.delimited import text_rows
from dask_anorm._io.readers.detection import File
from dask_anorm._io.tables.columns import Column, tidy
from dask_anorm._io.tables.numbers import is_number, parse_numbers

Labels = list[str] | None


def read_grid(file: File, dim: Hashable, square: bool) -> tuple[np.ndarray, Labels, Labels]:
    """The numbers, and the labels of the rows and of the columns where the file has them."""
    with text_rows(file, None, _delimiter) as (lines, delimiter):
        rows = [row for _, cells in lines if any(row := [tidy(cell) for cell in cells])]
    while rows and not any(row[-1] for row in rows):  # as a spreadsheet leaves them
        rows = [row[:-1] for row in rows]
    if not rows or (len(rows) == 1 and not all(map(is_number, rows[0]))):
        raise InputError(f"{file} holds no numbers. Check that it was written completely.")
    header = None if all(map(is_number, rows[0])) else rows.pop(0)
    width = len(rows[0])
    if header is not None and len(header) == width - 1:  # as R writes a table with row names
        header = ["", *header]
    if any(len(row) != width for row in [*rows, header or rows[0]]):
        raise InputError(f"The rows of {file} differ in length. Give each the same fields.")
    labels = None
    if header is not None and (
        header[0].casefold() in ("", str(dim).casefold())
        or not any(is_number(row[0]) for row in rows)
        or (square and width == len(rows) + 1)
    ):
        header, labels, rows = header[1:], [row[0] for row in rows], [row[1:] for row in rows]
    fields = [field for row in rows for field in row]
    if words := [field for field in fields or labels or () if not is_number(field)]:
        raise InputError(
            f"{file} is not a matrix of numbers: it has {words[0]!r}. It may have a header, and "
            f"with that a first column of labels named {str(dim)!r} or nothing; all else must be "
            "numbers."
        )
    shape = len(rows), len(rows[0])
    return np.reshape(_numbers(fields, delimiter, file), shape), labels, header


def _delimiter(head: list[str]) -> str:
    first = next((line for line in head if line.strip()), "")
    return next((each for each in "\t;,|" if each in first), " ")


def _numbers(fields: list[str], delimiter: str, file: File) -> list[float]:
    """1.234 has decimals, but between semicolons. There, and for 1,234, other numbers must tell."""
    places = np.arange(len(fields))
    column = Column("", fields, places, str, ";" if delimiter == ";" else ",")
    try:
        return parse_numbers(dict(enumerate(fields)), column, None)
    except InputError:
        marked = next((each for mark in ",." for each in fields if mark in each), "")
        raise InputError(
            f"The decimal mark of {file} is not clear, as in {marked!r}. Save it with commas "
            "between fields, decimal points, and no separators of thousands."
        ) from None
