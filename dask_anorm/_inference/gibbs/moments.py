"""The sufficient statistic of some modes' covariances, for an array of mean 0.

The likelihood sees the scatter S of the cells only through tr((P_1 o ... o P_K) S). Each P_k is
symmetric, so entries of S that differ by swapping the two labels of a mode may be added up. That
leaves a tensor with an axis of m (m + 1) / 2 pairs for each mode: 2^K times fewer entries than S.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._inference.scatter import whitened
from dask_anorm._kernels.operators import Statistic
from dask_anorm._kernels.products import mode_gram, mode_product
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.covariance import Covariance

_BEST_WIDTH = 512  # of the products: they stay in cache, and are long enough to hide their calls
_LEAST_DEPTH, _MOST_DEPTH = 32, 512
_COPIES = 4  # of a task's sums, while those of two tasks are joined


@dataclass(frozen=True)
class Moments:
    """Of an array that was whitened by the `frames`, so that squaring it cost no digits.

    `tensor` has an axis of pairs for each of `axes`. Along the others, the frames are final.
    """

    axes: tuple[int, ...]
    frames: Covariances
    tensor: np.ndarray

    def scatter(
        self, covariances: Sequence[Covariance], axis: int, statistic: Statistic
    ) -> np.ndarray:
        """The `statistic` along one axis, of the array whitened along the others."""
        root, tensor = _root(self.frames[axis]), self.tensor
        for place, row in weights(self.axes, self.frames, covariances, [axis]).items():
            tensor = mode_product(tensor, row, place)
        lower = np.zeros(root.shape)
        lower[np.tri(len(root), dtype=bool)] = tensor.ravel()
        gram = (lower + lower.T) / 2
        if self.frames[axis].is_dense:
            return root @ gram @ root.T
        values, vectors = np.linalg.eigh(gram)
        return statistic.of_block(root @ (vectors * np.sqrt(values.clip(0))), 0)


def weights(
    axes: Sequence[int], frames: Covariances, covariances: Sequence[Covariance], but: Sequence[int]
) -> dict[int, np.ndarray]:
    """The rows by which the tensor's axes are multiplied to whiten all `axes` `but` some."""
    rows = {}
    for axis in sorted(set(axes) - set(but), key=lambda axis: (frames[axis].size, axis))[::-1]:
        root, whitener = _root(frames[axis]), covariances[axis].whitener
        change = root if whitener is None else whitener.apply(root, 0)
        rows[axes.index(axis)] = (change.T @ change)[np.tri(len(change), dtype=bool)][None]
    return rows


def _root(frame: Covariance) -> np.ndarray:
    if frame.is_dense:
        return frame.cholesky
    return np.eye(frame.size) if frame.square_root is None else frame.square_root.dense()


