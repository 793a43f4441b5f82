"""Maximum likelihood factor analysis of a correlation matrix F F' + diag(rest), F being (m, k).

Given the noise variances psi, the best loadings come from the eigenvalues lambda of
F' diag(psi)^-1 F. What remains is minimised over psi by a projected, truncated Newton method,
which reaches a Heywood case (a psi of 0) in a few steps where EM takes thousands.
"""

import numpy as np
from scipy.linalg import eigh, svd

LEAST_NOISE = 1e-8  # as a share of the variance; the precision matrix then keeps half its digits
_DAMPING = 1e-13  # above the rounding error of a curvature


def _row_squares(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", matrix, matrix)


class Solution:
    """The best loadings for given `noise` variances.

    Attributes
    ----------
    cost
        log det Sigma + tr(Sigma^-1 S).
    slope
        The derivative of `cost` by log psi.
    components
        diag(psi)^-1/2 F `rotation`: orthogonal columns, of which the first `active` are factors.
    unexplained
        1 less each variable's leverage on the factors. It tends to 0 in a Heywood case.
    """

    def __init__(self, root: np.ndarray, rest: np.ndarray, rank: int, noise: np.ndarray) -> None:
        self.root, self.rest, self.rank, self.noise = root, rest, rank, noise
        scaled = root / np.sqrt(noise)[:, None]
        if noise.min() > 1e-5:
            values, vectors = eigh(scaled.T @ scaled, driver="evd", check_finite=False)
            self.values, self.rotation = values[::-1], np.ascontiguousarray(vectors[:, ::-1])
        else:  # squaring would drown the small eigenvalues
            _, lengths, rows = svd(np.linalg.qr(scaled, mode="r"), lapack_driver="gesvd")
            self.values, self.rotation = lengths**2, rows.T
        self.components = scaled @ self.rotation
        self.active = active = int((self.values[:rank] > 1 + 1e-12).sum())
        self.directions = self.components[:, :active] / np.sqrt(self.values[:active])
        self.unexplained = np.maximum(1 - _row_squares(self.directions), 0)
        self.residual = rest / noise + _row_squares(self.components[:, active:])
        self.slope = self.unexplained - self.residual
        log_det = np.log(noise).sum() + np.log(self.values[:active]).sum()
        self.cost = float(log_det + self.residual.sum() + active)
        self.floored = (noise <= LEAST_NOISE) & (self.slope > 0)

    @property
    def loadings(self) -> np.ndarray:
        """B (m, rank), with zeros for factors that the data do not support."""
        loadings = np.zeros((len(self.noise), self.rank))
        loadings[:, : self.active] = self.directions * np.sqrt(self.values[: self.active] - 1)
        return loadings * np.sqrt(self.noise)[:, None]

    @property
    def error(self) -> float:
        """The largest slope that may be followed, in units of its standard deviation."""
        errors = np.abs(self.slope) / np.maximum(self.unexplained, LEAST_NOISE)
        return float(np.where(self.floored, 0, errors).max())

    def curvature(self, change: np.ndarray) -> np.ndarray:
        """The Hessian of `cost` by relative changes in psi, times `change`."""
        active, values = self.active, self.values
        leading = values[:active, None]
        weights = np.empty((active, len(values)))
        weights[:, :active] = 1 / values[:active]
        weights[:, active:] = 2 * (leading - 1) / np.maximum(leading - values[active:], 1e-12)
        mixing = weights * ((self.directions * change[:, None]).T @ self.components)
        coupled = np.einsum("ij,ij->i", self.directions, self.components @ mixing.T)
        return (1 + _DAMPING - 2 * self.slope) * change - coupled

    def newton_step(self) -> np.ndarray:
        """Relative changes in psi, by conjugate gradients."""
        information = self.unexplained**2 + _DAMPING
        scoring = np.where(self.floored, 0, -self.slope / information)
        # Variables that are far from their optimum, or heading for 0, take Fisher's step alone.
        free = ~self.floored & (np.abs(scoring) < 0.9)
        step, residual = np.zeros_like(scoring), -self.slope * free
        direction = residual / information
        size = first_size = residual @ direction
        for count in range(min(int(free.sum()) + 2, 50)):
            bent = self.curvature(direction) * free
            if direction @ bent <= 0:
                step = step if count else direction
                break
            length = size / (direction @ bent)
            step, residual = step + length * direction, residual - length * bent
            size, previous = residual @ (residual / information), size
            if size < 1e-6 * first_size:
                break
            direction = residual / information + size / previous * direction
        return np.where(free, step, np.maximum(scoring, -1))

    def improved(self) -> "Solution | None":
        """A better solution, or None if rounding errors hide the way."""
        step = self.newton_step()
        rounding = 1e-13 * (abs(self.cost) + len(step))
        for _ in range(30):
            # No variance falls more than tenfold, lest it be trapped at 0 before the rest settle.
            noise = np.clip(self.noise * np.maximum(1 + step, 0.1), LEAST_NOISE, None)
            trial = Solution(self.root, self.rest, self.rank, noise)
            if trial.cost < self.cost - rounding:
                return trial
            if trial.cost < self.cost + rounding:
                gaining = trial.error < self.error / 2 or np.abs(noise / self.noise - 1).max() > 0.1
                return trial if gaining else None
            step = step / 4
        return None


def analyse(
    root: np.ndarray, rest: np.ndarray, rank: int, noise: np.ndarray, exactly: bool
) -> Solution:
    """Descend from `noise` to a minimum, or most of the way unless `exactly`."""
    solution = Solution(root, rest, rank, np.maximum(noise, LEAST_NOISE))
    target = max(1e-11, 0.0 if exactly else 0.01 * solution.error)
    for _ in range(200 if exactly else 4):
        better = solution.improved() if solution.error > target else None
        if better is None:
            break
        solution = better
    return solution


def regression_start(root: np.ndarray, rank: int) -> np.ndarray:
    """Joreskog's first guess at psi: a little under what the other variables leave unexplained."""
    size = len(root)
    # The ridge only keeps the guess finite when there are fewer observations than variables.
    inverse = np.linalg.inv(root @ root.T + LEAST_NOISE * np.eye(size))
    return (1 - rank / (2 * size)) / np.diagonal(inverse)
