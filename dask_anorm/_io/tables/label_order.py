"""The order of text labels, which AR(1) takes for the order in time."""

import re
import warnings
from collections.abc import Callable, Hashable
from typing import Any

from dask_anorm._errors import AnormWarning
from dask_anorm._io.arrays.validation import listing

MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_YEAR = r"(?<!\d)(?:1[6-9]|2[01])\d\d(?!\d)"
_NAMED_AS_TIME = re.compile(
    r"(?<![a-z])(time|date|year|season|quarter|month|week|day|hour|period|wave|visit)s?(?![a-z])"
)

_Part = tuple[str, Callable[[re.Match[str]], float]]


def _named(names: str) -> _Part:
    rank = {form: i for i, name in enumerate(names.split()) for form in (name, name[:3], name[:4])}
    return rf"(?<![a-z])({'|'.join(rank)})(?![a-z])", lambda found: rank[found[1]]


def _seconds(found: re.Match[str]) -> float:
    hour, minute, second, half = found.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return 3600 * hours + 60 * int(minute or 0) + float(second or 0)


# What a label may say of a time, from the longest unit to the shortest.
_PARTS: list[_Part] = [
    (rf"(?:fy ?)?({_YEAR})", lambda found: int(found[1])),
    (
        r"(?<![a-z])(?:[qhstmw]|qtr|quarter|wk|week|month) ?(\d\d?)(?![\d:])|\b([1-4])[qh]\b",
        lambda found: int(found[1] or found[2]),
    ),
    _named(MONTHS),
    _named(_WEEKDAYS),
    (
        r"\b(\d\d?)(?=:|(?:\.\d\d)? ?[ap]\.?m)(?:[:.]([0-5]\d))?(?::([0-5]\d))? ?(?:([ap])\.?m\b)?",
        _seconds,
    ),
]
_TIME_LIKE = re.compile(
    rf"\d:\d\d\b|\d ?[ap]m\b|\bq[1-4]\b|\b[1-4]q\d|{_named(MONTHS)[0]}|{_named(_WEEKDAYS)[0]}"
)


def alphabetical(texts: list[str]) -> list[str]:
    """By the alphabet, with wave2 before wave10."""

    def natural(text: str) -> tuple[list[Any], str]:
        parts = re.split(r"([0-9]{1,18})", text.casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], text

    return sorted(texts, key=natural)


def in_order(texts: list[str], dim: Hashable, warn: bool = True) -> list[str]:
    """Labels that are in the order of the alphabet, in the one that they spell out, if any."""
    if all(re.fullmatch(r"[+-]?[0-9]{1,18}", text) for text in texts):
        return sorted(texts, key=lambda text: (int(text), text))
    if (known := _by_calendar(texts) or _by_count(texts)) is not None:
        return known
    if warn and len(texts) > 2 and _seem_times(texts, dim):
        warnings.warn(
            f"The labels of {dim!r} seem to be times, but are in the order of the alphabet: "
            f"{listing(texts, 6)}. AR(1) would follow that order. Write them as numbers or ISO "
            f"dates, or reorder with y.sel({{{dim!r}: [...]}}). For a table, text_dims=[{dim!r}] "
            "accepts the order.",
            AnormWarning,
            stacklevel=2,
        )
    return texts


def _parts(text: str) -> tuple[dict[int, float], str]:
    """The value of each of `_PARTS` that the label has, and the rest of the label."""
    values, rest = {}, text.casefold().replace("_", " ")
    for unit, (pattern, value) in enumerate(_PARTS):
        if found := re.search(pattern, rest):
            values[unit], rest = value(found), f"{rest[: found.start()]} {rest[found.end() :]}"
    return values, rest


def _by_calendar(texts: list[str]) -> list[str] | None:
    """The order of labels that name the same units of time and nothing else, as Q1 2020 does."""
    units, keys = _parts(texts[0])[0].keys(), {}
    for text in texts:
        values, rest = _parts(text)
        if values.keys() != units or re.search(r"\w", rest):
            return None
        keys[text] = (*values.values(), text)
    if units <= {0, 1} and len({re.sub(r"[\d\W_]", "", text.casefold()) for text in texts}) > 1:
        return None  # S1 beside T1 are codes
    return sorted(texts, key=keys.__getitem__)


def _by_count(texts: list[str]) -> list[str] | None:
    """The order of labels that differ only in numbers which rise together, or follow a year."""
    if len({re.sub(r"[0-9]+", "0", text.casefold()) for text in texts}) > 1:
        return None
    texts = alphabetical(texts)
    if all(re.match(rf"\D*{_YEAR}", text) for text in texts):
        return texts
    numbers = zip(*(map(float, re.findall(r"[0-9]+", text)) for text in texts), strict=True)
    return texts if all(list(each) == sorted(each) for each in numbers) else None


def _seem_times(texts: list[str], dim: Hashable) -> bool:
    if _NAMED_AS_TIME.search(str(dim).casefold()):
        return True
    if 2 * sum(bool(_TIME_LIKE.search(text.casefold())) for text in texts) > len(texts):
        return True
    # Years that recur are those of periods, unlike the years of Smith 1999 and Jones 2003.
    years = {found and found[0] for text in texts for found in [re.search(_YEAR, text)]}
    return None not in years and 2 * len(years) <= len(texts)
