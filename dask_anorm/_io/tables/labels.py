"""The labels in a column: numbers, dates or text, in an order that the rows' order leaves alone."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.tables import limits
from dask_anorm._io.tables.columns import UNCALCULATED, Column, Request, spelling, uncalculated
from dask_anorm._io.tables.label_order import MONTHS, alphabetical, in_order
from dask_anorm._io.tables.numbers import is_absent, is_number, parse_numbers

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# Leading zeros, a plus sign, 12E3 and very many digits are how codes are written.
_CODE = re.compile(r"^-?0\d|^\+|\d[eE]\d|^-?\d{16,}$")
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d|\d{4}[-/]\d\d?$|\d\d?[-/]\d{4}$|"
    rf"(\d\d?[-. ]+)?({'|'.join(month[:3] for month in MONTHS.split())})[a-z]*[-., ]+\d",
    re.IGNORECASE,
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S.%f")
_PLAIN_DATES = ["%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%Y/%m", "%m/%Y", "%m-%Y", "%d-%b-%y"] + [
    form.replace("%b", month)
    for form in ("%d %b %Y", "%d-%b-%Y", "%d. %b %Y", "%b %d, %Y", "%b %d %Y", "%b %Y", "%b-%Y")
    for month in ("%b", "%B")
]
_ORDERS = (
    ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y", "%d-%m-%y", "%d.%m.%y", "%b-%y"],
    ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y", "%b-%y"],
    ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d"],
)
# Two digits are read as a year from 1969 to 2068, but the last of these are more likely the past.
_DOUBTFUL_CENTURY = np.datetime64("2040")


def whole_numbers(texts: Sequence[str]) -> np.ndarray | None:
    """The integers that these texts spell, if every one would be written back the same."""
    if all(_INTEGER.fullmatch(text) for text in texts):
        return np.array([int(text) for text in texts], np.int64)
    return None


def text_labels(texts: Sequence[str], what: str) -> np.ndarray:
    """Labels as an array, in which each takes as much room as the longest."""
    longest = _longest(texts, what)
    size = 4 * longest * len(texts)
    limits.TEXT.check(size, sum(map(len, texts)), what, "Shorten its longest label.")
    limits.check_memory(size, what)
    return np.array(texts)


def _longest(texts: Iterable[str], what: str) -> int:
    longest = max(map(len, texts), default=0)
    limits.check_count(
        longest, limits.LABEL_CHARACTERS, "characters in a label", what, "Use shorter labels."
    )
    return longest


def read_labels(column: Column, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The labels in their order, and each row's position among them."""
    texts = {int(cell): spelling(column.cells[cell]) for cell in np.unique(column.codes)}
    for cell, text in texts.items():
        if not text:
            raise InputError(
                f"{column.where(cell)} has no label, so its value belongs to no cell. "
                "Fill in the label, or remove the row (such as a row of totals)."
            )
        if text == UNCALCULATED:
            raise uncalculated(column.where(cell))
    what = f"The column {column.name!r}"
    _longest(texts.values(), what)
    typed = None if column.name in request.text_dims else _typed(texts, column, request)
    if typed is not None:
        labels, positions = np.unique(typed, return_inverse=True)
    else:
        distinct = list(dict.fromkeys(texts.values()))
        _warn_of_lookalikes(distinct, column)
        if column.name not in request.text_dims:
            _warn_of_strays(texts, column)
        labels = text_labels(_ordered(distinct, column, request), what)
        positions = pd.Index(labels).get_indexer(list(texts.values()))
    lookup = np.zeros(len(column.cells), np.intp)
    lookup[list(texts)] = positions
    return labels, lookup[column.codes]


def _ordered(texts: list[str], column: Column, request: Request) -> list[str]:
    if column.disorder and column.name not in request.text_dims:
        warnings.warn(
            f"{column.disorder} They are ordered as plain text is. Give every part the same "
            f"categories, or accept that with text_dims=[{column.name!r}].",
            AnormWarning,
            stacklevel=2,
        )
    if not column.categorical:
        texts = alphabetical(texts)
    # R and pandas sort the categories where nobody has chosen their order.
    elif column.ordered or texts not in (sorted(texts), sorted(texts, key=str.casefold)):
        return texts
    return in_order(texts, column.name, warn=column.name not in request.text_dims)


def _typed(texts: dict[int, str], column: Column, request: Request) -> np.ndarray | None:
    if isinstance(column.cells, np.ndarray):
        return column.cells[list(texts)]
    if all(isinstance(column.cells[cell], datetime.timedelta) for cell in texts):
        return pd.to_timedelta([column.cells[cell] for cell in texts]).to_numpy()
    if request.date_format is not None:
        dates = _parsed(list(texts.values()), [request.date_format])
        if not np.isnat(dates).any():
            return dates
    if (integers := whole_numbers(list(texts.values()))) is not None:
        return integers
    if all(isinstance(column.cells[cell], int | float) for cell in texts):
        return np.array([column.cells[cell] for cell in texts], float)
    if all(is_number(text) and not _CODE.search(text) for text in texts.values()):
        numbers = parse_numbers(texts, column, request.decimal)
        # Sections 1.1 and 1.10 are two labels.
        return np.array(numbers) if len(set(numbers)) == len(set(texts.values())) else None
    return _dates(texts, column, request.date_format)


