"""The numbers in a column, however they are spelled."""

import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing, unordered_text
from dask_anorm._io.tables.columns import (
    UNCALCULATED,
    Column,
    Request,
    spelling,
    tidy,
    uncalculated,
)

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none"}
_MISSING |= {"missing", "\\n", "-", "--", "\u2013", "\u2014", ".", "..", "...", "\u2026", ":", "?"}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_SPACES = " '\u2019"
# Typographic minus signs, and the full-width forms of East Asian keyboards.
_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    group = f"[{other}{_SPACES}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": dict.fromkeys(map(ord, "," + _SPACES)),
    ",": dict.fromkeys(map(ord, "." + _SPACES)) | {ord(","): "."},
}


def is_absent(text: str) -> bool:
    """Whether this stands for no value, as NA and a spreadsheet's #REF! do."""
    return text.casefold() in _MISSING or re.fullmatch(r"#[A-Z/0]+[!?]", text) is not None


def is_value(text: str) -> bool:
    """Whether this is a number, or a word that stands for one, such as TRUE."""
    return is_number(text) or text.casefold() in _WORDS


def _plain(text: str) -> str:
    return text if text.isascii() else text.translate(_ASCII)


def is_number(text: str) -> bool:
    """Whether this is a number with either decimal mark."""
    return any(pattern.fullmatch(_plain(text)) for pattern in _PATTERNS.values())


def parse_numbers(texts: Mapping[int, str], column: Column, decimal: str | None) -> list[float]:
    """The value of each text, all with one decimal mark. The keys index `column.cells`."""
    plain = {cell: _plain(text) for cell, text in texts.items()}
    misfits = {
        mark: next((c for c, text in plain.items() if not _PATTERNS[mark].fullmatch(text)), None)
        for mark in decimal or ".,"
    }
    marks = [mark for mark, cell in misfits.items() if cell is None]
    if not marks:
        found = "; ".join(
            f"{texts[cell]!r} ({column.where(cell)}) is no number with the decimal mark {mark!r}"
            for mark, cell in misfits.items()
            if cell is not None
        )
        raise InputError(f"{found}. Use one decimal mark throughout the column.")
    mark = marks[0] if len(marks) == 1 else _usual_mark(plain, column)
    return [float(text.translate(_TO_PYTHON[mark])) for text in plain.values()]


def _usual_mark(texts: Mapping[int, str], column: Column) -> str:
    """The decimal mark where every mark is followed by three digits, as in 1.234."""
    marked = {cell: text for cell, text in texts.items() if "." in text or "," in text}
    if not marked:
        return "."
    cell, text = next(iter(marked.items()))
    mark = "." if "." in text else ","
    # Fixed decimals mark every number, thousands only the large ones.
    fixed = all(mark in each for each in texts.values())
    usual = "," if column.delimiter == ";" else "."
    if mark == usual and (fixed or column.delimiter == ","):
        return mark
    raise InputError(
        f"{column.where(cell)}: {text!r} may be {text.replace(mark, '.')} or "
        f"{text.replace(mark, '')}, and no other number there tells which. "
        "Name the decimal mark: decimal='.' or decimal=','."
    )


def read_values(column: Column, request: Request) -> tuple[np.ndarray, list[Any] | None]:
    """The number in each row, and the levels if the numbers are their codes."""
    missing = _MISSING | {spelling(each).casefold() for each in request.missing}
    levels = request.levels
    if levels is None and column.disorder:
        raise InputError(f"{column.disorder} List them from the lowest up, with `levels`.")
    if levels is None and column.ordered:
        levels = list(dict.fromkeys(cell for cell in column.cells if cell is not None))
    if levels is None:
        return _numbers(column, missing, request.decimal)[column.codes], None
    levels = [each.item() if isinstance(each, np.generic) else each for each in levels]
    if all(type(level) in (int, float) for level in levels):  # so 1.0 is the level 1
        values = _numbers(column, missing, request.decimal)
        codes, absent = pd.Index(levels, dtype=values.dtype).get_indexer(values), np.isnan(values)
    else:
        texts = [spelling(cell) for cell in column.cells]
        codes = _positions(texts, [spelling(level) for level in levels])
        absent = np.array([text.casefold() in missing for text in texts])
    if (unknown := ((codes < 0) & ~absent)[column.codes]).any():
        cell = int(column.codes[unknown.argmax()])
        raise InputError(
            f"{column.where(cell)}: {spelling(column.cells[cell])!r} is not among the levels "
            f"{listing(levels)}. Add it to `levels`, in its place, or to `missing`."
        )
    return np.where(codes < 0, np.nan, codes)[column.codes], levels


def _positions(texts: list[str], levels: list[str]) -> np.ndarray:
    """Of each text among the levels, or -1. Letter case counts only if it tells levels apart."""
    if len({level.casefold() for level in levels}) == len(levels):
        texts, levels = ([text.casefold() for text in each] for each in (texts, levels))
    position = {level: code for code, level in enumerate(levels)}
    return np.array([position.get(text, -1) for text in texts])


def _numbers(column: Column, missing: set[str], decimal: str | None) -> np.ndarray:
    """The number that each of `column.cells` stands for."""
    if isinstance(column.cells, np.ndarray):
        values = column.cells.astype(np.float32 if column.cells.dtype == np.float32 else float)
    else:
        values = _from_cells(column, missing, decimal)
    # The mark -99,9 also stands for -99,90. One such as -9,999 is ambiguous, and stays text.
    marks = [
        float(each.replace(",", "."))
        for each in missing
        if re.fullmatch(r"[+-]?\d*([.,]\d*)?(?<=\d)(e[+-]?\d+)?", each)
        and not ("," in each and _PATTERNS["."].fullmatch(each))
    ]
    values[np.isin(values, np.array(marks, values.dtype)) | np.isnan(values)] = np.nan
    return values


def _from_cells(column: Column, missing: set[str], decimal: str | None) -> np.ndarray:
    values = np.full(len(column.cells), np.nan)
    texts, words = {}, {}
    for cell, content in enumerate(column.cells):
        if not isinstance(content, str) and isinstance(content, Real | Decimal | np.bool_):
            values[cell] = float(content)
        elif (text := "" if content is None else tidy(str(content))).casefold() in missing:
            continue
        elif is_number(text):
            texts[cell] = text
        elif text.casefold() in _WORDS:
            values[cell] = _WORDS[text.casefold()]
        else:
            words[cell] = text
    if words:
        cell, text = next(iter(words.items()))
        if text == UNCALCULATED:
            raise uncalculated(column.where(cell))
        if not texts and np.isnan(values).all() and not re.search(r"\d", text):
            raise unordered_text(column.where(cell), words.values())
        raise InputError(
            f"{column.where(cell)}: {text!r} is not a number. Write it as a plain number, "
            f"or pass missing=[{text!r}] if it marks a missing cell."
        )
    values[list(texts)] = parse_numbers(texts, column, decimal)
    return values
