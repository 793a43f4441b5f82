"""A stationary AR(p), whose precision is banded as long as its times are consecutive."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg

from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._kernels.bands import Bands, InverseBands
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.band_scatter import BandScatter
from dask_anorm._model.structures.covariance import Conditional, Covariance, Labels
from dask_anorm._model.structures.parametric import Parametric
from dask_anorm._model.structures.unstructured import Unstructured

_LONGEST_DENSE = 5000
_LIMIT = 8.0  # of atanh of a partial autocorrelation, which is then 1 - 2e-7
_DIFFERENCE = 1e-5


def whole_times(labels: Labels) -> np.ndarray:
    """The labels as whole numbers of steps."""
    times = labels.times()
    if times is None:
        return np.arange(float(labels.size))
    times = (times - times[0]) / min(np.diff(times).min(), 1)
    if not np.allclose(times, times.round(), rtol=1e-9, atol=1e-6):
        at = int(np.argmax(np.abs(times - times.round()) > 1e-6))
        raise InputError(
            f"AR(p) needs labels that are whole steps apart, and {labels.name(at)} lies between "
            "two steps. For uneven times use 'ar1' or Matern."
        )
    return times.round()


class Autoregressive(BandScatter, Parametric):
    """The `values` are atanh of the partial autocorrelations, so that any of them is stationary.

    With gaps between its times the precision is not banded, and the algebra is dense.
    """

    name = "ar"
    format_version = 2
    description = "Each entry is a sum of those before it, weighted by phi, and of something new."
    is_word = holds_matrix = False
    needs_every_label = True

    def __init__(
        self, order: int, times: np.ndarray, values: Any = None, factor: float = 1
    ) -> None:
        self.order = order
        self.start = {f"z{lag}": 0.0 for lag in range(1, order + 1)}
        self.bounds = dict.fromkeys(self.start, (-_LIMIT, _LIMIT))
        super().__init__(times, self.start if values is None else values, factor)

    @property
    def label(self) -> str:
        return f"{self.name}:{self.order}"

    @cached_property
    def bandwidth(self) -> int | None:
        consecutive = self.size > 2 * self.order and (np.diff(self.coordinate) == 1).all()
        return self.order if consecutive else None

    @cached_property
    def _levinson(self) -> tuple[np.ndarray, np.ndarray]:
        """Row k is 1 and minus the regression on k predecessors; and the variance left."""
        z, rows = np.array(list(self.values.values())), np.zeros((self.order + 1,) * 2)
        rows[:, 0] = 1
        for k, partial in enumerate(np.tanh(z), 1):
            rows[k, : k + 1] = rows[k - 1, : k + 1] - partial * rows[k - 1, k::-1]
        return rows, self.factor * np.append(1.0, np.cumprod(np.cosh(z) ** -2))

    @cached_property
    def _autocovariances(self) -> np.ndarray:
        """At each lag that occurs."""
        from scipy import signal  # a second to import, which other structures need not wait for

        rows, first = self._levinson[0], [self.factor]
        for k in range(1, self.order + 1):
            first.append(-rows[k, 1 : k + 1] @ first[::-1])
        zeros = np.zeros(max(int(np.ptp(self.coordinate)) - self.order, 1))
        state = signal.lfiltic([1], rows[-1], first[:0:-1])
        return np.append(first, signal.lfilter([1], rows[-1], zeros, zi=state)[0])

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        lags = np.abs(self.coordinate[rows] - self.coordinate[columns])
        return self._autocovariances[lags.astype(np.intp)]

    def matrix(self, coordinate: np.ndarray, **values: float) -> np.ndarray:
        return self.dense() / self.factor

    @cached_property
    def cholesky(self) -> np.ndarray:
        _check_short(self.size, "times with gaps between them")
        return np.linalg.cholesky(self.dense())

    # Banded algebra

    @cached_property
    def _whitener(self) -> Bands:
        rows, variances = self._levinson
        scaled = (rows / np.sqrt(variances)[:, None])[np.minimum(np.arange(self.size), self.order)]
        return Bands(dict(enumerate(np.ascontiguousarray(scaled.T))))

    @cached_property
    def _precision(self) -> Bands:
        w, bands = self._whitener.bands, {}
        for lag in w:  # Q[t, t - lag] is the sum over s of W[s, t] W[s, t - lag]
            bands[lag] = np.zeros(self.size)
            for k in range(len(w) - lag):
                bands[lag][: self.size - k] += (w[k] * w[k + lag])[k:]
            bands[-lag] = np.roll(bands[lag], -lag)
        return Bands(bands)

    @property
    def log_det(self) -> float:
        if self.bandwidth is None:
            return super().log_det
        logs = np.log(self._levinson[1])
        return float(logs[:-1].sum() + (self.size - self.order) * logs[-1])

    @property
    def whitener(self) -> Operator | None:
        return self._whitener if self.bandwidth else super().whitener

    @property
    def square_root(self) -> Operator | None:
        return InverseBands(self._whitener) if self.bandwidth else super().square_root

    @property
    def precision(self) -> Operator | None:
        return self._precision if self.bandwidth else super().precision

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.bandwidth is None:
            return super().precision_entries(rows, columns)
        later, lags, bands = (
            np.maximum(rows, columns),
            np.abs(rows - columns),
            self._precision.bands,
        )
        found: Any = sum(np.where(lags == k, bands[k][later], 0.0) for k in range(self.order + 1))
        return found

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        if self.bandwidth is None:
            return super().transformed(matrix)
        return matrix @ linalg.matmul_toeplitz(self._autocovariances[: self.size], matrix.T)

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        """From the precision of the entries that are not seen, and their p neighbours."""
        if self.bandwidth is None:
            return super().conditional(seen, wanted)
        hidden = np.setdiff1d(np.arange(self.size), seen)
        _check_short(len(hidden), "labels that are not observed")
        reach = np.arange(-self.order, self.order + 1)
        used = np.flatnonzero(np.isin(seen, hidden[:, None] + reach))
        at, precision = (
            np.searchsorted(hidden, wanted),
            self.precision_entries(hidden[:, None], hidden),
        )
        rows = linalg.solve(precision, np.eye(len(hidden))[:, at], assume_a="pos").T
        regression = Dense(-rows @ self.precision_entries(hidden[:, None], seen[used]))
        return Conditional(Unstructured.from_matrix(rows[:, at]), 1.0, regression, used)

    def extended(self, labels: Labels) -> Self:
        times = labels.times()
        if times is not None and np.diff(times).min() < 1 - 1e-9:
            raise InputError("AR(p) has no values between its steps. Use 'ar1' or Matern.")
        return self._with(coordinate=whole_times(labels))

    # Fitting

    def continued(self, part: Self) -> Self | None:
        return self._with(values=part.values) if self.bandwidth else None

    def moved(self, step: np.ndarray) -> Self:
        return self._at(step) if self.bandwidth else super().moved(step)

    def _unwhitened(self, scatter: np.ndarray) -> np.ndarray:
        """All rows of the precision but p at each end are alike, so they fold into one."""
        if self.bandwidth is None:
            return super()._unwhitened(scatter)
        p = self.order
        return np.vstack([scatter[:p], scatter[p:-p].sum(axis=0), scatter[-p:]])

    def _first(self, count: int) -> Self:
        return self._with(coordinate=self.coordinate[:count])

    def _objective(self, raw: np.ndarray) -> float:
        if self.bandwidth is None:
            return super()._objective(raw)
        squares = self._first(len(raw)).quadratic(raw)
        return -self.log_det / self.size - math.log(squares) if squares > 0 else -math.inf

    def _derivatives(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information of a short stretch is near enough for a step."""
        if self.bandwidth is None:
            return super()._derivatives(raw)
        units = _DIFFERENCE * np.eye(self.order)
        rises = [self._at(unit)._objective(raw) - self._at(-unit)._objective(raw) for unit in units]
        short = self._first(4 * self.order + 32)
        information = Parametric._derivatives(short, np.eye(short.size))[1]
        return np.array(rises) / (2 * _DIFFERENCE), information

    # Results

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"phi": (("lag",), -self._levinson[0][-1, 1:])}

    def scalars(self) -> dict[str, float]:
        return {f"phi{k}": float(x) for k, x in enumerate(self.parameters()["phi"][1], 1)}

    def boundary(self) -> str | None:
        edge = max(map(abs, self.values.values())) > math.atanh(1 - 1e-4)
        return "the process is barely stationary" if edge else None

    def contains(self, other: Covariance) -> bool:
        if isinstance(other, AR1):
            return np.array_equal(other.times, self.coordinate)
        return other.is_identity or (isinstance(other, type(self)) and other.order <= self.order)

    def irregularity(self, is_alternative: bool) -> None:
        return None

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        order = sum(name.startswith("z") for name in arrays)
        return cls(order, arrays["coordinate"], arrays, float(arrays["factor"]))


def _check_short(count: int, what: str) -> None:
    if count > _LONGEST_DENSE:
        raise MemoryLimitError(
            f"AR(p) would need a {count:,} x {count:,} matrix for {what}. Give the dim a label for "
            "every step, in order, with NaN for what is not observed, and use `impute` to fill it."
        )
