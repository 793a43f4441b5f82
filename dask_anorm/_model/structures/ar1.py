"""Correlation that decays with the time between two entries."""

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dask_anorm._errors import InputError
from dask_anorm._kernels.banded import Banded, Increments, Recursion
from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._model.structures import checks
from dask_anorm._model.structures.ar1_profile import Decay, Profile, Steps
from dask_anorm._model.structures.covariance import Labels
from dask_anorm._model.structures.diagonal import listed_diagonal
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update
from dask_anorm._model.structures.tridiagonal import Chain

_NEAR_EDGE = 1e-4


def _checked_times(size: int, times: ArrayLike | None) -> np.ndarray:
    """Increasing times. Steps that are whole but for rounding are made exactly so."""
    if times is None:
        return np.arange(size, dtype=np.float64)
    times = checks.finite(times, 1, "The times of an AR(1) covariance")
    if len(times) != size:
        raise InputError(
            f"An AR(1) covariance of size {size} needs {size} times, not {len(times)}."
        )
    steps = np.diff(times)
    if (steps <= 0).any():
        at = int(np.argmax(steps <= 0))
        raise InputError(
            f"The times of an AR(1) covariance must increase, but {times[at]:g} at position {at} "
            f"is followed by {times[at + 1]:g}. Sort them, and merge or drop duplicates."
        )
    if np.allclose(steps, steps.round(), rtol=1e-9, atol=0):
        return np.concatenate([[0.0], steps.round().cumsum()])
    return times


