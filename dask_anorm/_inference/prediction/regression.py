"""Along one axis: the entries that are wanted, regressed on those that were seen."""

import copy
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.structures.covariance import Covariance

_BATCH = 512  # new entries whose matrix is formed at once
_STRIP_ENTRIES = 2**22


class Weights(Operator):
    """Row i copies entry `columns[i]`. The rows where that is -1 are `inner` times the `used`."""

    def __init__(
        self,
        columns: np.ndarray,
        size: int,
        inner: Operator | None = None,
        used: np.ndarray | None = None,
    ) -> None:
        self.columns, self.inner, self.shape = columns, inner, (len(columns), size)
        self.used = np.arange(0) if used is None else used
        self.nbytes = columns.nbytes + self.used.nbytes + (inner.nbytes if inner else 0)
        self.flops = inner.flops if inner else 1.0

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        new = self.columns < 0
        values = self.inner.apply(block.take(self.used, axis), axis) if self.inner else 0.0
        if isinstance(values, np.ndarray) and new.all():
            return values
        out = block.take(self.columns, axis)
        out[(slice(None),) * axis + (new,)] = values
        return out

    def sparse(self, needed: np.ndarray) -> sparse.csc_array:
        """The matrix. Only the columns where `needed` is true are sure to be filled in."""
        old, new = np.flatnonzero(self.columns >= 0), np.flatnonzero(self.columns < 0)
        parts = [(np.ones(len(old)), old, self.columns[old])]
        chosen, step = np.flatnonzero(needed[self.used]), _STRIP_ENTRIES // max(self.shape) + 1
        for strip in (chosen[start : start + step] for start in range(0, len(chosen), step)):
            assert self.inner is not None
            block = self.inner.apply(np.equal.outer(np.arange(len(self.used)), strip) * 1.0, 0)
            rows, columns = np.nonzero(block)
            parts.append((block[rows, columns], new[rows], self.used[strip[columns]]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((values, (rows, columns)), shape=self.shape)


class Regression:
    """The entries of a covariance at the positions `wanted`, given those at `seen`.

    Attributes
    ----------
    given
        The covariance of the seen entries.
    weights
        Sigma_ws Sigma_ss^-1.
    variances, left
        Of each wanted entry, before and after.
    """

    def __init__(self, covariance: Covariance, seen: np.ndarray, wanted: np.ndarray) -> None:
        self.covariance, self.seen, self.wanted = covariance, seen, wanted
        self.given = part(covariance, seen)
        places = np.full(covariance.size, -1)
        places[seen] = np.arange(len(seen))
        new = places[wanted] < 0
        self.variances, self.left = self.given.variances[places[wanted]], np.zeros(len(wanted))
        inner, used = None, None
        if new.any():
            inner, used, self.variances[new], self.left[new] = self._of_new(wanted[new])
        self.weights = Weights(places[wanted], len(seen), inner, used)

    def _of_new(
        self, new: np.ndarray
    ) -> tuple[Operator | None, np.ndarray, np.ndarray, np.ndarray]:
        covariance, used = self.covariance, np.arange(len(self.seen))
        if width := getattr(self.given, "bandwidth", None):  # no step is skipped, so ends suffice
            used = np.union1d(used[:width], used[-width:])
        elif not covariance.holds_matrix:
            found = covariance.conditional(self.seen, new)
            used = used if found.used is None else found.used
            left = found.scale * found.covariance.variances
            used = used if found.regression else used[:0]
            return found.regression, used, covariance.variances[new], left
        lower, step = part(self.given, used).lower, max(_BATCH, len(used))
        crossed, variances = [], []
        for start in range(0, len(new), step):  # a map needs no matrix among all its sites
            joint = covariance.subset(np.append(self.seen[used], new[start : start + step]))
            rows = np.arange(len(used), joint.size)
            crossed.append(joint.entries(rows[:, None], np.arange(len(used))) @ lower.T)
            variances.append(joint.variances[rows])
        white, before = np.vstack(crossed), np.concatenate(variances)
        return Dense(white @ lower), used, before, (before - (white**2).sum(axis=1)).clip(0)

    @property
    def operator(self) -> Weights | None:
        """The `weights`, or None if they change nothing."""
        return None if np.array_equal(self.seen, self.wanted) else self.weights

    @property
    def needed(self) -> np.ndarray:
        """Which of the seen entries have a weight; at least one."""
        needed = np.setdiff1d(np.append(self.weights.columns, self.weights.used), -1)
        return needed if len(needed) else np.arange(1)

    def narrowed(self) -> Self:
        """The same, given only the `needed` entries."""
        other, needed, weights = copy.copy(self), self.needed, self.weights
        if len(needed) < len(self.seen):
            columns = np.where(weights.columns < 0, -1, np.searchsorted(needed, weights.columns))
            used = np.searchsorted(needed, weights.used)
            other.seen, other.given = self.seen[needed], self.given.subset(needed)
            other.weights = Weights(columns, len(needed), weights.inner, used)
        return other

    def joint_root(self) -> tuple[Operator | None, Weights | None, Weights | None]:
        """A square root for the seen and the new entries, and the maps from those to each set."""
        count, columns = len(self.seen), self.weights.columns
        new = columns < 0
        joint = part(self.covariance, np.append(self.seen, self.wanted[new]))
        root = Dense(_pivoted_root(joint.dense())) if joint.holds_matrix else joint.square_root
        if self.operator is None:
            return root, None, None
        regressed = Weights(columns, joint.size, self.weights.inner, self.weights.used)
        wanted = Weights(np.where(new, count + np.cumsum(new) - 1, columns), joint.size)
        return root, wanted, regressed


def part(covariance: Covariance, positions: np.ndarray) -> Covariance:
    """The `subset`, at no cost if that is everything."""
    whole = np.array_equal(positions, np.arange(covariance.size))
    return covariance if whole else covariance.subset(positions)


def _pivoted_root(matrix: np.ndarray) -> np.ndarray:
    """C with C C' = `matrix`, which for a smooth field on a fine map is singular in float64."""
    std = np.sqrt(matrix.diagonal())
    factor, pivots, rank, _ = dpstrf(matrix / std / std[:, None], lower=True)
    factor[:, rank:] = 0.0
    return np.tril(factor)[np.argsort(pivots)] * std[:, None]
