"""A structured correlation, with a variance of its own for each label."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dask_anorm._kernels.bands import Bands, InverseBands
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.structures.autoregressive import Autoregressive
from dask_anorm._model.structures.band_scatter import BandScatter
from dask_anorm._model.structures.covariance import Conditional, Covariance, as_bytes, from_bytes
from dask_anorm._model.structures.diagonal import Diagonal, require_variation
from dask_anorm._model.structures.equal_correlation import EqualCorrelation
from dask_anorm._model.structures.estimated import Update
from dask_anorm._model.structures.matern import Matern
from dask_anorm._model.structures.parametric import Parametric
from dask_anorm._model.structures.unstructured import Unstructured

_INNER: dict[str, type[Parametric]] = {
    x.name: x for x in (Matern, Autoregressive, EqualCorrelation)
}
_MOST_ROUNDS = 10


class Heteroscedastic(BandScatter):
    """Sigma = D R D for the `inner` correlation R. The coordinates are R's, then log diag(D^2)."""

    name = "heteroscedastic"
    format_version = 2
    is_word = False
    has_own_variances = follows_labels = True

    def __init__(self, inner: Parametric, variances: np.ndarray | None = None) -> None:
        self.inner, self.size = inner, inner.size
        self.description = f"{inner.description} Each label has a variance of its own."
        self.ordered, self.holds_matrix = inner.ordered, inner.holds_matrix
        self.has_distances = inner.has_distances
        self._variances = np.ones(inner.size) if variances is None else variances
        self._stds = np.sqrt(self._variances)

    @property
    def label(self) -> str:
        return f"{self.inner.label}:variances"

    @property
    def bandwidth(self) -> int | None:
        return getattr(self.inner, "bandwidth", None)

    @property
    def variances(self) -> np.ndarray:
        return self._variances

    def distances(self) -> np.ndarray:
        return self.inner.distances()

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.inner.entries(rows, columns) * self._stds[rows] * self._stds[columns]

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.inner.precision_entries(rows, columns) / self._stds[rows] / self._stds[columns]

    @property
    def cholesky(self) -> np.ndarray:
        return self._stds[:, None] * self.inner.cholesky

    @property
    def log_det(self) -> float:
        return self.inner.log_det + float(np.log(self._variances).sum())

    def _scaled(self, operator: Any, left: Any) -> Bands:
        return Bands(
            {k: left * band / np.roll(self._stds, k) for k, band in operator.bands.items()}
        )

    @property
    def whitener(self) -> Operator | None:
        return self._scaled(self.inner.whitener, 1) if self.bandwidth else super().whitener

    @property
    def square_root(self) -> Operator | None:
        if self.bandwidth is None:
            return super().square_root
        return InverseBands(self._scaled(self.inner.whitener, 1))

    @property
    def precision(self) -> Operator | None:
        if self.bandwidth is None:
            return super().precision
        return self._scaled(self.inner.precision, 1 / self._stds)

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        return self.inner.transformed(matrix * self._stds)

    def subset(self, positions: np.ndarray) -> Self:
        return type(self)(self.inner.subset(positions), self._variances[positions])

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        inner, stds = self.inner.conditional(seen, wanted), self._stds[wanted]
        assert inner.regression is not None
        given = self._stds[seen if inner.used is None else seen[inner.used]]
        regression = Dense(stds[:, None] * inner.regression.dense() / given)
        return Conditional(Unstructured(inner.covariance.lower / stds), 1.0, regression, inner.used)

    @property
    def n_params(self) -> int:
        return self.inner.n_params + self.size - 1

    def normalised(self) -> tuple[Self, float]:
        scale = float(self._variances.mean())
        return type(self)(self.inner, self._variances / scale), scale

    def correlation(self) -> Self:
        return type(self)(self.inner)

    def initial(self) -> Self:
        return type(self)(self.inner.initial())

    def candidates(self) -> list[Self]:
        return [type(self)(each, self._variances) for each in self.inner.candidates()]

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {"variances": self._variances, "inner": as_bytes(self.inner.name)}
        return self.inner.to_arrays() | own

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(
            _INNER[from_bytes(arrays["inner"])].from_arrays(size, arrays), arrays["variances"]
        )

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return self.inner.parameters() | {"variances": (("mode",), self._variances)}

    def scalars(self) -> dict[str, float]:
        return self.inner.scalars()

    def boundary(self) -> str | None:
        return self.inner.boundary() or Diagonal(self._variances).boundary()

    def contains(self, other: Covariance) -> bool:
        correlation = other.inner if isinstance(other, Heteroscedastic) else other
        return other.is_diagonal or self.inner.contains(correlation)

    def irregularity(self, is_alternative: bool) -> str | None:
        return self.inner.irregularity(is_alternative)

    def moved(self, step: np.ndarray) -> Self:
        count = self.inner.n_params
        variances = Diagonal(self._variances).moved(step[count:]).variances
        return type(self)(self.inner.moved(step[:count]), variances)

    def update(self, scatter: np.ndarray) -> Update:
        """The variances and the correlation in turn, until the score has fallen tenfold."""
        if self.bandwidth is None:
            raw = self.cholesky @ scatter @ self.cholesky.T
        else:
            rows, columns, counts = self.band()
            half = sparse.csr_array(
                ((scatter * counts / 2).ravel(), (rows.ravel(), columns.ravel()))
            )
            raw = half + half.T
        require_variation(raw.diagonal())
        first = [self._of_correlation(raw), self._of_variances(raw)]
        score, count = float(np.hypot(first[0].score, first[1].score)), self.inner.n_params
        here, total, variances = self, np.zeros(count + self.size), first[1]
        for _ in range(_MOST_ROUNDS):
            total[count:] += variances.step
            here = here.moved(np.append(np.zeros(count), variances.step))
            total[:count] += (step := here._of_correlation(raw).step)
            here = here.moved(np.append(step, np.zeros(self.size)))
            if (variances := here._of_variances(raw)).score < score / 10:
                break
        return Update(np.concatenate([each.gradient for each in first]), total, score)

    def _standardised(self, raw: Any) -> Any:
        return raw / self._stds / self._stds[:, None]

    def _of_correlation(self, raw: Any) -> Update:
        if self.bandwidth is None:
            scatter = self.inner.summarise(self._standardised(raw))
        else:
            listed = sparse.coo_array(self._standardised(raw))
            scatter = self.inner.summarise_entries(listed.row, listed.col, listed.data)
        return self.inner.update(scatter * (self.size / self.inner.quadratic(scatter)))

    def _of_variances(self, raw: Any) -> Update:
        """Fisher's step. With P the inverse of R, the information is (I + P * R) / 2m."""
        listed = sparse.coo_array(self._standardised(raw))
        rows, columns = listed.row, listed.col
        ratios = np.bincount(rows, self.inner.precision_entries(rows, columns) * listed.data)
        errors = ratios / ratios.mean() - 1
        if self.bandwidth is None:
            information = np.eye(self.size) + self.inner._inverse_matrix * self.inner.dense()
            step = 2 * np.linalg.solve(information, errors)
        else:
            rows, columns, counts = (each.ravel() for each in self.band())
            values = self.inner.precision_entries(rows, columns) * self.inner.entries(rows, columns)
            half = sparse.csc_array(((values * counts + (counts == 1)) / 2, (rows, columns)))
            step = 2 * spsolve(sparse.csc_array(half + half.T), errors)
        score = float(np.sqrt(max(errors @ step, 0) / self.size))
        if (largest := np.abs(step).max()) > 1:  # too far for a linear step
            squares = np.log(listed.diagonal())
            apart = np.ptp(squares) > 2
            step = squares - squares.mean() if apart else step / largest
        return Update(errors / self.size, step, score)
