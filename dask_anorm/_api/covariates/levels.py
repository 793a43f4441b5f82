"""The levels of a categorical covariate. They are known by their text, which any store can hold."""

import warnings
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._errors import AnormWarning
from dask_anorm._io.tables.columns import spelling
from dask_anorm._io.tables.labels import loosely


def is_categorical(values: xr.DataArray) -> bool:
    """Anything but numbers, dates and durations."""
    return values.dtype.kind not in "iufmM"


def text_of(level: Any) -> str:
    """Empty for a missing value."""
    if isinstance(level, np.ndarray):
        level = level[()]
    if pd.isna(level):
        return ""
    return spelling(pd.Timestamp(level) if isinstance(level, np.datetime64) else level)


def _distinct(block: Any) -> list[Any]:
    return list(pd.unique(np.asarray(block).ravel()))


def levels_of(values: xr.DataArray) -> list[str]:
    """Those that occur, in the order of attrs["levels"], or else sorted."""
    if values.chunks is None:
        found = _distinct(values.values)
    else:
        parts = dask.compute(*map(dask.delayed(_distinct), values.data.to_delayed().ravel()))
        found = [each for part in parts for each in part]
    by_text = {text: each for each in found if (text := text_of(each))}
    order = values.attrs.get("levels", ())
    if by_text.keys() <= set(listed := list(map(text_of, order))):
        return [text for text in listed if text in by_text]
    try:
        return sorted(by_text, key=by_text.__getitem__)
    except TypeError:  # of several types
        return sorted(by_text)


def warn_of_lookalikes(name: str, levels: Sequence[str]) -> None:
    """A slip of the keyboard would quietly make one more level."""
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(loosely(level).rstrip("."), level)) != level:
            warnings.warn(
                f"The covariate {name!r} has the levels {other!r} and {level!r}, which are kept "
                "apart. If they are one, spell them alike.",
                AnormWarning,
                stacklevel=2,
            )
            return


def codes_of(values: xr.DataArray, levels: Sequence[str]) -> xr.DataArray:
    """Each value's position among the levels, or NaN. It is lazy if they are."""
    positions = {text: float(k) for k, text in enumerate(levels)}

    def of_block(block: np.ndarray) -> np.ndarray:
        codes, found = pd.factorize(block.ravel())
        table = [*(positions.get(text_of(each), np.nan) for each in found), np.nan]
        return np.array(table)[codes].reshape(block.shape)

    lazy = values.chunks is not None
    data = values.data.map_blocks(of_block, dtype=float) if lazy else of_block(values.values)
    return xr.DataArray(data, values.coords, values.dims)