def _parsed(texts: list[str], formats: list[str]) -> np.ndarray:
    """Each text by the first of the formats that fits it, in UTC; NaT if none does."""
    dates = np.full(len(texts), np.datetime64("NaT", "us"))
    remaining = np.array(texts, object)
    for form in formats:
        if not (todo := np.isnat(dates)).any():
            break
        found = pd.to_datetime(remaining[todo], format=form, errors="coerce", utc=True)
        dates[todo] = found.tz_localize(None).to_numpy("datetime64[us]")
    return dates


def is_date_like(text: str) -> bool:
    """Whether this starts as a date does."""
    return _DATE_LIKE.match(text) is not None


def date_readings(texts: list[str], date_format: str | None) -> list[np.ndarray]:
    """The dates for each order of day, month and year, with NaT where a text does not fit it."""
    times = _TIMES if any(":" in text for text in texts) else _TIMES[:1]
    known = _parsed([text if re.match(r"\d{4}-\d", text) else "" for text in texts], ["ISO8601"])
    if not np.isnat(known).any():
        return [known]
    orders = [[date_format]] if date_format else [_PLAIN_DATES + each for each in _ORDERS]
    forms = [[date + time for time in times for date in order] for order in orders]
    return [np.where(np.isnat(known), _parsed(texts, each), known) for each in forms]


def _dates(texts: dict[int, str], column: Column, date_format: str | None) -> np.ndarray | None:
    cells, spelled = list(texts), list(texts.values())
    like = np.array([is_date_like(text) for text in spelled])
    if like.mean() <= 0.5 or all(map(_is_season, spelled)):
        return None
    readings = date_readings(spelled, date_format)
    way_out = f"or keep the labels as text with text_dims=[{column.name!r}]."
    complete = [dates for dates in readings if not np.isnat(dates).any()]
    if not complete:
        failed = np.isnat(min(readings, key=lambda dates: np.isnat(dates).sum()))
        if failed.all() and date_format is None:
            return None
        index = int(failed.argmax())
        raise InputError(
            f"{column.where(cells[index])}: {spelled[index]!r} is not a date like the others. "
            f"Correct it, name the form as in date_format='%d/%m/%Y', {way_out}"
        )
    for other in complete[1:]:
        if (differs := other != complete[0]).any():
            index = int(differs.argmax())
            one, two = (dates[index].astype("datetime64[D]") for dates in (complete[0], other))
            raise InputError(
                f"{column.where(cells[index])}: {spelled[index]!r} may be {one} or {two}, and no "
                "other date there tells which. Name the form, as in date_format='%d/%m/%Y' or "
                f"'%m/%d/%Y', {way_out}"
            )
    short = [date_format is None and not re.search(r"\d{4}", text) for text in spelled]
    if (doubtful := np.array(short) & (complete[0] >= _DOUBTFUL_CENTURY)).any():
        index = int(doubtful.argmax())
        year = complete[0][index].item().year
        raise InputError(
            f"{column.where(cells[index])}: {spelled[index]!r} may be in {year - 100} or {year}. "
            "Write the years with four digits, name the form as in date_format='%d/%m/%y' if they "
            f"are from 1969 to 2068, {way_out}"
        )
    return complete[0]


def _is_season(text: str) -> bool:
    """Whether this spans two years, as 2003-04 does."""
    found = re.fullmatch(r"(\d{4})[-/](\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def loosely(text: str) -> str:
    """A label without what a reader would overlook, such as its letter case."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(plain.translate({0x2019: "'", 0x2013: "-", 0x2014: "-"}).split())


def _warn_of_strays(texts: dict[int, str], column: Column) -> None:
    """One NA turns a column of numbers into text, and so their distances are lost."""
    strays = list(islice((cell for cell, text in texts.items() if not is_number(text)), 4))
    numbers = sum(is_number(text) and not _CODE.search(text) for text in islice(texts.values(), 9))
    if 0 < len(strays) < 4 and numbers > 1 and all(is_absent(texts[cell]) for cell in strays):
        warnings.warn(
            f"{column.where(strays[0])}: {texts[strays[0]]!r} stands among labels that are "
            "numbers, so all are read as text. Fill in the label or remove the row, or accept "
            f"it with text_dims=[{column.name!r}].",
            AnormWarning,
            stacklevel=2,
        )


def _warn_of_lookalikes(texts: list[str], column: Column) -> None:
    first: dict[str, str] = {}
    for text in texts:
        if (other := first.setdefault(loosely(text), text)) != text:
            warnings.warn(
                f"The column {column.name!r} has the labels {other!r} and {text!r}, which are kept "
                "apart. If they are one, spell them alike.",
                AnormWarning,
                stacklevel=2,
            )
            return
