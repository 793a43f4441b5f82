"""Standard errors from the spread of some estimates, which are seen one at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dask_anorm._model.structures.covariance import Covariance


class Spread:
    """The root of sum w^2 (x - mean)^2 / (sum w)^2 about the weighted mean, without keeping x."""

    def __init__(self) -> None:
        self._first: np.ndarray | None = None  # the sums are about it, so that they do not cancel
        self._sums: list = [0.0] * 5

    def add(self, values: np.ndarray, weight: float = 1.0) -> None:
        """One more estimate."""
        self._first = values if self._first is None else self._first
        weighted = weight * (values - self._first)
        for k, term in enumerate((weight, weight**2, weighted, weight * weighted, weighted**2)):
            self._sums[k] += term

    @property
    def mean(self) -> np.ndarray:
        """The weighted mean."""
        return self._first + self._sums[2] / self._sums[0]

    @property
    def error(self) -> np.ndarray:
        """That of the mean, if the estimates are many and independent."""
        total, squared_weights, first, crossed, second = self._sums
        shift = first / total
        return (
            np.sqrt(np.maximum(second - shift * (2 * crossed - shift * squared_weights), 0)) / total
        )


@dataclass(frozen=True)
class ModeErrors:
    """The standard errors of one covariance, which are all 0 by default.

    A mode that holds its matrix has the `matrices` of errors. Any other keeps the `members` whose
    spread, times `factor`, they are, and forms a matrix only when it is asked for.
    """

    parameters: Mapping[str, np.ndarray] = field(default_factory=dict)
    matrices: np.ndarray | None = None  # (2, m, m): of the covariances, and of the correlations
    members: tuple[Covariance, ...] = ()
    weights: tuple[float, ...] = ()
    factor: float = 1.0

    def matrix(self, estimate: Covariance, correlation: bool) -> np.ndarray:
        """Of each entry of the `estimate`."""
        if self.matrices is not None:
            return self.matrices[int(correlation)].copy()
        if not self.members:  # it is known, or else diagonal
            variances = None if correlation else self.parameters.get("variances")
            return np.diag(np.zeros(estimate.size) if variances is None else variances)
        spread = Spread()
        for member, weight in zip(self.members, self.weights, strict=True):
            spread.add(_matrix(member, correlation), weight)
        return self.factor * spread.error


class ModeSpread:
    """Other estimates of one covariance, each with mean diagonal 1."""

    def __init__(self, estimate: Covariance) -> None:
        self._estimate = estimate
        self._own = {name: values for name, (_, values) in estimate.parameters().items()}
        self._parameters = {name: Spread() for name in self._own}
        self._matrices = Spread(), Spread()
        self._members: list[Covariance] = []
        self._weights: list[float] = []

    def add(self, member: Covariance, weight: float = 1.0) -> None:
        """One more."""
        for name, (_, values) in member.parameters().items():
            if values.ndim == 2:  # the columns of loadings have no sign of their own
                values = values * np.copysign(1, np.vecdot(values.T, self._own[name].T))
            self._parameters[name].add(values, weight)
        if member.holds_matrix:
            for correlation, spread in enumerate(self._matrices):
                spread.add(_matrix(member, bool(correlation)), weight)
        elif not member.is_diagonal:
            # A copy leaves behind what the fit has cached.
            self._members.append(member.from_arrays(member.size, member.to_arrays()))
            self._weights.append(weight)

    def errors(self, factor: float) -> ModeErrors:
        """Their spread, times a `factor`."""
        parameters = {name: factor * each.error for name, each in self._parameters.items()}
        if self._estimate.holds_matrix:
            return ModeErrors(parameters, factor * np.array([x.error for x in self._matrices]))
        return ModeErrors(parameters, None, tuple(self._members), tuple(self._weights), factor)


def _matrix(covariance: Covariance, correlation: bool) -> np.ndarray:
    matrix = covariance.dense()
    if correlation:
        stds = np.sqrt(matrix.diagonal())
        matrix = matrix / stds / stds[:, None]
        np.fill_diagonal(matrix, 1)
    return matrix


def some_entries(covariances: Iterable[Covariance], count: int = 256) -> np.ndarray:
    """Variances and correlations of neighbours and of others, at the same places each time."""
    found = []
    for each in covariances:
        rows = np.arange(0, each.size, -(-each.size // count))
        stds = np.sqrt(each.variances)
        found.append(stds[rows])
        for columns in ((rows + 1) % each.size, (rows + each.size // 2) % each.size):
            found.append(each.entries(rows, columns) / stds[rows] / stds[columns])
    return np.concatenate([np.zeros(0), *found])
