"""Labels from the data as short plain text."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._api.results.quantity import squared as squared_units

# Text properties under which "$" and "_" are characters, whatever the user's settings.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST = 28


def texts(index: pd.Index | None, positions: np.ndarray) -> list[str]:
    """The labels at some positions, or the positions themselves if there are no labels."""
    if index is None:
        return [str(position) for position in positions]
    chosen = index[positions]
    if isinstance(chosen, pd.DatetimeIndex | pd.TimedeltaIndex):
        return list(chosen.astype(str))  # without a time of day that is always 0
    if chosen.dtype.kind == "f":
        short = [f"{label:.6g}" for label in chosen]
        return short if len(set(short)) == len(short) else [str(label) for label in chosen]
    parts = (label if isinstance(label, tuple) else (label,) for label in chosen)
    return [printable(", ".join(map(_text, each))).removesuffix(" 00:00:00") for each in parts]


def _text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def printable(text: Hashable) -> str:
    """On one line, and without control characters, which no font and no SVG file can hold."""
    return "".join(each if each.isprintable() else " " for each in str(text))


def shortened(labels: Sequence[str], longest: int = _LONGEST) -> list[str]:
    """Long labels lose their end, or their middle if only the ends tell them apart."""
    ends = [each if len(each) <= longest else f"{each[: longest - 1].rstrip()}…" for each in labels]
    if len(set(ends)) == len(set(labels)):
        return ends
    half = longest // 2
    return [
        each if len(each) <= longest else f"{each[: half - 1]}…{each[-half:]}" for each in labels
    ]


def name(text: Hashable) -> str:
    """The name of a dim, a model or a quantity, short enough for a title."""
    return shortened([printable(text)], 40)[0]


def quantity(own: Hashable, attrs: Mapping[Any, Any], prefix: str = "") -> str:
    """What an array measures, with its units, as in "2 metre temperature (K)"."""
    words = attrs.get("long_name") or str(attrs.get("standard_name", "")).replace("_", " ")
    text = f"{prefix} {shortened([printable(words or own or 'value')], 70)[0]}".strip()
    return f"{text} ({name(attrs['units'])})" if attrs.get("units") else text


def squared(units: str) -> str:
    """The units of a variance."""
    return name(squared_units(units).removesuffix("^2") + "\N{SUPERSCRIPT TWO}" * (units != "1"))


def wrapped(text: str, width: int) -> str:
    """On as many lines as it needs."""
    return textwrap.fill(text, width)
