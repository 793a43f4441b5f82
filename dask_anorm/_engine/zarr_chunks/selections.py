"""The parts of Zarr arrays that a lazy array reads, through Dask's tasks and xarray's wrappers.

Neither has a public way to tell. Selections are followed for as long as only selecting and
decoding is done; any other step counts as reading all that it is given.
"""

import functools
import gc
import operator
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import zarr
from dask._task_spec import convert_legacy_graph
from dask.array import chunk
from dask.array.core import getter, getter_inline, getter_nofancy
from dask.task_spec import Alias, DataNode, Task, TaskRef

GETTERS = (getter, getter_inline, getter_nofancy)
# The classes of xarray that change nothing, and those that change values but move no cell.
PLAIN_WRAPPERS = ("ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "CopyOnWriteArray")
_DECODERS = ("_ElementwiseFunctionArray", "NativeEndiannessArray", "BoolTypeArray")

_ATOMS = frozenset({str, int, float, bool, slice, type(None), np.ndarray})
_HOLDERS = (set, frozenset, functools.partial, types.MethodType)
_PACKAGES = ("dask", "xarray", "dask_anorm")


@dataclass(frozen=True)
class Selection:
    """Some positions along each axis of a Zarr array."""

    array: zarr.Array
    positions: tuple[range | np.ndarray, ...]
    axes: tuple[int | None, ...]  # the stored axis of each of its own; None for a new one

    def indexed(self, key: Any) -> "Selection | None":
        """With each axis indexed on its own, or None for an index of another kind."""
        parts = key if isinstance(key, tuple) else (key,)
        if sum(part is not None for part in parts) > len(self.axes):
            return None
        positions, rest, axes = list(self.positions), iter(self.axes), list[int | None]()
        for part in parts:
            axis = None if part is None else next(rest)
            if isinstance(part, int | np.integer):
                part = np.array([part])
            elif part is None or isinstance(part, slice) or _is_vector(part):
                axes.append(axis)
            else:
                return None
            if axis is not None:
                positions[axis] = _taken(positions[axis], part)
        return Selection(self.array, tuple(positions), (*axes, *rest))


def _is_vector(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.ndim == 1 and part.dtype.kind in "iu"


def _taken(positions: range | np.ndarray, part: Any) -> range | np.ndarray:
    if isinstance(part, slice) or not isinstance(positions, range):
        return positions[part]
    return positions.start + positions.step * (part.astype(np.int64) % len(positions))


def selections(lazy: Any) -> list[Selection]:
    """All that a Dask, Zarr or other lazy array would read from Zarr. This reads nothing."""
    if not dask.is_dask_collection(lazy):
        return [found] if (found := _unwrapped(lazy)) else list(_anywhere_in(lazy))
    if next(_anywhere_in(lazy), None) is None:
        return []
    graph, keys = lazy.__dask_graph__(), set(dask.core.flatten(lazy.__dask_keys__()))
    nodes = convert_legacy_graph(dict(graph.cull(keys) if hasattr(graph, "cull") else graph))
    known: dict[Any, Selection | None] = {}
    others = []
    for key in dask.core.toposort(nodes):
        known[key] = _selected_by(nodes[key], nodes, known)
        if known[key] is None:
            others.append(nodes[key])
            keys.update(nodes[key].dependencies)
    return [*filter(None, map(known.get, keys)), *_anywhere_in(others)]


def _selected_by(node: Any, nodes: dict[Any, Any], known: dict[Any, Any]) -> Selection | None:
    """What a task, or an argument of one, gives, if that is only a part of one Zarr array."""
    if isinstance(node, TaskRef | Alias):
        return known.get(node.target if isinstance(node, Alias) else node.key)
    if not isinstance(node, Task):
        return _unwrapped(node.value if isinstance(node, DataNode) else node)
    takes = getattr(node.func, "__module__", None) == "dask.array._shuffle"  # as for a list
    takes = takes and node.func.__name__ == "_getitem"
    if not takes and node.func not in (*GETTERS, chunk.getitem, operator.getitem):
        return None
    source, key, *_ = node.args
    if (selection := _selected_by(source, nodes, known)) is None:
        return None
    key = nodes.get(key.key) if isinstance(key, TaskRef) else key
    key = key.value if isinstance(key, DataNode) else key
    return selection.indexed(key[1] if takes else key) if isinstance(key, tuple) else None


def _whole(array: zarr.Array) -> Selection:
    return Selection(array, tuple(map(range, array.shape)), tuple(range(array.ndim)))


def _unwrapped(item: Any) -> Selection | None:
    name = type(item).__name__
    if isinstance(item, zarr.Array):
        return _whole(item)
    if name == "ZarrArrayWrapper":
        return _whole(item.get_array())
    if name == "LazilyIndexedArray":
        return (inner := _unwrapped(item.array)) and inner.indexed(item.key.tuple)
    return _unwrapped(item.array) if name in (*PLAIN_WRAPPERS, *_DECODERS) else None


def _anywhere_in(root: Any) -> Iterator[Selection]:
    """What an object holds, at any depth. This does not expand a graph's layers into tasks."""
    pending, seen = [root], {}
    while pending:
        item = pending.pop()
        if type(item) in _ATOMS or id(item) in seen:
            continue
        seen[id(item)] = item  # held, so that its id is not given to another object
        if found := _unwrapped(item):
            yield found
        elif _may_hold_arrays(type(item)):
            pending.extend(gc.get_referents(item))


def _may_hold_arrays(kind: type) -> bool:
    known = str(kind.__module__).partition(".")[0] in _PACKAGES
    return known or hasattr(kind, "__getitem__") or issubclass(kind, _HOLDERS)
