"""Comparing the labels of several files, once they are in common terms."""

import math
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing, shortest

COMPARED_CELLS = 2**22  # of a coordinate, at a time

_SINGLE = float(np.finfo(np.float32).eps)
_DOUBLE = 1e-11  # what the arithmetic that builds a grid leaves of double precision
_TIME_ROUNDING = np.timedelta64(100, "us")  # of days since the year 1, in double precision
_SINCE = re.compile(r"(?i)\s*(month|year)s? since (\d+)-(\d+)(?:-0*(\d+))?(?:[ T][0:.]*Z?)?\s*")


def not_joined(first: str, second: str, cause: str, advice: str) -> InputError:
    """The error for two files that disagree."""
    return InputError(
        f"The files {first} and {second} cannot be joined by their labels: {cause}. {advice}."
    )


def is_time(labels: xr.DataArray) -> bool:
    """Whether these are dates, decoded or not."""
    if labels.dtype.kind == "O" and labels.size:
        return hasattr(labels.variable[(0,) * labels.ndim].values.item(), "calendar")
    return labels.dtype.kind == "M" or " since " in str(labels.attrs.get("units"))


def in_common_terms(
    parts: list[xr.DataArray], files: Sequence[str], name: Hashable
) -> list[xr.DataArray]:
    """The parts, where labels of `name` that mean the same are equal. It is a dim or a scalar."""
    labels = [part.coords.variables[name].to_base_variable() for part in parts]
    if not isinstance(labels[0].dtype, np.dtype) or isinstance(
        parts[0].indexes.get(name), pd.MultiIndex
    ):
        return parts
    values = stored = [np.atleast_1d(each.values) for each in labels]
    values, attrs = _in_one_unit(values, [each.attrs for each in labels], files, name)
    values = _without_rounding(_of_one_kind(values, files, name))
    return [
        part
        if new.dtype == old.dtype and np.array_equal(new, old) and not attrs
        else part.assign_coords({name: (own.dims, new.reshape(own.shape), own.attrs | attrs)})
        for part, own, old, new in zip(parts, labels, stored, values, strict=True)
    ]


def _spelling(units: str) -> str:
    units = re.sub(r"^degrees?_?([ne])(orth|ast)?$", r"degree_\1", units.strip().lower())
    return re.sub(r"^met(er|re)s?$", "m", units)


def _in_one_unit(
    values: list[np.ndarray], attrs: list[dict[Any, Any]], files: Sequence[str], name: Hashable
) -> tuple[list[np.ndarray], dict[str, str]]:
    """The labels, and any attributes that they now all have."""
    units = [str(each.get("units", "")) for each in attrs]
    times = any(" since " in each for each in units)
    stated = [index for index, each in enumerate(units) if each or times]
    others = [index for index in stated if _spelling(units[index]) != _spelling(units[stated[0]])]
    if not others:
        return values, {}
    if (shifts := _shifts(units)) is not None:
        shifted = [each + np.int64(shift) for each, shift in zip(values, shifts, strict=True)]
        return shifted, {"units": units[shifts.index(0)]}
    one, other = stated[0], others[0]
    shown = [
        f"{listing(values[each][:1])} in {units[each]!r}" if units[each] else str(values[each][0])
        for each in (one, other)
    ]
    cause = f"the units of {name!r} differ, and it starts at {shown[0]} and at {shown[1]}"
    if times or not all(_same(each, values[0]) for each in values):
        raise not_joined(files[one], files[other], cause, "Convert them to the same units")
    warnings.warn(
        f"In {files[one]} and {files[other]} {cause}. As the numbers agree, they are taken for "
        "two names of one unit. Check that they are.",
        AnormWarning,
        stacklevel=2,
    )
    return values, {}


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and not _differing(np.sort(one), np.sort(other)).any()


