"""The user's own markers, and a bounded look at the cells for what markers and ranges do there."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.on_disk import chunked
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.markers import RANGE, Coding, coding_of, decoded, numbers_in

_SEARCHED_BYTES = 2**28
_RANGE_CHECKED_BYTES = 2**23


@dataclass(frozen=True)
class _Marked:
    """Stored numbers and, for each of the user's markers, those that it may mean."""

    y: xr.DataArray
    coding: Coding
    meanings: list[list[list[Any]]]


class Decoder:
    """Decodes the arrays of one call of `open_array`, and then reports on them together."""

    def __init__(self, missing: Sequence[Any]) -> None:
        self._missing = list(missing)
        self._arrays: list[_Marked] = []
        self._ranges_checked: set[Any] = set()

    def decode(self, y: xr.DataArray, what: str, *, raw: bool) -> xr.DataArray:
        """The values of `y`, with NaN where its attributes or the user mark a cell."""
        if not isinstance(y.dtype, np.dtype) or y.dtype.kind not in "biuf":
            y = _as_chunks(y)
            return y.where(~y.isin(self._missing)) if self._missing else y
        coding = coding_of(y.dtype, y.attrs, what, raw=raw)
        if self._missing:
            meanings = [_meanings(each, coding, what) for each in self._missing]
            self._arrays.append(_Marked(y, coding, meanings))
            markers = [number for each in meanings for meaning in each for number in meaning]
            coding = replace(coding, markers=tuple(dict.fromkeys([*coding.markers, *markers])))
        if coding.ranged and y.name not in self._ranges_checked:  # once, however many the files
            self._ranges_checked.add(y.name)
            _report_range(y, coding, what)
        return _as_chunks(decoded(y, coding))

    def report(self, what: str) -> None:
        """Warn of the user's markers that match no cell, or match in two ways."""
        if not self._arrays:
            return
        unmatched = set(range(len(self._missing)))
        # The meanings that no cell has had yet, for each array and marker.
        unseen = [[list(each) for each in array.meanings] for array in self._arrays]
        ambiguous: dict[int, _Marked] = {}
        cells = 0
        for position, block in _spread([each.y for each in self._arrays], _SEARCHED_BYTES):
            array, cells = self._arrays[position], cells + block.size
            numbers = array.coding.numbers(block)
            for index, meanings in enumerate(unseen[position]):
                before = len(meanings)
                meanings[:] = [each for each in meanings if not _occurs(each, numbers)]
                if len(meanings) < before:
                    unmatched.discard(index)
                if not meanings and len(array.meanings[index]) > 1:
                    ambiguous.setdefault(index, array)
            twofold = {index for index, each in enumerate(array.meanings) if len(each) > 1}
            if not unmatched and twofold <= ambiguous.keys():
                break
        for index, array in ambiguous.items():
            (stored, *_), (other, *_) = array.meanings[index]
            _warn(
                f"`missing` lists {listing([self._missing[index]])}, which some cells of {what} "
                "hold as stored and others once unpacked. Both are now missing. For the first "
                f"alone give {array.coding.unpack(stored):.7g}, for the second alone {other}."
            )
        if unmatched:
            total = sum(each.y.size for each in self._arrays)
            among = f" among the {cells:,} of {total:,} that were searched" * (cells < total)
            _warn(
                f"`missing` lists {listing(self._missing[index] for index in sorted(unmatched))}, "
                f"which matches no cell of {what}{among}. Check the value, or leave it out."
            )


def _warn(message: str) -> None:
    warnings.warn(message, AnormWarning, stacklevel=4)


def _as_chunks(y: xr.DataArray) -> xr.DataArray:
    if y.chunks is not None or y.variable._in_memory:
        return y
    return y.copy(deep=False, data=chunked(y.variable).data)


def _meanings(marker: Any, coding: Coding, what: str) -> list[list[Any]]:
    """The stored numbers that a marker is as it stands, and those that unpack to it."""
    try:
        (number,) = numbers_in(marker) or [float(marker)]
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} holds numbers, so `missing` must list numbers.") from error
    if math.isnan(number):
        return [[np.nan]] if coding.stored.kind == "f" else []
    stored, unpacked = coding.as_stored(number), coding.as_unpacked(number)
    if set(stored) & set(unpacked):
        return [stored]
    return [each for each in (stored, unpacked) if each]


def _occurs(markers: list[Any], numbers: np.ndarray) -> bool:
    return any((numbers == each if each == each else np.isnan(numbers)).any() for each in markers)


def _report_range(y: xr.DataArray, coding: Coding, what: str) -> None:
    """A range often outlives a change of units, or the taking of anomalies."""
    cells = outside = 0
    for _, block in _spread([y], _RANGE_CHECKED_BYTES):
        numbers = coding.numbers(block)
        cells += numbers.size
        outside += int((coding.outside(numbers) & ~coding.marked(numbers)).sum())
    if outside:
        declared = "; ".join(
            f"{key} {listing(numbers_in(y.attrs[key]) or ())}" for key in RANGE if key in y.attrs
        )
        _warn(
            f"{outside:,} of {cells:,} cells{' checked' * (cells < y.size)} of {what} are out of "
            f"its declared range ({declared}), and so are missing. If they are values, open the "
            "file with xarray, which applies no range, and pass the DataArray."
        )


def _spread(arrays: Sequence[xr.DataArray], most_bytes: int) -> Iterator[tuple[int, np.ndarray]]:
    """Every so many chunks of the arrays, about `most_bytes` in all, and whose they are."""
    stride = max(math.ceil(sum(y.nbytes for y in arrays) / most_bytes), 1)
    skipped = 0
    for position, y in enumerate(arrays):
        if y.variable._in_memory or not y.size:
            yield position, y.values
            continue
        data = y.data if y.chunks is not None else chunked(y.variable).data
        for index in range(skipped, data.npartitions, stride):
            block = data.blocks[np.unravel_index(index, data.numblocks)]
            yield position, np.asarray(block.compute(scheduler="synchronous"))
        skipped = (skipped - data.npartitions) % stride
