"""The warning that data is read from chunks that are not there."""

import warnings
from typing import Any

import numpy as np
import zarr

from dask_anorm._engine.zarr_chunks.grid import absent_chunks, chunk_edges
from dask_anorm._engine.zarr_chunks.selections import selections
from dask_anorm._errors import AnormWarning

_MOST_NAMED = 3


def warn_of_absent_chunks(*lazy: Any) -> None:
    """Warn once if these Dask, Zarr or other lazy arrays read chunks that their stores lack."""
    found = [
        _described(array, edges, absent)
        for array, edges, read in _chunks_read(lazy)
        if (absent := absent_chunks(array, read)).any()
    ]
    if len(found) > _MOST_NAMED:
        found[_MOST_NAMED:] = [f"So it is with {len(found) - _MOST_NAMED} more of the arrays."]
    if found:
        warnings.warn(
            f"{' '.join(found)} Zarr omits chunks that hold nothing but the fill value; if these "
            "held data, they are lost. Write them again, or select the rest.",
            AnormWarning,
            stacklevel=2,
        )


def _chunks_read(lazy: tuple[Any, ...]) -> list[tuple[zarr.Array, Any, np.ndarray]]:
    """Each Zarr array, its edges, and a mask of the chunks that are read."""
    found = {}
    for selection in (each for one in lazy for each in selections(one)):
        array = selection.array
        if id(array) not in found:
            edges = chunk_edges(array)
            found[id(array)] = array, edges, np.zeros([len(cuts) - 1 for cuts in edges], bool)
        _, edges, read = found[id(array)]
        read[np.ix_(*map(_touched, edges, selection.positions))] = True
    return sorted(found.values(), key=lambda each: str(each[0].store_path))


def _touched(cuts: np.ndarray, positions: range | np.ndarray) -> np.ndarray:
    """The numbers of the chunks that hold some positions along one axis."""
    if isinstance(positions, range) and abs(positions.step) == 1 and positions:
        first, last = cuts.searchsorted(sorted([positions[0], positions[-1]]), "right")
        return np.arange(first - 1, last)
    return np.unique(cuts.searchsorted(positions, "right") - 1)


def _described(array: zarr.Array, edges: tuple[np.ndarray, ...], absent: np.ndarray) -> str:
    first = zip(edges, np.unravel_index(absent.argmax(), absent.shape), strict=True)
    where = ", ".join(f"{cuts[at]}:{cuts[at + 1]}" for cuts, at in first)
    fill = 0 if array.fill_value is None else array.fill_value
    meaning = "missing cells" if fill != fill else f"the fill value {fill}"
    return (
        f"{absent.sum()} of the {absent.size} chunks of {array.store_path} are not in the store, "
        f"and read as {meaning}; the first is [{where}]."
    )
