"""A Gaussian Markov chain: what is left of an AR(1) mode once some of its entries are known."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from dask_anorm._kernels.banded import Banded, Recursion
from dask_anorm._kernels.operators import Operator
from dask_anorm._model.structures.tridiagonal import Chain


class Markov(Chain):
    """A chain with standard deviations `std` (m,) and correlations `links` (m - 1,).

    Both are in the order of the chain, where entry i of the mode has position `ranks[i]`. The
    correlation of two entries is the product of the links between them.
    """

    name = "markov"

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
