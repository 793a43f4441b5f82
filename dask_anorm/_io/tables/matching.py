"""Labels that a file spells as text, as the labels of the data that they stand for."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_anorm._errors import InputError
from dask_anorm._io.tables.columns import name_key, spelling
from dask_anorm._io.tables.labels import date_readings, is_date_like, loosely


def like(labels: Sequence[str], index: pd.Index | None, date_format: str | None = None) -> pd.Index:
    """Labels of the type of `index`. Text that is not of that type stays text."""
    labels = list(labels)
    if index is None:
        return pd.Index(labels)
    if index.dtype.kind == "M":
        return _dates(labels, index, date_format)
    try:
        if index.dtype.kind == "m":
            return pd.to_timedelta(labels).astype(index.dtype)
        if index.dtype.kind in "iuf":
            # R puts an X before a column's name that is a number.
            plain = [re.sub(r"^X(?=\d)", "", label).replace(",", ".") for label in labels]
            numbers = pd.Index([float(each.replace("\u2212", "-")) for each in plain])
            return numbers.astype(index.dtype) if index.dtype.kind == "f" else numbers
    except (TypeError, ValueError):
        return pd.Index(labels)
    return _texts(labels, index)


def _dates(labels: list[str], index: pd.Index, date_format: str | None) -> pd.Index:
    """The data's own dates tell the day from the month."""
    try:
        return pd.to_datetime(labels, format="ISO8601").astype(index.dtype)
    except (TypeError, ValueError):
        possible = date_format or all(map(is_date_like, labels))  # trying each form takes long
        found = date_readings(labels, date_format) if possible else []
        readings = [pd.DatetimeIndex(each) for each in found]
    if all(re.fullmatch(r"\d{5}", label) for label in labels):  # the days of a spreadsheet
        readings.append(pd.to_datetime(list(map(int, labels)), unit="D", origin="1899-12-30"))
    if (zone := getattr(index, "tz", None)) is not None:
        readings = [each.tz_localize("UTC").tz_convert(zone) for each in readings]
    readings = [each.astype(index.dtype) for each in readings if not each.hasnans]
    fitting = [each for each in readings if each.isin(index).all()]
    for other in fitting[1:]:
        if (differs := other != fitting[0]).any():
            raise InputError(
                f"The label {labels[differs.argmax()]!r} may be either of two dates of the data. "
                "Write the dates as in 2024-01-31."
            )
    return max(readings, key=lambda each: each.isin(index).sum(), default=pd.Index(labels))


def _texts(labels: list[str], index: pd.Index) -> pd.Index:
    """Also bytes, and dates of other calendars. A looser spelling counts if it fits just one."""
    own: dict[str, Any] = {form(label): label for label in index for form in (spelling, str)}
    if not own.keys() >= set(labels):
        forms: list[Callable[[str], str]] = [loosely, _without_midnight, _as_r_name]
        for form in forms:
            keys = [form(spelling(label)) for label in index]
            counts = Counter(keys)
            only = {key: label for key, label in zip(keys, index, strict=True) if counts[key] == 1}
            own = {text: only[form(text)] for text in labels if form(text) in only} | own
    return pd.Index([own.get(label, label) for label in labels], tupleize_cols=False)


def _without_midnight(text: str) -> str:
    return re.sub(r"[T ]00:00(:00)?$", "", text)


def _as_r_name(text: str) -> str:
    """R's read.csv turns New York into New.York, and 007 into X007."""
    text = re.sub(r"^X(?=\d)", "", text)
    return text if re.search(r"\d\W+\d|^\W", text) else name_key(loosely(text))


def only_count(labels: Sequence[str], index: pd.Index | None) -> bool:
    """Whether these are the 0, 1, ... or V1, V2, ... that pandas and R write for want of labels."""
    counts = np.arange(len(labels))
    forms = [
        counts.astype(str),
        *(np.char.add(x, (counts + 1).astype(str)) for x in ("", "V", "X")),
    ]
    if not any(list(labels) == each.tolist() for each in forms):
        return False
    # Numbers that count may be a wrong part of labels that are numbers too.
    return index is None or not like(labels, index).isin(index).any()
