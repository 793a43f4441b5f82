"""The base of a structure on a short dim that is given by a formula for its matrix."""

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from dask_anorm._model.structures.covariance import Conditional, Labels
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update
from dask_anorm._model.structures.unstructured import Unstructured

_MOST_STEPS = 30  # of Fisher scoring, for one scatter
_SMALL_GAIN = 1e-9  # below it the slope is a better guide than a difference of objectives
_DIFFERENCE = 1e-5  # of a coordinate, for the derivative of the matrix
_NO_INFORMATION = 1e-14  # on a coordinate that no longer changes the matrix
_NEAR_EDGE = 1e-4
_LOG_LIMIT = 30.0


class Parametric(Estimated):
    """A subclass gives its `name`, its `matrix`, and the `bounds` and `start` of each parameter.

    Bounds are closed, or else (0, inf). A parameter's coordinate is its value or, if it has no
    upper bound, its logarithm. The `coordinate` of the labels has a row for each.
    """

    bounds: Mapping[str, tuple[float, float]]
    start: Mapping[str, float]
    holds_matrix = follows_labels = ordered = True

    def __init__(
        self, coordinate: np.ndarray, values: Mapping[str, Any], factor: float = 1.0
    ) -> None:
        self.size, self.coordinate, self.factor = len(coordinate), coordinate, factor
        self.values = {name: float(values[name]) for name in self.bounds}

    @abstractmethod
    def matrix(self, coordinate: np.ndarray, **values: float) -> np.ndarray:
        """Sigma, up to a factor. An entry depends only on its own two rows of `coordinate`."""

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        times = labels.times()
        return cls(np.arange(float(labels.size)) if times is None else times, cls.start)

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        vars(other).update(changes)
        other.size = len(other.coordinate)
        return other

    def initial(self) -> Self:
        return self._with(values=dict(self.start), factor=1.0)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> Self:
        start = cls.for_dim(labels)
        return start.moved(random.uniform(0.2, 0.7, start.n_params)).normalised()[0]

    def extended(self, labels: Labels) -> Self:
        return self._with(coordinate=self.for_dim(labels).coordinate)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.factor * self.matrix(self.coordinate, **self.values)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows, columns]

    def subset(self, positions: np.ndarray) -> Self:
        return self._with(coordinate=self.coordinate[positions])

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        return Unstructured(self.lower).conditional(seen, wanted)

    @property
    def n_params(self) -> int:
        return len(self.values)

    def normalised(self) -> tuple[Self, float]:
        scale = float(self.variances.mean())
        return self._with(factor=self.factor / scale), scale

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {name: ((), np.array(value)) for name, value in self.values.items()}

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"coordinate": self.coordinate, "factor": self.factor, **self.values}
        return {name: np.asarray(each) for name, each in arrays.items()}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["coordinate"], arrays, float(arrays["factor"]))

    def boundary(self) -> str | None:
        for (name, value), x, low, high in zip(self.values.items(), *self._box(), strict=True):
            if min(x - low, high - x) < _NEAR_EDGE:
                return f"{name} is near {value:.3g}, an end of its range"
        return None

    def irregularity(self, is_alternative: bool) -> str | None:
        inside = np.array_equal(self.initial().dense(), np.eye(self.size))
        if not is_alternative or (inside and not self.initial().boundary()):
            return None
        return f"the simpler model is at the edge of {self.label!r}"

    def _box(self) -> np.ndarray:
        """The coordinates, and their lower and upper bounds, as three rows."""
        logs = -_LOG_LIMIT, _LOG_LIMIT
        each = zip(self.values.values(), self.bounds.values(), strict=True)
        return np.array([(v, *b) if b[1] < math.inf else (math.log(v), *logs) for v, b in each]).T

    def _at(self, step: np.ndarray) -> Self:
        x, low, high = self._box()
        each = zip(self.bounds.items(), np.clip(x + step, low, high).tolist(), strict=True)
        return self._with(values={n: v if b[1] < math.inf else math.exp(v) for (n, b), v in each})

    def moved(self, step: np.ndarray) -> Self:
        """A step that would leave no positive definite matrix in float64 is shortened."""
        try:
            (there := self._at(step)).lower  # noqa: B018
        except np.linalg.LinAlgError:
            return self.moved(step / 2) if np.abs(step).max() > 1e-12 else self
        return there

    def candidates(self) -> list[Self]:
        """The start, with one parameter at a time taken across its range.

        They come without their matrices, and `_with()` lends those for one use.
        """
        start, found = self.initial(), []
        x, low, high = start._box()
        for k, unit in enumerate(np.eye(len(x))):
            logs = high[k] == _LOG_LIMIT
            grid = np.arange(-3.0, 4) if logs else np.linspace(low[k], high[k], 9)[1:-1] - x[k]
            found += [start.moved(each * unit)._with() for each in grid if each]
        return sorted(found, key=lambda each: -each._with().correlation().log_det)

    def update(self, scatter: np.ndarray) -> Update:
        raw = self._unwhitened(scatter)
        if not self.quadratic(scatter) > 0:
            raise SingularScatterError(list(range(self.size)), "are constant")
        gradient, first = self._scoring(raw)
        best, step, gain = self, first, float(gradient @ first) / 2
        score = math.sqrt(2 * max(gain, 0))
        if self.values == self.start:  # where the slope may be 0 far from any maximum
            best = max([self, *self.candidates()], key=lambda each: each._with()._objective(raw))
            step = best._scoring(raw)[1]
            score = max(score, math.sqrt(2 * (best._objective(raw) - self._objective(raw))))
        if gain < _SMALL_GAIN and best is self:
            return Update(gradient, first, score)
        for _ in range(_MOST_STEPS):
            trial = best.moved(step)
            if (gain := trial._objective(raw) - best._objective(raw)) <= 0:
                step = step / 2
                continue
            best, step = trial, trial._scoring(raw)[1]
            if gain < _SMALL_GAIN:
                break
        return Update(gradient, best._box()[0] - self._box()[0], score)

    def _unwhitened(self, scatter: np.ndarray) -> np.ndarray:
        return self.cholesky @ scatter @ self.cholesky.T

    def _objective(self, raw: np.ndarray) -> float:
        return -self.log_det / self.size - math.log(np.vdot(self._inverse_matrix, raw))

    def _scoring(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Fisher's step, both 0 for a parameter that is held at its bound."""
        x, low, high = self._box()
        gradient, information = self._derivatives(raw)
        free = ~np.where(gradient < 0, x <= low, x >= high)
        free &= information.diagonal() > _NO_INFORMATION
        step, units = np.zeros(len(x)), information.diagonal()[free] ** -0.5
        scaled = units * information[free][:, free] * units[:, None]
        step[free] = units * np.linalg.lstsq(scaled, units * gradient[free], rcond=1e-12)[0]
        return gradient * free, step / max(np.abs(step).max(), 1.0)

    def _derivatives(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and Fisher's information."""
        slopes = np.array([self._slope(unit).ravel() for unit in np.eye(self.n_params)])
        whitened = self.lower @ raw @ self.lower.T
        return slopes @ whitened.ravel() / whitened.trace(), slopes @ slopes.T / self.size

    def _slope(self, unit: np.ndarray) -> np.ndarray:
        """The whitened derivative of Sigma along a coordinate, less what only changes its scale."""
        above, below = self._at(_DIFFERENCE * unit), self._at(-_DIFFERENCE * unit)
        change = (above._matrix - below._matrix) / (unit @ (above._box()[0] - below._box()[0]))
        slope = self.lower @ change @ self.lower.T
        return slope - slope.trace() / self.size * np.eye(self.size)