def _differing(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two coordinates differ by more than the rounding to their types."""
    if one.dtype.kind == other.dtype.kind == "f":
        single = _is_single(one) or _is_single(other)
        size = np.abs(one[np.isfinite(one)]).max(initial=0)
        slack = size * (2 * _SINGLE if single else _DOUBLE)
        return ~np.isclose(one, other, rtol=0, atol=slack, equal_nan=True)
    try:
        return np.asarray(one != other) & ~np.logical_and(pd.isna(one), pd.isna(other))
    except TypeError:  # as between calendars
        return np.ones(one.shape, bool)


def _shifts(units: list[str]) -> list[int] | None:
    """The whole months or years from the earliest epoch to each, for times that stay numbers."""
    epochs = [match for each in units if (match := _SINCE.fullmatch(each))]
    if len(epochs) < len(units) or len({(m[1].lower(), m[4] or "1") for m in epochs}) > 1:
        return None
    months = np.array([12 * int(match[2]) + int(match[3]) for match in epochs])
    shifts, rest = np.divmod(months - months.min(), 1 if epochs[0][1].lower() == "month" else 12)
    return None if rest.any() else shifts.tolist()


def _kind(values: np.ndarray) -> str:
    first = values[0]
    if calendar := getattr(first, "calendar", None):
        return f"dates of the {calendar} calendar"
    if isinstance(first, str | bytes):
        return "text"
    return {"M": "dates", "m": "durations", "O": "objects"}.get(values.dtype.kind, "numbers")


def _of_one_kind(values: list[np.ndarray], files: Sequence[str], name: Hashable) -> list[Any]:
    if len({isinstance(each[0], bytes) for each in values}) > 1:
        values = [
            np.char.decode(each.astype("S"), errors="replace")
            if isinstance(each[0], bytes)
            else each
            for each in values
        ]
    # xarray decodes the usual calendar to NumPy's dates, unless they are past the range of those.
    for like in (each[0] for each in values):
        if getattr(like, "calendar", None) in ("standard", "proleptic_gregorian"):
            values = [_as_cftime(each, like) if each.dtype.kind == "M" else each for each in values]
            break
    for file, each in zip(files, values, strict=True):
        if _kind(each) != _kind(values[0]):
            held = [f"{_kind(own)}, from {listing(own[:1])}" for own in (values[0], each)]
            cause = f"along {name!r} the first has {held[0]}, and the second {held[1]}"
            raise not_joined(files[0], file, cause, "Give them labels of one kind")
    return values


def _as_cftime(dates: np.ndarray, like: Any) -> np.ndarray:
    times = pd.DatetimeIndex(dates)
    return np.array([type(like)(*each.timetuple()[:6], each.microsecond) for each in times])


def _is_single(values: np.ndarray) -> bool:
    """Whether numbers are in single precision, or were: 50.1 is then 50.099998474121094."""
    if values.dtype.kind != "f" or values.dtype.itemsize <= 4:
        return values.dtype.kind == "f"
    with np.errstate(over="ignore"):
        single = values.astype(np.float32).ravel()
    if values.size < 2 or not np.array_equal(single, values.ravel(), equal_nan=True):
        return False
    return any(shortest(each) != float(each) for each in single[np.isfinite(single)][:64])


def _without_rounding(values: list[np.ndarray]) -> list[np.ndarray]:
    """Labels that differ only by rounding become the most precise of them."""
    kinds = {each.dtype.kind for each in values}
    if not kinds & set("fM") or all(np.array_equal(each, values[0]) for each in values):
        return values
    single = [_is_single(each) for each in values]
    every = np.concatenate([values[index] for index in np.argsort(single, kind="stable")])
    distinct, first = np.unique(every, return_index=True)
    if pd.isna(distinct).any():
        return values
    steps = [np.diff(np.unique(each)).min() for each in values if len(np.unique(each)) > 1]
    if "M" in kinds:
        slack: Any = _TIME_ROUNDING if steps else np.timedelta64(0, "us")
    elif steps:
        slack = np.abs(distinct).max() * (4 * _SINGLE if any(single) else _DOUBLE)
    else:  # nothing tells the spacing, so neighbours in single precision must stay apart
        slack = np.abs(distinct[1:]) * (_SINGLE / 2 if any(single) else 1e-14)
    if steps:
        slack = min(slack, min(steps) / 10)
    cluster = np.concatenate([[0], np.cumsum(np.diff(distinct) >= slack)])
    best = every[np.minimum.reduceat(first, np.flatnonzero(np.diff(cluster, prepend=-1)))]
    return [best[cluster[np.searchsorted(distinct, each)]] for each in values]


def linked(indexes: list[pd.Index]) -> list[int]:
    """A number for each index, the same for those that share a label, if only through others."""
    from scipy.sparse import coo_array, csgraph

    if all(index.equals(indexes[0]) for index in indexes):
        return [0] * len(indexes)
    codes, labels = indexes[0].append(indexes[1:]).factorize(use_na_sentinel=False)
    owners = np.repeat(np.arange(len(indexes)), [len(index) for index in indexes])
    size = len(indexes) + len(labels)
    links = coo_array((np.ones(len(codes)), (owners, len(indexes) + codes)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][: len(indexes)].tolist()


def only_counts(y: xr.DataArray, dim: Hashable) -> bool:
    """Whether a dim has no labels, or only numbers its entries from 0 or 1."""
    if (index := y.indexes.get(dim)) is None:
        return True
    counts = np.arange(len(index))
    return index.dtype.kind in "iuf" and any((index == counts + start).all() for start in (0, 1))


def first_difference(first: xr.DataArray, second: xr.DataArray, dim: Hashable) -> str | None:
    """In words, why two arrays cannot be lined up along a dim."""
    one, other = first.indexes.get(dim), second.indexes.get(dim)
    if one is not None and other is not None and not one.equals(other):
        only = [listing(a[~a.isin(b)][:1]) for a, b in [(one, other), (other, one)]]
        said = [
            f"only the {w} has {x}" for w, x in zip(("first", "second"), only, strict=True) if x
        ]
        if said:
            return f"along {dim!r} {', and '.join(said)}"
        for which, index in [("first", one), ("second", other)]:
            if index.has_duplicates:
                return f"along {dim!r} the {which} repeats {listing(index[index.duplicated()][:1])}"
    if first.sizes[dim] != second.sizes[dim]:
        return f"they have {first.sizes[dim]} and {second.sizes[dim]} entries along {dim!r}"
    return None


def lined_up(y: xr.DataArray, like: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """`y` with its labels along `dim` in the order of `like`, which has the same."""
    own, wanted = y.indexes.get(dim), like.indexes.get(dim)
    if own is None or wanted is None or own.equals(wanted):
        return y
    return taken(y, dim, own.get_indexer(wanted))


def taken(y: xr.DataArray, dim: Hashable, positions: np.ndarray) -> xr.DataArray:
    if (np.diff(positions) == 1).all():
        return y
    return y.isel({dim: slice(None, None, -1) if (np.diff(positions) == -1).all() else positions})


def first_unequal(one: xr.Variable, other: xr.Variable) -> str | None:
    """The first values in which two coordinates differ."""
    if one.sizes != other.sizes:
        return f"sizes {dict(one.sizes)} and {dict(other.sizes)}"
    if not one.ndim:
        if not _differing(one.values, other.values):
            return None
        one, other = one.set_dims("single"), other.set_dims("single")
    rows = max(COMPARED_CELLS // math.prod(one.shape[1:]), 1)
    for start in range(0, len(one), rows):
        slab = {one.dims[0]: slice(start, start + rows)}
        a, b = (
            each[slab].compute(scheduler="synchronous").transpose(*one.dims).values
            for each in (one, other)
        )
        if (found := _differing(a, b)).any():
            return f"first {listing(a[found][:1])} against {listing(b[found][:1])}"
    return None
