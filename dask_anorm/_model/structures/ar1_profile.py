"""The likelihood of an AR(1) mode as a function of one number, with the scale profiled out.

That number, the coordinate, is atanh of the correlation across the shortest step. Unlike rho
itself, it leaves the likelihood no flat stretch when steps differ by orders of magnitude.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dask_anorm._model.structures.estimated import Update

LOG_ZERO = -1e100  # stands for log 0, so that rho^0 = exp(0 log rho) is 1 for every rho
_LOWEST, _HIGHEST = -10.0, 14.0  # correlations of -1 + 4e-9 and 1 - 1e-12
_GRID = np.array([-5, -2, -1, 0, 1e-3, 0.1, 0.3, 0.6, *np.arange(1, _HIGHEST)])


class Decay(NamedTuple):
    """rho as a sign and log |rho|, which short steps need even where rho underflows."""

    negative: bool
    log: float

    @classmethod
    def of(cls, rho: float) -> "Decay":
        """The decay whose correlation across a step of 1 is `rho`."""
        return cls(rho < 0, math.log(abs(rho)) if rho else LOG_ZERO)

    def across(self, steps: np.ndarray) -> np.ndarray:
        """rho^steps. If rho is negative the steps must be whole."""
        size = np.exp(self.log * steps)
        return np.where(steps % 2 == 1, -size, size) if self.negative else size

    def innovations(self, steps: np.ndarray) -> np.ndarray:
        """1 - rho^(2 steps): the variance that is new after each step."""
        return -np.expm1(2 * self.log * steps)


class Steps:
    """The distinct `lengths` of the steps between times, and the range of the coordinate."""

    def __init__(self, steps: np.ndarray, signed: bool) -> None:
        self.lengths, self.groups, self.counts = np.unique(
            steps, return_inverse=True, return_counts=True
        )
        self.signed = signed
        self.unit = 1.0 if signed else float(self.lengths[0])
        self.lowest = _LOWEST if signed else 0.0

    def log_det(self, decay: Decay) -> float:
        """Of the correlation matrix."""
        return float(self.counts @ np.log(decay.innovations(self.lengths)))

    def coordinate(self, decay: Decay) -> float:
        """The coordinate of `decay`."""
        log = decay.log * self.unit
        size = (math.log1p(math.exp(log)) - math.log(-math.expm1(log))) / 2
        return -size if decay.negative else size

    def decay(self, coordinate: float) -> Decay:
        """The decay at `coordinate`, or at the nearer end of its range."""
        coordinate = min(max(coordinate, self.lowest), _HIGHEST)
        if abs(coordinate) < 1e-300:
            return Decay(False, LOG_ZERO)
        log_tanh = -math.log1p(2 / math.expm1(2 * abs(coordinate)))
        return Decay(coordinate < 0, log_tanh / self.unit)


class Profile:
    """The objective for one scatter, given as `Increments`."""

    def __init__(self, steps: Steps, scatter: np.ndarray) -> None:
        self.steps = steps
        self.size = len(scatter)
        self.first = scatter[0, 0]
        self.later, self.earlier, self.increments = (
            np.bincount(steps.groups, sums)
            for sums in (scatter[1:, 0], scatter[:-1, 0], scatter[1:, 1])
        )

    def quadratic(self, decay: Decay) -> float:
        """tr(Sigma^-1 S)."""
        phi, new = decay.across(self.steps.lengths), decay.innovations(self.steps.lengths)
        # (z - phi y)^2 = phi (z - y)^2 + (1 - phi) (z^2 - phi y^2)
        terms = phi * self.increments / new + (self.later - phi * self.earlier) / (1 + phi)
        return float(self.first + terms.sum())

    def value(self, coordinate: float) -> float:
        """The objective at the best scale, less a constant."""
        decay = self.steps.decay(coordinate)
        return -self.steps.log_det(decay) / self.size - math.log(self.quadratic(decay))

    def slope(self, coordinate: float) -> float:
        """The derivative of `value`."""
        steps = self.steps
        decay = steps.decay(coordinate)
        phi, new = decay.across(steps.lengths), decay.innovations(steps.lengths)
        of_quadratic = self.increments * (1 + phi**2) / new**2
        of_quadratic -= (self.later + self.earlier) / (1 + phi) ** 2
        by_phi = 2 * steps.counts * phi / (new * self.size) - of_quadratic / self.quadratic(decay)
        # phi = tanh(coordinate)^(length / unit)
        chain = steps.lengths / steps.unit * decay.across(steps.lengths - steps.unit)
        return float(by_phi @ chain) / math.cosh(coordinate) ** 2

    def best(self, current: float) -> float:
        """The highest point. A grid comes first, since uneven steps can give several peaks."""
        lowest = self.steps.lowest
        grid = np.unique(np.clip([lowest, *_GRID, current, _HIGHEST], lowest, _HIGHEST))
        index = int(np.argmax([self.value(point) for point in grid]))
        direction = 1 if self.slope(grid[index]) > 0 else -1
        beyond = index + direction
        if not 0 <= beyond < len(grid):
            return float(grid[index])
        near, far = float(grid[index]), float(grid[beyond])
        for _ in range(40):
            if self.slope(far) * direction <= 0:
                return float(brentq(self.slope, near, far, xtol=1e-14))
            # A trough lies between them as well as the peak.
            middle = (near + far) / 2
            if self.value(middle) > self.value(near) and self.slope(middle) * direction > 0:
                near = middle
            else:
                far = middle
        return near

    def update(self, decay: Decay) -> Update:
        """The step from `decay` to the highest point."""
        current = self.steps.coordinate(decay)
        best = self.best(current)
        step = best - current
        blocked = best in (self.steps.lowest, _HIGHEST) and abs(step) < 1e-12
        slope = 0.0 if blocked else self.slope(current)
        # Twice the gain is the squared score. Near the top, slope x step gives it more exactly.
        gain = self.value(best) - self.value(current)
        score = math.sqrt(max(abs(slope * step), 2 * gain if gain > 1e-7 else 0.0))
        return Update(np.array([slope]), np.array([step]), score)
