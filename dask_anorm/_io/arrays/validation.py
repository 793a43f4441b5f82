"""What every array must be before it is modelled: numeric, and lazy if it is on disk."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.on_disk import chunked


def listing(names: Iterable[Any], most: int = 20) -> str:
    """Names or labels for a message, cut short if there are many."""
    if isinstance(names, pd.Index) and names.dtype.kind == "f":
        names = names.to_numpy()  # whose items keep their type
    shown = [_shown(each) for each in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def _shown(label: Any) -> str:
    if type(label) is float and len(repr(label)) > 14 and abs(label) < 1e38:
        # pandas hands out float32 labels as Python floats, 34.01 as 34.0099983215332.
        return str(shortest(single) if float(single := np.float32(label)) == label else label)
    return repr(str(label)) if isinstance(label, str) else str(label)


def shortest(number: Any) -> float:
    """A number as it was written before it was rounded to its type: 0.1 for float32(0.1)."""
    return float(str(number) if isinstance(number, np.floating) else number)


def repeated(names: Iterable[Hashable]) -> list[Hashable]:
    """The names that occur more than once."""
    return [name for name, count in Counter(names).items() if count > 1]


def default_dims(ndim: int) -> list[str]:
    """The names of an unlabelled array's axes."""
    return [f"dim_{axis}" for axis in range(ndim)]


def from_masked(array: Any) -> Any:
    """A masked NumPy array with NaN in its masked cells. Any other array is returned as it is."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if array.dtype.kind not in "biuf" or not np.ma.is_masked(array):
        return np.ma.getdata(array)
    return _filled(array)


def _filled(array: np.ndarray) -> np.ndarray:
    return np.ma.filled(array.astype(_float_for(array.dtype)), np.nan)


def _float_for(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


def _level_codes(block: np.ndarray, levels: list[Any], what: str) -> np.ndarray:
    values = (block.astype(str) if block.dtype.kind == "S" else block).astype(object).ravel()
    codes = pd.Index(levels, dtype=object).get_indexer(values)
    if unknown := [v for v in pd.unique(values[codes < 0]) if not pd.isna(v) and v != ""]:
        raise InputError(
            f"Some values of {what} are not among the levels {listing(levels)}: "
            f"{listing(unknown)}. Add them to `levels`, in their place."
        )
    return np.where(codes < 0, np.nan, codes).reshape(block.shape)


def coded(y: xr.DataArray, levels: Sequence[Any], what: str) -> xr.DataArray:
    """The position of each value among the ordered `levels`, which are kept as an attribute."""
    levels = [level.item() if isinstance(level, np.generic) else level for level in levels]
    if dask.is_dask_collection(y.data):
        codes = y.data.map_blocks(_level_codes, levels, what, meta=np.empty((0,) * y.ndim))
    else:
        codes = _level_codes(np.asarray(y.data), levels, what)
    return y.copy(deep=False, data=codes).assign_attrs(levels=levels)


def unordered_text(what: str, examples: Iterable[Any] = ()) -> InputError:
    """The error for values that are words."""
    such = f" such as {shown}" if (shown := listing(examples)) else ""
    return InputError(
        f"The values of {what} are text with no order{such}, not numbers. If they are ordered "
        "levels, give their order from the lowest up: open_array(..., levels=[...]), or an "
        "ordered pandas Categorical."
    )


def _from_objects(values: np.ndarray, what: str) -> np.ndarray:
    present = values[~pd.isna(values)]
    if words := [value for value in present if isinstance(value, str | bytes)]:
        raise unordered_text(what, list(dict.fromkeys(words))[:3])
    try:
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The values of {what} are not real numbers: {error}.") from error


def checked(y: xr.DataArray, what: str) -> xr.DataArray:
    """`y` as real numbers in NumPy or Dask, or the reason why it cannot be. Computes nothing."""
    if y.ndim == 0:
        raise InputError(f"There is only a single value in {what}. Give an array.")
    if twice := repeated(y.dims):
        raise InputError(
            f"The dim {listing(twice)} of {what} is repeated. Give each axis a name of its own."
        )
    if empty := [dim for dim, size in zip(y.dims, y.shape, strict=True) if size == 0]:
        raise InputError(
            f"There are no cells in {what}: the dim {listing(empty)} is empty. Check the selection."
        )
    if any(math.isnan(size) for size in y.shape):
        raise InputError(
            f"The chunk sizes of {what} are unknown. Call `compute_chunk_sizes()` on its data."
        )
    if isinstance(y.dtype, pd.CategoricalDtype):
        if y.dtype.ordered:
            return coded(y, list(y.dtype.categories), what)
        raise unordered_text(what, y.dtype.categories[:3])
    if y.chunks is None and not y.variable._in_memory and isinstance(y.dtype, np.dtype):
        y = y.copy(deep=False, data=chunked(y.variable).data)
    data = y.data
    if y.chunks is not None:
        if isinstance(data._meta, np.ma.MaskedArray) and y.dtype.kind in "biuf":
            meta = np.empty((0,) * y.ndim, _float_for(y.dtype))
            y = y.copy(deep=False, data=data.map_blocks(_filled, meta=meta))
    elif not isinstance(y.dtype, np.dtype) or y.dtype.kind == "O":
        y = y.copy(deep=False, data=_from_objects(np.asarray(data, dtype=object), what))
    if y.dtype.kind in "OSUT":
        raise unordered_text(what)
    if y.dtype.kind == "c":
        raise InputError(
            f"The values of {what} are complex, and the model is for real numbers. "
            "Make the real and the imaginary part one more dim."
        )
    if y.dtype.kind not in "biuf":
        raise InputError(f"The values of {what} are of type {y.dtype}. Convert them to numbers.")
    return y
