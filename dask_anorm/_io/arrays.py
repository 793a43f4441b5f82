"""What every array must be before it is modelled: numeric, and lazy if it is on disk."""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from dask_anorm._errors import InputError

_LEAST_CHUNK_BYTES = 2**22
_MOST_CHUNK_BYTES = 2**26
_MOST_CHUNKS = 2**13
_MOST_LISTED = 20


def listing(names: Iterable[Any]) -> str:
    """Names for a message, cut short if there are many."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    rest = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + rest


def repeated(names: Iterable[Hashable]) -> list[Hashable]:
    """The names that occur more than once."""
    return [name for name, count in Counter(names).items() if count > 1]


def default_dims(ndim: int) -> list[str]:
    """The names of an unlabelled array's axes."""
    return [f"dim_{axis}" for axis in range(ndim)]


def grown(
    shape: Sequence[int], unit: Sequence[int], cells: float, axes: Iterable[int]
) -> tuple[int, ...]:
    """A multiple of the block `unit`, of up to `cells` cells, grown along `axes` in turn."""
    block = [max(min(step, size), 1) for step, size in zip(unit, shape, strict=True)]
    for axis in axes:
        block[axis] = max(min(block[axis] * max(int(cells // math.prod(block)), 1), shape[axis]), 1)
    return tuple(block)


def chunked(variable: xr.Variable, fortran: bool = False) -> xr.Variable:
    """A variable that is still on disk as a Dask array of whole stored chunks, or of runs."""
    stored = variable.encoding.get("preferred_chunks", {})
    unit = [step if isinstance(step := stored.get(dim), int) else 1 for dim in variable.dims]
    size = min(max(variable.nbytes / _MOST_CHUNKS, _LEAST_CHUNK_BYTES), _MOST_CHUNK_BYTES)
    axes = range(variable.ndim)
    cells = size / max(variable.dtype.itemsize, 1)
    block = grown(variable.shape, unit, cells, axes if fortran else reversed(axes))
    # A fresh name: one made from the path would be the same after the file has changed.
    name = f"open-{uuid.uuid4().hex}"
    return variable.chunk(dict(zip(variable.dims, block, strict=True)), name=name)


class OnDisk(xr.backends.BackendArray):
    """What `read` gives for a tuple of slices and integers."""

    def __init__(self, read: Callable[[Any], Any], shape: Sequence[int], dtype: Any) -> None:
        self.read = read
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        values = indexing.explicit_indexing_adapter(key, self.shape, basic, self.read)
        return np.asarray(values, dtype=self.dtype)


def on_disk(
    read: Callable[[Any], Any],
    shape: Sequence[int],
    dtype: Any,
    *,
    fortran: bool,
    unit: Sequence[int] | None = None,
) -> xr.DataArray:
    """A lazy array of what `read` gives for a tuple of slices. `read` is sent to the workers."""
    lazy = indexing.LazilyIndexedArray(OnDisk(read, shape, dtype))
    dims = default_dims(len(shape))
    encoding = {"preferred_chunks": dict(zip(dims, unit, strict=True))} if unit else {}
    return xr.DataArray(chunked(xr.Variable(dims, lazy, encoding=encoding), fortran))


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


def stacked(arrays: dict[Any, xr.DataArray], what: str) -> xr.DataArray:
    """Arrays over the same dims as one, with the further dim "variable"."""
    first, *rest = arrays.values()
    if any(set(each.dims) != set(first.dims) for each in rest):
        found = "; ".join(f"{name!r} has {each.dims}" for name, each in arrays.items())
        raise InputError(
            f"The variables of {what} cannot form one array, since their dims differ: {found}. "
            "Choose variables that share their dims."
        )
    if "variable" in first.dims or "variable" in first.coords:
        raise InputError(
            f"The variables of {what} would form a dim 'variable', but that name is taken. "
            "Rename the dim that has it, or choose one variable."
        )
    ordered = [each.transpose(*first.dims) for each in arrays.values()]
    names = xr.DataArray([str(name) for name in arrays], dims="variable", name="variable")
    try:
        y = xr.concat(
            ordered,
            names,
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs=_shared_attrs,
        )
    except ValueError as error:
        raise InputError(
            f"The variables {listing(arrays)} of {what} differ in their sizes or labels "
            f"({error}). Choose variables that share them."
        ) from error
    if any(each.attrs.get("levels") != first.attrs.get("levels") for each in rest):
        raise InputError(
            f"The variables {listing(arrays)} of {what} have different levels. Choose one."
        )
    y.name, y.encoding = None, {}
    return y


def combined(parts: list[xr.DataArray], what: str) -> xr.DataArray:
    """The arrays of several files as one, each where its labels place it."""
    if len(units := {str(part.attrs.get("units")) for part in parts}) > 1:
        raise InputError(f"The files {what} differ in units: {listing(sorted(units))}. Use one.")
    # A file for each time step may hold that time as a single label.
    for name, label in parts[0].coords.items():
        if label.ndim == 0 and all(name in part.coords for part in parts):
            others = [part.coords[name].variable for part in parts]
            if not all(label.variable.equals(other) for other in others):
                parts = [part.expand_dims(name) for part in parts]
                break
    try:
        datasets = [part.to_dataset() for part in parts]
        y = xr.combine_by_coords(
            datasets,
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs=_shared_attrs,
        )[parts[0].name]
        if y.size != sum(part.size for part in parts) or any(
            index.has_duplicates for index in y.indexes.values()
        ):
            raise ValueError("some labels are in more than one file")
    except ValueError as error:
        raise InputError(
            f"The files {what} cannot be joined by their labels: {str(error).rstrip('.')}. Each "
            "must have labels of its own along one dim, such as time, and agree on the others."
        ) from error
    return y


def _shared_attrs(every: Sequence[dict[Any, Any]], context: Any = None) -> dict[Any, Any]:
    return {
        key: value
        for key, value in every[0].items()
        if all(key in attrs and np.array_equal(attrs[key], value) for attrs in every)
    }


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
