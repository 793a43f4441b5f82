"""Covariances with a tridiagonal precision: AR(1), and what is left of it given some entries."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from dask_anorm._kernels.banded import Banded, Recursion, Reordered
from dask_anorm._kernels.operators import Operator
from dask_anorm._kernels.regression import Neighbours
from dask_anorm._model.structures.covariance import Conditional, Covariance


class Chain(Covariance):
    """Entry i of the mode has position `ranks[i]` in the chain, or i if there are no `ranks`."""

    ranks: np.ndarray | None

    @abstractmethod
    def _precision_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal (m,) and the band beside it (m - 1,), in the order of the chain."""

    def _ranked(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(positions, np.intp) if self.ranks is None else self.ranks[positions]

    def _order(self) -> np.ndarray:
        return np.arange(self.size) if self.ranks is None else np.argsort(self.ranks)

    def _ordered(self, operator: Operator) -> Operator:
        return operator if self.ranks is None else Reordered(operator, self.ranks)

    @property
    def precision(self) -> Operator:
        diagonal, beside = self._precision_bands()
        return self._ordered(Banded(diagonal, beside, beside))

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = self._ranked(rows), self._ranked(columns)
        diagonal, beside = self._precision_bands()
        beside = np.append(beside, 0.0)[np.minimum(rows, columns)]
        return np.select([rows == columns, np.abs(rows - columns) == 1], [diagonal[rows], beside])

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        """Only the nearest seen entry on each side matters, and each gap is a chain."""
        std, ranks = np.sqrt(self.variances), np.argsort(self._order())

        def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return self.entries(first, second) / std[first] / std[second]

        seen_order, wanted_order = np.argsort(ranks[seen]), np.argsort(ranks[wanted])
        wanted = wanted[wanted_order]
        gap = np.searchsorted(ranks[seen][seen_order], ranks[wanted])
        sides = seen_order[np.clip([gap - 1, gap], 0, len(seen) - 1)]
        near = correlation(wanted, seen[sides]) * np.array([gap > 0, gap < len(seen)])
        before, after = free = (1 - near) * (1 + near)  # the variance that each side alone leaves
        across = before + after - before * after
        weights = near * free[::-1] / across * std[wanted] / std[seen[sides]]
        links = correlation(wanted[:-1], wanted[1:]) * (gap[:-1] == gap[1:])
        links *= np.sqrt(before[:-1] * after[1:] / (before[1:] * after[:-1]))

        back = np.argsort(wanted_order)
        left = Markov(std[wanted] * np.sqrt(before * after / across), links, back)
        used, columns = np.unique(sides, return_inverse=True)
        regression = Neighbours(columns.reshape(2, -1)[:, back], weights[:, back], len(used))
        return Conditional(left, regression=regression, used=used)

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        """G C, for the square root C in the chain's order, is the recursion run backwards."""
        order = self._order()
        variances, beside = self.variances[order], self.entries(order[:-1], order[1:])
        carry = beside / variances[:-1]
        gain = np.sqrt(variances - np.append(0.0, carry * beside))
        backwards = Recursion(np.ones(self.size), carry[::-1])
        root = backwards.apply(matrix[:, order[::-1]], 1) * gain[::-1]
        return root @ root.T


class Markov(Chain):
    """A chain with standard deviations `std` (m,) and correlations `links` (m - 1,).

    Both are in the order of the chain, where entry i of the mode has position `ranks[i]`. The
    correlation of two entries is the product of the links between them.
    """

    name = "markov"
    is_word = False

    def __init__(self, std: np.ndarray, links: np.ndarray, ranks: np.ndarray | None = None) -> None:
        self.size = len(std)
        self.std, self.links = std, links
        self.ranks = None if ranks is None or (np.diff(ranks) > 0).all() else ranks
        # z[t] = carry[t - 1] z[t - 1] + gain[t] e[t]
        self._carry = links * std[1:] / std[:-1]
        self._gain = std * np.sqrt(np.append(1.0, (1 - links) * (1 + links)))

    @cached_property
    def _running_sums(self) -> list[np.ndarray]:
        """Of the links: log sizes, and the counts of negative ones and of zeros."""
        broken = self.links == 0
        logs = np.log(np.abs(self.links) + broken).astype(np.longdouble)
        return [np.append(0, np.cumsum(each)) for each in (logs, self.links < 0, broken)]

    def _correlations(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        logs, flips, breaks = (each[first] - each[second] for each in self._running_sums)
        return np.exp(-np.abs(logs).astype(np.float64)) * (1 - 2 * (flips % 2)) * (breaks == 0)

    def _precision_bands(self) -> tuple[np.ndarray, np.ndarray]:
        beside = -self._carry / self._gain[1:] ** 2
        return self._gain**-2 - np.append(self._carry * beside, 0.0), beside

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self._gain).sum())

    @property
    def whitener(self) -> Operator:
        return self._ordered(Banded(1 / self._gain, -self._carry / self._gain[1:]))

    @property
    def square_root(self) -> Operator:
        return self._ordered(Recursion(self._gain, self._carry))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rows, columns = self._ranked(rows), self._ranked(columns)
        return self.std[rows] * self.std[columns] * self._correlations(rows, columns)

    def subset(self, positions: np.ndarray) -> Self:
        kept, ranks = np.unique(self._ranked(positions), return_inverse=True)
        return type(self)(self.std[kept], self._correlations(kept[:-1], kept[1:]), ranks)

    @property
    def n_params(self) -> int:
        return 0  # it is derived, never estimated

    def normalised(self) -> tuple[Self, float]:
        scale = float(np.mean(self.std**2))
        return type(self)(self.std / np.sqrt(scale), self.links, self.ranks), scale

    def to_arrays(self) -> dict[str, np.ndarray]:
        ranks = {} if self.ranks is None else {"ranks": self.ranks}
        return {"std": self.std, "links": self.links} | ranks

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["std"], arrays["links"], arrays.get("ranks"))
