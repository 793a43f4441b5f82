"""The memory that the graph of a user's Dask array takes, and how to make it take less.

In `y - y.mean("time")` each chunk of y is read once and used twice, so all wait for the mean.
A summary such as that mean is therefore computed first, and the chunks are read again.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph, cull
from dask.order import order
from dask.task_spec import Alias, DataNode

_MANY = 3  # chunks
_TASK_BYTES = 3000  # of Python objects, in the graph and in the scheduler
_SUMMARY_SHARE = 1 / 3  # of the data, as for the climatology of three years

Graph = dict[Any, Any]


def _name(key: Any) -> Any:
    return key[0] if isinstance(key, tuple) else key


def _sizes(array: Any) -> dict[Any, tuple[int, int]]:
    """The bytes of each array in the graph, and of its largest chunk, where Dask has noted them."""
    sizes = {}
    for name, layer in getattr(array.__dask_graph__(), "layers", {}).items():
        noted = layer.collection_annotations or {}
        if {"shape", "chunksize", "dtype"} <= noted.keys():
            both = [math.prod(noted[key]) for key in ("shape", "chunksize")]
            if not math.isnan(sum(both)):
                each = np.dtype(noted["dtype"]).itemsize
                sizes[name] = both[0] * each, both[1] * each
    return sizes


def _reaching_many(keys: Iterable[Any], ends: set[Any], towards: Mapping[Any, Any]) -> set[Any]:
    """The keys that lead to many `ends`. Each comes after those that it leads `towards`."""
    few: dict[Any, set[Any]] = {}
    many = set()
    for key in keys:
        if any(each in many for each in towards[key]):
            many.add(key)
        else:
            few[key] = ({key} & ends).union(*(few[each] for each in towards[key]))
            if len(few[key]) >= _MANY:
                many.add(key)
    return many


def _depth_first(needs: Graph, users: Graph, priority: Mapping[Any, int]) -> Iterator[Any]:
    """The keys as that scheduler takes them: those that have just become ready go first."""
    lacking = {key: len(each) for key, each in needs.items()}
    ready = sorted((key for key in needs if not needs[key]), key=priority.__getitem__, reverse=True)
    while ready:
        yield (key := ready.pop())
        for user in sorted(users[key], key=priority.__getitem__, reverse=True):
            lacking[user] -= 1
            if not lacking[user]:
                ready.append(user)


class LazyInput:
    """A Dask array's graph, which is not looked at unless some array in it has `least_bytes`.

    Attributes
    ----------
    peak_bytes
        What computing it on so many `threads` takes, if each of its chunks is used at once.
    """

    def __init__(
        self, array: Any, threads: int, least_bytes: float, largest_summary: float = math.inf
    ) -> None:
        self._array, self._sizes = array, _sizes(array)
        self._graph: Graph = {}
        self._summaries: list[list[Any]] = []  # the keys of each, in the order of computing
        self._outputs = list(dask.core.flatten(array.__dask_keys__()))
        self.peak_bytes = 0.0
        if max((whole for whole, _ in self._sizes.values()), default=0) < least_bytes:
            return
        self._graph = cull(convert_legacy_graph(dict(array.__dask_graph__())), self._outputs)
        self.peak_bytes = self._peak(self._graph, threads)
        summaries = self._found(min(array.nbytes * _SUMMARY_SHARE, largest_summary))
        if summaries and (peak := self._peak_in_turn(summaries, threads)) < self.peak_bytes:
            self._summaries, self.peak_bytes = summaries, peak
        self.peak_bytes += _TASK_BYTES * len(self._graph)

    def _found(self, most_bytes: float) -> list[list[Any]]:
        """The small arrays that come of many chunks and go into many."""
        needs = {key: node.dependencies for key, node in self._graph.items()}
        users, ordered = dask.core.reverse_dict(needs), dask.core.toposort(self._graph)
        # A chunk that is read from a file depends on no more than the opened file.
        given = {k for k, node in self._graph.items() if isinstance(node, DataNode)}
        first = {key for key in needs.keys() - given if needs[key] <= given}
        first |= {key for key in given if isinstance(key, tuple)}
        shared = _reaching_many(ordered, first, needs)
        shared &= _reaching_many(reversed(ordered), set(self._outputs), users)
        small = {name for name, (whole, _) in self._sizes.items() if whole <= most_bytes}
        names = small & set(map(_name, shared))
        keys = defaultdict(list)
        for key in ordered:
            keys[_name(key)].append(key)

        def is_last(name: Any) -> bool:
            return any(_name(user) not in names for key in keys[name] for user in users[key])

        position = {key: number for number, key in enumerate(ordered)}
        last = [keys[name] for name in keys if name in names and is_last(name)]
        return sorted(last, key=lambda own: position[own[-1]])

    def _peak_in_turn(self, summaries: list[list[Any]], threads: int) -> float:
        """The most that is held if these are computed first, and kept."""
        graph, peak, kept = dict(self._graph), 0.0, 0
        for keys in summaries:
            peak = max(peak, kept + self._peak(cull(graph, keys), threads))
            graph |= {key: DataNode(key, None) for key in keys}
            whole, chunk = self._sizes[_name(keys[0])]
            kept += min(whole, chunk * len(keys))
        return max(peak, kept + self._peak(cull(graph, self._outputs), threads))

    def _peak(self, graph: Graph, threads: int) -> float:
        """The most that is held if Dask's threaded scheduler runs the tasks."""
        given = {key for key, node in graph.items() if isinstance(node, DataNode)}
        needs = {key: graph[key].dependencies - given for key in graph.keys() - given}
        users = dask.core.reverse_dict(needs)
        waiting = {key: len(each) for key, each in users.items()}
        sizes: dict[Any, float] = {}
        held = peak = busiest = 0.0
        for key in _depth_first(needs, users, order(graph)):
            if _name(key) in self._sizes and not isinstance(graph[key], Alias):
                sizes[key] = self._sizes[_name(key)][1]
            else:  # a step in between, such as a part of a chunk on its way to another
                sizes[key] = sum(sizes[each] / len(users[each]) for each in needs[key])
            peak, busiest = max(peak, held + sizes[key]), max(busiest, sizes[key])
            held += sizes[key] * bool(users[key])
            for each in needs[key]:
                waiting[each] -= 1
                held -= 0 if waiting[each] else sizes[each]
        return peak + 2 * busiest * (threads - 1)

    def summarised(self, compute: Callable[[Graph, list[Any]], Iterable[Any]]) -> Any:
        """The array with the values of its summaries, which `compute` gives for their keys."""
        if not self._summaries:
            return self._array
        graph, array = dict(self._graph), self._array
        for keys in self._summaries:
            values = compute(cull(graph, keys), keys)
            graph |= {key: DataNode(key, each) for key, each in zip(keys, values, strict=True)}
        return da.Array(cull(graph, self._outputs), array.name, array.chunks, meta=array._meta)
