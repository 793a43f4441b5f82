"""Finding dims, and lining operands up by their labels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.arrays import validation as arrays

Value = TypeVar("Value")
Dims = Hashable | Iterable[Hashable] | None


def listing(labels: Iterable[Any], most: int = 6) -> str:
    """A few labels, for a message."""
    return arrays.listing(labels, most)


def resolve_dim(dims: Sequence[Hashable], dim: Any, argument: str = "dim") -> Hashable:
    """The dim with this name, or else with this axis number."""
    if isinstance(dim, Hashable) and dim in dims:
        return dim
    whole = isinstance(dim, int | np.integer) and not isinstance(dim, bool)
    if whole and -len(dims) <= dim < len(dims):
        return dims[int(dim)]
    raise InputError(
        f"`{argument}` names {dim!r}, which is not a dim of the data. "
        f"Choose from {listing(dims, 32)}, or give an axis number."
    )


def resolve_dims(dims: Sequence[Hashable], chosen: Dims, argument: str) -> tuple[Hashable, ...]:
    """None, one dim or several, as names."""
    if chosen is None:
        return ()
    several = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    named = list(chosen) if several and isinstance(chosen, Iterable) else [chosen]
    return tuple(dict.fromkeys(resolve_dim(dims, dim, argument) for dim in named))


def resolve_keys(
    dims: Sequence[Hashable], mapping: Mapping[Any, Value] | None, argument: str
) -> dict[Hashable, Value]:
    """A mapping from dims, with its keys as names."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"`{argument}` must map dims to values, such as {{{dims[0]!r}: ...}}.")
    resolved = {resolve_dim(dims, dim, argument): value for dim, value in (mapping or {}).items()}
    if len(resolved) < len(mapping or {}):
        raise InputError(f"`{argument}` names one dim twice, by name and by number. Drop one.")
    return resolved


def only_counts(index: pd.Index, labels: pd.Index | None = None) -> bool:
    """Whether a table has pandas' default index, whose numbers are not the data's `labels`."""
    if not isinstance(index, pd.RangeIndex) or index.name is not None:
        return False
    if (index.start, index.step) != (0, 1):
        return False
    return labels is None or labels.dtype.kind not in "iuf" or not index.isin(labels).all()


def table_values(table: pd.DataFrame | pd.Series) -> np.ndarray:
    """The entries of a table, as numbers even if its columns are of several numeric types."""
    values = table.to_numpy()
    types = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype]
    if values.dtype.kind == "O" and all(each.kind in "biuf" for each in types):
        return table.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    return values


def aligned(
    operand: xr.DataArray, own: Hashable, like: xr.DataArray, dim: Hashable, what: str
) -> xr.DataArray:
    """`operand` with its dim `own` in the order of `like` along `dim`.

    Labels must be the same but for their order. Where either side has none, sizes must agree.
    """
    have, want = operand.indexes.get(own), like.indexes.get(dim)
    if have is None or want is None:
        if operand.sizes[own] != like.sizes[dim]:
            raise InputError(
                f"{what} has {operand.sizes[own]} entries along {dim!r}, but the data has "
                f"{like.sizes[dim]}. Select the same entries from both."
            )
        return operand
    if have.equals(want):
        return operand
    if not (have.is_unique and want.is_unique):
        raise InputError(
            f"{what} cannot be matched to the data along {dim!r}: the labels differ, and some "
            "repeat. Give both the same labels in the same order."
        )
    lacking, extra = want[~want.isin(have)], have[~have.isin(want)]
    if len(lacking) or len(extra):
        faults = [f"lacks {listing(lacking)}"] * bool(len(lacking))
        faults += [f"has {listing(extra)}, which the data has not"] * bool(len(extra))
        raise InputError(
            f"The coordinates do not match along {dim!r}: {what[0].lower()}{what[1:]} "
            f"{' and '.join(faults)}. Select the same labels from both."
        )
    return operand.isel({own: have.get_indexer(want)})


def aligned_with(operand: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """`operand` in the order of `like` along each of its dims, all of which `like` must have."""
    if unknown := [dim for dim in operand.dims if dim not in like.dims]:
        raise InputError(
            f"{what} has the dim {listing(unknown)}, which the data has not. "
            f"Rename it to one of {listing(like.dims, 32)}, or select along it."
        )
    for dim in operand.dims:
        operand = aligned(operand, dim, like, dim, what)
    return operand


def finite_numbers(values: Any, what: str) -> np.ndarray:
    """A small operand as a float64 array of its own."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not values of type {array.dtype}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinities. Every entry must be finite.")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries. Give every entry a value.")
    return array.astype(np.float64)
