"""From stored numbers to values: the missing-value markers and the packing of the CF conventions.

Markers are compared with the stored numbers, in their type, before those are unpacked.
"""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr
from xarray.coding.common import lazy_elemwise_func

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing, shortest

MARKERS = ("_FillValue", "missing_value")
PACKING = ("scale_factor", "add_offset")
RANGE = ("valid_range", "valid_min", "valid_max")
ATTRIBUTES = (*MARKERS, *PACKING, *RANGE, "_Unsigned")


@dataclass(frozen=True)
class Coding:
    """How a variable's values are stored. Markers and limits are stored numbers."""

    stored: np.dtype
    signed_as: np.dtype  # the same, unless `_Unsigned` says otherwise
    scale: Any = None
    offset: Any = None
    markers: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    attributes: tuple[str, ...] = ()  # those that this takes care of

    @property
    def packed(self) -> bool:
        return self.scale is not None or self.offset is not None

    @property
    def ranged(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def dtype(self) -> np.dtype:
        """The type of the values."""
        if not (self.packed or self.markers or self.ranged):
            return self.signed_as
        if self.packed and self.scale is None:
            return np.dtype(np.float64)
        packing = [np.asarray(each).dtype for each in (self.scale, self.offset) if each is not None]
        return np.result_type(self.signed_as, np.float32, *packing)

    def numbers(self, block: np.ndarray) -> np.ndarray:
        """The stored numbers, with the sign that they are meant to have."""
        return np.asarray(block).astype(self.signed_as, copy=False)

    def marked(self, numbers: np.ndarray) -> np.ndarray:
        """Where the numbers equal a marker."""
        found = np.zeros(numbers.shape, bool)
        for marker in self.markers:
            found |= numbers == marker
        return found

    def outside(self, numbers: np.ndarray) -> Any:
        """Where the numbers are out of the valid range."""
        below = self.low is not None and numbers < self.low
        return below | (self.high is not None and numbers > self.high)

    def decode(self, block: np.ndarray) -> np.ndarray:
        """The values, with NaN in missing cells."""
        numbers = self.numbers(block)
        values = numbers.astype(self.dtype)
        if self.markers:
            values[self.marked(numbers)] = np.nan
        if self.ranged:
            values[self.outside(numbers)] = np.nan
        if self.scale is not None:
            values *= self.scale
        if self.offset is not None:
            values += self.offset
        return values

    def unpack(self, number: Any) -> float:
        """The value of one stored number, be it a marker or not."""
        return float(number) * float(self.scale or 1) + float(self.offset or 0)

    def as_stored(self, number: Any) -> list[Any]:
        """The stored numbers that a marker stands for: none, if the type has no such number."""
        if self.stored.kind == "f":
            return _as_floats(number, self.stored)
        if not math.isfinite(number) or number != int(number):
            return []
        whole = int(number)
        for dtype in (self.signed_as, self.stored):
            low, high = _extremes(dtype)
            if low <= whole <= high:
                return [np.array(whole, dtype).astype(self.signed_as)[()]]
        return []

    def as_unpacked(self, value: Any) -> list[Any]:
        """The stored numbers that unpack to a value, to as many decimals as it is written with."""
        if not self.packed or not math.isfinite(value := shortest(value)):
            return []
        scale, offset = (shortest(each or 0) for each in (self.scale or 1, self.offset))
        if not math.isfinite(number := (value - offset) / scale):
            return []
        if self.stored.kind == "f":  # the writer may have rounded either way
            near = _as_floats(
                (value - float(self.offset or 0)) / float(self.scale or 1), self.stored
            )
            near += _as_floats(number, self.stored)
            return [np.nextafter(n, n.dtype.type(to)) for n in near for to in (-np.inf, n, np.inf)]
        decimals = max(-int(Decimal(repr(value)).normalize().as_tuple().exponent), 0)
        slack = 10.0**-decimals / 2 + 2 * float(np.finfo(self.dtype).eps) * (
            abs(value) + abs(offset)
        )
        low, high = _extremes(self.signed_as)
        if low <= (nearest := round(number)) <= high and abs((nearest - number) * scale) < slack:
            return [self.signed_as.type(nearest)]
        return []


def _extremes(dtype: np.dtype) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


def _as_floats(number: Any, dtype: np.dtype) -> list[Any]:
    """A marker such as -999.9 is one number in single precision, and another in double."""
    spellings = [number]
    with np.errstate(over="ignore", under="ignore"):
        single = np.float32(number)
        if dtype.itemsize > 4 and float(number) in (float(single), shortest(single)):
            spellings += [single, shortest(single)]
        cast = dict.fromkeys(dtype.type(each) for each in spellings)
    kind = (math.isinf(number), number == 0)  # which a cast out of the type's range changes
    return [each for each in cast if (math.isinf(each), each == 0) == kind and each == each]


def numbers_in(attribute: Any) -> list[Any] | None:
    """The numbers of an attribute, also if written as text. None if it has other things."""
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    if isinstance(attribute, str):
        words = re.findall(r"[^\s,;\[\]\0]+", attribute)
        try:  # CDL writes a type after the number, as in -9999.f
            words = [re.sub(r"(?i)(?<=[\d.])[bsfdl]$", "", word) for word in words]
            return [int(w) if re.fullmatch(r"[+-]?\d{1,20}", w) else float(w) for w in words]
        except ValueError:
            return None
    if isinstance(attribute, list | tuple | np.ndarray):
        items = attribute.ravel() if isinstance(attribute, np.ndarray) else attribute
        parts = [numbers_in(each) for each in items]
        return None if None in parts else [number for part in parts for number in part or ()]
    if isinstance(attribute, int | float | np.integer | np.floating | np.bool_):
        return [attribute]
    return [] if attribute is None else None


def coding_of(dtype: np.dtype, attrs: Mapping[Hashable, Any], what: str, *, raw: bool) -> Coding:
    """What the attributes declare. Packing and valid range count only if the numbers are `raw`.

    Arithmetic keeps attributes, so outside a file those may describe what an array once was.
    """
    stored = signed_as = dtype.newbyteorder("=")
    unsigned = str(attrs.get("_Unsigned")).lower()
    if stored.kind in "iu" and unsigned in ("true", "false"):
        signed_as = np.dtype(f"{'u' if unsigned == 'true' else 'i'}{stored.itemsize}")
    coding = Coding(stored, signed_as, attributes=(*MARKERS, "_Unsigned"))
    if raw:
        scale, offset = (_packing(attrs, key, what) for key in PACKING)
        coding = replace(coding, scale=scale, offset=offset, attributes=coding.attributes + PACKING)
        coding = _with_range(coding, attrs, what)
    markers = []
    for key in MARKERS:
        for number in _declared(attrs, key, what):
            markers += (found := coding.as_stored(number) or coding.as_unpacked(number))
            if not found and stored.kind != "f" and math.isfinite(number) and number % 1:
                _warn(
                    f"The {key} of {what} is {listing([number])}, which its type {stored} cannot "
                    "hold, so it marks no cell. Give the stored marker with `missing`."
                )
    return replace(coding, markers=tuple(dict.fromkeys(markers)))


def _warn(message: str) -> None:
    warnings.warn(message, AnormWarning, stacklevel=3)


def _declared(attrs: Mapping[Hashable, Any], key: str, what: str) -> list[Any]:
    if (numbers := numbers_in(attrs.get(key))) is None:
        _warn(
            f"The {key} of {what} is {attrs[key]!r}, which is no number, so it marks no cell. "
            "Give any marker with `missing`."
        )
    return numbers or []


def _packing(attrs: Mapping[Hashable, Any], key: str, what: str) -> Any:
    if (numbers := numbers_in(attrs.get(key))) == []:
        return None
    single = numbers is not None and len(set(numbers)) == 1 and math.isfinite(numbers[0])
    if not numbers or not single or (key == "scale_factor" and numbers[0] == 0):
        raise InputError(
            f"The {key} of {what} is {attrs[key]!r}, with which its values cannot be unpacked. "
            "Correct that attribute, or open it with xarray and mask_and_scale=False."
        )
    return numbers[0] if isinstance(numbers[0], np.float32) else np.float64(numbers[0])


def _with_range(coding: Coding, attrs: Mapping[Hashable, Any], what: str) -> Coding:
    both, lows, highs = (_declared(attrs, key, what) for key in RANGE)
    limits = both if len(both) == 2 else [(each or [math.nan])[0] for each in (lows, highs)]
    if not (given := [each for each in limits if math.isfinite(each)]):
        return coding
    low, high = (_limit(coding, each) for each in limits)
    if _may_be_unpacked(coding, given):
        fault = "may be meant for the packed or the unpacked values"
    elif low is not None and high is not None and low > high:
        fault = "is empty"
    else:
        return replace(coding, low=low, high=high, attributes=coding.attributes + RANGE)
    keys = " and ".join(key for key in RANGE if key in attrs)
    _warn(
        f"The range in {keys} of {what}, {listing(given)}, {fault}, so it is not applied. "
        "Mask any cells that are invalid with y.where(...)."
    )
    return coding


def _limit(coding: Coding, number: Any) -> Any:
    if not math.isfinite(number):
        return None
    if coding.stored.kind == "f":
        with np.errstate(over="ignore"):
            return coding.stored.type(number)
    return next(iter(coding.as_stored(number)), float(number))


def _may_be_unpacked(coding: Coding, limits: list[Any]) -> bool:
    """CF wants the range of packed integers as integers. Some centres give that of the values."""
    unchanged = (coding.unpack(0), coding.unpack(1)) == (0, 1)
    floats = any(isinstance(each, float | np.floating) for each in limits)
    if unchanged or not floats or coding.stored.kind == "f":
        return False
    low, high = sorted(map(coding.unpack, _extremes(coding.signed_as)))
    storable = all(coding.as_stored(each) for each in limits)
    return not storable or all(low <= each <= high for each in limits)


def decoded(y: xr.DataArray, coding: Coding) -> xr.DataArray:
    """The values of `y`. They stay where they are, and untouched if there is nothing to do."""
    data = y.variable._data
    if coding.packed or coding.markers or coding.ranged or coding.signed_as != coding.stored:
        if y.variable._in_memory:
            data = coding.decode(y.values)
        else:
            data = lazy_elemwise_func(data, coding.decode, coding.dtype)
    values = y.copy(deep=False, data=data)
    values.attrs = {key: each for key, each in y.attrs.items() if key not in coding.attributes}
    return values


def masked(y: xr.DataArray, what: str) -> xr.DataArray:
    """An array from outside a file, with NaN for the markers that its attributes still declare."""
    if not y.attrs.keys() & {*MARKERS, "_Unsigned"}:
        return y
    return decoded(y, coding_of(y.dtype, y.attrs, what, raw=False))
