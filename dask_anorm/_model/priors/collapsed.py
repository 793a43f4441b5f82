"""Draws for the one mode along which the mean is shared, with the mean integrated out.

If the mean is free along every other mode, it can take up any variation along the columns of X,
and so can this mode's covariance. Drawn in turn, the two would pin each other, the more so the
larger the array. The mean must be drawn next, which makes the pair one block.
"""

import math
from typing import Any

import numpy as np

from dask_anorm._model.model import Model
from dask_anorm._model.priors.correlations import ExchangeablePrior, Terms
from dask_anorm._model.priors.inverse_wishart import InverseWishart, draw_whitener
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.priors.mode_prior import ModePrior
from dask_anorm._model.priors.scalar_draws import slice_step
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.unstructured import Unstructured


def conditionals(model: Model, prior: JointPrior) -> dict[int, ModePrior]:
    """What draws each mode, in the order of a sweep. One that is collapsed comes last."""
    modes = dict(prior.modes)
    shared = {k: x for k, x in (model.designs or {}).items() if len(x) > x.shape[1]}
    if len(shared) != 1 or (prior.kappa and len(model.designs or {}) > 1):
        return modes
    ((axis, design),) = shared.items()
    mode, constant = modes.get(axis), design.shape[1] == 1 and not np.ptp(design)
    if isinstance(mode, InverseWishart) and (not prior.kappa or design.shape[1] == 1):
        del modes[axis]
        modes[axis] = CollapsedWishart(mode, design)
    elif isinstance(mode, ExchangeablePrior) and constant and not prior.kappa:
        del modes[axis]
        modes[axis] = CollapsedExchangeable(len(design), mode.df)
    return modes


class CollapsedWishart(InverseWishart):
    """Split a fibre into its coefficients u and its contrasts v, with u = theta + beta v + e.

    Cov(v), beta and V = Cov(e) determine Sigma. The data tells of Cov(v). Under a flat prior on
    theta it says nothing of the other two, and otherwise u - beta v has variance V + Var(theta).
    """

    joins_mean = True

    def __init__(self, prior: InverseWishart, design: np.ndarray) -> None:
        vars(self).update(vars(prior))
        size, self._terms = design.shape
        basis, upper = np.linalg.qr(design, "complete")
        # The same theta as in the prior of the mean, whose columns have mean square 1.
        basis[:, : self._terms] *= np.sign(upper.diagonal()) / math.sqrt(size)
        self._split = basis.T
        self._split_matrix = basis.T @ self.squares @ basis

    def draw(
        self,
        current: Unstructured,
        scatter: Any,
        fibres: float,
        gamma: float,
        rng: np.random.Generator,
    ) -> tuple[Unstructured, float]:
        """Unless the prior is flat, `scatter` is that of (E, theta - theta_0), and Var(theta)."""
        p, split, prior = self._terms, self._split, gamma * self._split_matrix
        scatter, variance = scatter if isinstance(scatter, tuple) else (scatter, math.inf)
        if variance < math.inf:
            split = np.column_stack([split, np.eye(len(split), 1)])
        data = split @ scatter @ split.T
        of_contrasts = draw_whitener(prior[p:, p:] + data[p:, p:], self.df - p + fibres, rng)

        centre = np.linalg.solve(prior[p:, p:], prior[p:, :p])
        rest = prior[:p, :p] - prior[:p, p:] @ centre
        if variance == math.inf:
            of_rest = draw_whitener(rest, self.df, rng)
            noise = np.linalg.solve(of_rest, rng.standard_normal(centre.T.shape)).T
            beta: np.ndarray = centre + np.linalg.solve(np.linalg.cholesky(prior[p:, p:]).T, noise)
        else:
            own = self._rest(current, prior, data, rest.item(), variance, fibres, rng)
            weighed = prior / own + data / (own + variance)
            lower = np.linalg.cholesky(weighed[1:, 1:])
            half = np.linalg.solve(lower, weighed[1:, :1]) + rng.standard_normal(centre.shape)
            of_rest, beta = np.array([[own**-0.5]]), np.linalg.solve(lower.T, half)
        u, v = self._split[:p], self._split[p:]
        square_root = np.linalg.inv(np.vstack([of_rest @ (u - beta.T @ v), of_contrasts @ v]))
        return Unstructured.from_matrix(square_root @ square_root.T).normalised()

    def _rest(
        self,
        current: Unstructured,
        prior: np.ndarray,
        data: np.ndarray,
        rest: float,
        variance: float,
        fibres: float,
        rng: np.random.Generator,
    ) -> float:
        """A slice step for V given beta, where there is one coefficient."""
        whitened = current.lower @ np.linalg.inv(self._split)
        row = whitened[:, 0] @ whitened  # of the precision of (u, v): (1, -beta) / V
        own, row = 1 / row[0], row / row[0]
        of_prior, of_data = float(row @ prior @ row), float(row @ data @ row)
        df, typical = self.df + current.size - 1, (rest + float(data[0, 0])) / fibres

        def log_density(share: float) -> float:
            """Of V / (V + typical), which has a bounded range."""
            v = typical * share / (1 - share)
            twice = (df + 2) * math.log(v) + of_prior / v
            twice += fibres * math.log(v + variance) + of_data / (v + variance)
            return -twice / 2 - 2 * math.log1p(-share)

        share = slice_step(log_density, own / (own + typical), 0.0, 1.0, rng)
        return typical * share / (1 - share)


class CollapsedExchangeable(ExchangeablePrior):
    """Under a flat prior on a constant mean, only the contrasts of a fibre count."""

    lost = 1

    def terms(self, current: Exchangeable, scatter: np.ndarray) -> Terms:
        contrasts = float(scatter[:, 0].sum())
        return lambda rho: ((current.size - 1) * math.log1p(-rho), contrasts / (1 - rho))