def pairs(sizes: Sequence[int]) -> tuple[int, ...]:
    """The shape of the tensor."""
    return tuple(size * (size + 1) // 2 for size in sizes)


def of_short_modes(
    engine: Engine, array: ArrayExpr, frames: Covariances, axes: Sequence[int]
) -> Moments:
    """From the Gram matrix of the `axes` taken as one."""
    sizes = tuple(array.shape[axis] for axis in axes)
    target = Reduction(
        partial(_joint_gram, axes),
        whitened(array, frames),
        whole=axes,
        workspace=1,
        held_bytes=16 * math.prod(sizes) ** 2,
    )
    (gram,) = engine.compute(target, name="scatter")
    tensor = np.bincount(_places(sizes), gram.ravel())
    return Moments(tuple(axes), frames, tensor.reshape(pairs(sizes)))


def _joint_gram(axes: Sequence[int], block: np.ndarray) -> np.ndarray:
    first = min(axes)
    block = np.moveaxis(block, axes, range(first, first + len(axes)))
    shape = (*block.shape[:first], -1, *block.shape[first + len(axes) :])
    return mode_gram(block.reshape(shape), first)


class Batches(NamedTuple):
    """How the tensor of many cells is added up. Each pass gives some pairs of its first axis.

    For a pair, two matrices of `depth` arrays by `width` cells of the other axes are multiplied.
    """

    axes: tuple[int, ...]
    width: int
    depth: int
    pairs: int  # of a pass
    held_bytes: int


def batches(shape: Sequence[int], axes: Sequence[int], task_bytes: float) -> Batches | None:
    """The fewest passes for which a task holds at most `task_bytes`, if there are any."""
    cells = math.prod(shape[axis] for axis in axes)
    first = min(axes, key=lambda axis: abs(math.log(cells / shape[axis] / _BEST_WIDTH)))
    order, width = (first, *(axis for axis in axes if axis != first)), cells // shape[first]
    count, *others = pairs([shape[axis] for axis in order])
    # A power of two, as the pieces of a pass tend to be, so that little waits beyond it.
    depth = min(2 ** int(math.log2(max(task_bytes / 2 / (16 * cells), 1))), _MOST_DEPTH)
    fixed, a_pair = 16 * cells * depth + 24 * width**2, 8 * _COPIES * math.prod(others)
    count = min(count, int((task_bytes - fixed) // a_pair))
    if depth < _LEAST_DEPTH or count < 1:
        return None
    return Batches(order, width, depth, count, fixed + count * a_pair)


def of_long_modes(
    engine: Engine, array: ArrayExpr, frames: Covariances, plan: Batches
) -> Iterator[np.ndarray]:
    """The parts of the tensor along its first axis, each from one pass."""
    first, *others = (array.shape[axis] for axis in plan.axes)
    labels = np.transpose(np.tril_indices(first))
    for start in range(0, len(labels), plan.pairs):
        joined = partial(_joined, tuple(others), labels[start : start + plan.pairs])
        target = Reduction(
            partial(_waiting, plan),
            whitened(array, frames),
            whole=plan.axes,
            combine=partial(joined, plan.depth),
            workspace=1,
            held_bytes=plan.held_bytes,
        )
        sums, _ = joined(1, engine.compute(target, name="moments")[0], (None, []))
        assert sums is not None
        yield sums.reshape(-1, *pairs(others))


# The sums so far, and the matrices (label, array, cell) that are too few to be worth multiplying.
_Partial = tuple[np.ndarray | None, list[np.ndarray]]


def _waiting(plan: Batches, block: np.ndarray) -> _Partial:
    block = np.moveaxis(block, plan.axes, [0, *range(1 - len(plan.axes), 0)])
    return None, [block.copy().reshape(len(block), -1, plan.width)]


def _joined(
    sizes: tuple[int, ...], labels: np.ndarray, depth: int, first: _Partial, second: _Partial
) -> _Partial:
    terms, waiting = [sums for sums, _ in (first, second) if sums is not None], first[1] + second[1]
    if sum(each.shape[1] for each in waiting) >= depth:
        stack, waiting, places = np.concatenate(waiting, axis=1), [], _places(sizes)
        terms.append(sums := np.empty((len(labels), math.prod(pairs(sizes)))))
        for row, (i, j) in zip(sums, labels, strict=True):
            product = stack[i].T @ stack[j]
            np.multiply(np.bincount(places, product.ravel()), 1 + (i != j), out=row)
    return (sum(terms[1:], terms[0]) if terms else None), waiting


def _places(sizes: tuple[int, ...]) -> np.ndarray:
    """For each entry of the scatter of an array with these `sizes`, its place in the tensor."""
    places = np.zeros((1, 1), np.intp)
    for size, count in zip(sizes, pairs(sizes), strict=True):
        own = np.zeros((size, size), np.intp)
        own[np.tri(size, dtype=bool)] = np.arange(count)
        places = count * places[:, None, :, None] + np.maximum(own, own.T)[:, None, :]
        places = places.reshape(len(places) * size, -1)
    return places.ravel()
