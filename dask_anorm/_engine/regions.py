"""Boxes inside an array, and grids of them."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

Shape = tuple[int, ...]
Region = tuple[slice, ...]  # every start and stop is explicit
Edges = tuple[np.ndarray, ...]  # for each axis, where a grid is cut, from 0 to the axis' size


def everything(shape: Sequence[int]) -> Region:
    """The region that covers an array."""
    return tuple(slice(0, size) for size in shape)


def extent(region: Region) -> Shape:
    """The shape of a region."""
    return tuple(span.stop - span.start for span in region)


def relative(inner: Region, outer: Region) -> Region:
    """The index of `inner` in an array that holds `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )


def intersection(first: Region, second: Region) -> Region:
    """What two overlapping regions share."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def hull(first: Region, second: Region) -> Region:
    """The least region that covers both."""
    return tuple(
        slice(min(a.start, b.start), max(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )


def widened(span: slice, halo: tuple[int, int], size: int) -> slice:
    """`span` with `halo` more entries (before, after), within an axis of `size`."""
    return slice(max(span.start - halo[0], 0), min(span.stop + halo[1], size))


def split(region: Region, steps: Shape) -> Iterator[Region]:
    """Cut a region into boxes of shape `steps`, in C order."""
    return itertools.product(
        *(
            [slice(at, min(at + step, span.stop)) for at in range(span.start, span.stop, step)]
            for span, step in zip(region, steps, strict=True)
        )
    )


def regular_edges(shape: Shape, steps: Sequence[int]) -> Edges:
    """The grid of boxes of shape `steps`."""
    return tuple(
        np.append(np.arange(0, size, step), size) for size, step in zip(shape, steps, strict=True)
    )


def overlapping(edges: Edges, region: Region) -> Iterator[tuple[Shape, Region]]:
    """The index and the box of each cell of a grid that `region` touches."""
    along_axes = []
    for cuts, span in zip(edges, region, strict=True):
        first = int(cuts.searchsorted(span.start, "right")) - 1
        bounds = cuts[first : int(cuts.searchsorted(span.stop)) + 1].tolist()
        along_axes.append(
            [(first + i, slice(*pair)) for i, pair in enumerate(itertools.pairwise(bounds))]
        )
    for cell in itertools.product(*along_axes):
        yield tuple(index for index, _ in cell), tuple(span for _, span in cell)


def amplification(edges: Edges, steps: Shape) -> float:
    """How many times each chunk of a grid is read, on average, to read it in boxes of `steps`."""
    factor = 1.0
    for cuts, step in zip(edges, steps, strict=True):
        readers = (cuts[1:] - 1) // step - cuts[:-1] // step + 1
        factor *= float(readers @ np.diff(cuts)) / int(cuts[-1])
    return factor


def box_shape(
    shape: Shape, whole: Collection[int], grain: Shape | None, target: int, limit: int
) -> Shape:
    """A box that is whole along some axes, has about `target` cells, and at most `limit`.

    It is a multiple of `grain` where the limit allows. Later axes grow first, which keeps it
    contiguous. It exceeds the limit only if the whole axes alone do.
    """
    box = [size if axis in whole else 1 for axis, size in enumerate(shape)]
    free = [axis for axis in reversed(range(len(shape))) if axis not in whole]
    for axis in free if grain else ():
        wanted = min(grain[axis], shape[axis]) if grain else 1
        room = max(limit // math.prod(box), 1)
        box[axis] = math.ceil(wanted / math.ceil(wanted / room))
    for axis in free:
        room = max(min(target, limit) // math.prod(box), 1)
        units = math.ceil(shape[axis] / box[axis])
        box[axis] = min(box[axis] * math.ceil(units / math.ceil(units / room)), shape[axis])
    return tuple(box)