class AR1(Chain, Estimated):
    """Sigma[i, j] = rho^|times[i] - times[j]|, with times 0, 1, 2, ... unless they are given.

    With even steps rho is estimated in (-1, 1), and with uneven ones in [0, 1). A given rho may
    be negative wherever the steps are whole numbers, as in a subset of even ones.

    `times` always increases. After a `subset` out of order, entry i is at `times[ranks[i]]`.
    """

    name = "ar1"
    description = "The correlation is rho for neighbours, and decays geometrically with distance."
    follows_labels = ordered = True

    def __init__(self, size: int, rho: float, times: ArrayLike | None = None) -> None:
        self.size = checks.count(size, "The size of an AR(1) covariance")
        rho = float(checks.finite(rho, 0, "The rho of an AR(1) covariance"))
        if abs(rho) >= 1:
            raise InputError(
                f"An AR(1) covariance needs a rho strictly between -1 and 1, not {rho:g}."
            )
        self.times = _checked_times(self.size, times)
        self.ranks: np.ndarray | None = None
        steps = np.diff(self.times)
        if rho < 0 and (steps % 1).any():
            raise InputError(
                f"An AR(1) covariance with uneven steps decays as rho^step, so rho cannot be "
                f"negative ({rho:g}). Use a rho of at least 0, or evenly spaced times."
            )
        self.steps = Steps(steps, signed=rho < 0 or bool((steps == 1).all()))
        self._decay = Decay.of(rho)
        self.rho = rho

    @classmethod
    def start(cls, size: int, times: ArrayLike | None = None) -> Self:
        """The identity."""
        return cls(size, 0.0, times)

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls.start(labels.size, labels.times())

    def initial(self) -> Self:
        return self.with_decay(Decay.of(0.0))

    def start_on(self, positions: np.ndarray) -> Self:
        if (np.diff(self.times) == 1).all() and (np.diff(positions) == 1).any():
            # The steps stay whole, and a start just under 0 keeps a negative rho in range.
            return type(self)(len(positions), -1e-300, self.times[positions])
        return self.subset(positions)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> Self:
        return cls(labels.size, round(random.uniform(0.3, 0.9), 2), labels.times())

    def extended(self, labels: Labels) -> Self:
        return type(self)(labels.size, self.rho, labels.times()).with_decay(self._decay)

    def continued(self, part: Self) -> Self:
        in_range = self.steps.signed or not part._decay.negative
        return self.with_decay(part._decay if in_range else Decay.of(0.0))

    def with_decay(self, decay: Decay) -> Self:
        """The same times, in the same order, with another rho."""
        other = copy.copy(self)
        if decay != self._decay:
            other._decay, other.rho = decay, float(decay.across(np.array(1.0)))
        return other

    def _chain(self) -> tuple[np.ndarray, np.ndarray]:
        """phi (m - 1,) and v (m,) in z[t] = phi[t - 1] z[t - 1] + sqrt(v[t]) e[t]."""
        lengths, groups = self.steps.lengths, self.steps.groups
        new = np.concatenate([[1.0], self._decay.innovations(lengths)[groups]])
        return self._decay.across(lengths)[groups], new

    @property
    def log_det(self) -> float:
        return self.steps.log_det(self._decay)

    @property
    def whitener(self) -> Operator:
        phi, new = self._chain()
        return self._ordered(Banded(new**-0.5, -phi / np.sqrt(new[1:])))

    @property
    def square_root(self) -> Operator:
        phi, new = self._chain()
        return self._ordered(Recursion(np.sqrt(new), phi))

    def _precision_bands(self) -> tuple[np.ndarray, np.ndarray]:
        phi, new = self._chain()
        return 1 / new + np.append(phi**2 / new[1:], 0.0), -phi / new[1:]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lags = self.times[self._ranked(rows)] - self.times[self._ranked(columns)]
        return self._decay.across(np.abs(lags))

    def subset(self, positions: np.ndarray) -> Self:
        kept, ranks = np.unique(self._ranked(positions), return_inverse=True)
        part = type(self)(len(kept), self.rho, self.times[kept]).with_decay(self._decay)
        part.ranks = None if (np.diff(ranks) > 0).all() else ranks
        return part

    @property
    def n_params(self) -> int:
        return int(self.size > 1)

    def normalised(self) -> tuple[Self, float]:
        return self, 1.0

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"rho": np.array(self.rho), "log_abs_rho": np.array(self._decay.log)}
        if (self.steps.lengths != 1).any():
            arrays["times"] = self.times
        if self.ranks is not None:
            arrays["ranks"] = self.ranks
        return arrays

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        rho = float(arrays["rho"])
        whole = cls(size, rho, arrays.get("times"))
        whole = whole.with_decay(Decay(rho < 0, float(arrays["log_abs_rho"])))
        return whole.subset(np.asarray(arrays["ranks"], np.intp)) if "ranks" in arrays else whole

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"rho": ((), np.array(self.rho))}

    def with_parameters(self, values: Mapping[str, np.ndarray]) -> Self:
        return type(self)(self.size, float(values["rho"]), self.times)

    def mean_over(self, draws: Mapping[str, np.ndarray], correlation: bool) -> np.ndarray:
        lags, places = np.unique(np.abs(self.times - self.times[:, None]), return_inverse=True)
        total = sum((rho**lags for rho in draws["rho"]), np.zeros(len(lags)))
        return (total / len(draws["rho"]))[places].reshape(self.size, self.size)

    def can_vanish(self, design: np.ndarray) -> bool:
        return self.size == 2

    def irregularity(self, is_alternative: bool) -> str | None:
        one_sided = is_alternative and not self.steps.signed
        return "rho cannot be negative with uneven steps" if one_sided else None

    def small_sample_bias(self, cells: int, taken: float, columns: int) -> tuple[float, float]:
        memory = (1 + abs(self.rho)) / (1 - abs(self.rho))
        taken *= 0 < columns < self.size
        return 2 * memory / cells + memory * taken, cells * taken**2 * memory

    def boundary(self) -> str | None:
        if 1 - abs(self.rho) < _NEAR_EDGE:
            return f"rho is near {1 if self.rho > 0 else -1}"
        if not self.steps.signed and self.rho < _NEAR_EDGE:
            return "rho is near 0, its least value for uneven steps"
        return None

    @property
    def statistic(self) -> Statistic:
        return Increments(self.ranks)

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        order = self._order()
        return self._summary(matrix[order, order], matrix[order[1:], order[:-1]])

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        rows, columns = self._ranked(rows), self._ranked(columns)
        below = listed_diagonal(self.size, rows, columns + 1, values)[1:]
        return self._summary(listed_diagonal(self.size, rows, columns, values), below)

    def expected_statistic(self) -> np.ndarray:
        order = self._order()
        return self._summary(np.ones(self.size), self.entries(order[1:], order[:-1]))

    def _summary(self, diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
        increments = np.append(0.0, diagonal[1:] + diagonal[:-1] - 2 * below)
        return np.column_stack([diagonal, increments])

    def quadratic(self, scatter: np.ndarray) -> float:
        return Profile(self.steps, scatter).quadratic(self._decay)

    def update(self, scatter: np.ndarray) -> Update:
        squares, increments = scatter.sum(axis=0)
        if not squares > 0:
            raise SingularScatterError(list(range(self.size)), "are constant")
        if self.size == 1:
            return Update(np.zeros(1), np.zeros(1), 0.0)
        if increments <= 1e-14 * squares:
            raise SingularScatterError(list(range(self.size)), "are copies of one another")
        neighbour_sums = 4 * squares - 2 * (scatter[0, 0] + scatter[-1, 0]) - increments
        if self.steps.signed and neighbour_sums <= 1e-14 * squares:
            raise SingularScatterError(list(range(self.size)), "differ only in sign")
        return Profile(self.steps, scatter).update(self._decay)

    def candidates(self) -> list[Self]:
        shortest, span = self.steps.lengths[0], self.times[-1] - self.times[0]
        logs = list(-1 / np.geomspace(shortest / 2, 4 * span, 12))  # by the time to fall to 1 / e
        decays = [Decay(False, each) for each in logs]
        if self.steps.signed:
            decays += [Decay(True, each) for each in [*logs[:6], self._decay.log]]
            decays.append(Decay(False, self._decay.log))
        return [self.with_decay(each) for each in decays]

    def moved(self, step: np.ndarray) -> Self:
        if self.size == 1:
            return self
        decay = self.steps.decay(self.steps.coordinate(self._decay) + float(step[0]))
        log = min(decay.log, -1e-15)  # rho must not round to 1
        return self.with_decay(decay._replace(log=log))
