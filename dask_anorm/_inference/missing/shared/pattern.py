"""One read of the mask: where the holes are, and along which axes that changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region

_MOST_COUNTED = 2**20  # replicates; where there are more, each is small enough to be whole


@dataclass(frozen=True)
class MissingPattern:
    """What is known of a mask."""

    shape: tuple[int, ...]
    by_label: tuple[np.ndarray, ...]  # for each axis, the holes in each slice
    varying: tuple[int, ...]  # the axes along which the mask changes
    sizes: np.ndarray  # the holes in each distinct mask of a replicate
    repeats: np.ndarray  # the replicates that have that mask

    @property
    def count(self) -> int:
        """The missing cells."""
        return int(self.by_label[0].sum())

    def seen(self, axis: int) -> np.ndarray:
        """The share of each slice along an axis that is observed."""
        return 1 - self.by_label[axis] * (self.shape[axis] / math.prod(self.shape))

    def empty(self, axis: int) -> np.ndarray:
        """The positions along an axis that have no observed cell."""
        return np.flatnonzero(self.by_label[axis] * self.shape[axis] == math.prod(self.shape))


class MaskReduction(Reduction):
    """The target from which `pattern` is made. A replicate is whole along the `correlated` axes.

    Masks are compared by a hash that adds up over blocks: each hole counts as the product of one
    random odd number for each of its coordinates, modulo 2^64.
    """

    def __init__(self, data: ArrayExpr, correlated: Sequence[int]) -> None:
        self.correlated = tuple(correlated)
        self.replicates = tuple(1 if k in correlated else m for k, m in enumerate(data.shape))
        self.counted = math.prod(self.replicates) <= _MOST_COUNTED
        held = 40 * sum(data.shape) + 32 * min(math.prod(self.replicates), _MOST_COUNTED)
        super().__init__(np.isnan, data, whole=() if self.counted else correlated, held_bytes=held)
        random = np.random.default_rng(0)
        self.keys = [random.integers(2**64, size=m, dtype=np.uint64) | 1 for m in data.shape]

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        mask = np.isnan(blocks[0])
        if not mask.any():
            return None
        keys = np.ix_(*(each[span] for each, span in zip(self.keys, region, strict=True)))
        one = np.ones((), np.uint64)
        inner = (keys[k] for k in self.correlated)
        outer = (each for k, each in enumerate(keys) if k not in self.correlated)
        hashed = mask * math.prod(inner, start=one)
        summed = [each.sum(self.correlated, np.uint64, keepdims=True) for each in (mask, hashed)]
        hashed *= math.prod(outer, start=one)
        return list(zip(_margins(mask), _margins(hashed), strict=True)), np.stack(summed)

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        if total is None:
            margins = tuple(np.zeros((2, size), np.uint64) for size in self.shape)
            total = margins, np.zeros((2, *self.replicates), np.uint64) if self.counted else {}
        if value is None:
            return total
        for sums, span, part in zip(total[0], region, value[0], strict=True):
            sums[:, span] += np.stack(part)
        if self.counted:
            place = (slice(None) if k in self.correlated else at for k, at in enumerate(region))
            total[1][(slice(None), *place)] += value[1]
        else:  # by size alone, as if no two masks were the same
            for size, repeats in zip(*np.unique(value[1][0], return_counts=True), strict=True):
                total[1][int(size)] = total[1].get(int(size), 0) + int(repeats)
        return total

    def pattern(self, total: Any) -> MissingPattern:
        """The census, from the value of this target."""
        margins, replicates = total
        if self.counted:
            counts, hashes = replicates.reshape(2, -1)
            _, first, repeats = np.unique(hashes, return_index=True, return_counts=True)
            sizes = counts[first].astype(np.int64)
        else:
            sizes = np.repeat(np.array([*replicates], np.int64), [*replicates.values()])
            repeats = np.ones(len(sizes), np.int64)
        varying = [
            axis
            for axis, ((counts, hashes), keys) in enumerate(zip(margins, self.keys, strict=True))
            if (counts != counts[0]).any() or (hashes * keys[0] != keys * hashes[0]).any()
        ]
        by_label = tuple(each[0].astype(np.int64) for each in margins)
        return MissingPattern(self.shape, by_label, tuple(varying), sizes, repeats)


def _margins(block: np.ndarray) -> list[np.ndarray]:
    """The sum of each slice along each axis, modulo 2^64."""
    sums = []
    for size in block.shape:
        rows = block.reshape(size, -1)
        sums.append(rows.sum(axis=1, dtype=np.uint64))
        block = rows.sum(axis=0, dtype=np.uint64) if size > 1 else rows
    return sums
