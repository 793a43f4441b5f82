"""How uncertain the covariance C of the effects is, from which their degrees of freedom follow.

Satterthwaite's are 2 (l'C l)^2 / Var(l'C l), with the variance by the delta method.
The estimates move with the covariances too, by a variance L. So they vary by C + L (Kackar and
Harville, 1984), and the estimate of C falls short by about L again (Kenward and Roger, 1997).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._inference.regression.likelihood import WithCovariates
from dask_anorm._model.model import Covariances

_STEP = 1e-5  # of a coordinate
_FLAT = 1e-7  # a curvature, as along a mode's own scale, where each coordinate's is 1
_NEGLIGIBLE = 0.005  # the streamed part of a unit row: it would take a pass, to move a df by 1%
_MOST_COORDINATES, _MOST_WORK, _MOST_SLOPES = 256, 2**25, 2**22


class Uncertainty(NamedTuple):
    """For each effect its `df`; and, if they could be afforded, `slopes` for any contrast.

    Those are matrices S whose (l'S l)^2 add up to Var(l'C l). With them comes `adjusted`, C + 2 L.
    """

    covariance: np.ndarray
    df: np.ndarray
    slopes: np.ndarray | None = None
    adjusted: np.ndarray | None = None

    def contrast_df(self, weights: np.ndarray) -> float:
        """Without slopes it is the least of those of the effects that are involved."""
        if self.slopes is None:
            return float(self.df[weights != 0].min())
        changes = self.slopes @ weights @ weights
        return float(2 * (weights @ self.covariance @ weights) ** 2 / (changes @ changes))

    def joint_df(self, contrasts: np.ndarray) -> float:
        """The denominator's of an F test of independent rows (Fai and Cornelius, 1996)."""
        if self.slopes is None:
            return self.contrast_df(np.abs(contrasts).sum(axis=0))
        vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        each = np.array([self.contrast_df(row) for row in vectors.T @ contrasts])
        if each.min() <= 2:  # the F has no mean to match
            return float(each.min())
        return float(2 + len(each) / np.sum(1 / (each - 2)))


def adjusted_df(df: Any, ratio: Any) -> Any:
    """Those that go with the `ratio` (C + 2 L) / C: df x C / (C + L).

    With an unstructured covariance, an effect is a regression on k contrasts whose mean is 0. Its
    exact t has df - k degrees of freedom, and L / C is about k / df.
    """
    return 2 * df / (1 + ratio)


def uncertainty(
    objective: WithCovariates, best: Covariances, scale: float, wanted: np.ndarray, smooth: bool
) -> Uncertainty:
    """Of the `wanted` columns. The information is the observed one if it is `smooth` and cheap."""
    root, regression = objective.solution(best).root, objective.regression
    covariance = scale * root[wanted] @ root[wanted].T
    if not len(wanted):
        return Uncertainty(covariance, np.zeros(0))
    count = sum(regression.model.covariances[k].n_params for k in regression.model.estimated)
    work, size = count * regression.stack.size, count * covariance.size
    if smooth and count <= _MOST_COORDINATES and work <= _MOST_WORK and size <= _MOST_SLOPES:
        found = _observed_slopes(objective, best, wanted)
        if found is not None:
            moves, slopes = found[:, 0], found[:, 1:]
            of_scale = covariance * math.sqrt(2 / objective.cells)
            slopes = np.concatenate([of_scale[None], slopes])
            variances = (np.einsum("aii->ai", slopes) ** 2).sum(axis=0)
            df = 2 * covariance.diagonal() ** 2 / variances
            return Uncertainty(covariance, df, slopes, covariance + 2 * moves.T @ moves)
    units = root[wanted] / np.linalg.norm(root[wanted], axis=1, keepdims=True)
    streamed = units[:, regression.count - len(regression.streamed) :]
    streamed[np.linalg.norm(streamed, axis=1) < _NEGLIGIBLE] = 0.0
    spreads = [objective.spread(best, root @ each) for each in units]
    of_scale = 2 / (objective.observed - objective.rank)
    return Uncertainty(covariance, 2 / (of_scale + np.array(spreads)))


def _observed_slopes(
    objective: WithCovariates, best: Covariances, wanted: np.ndarray
) -> np.ndarray | None:
    """How the estimates, and below them C, move along each of the covariances' independent errors.

    The information is by differences of the gradient, with the scale at its best throughout.
    """
    model = objective.model

    def at(covariances: Covariances) -> tuple[dict[int, np.ndarray], np.ndarray] | None:
        if not math.isfinite((found := objective.evaluate(covariances)).loglik):
            return None
        solution, modes = objective.solution(covariances), model.estimates(covariances)
        root = solution.root[wanted]
        gradients = {
            axis: each.update(found.scatters[axis]).gradient for axis, each in modes.items()
        }
        return gradients, np.vstack([solution.beta[wanted], found.scale * root @ root.T])

    if not model.estimated:
        return np.zeros((0, len(wanted) + 1, len(wanted)))
    if (here := at(best)) is None:
        return None
    modes, curvature, slopes = model.estimates(best), [], []
    directions = {k: _directions(len(here[0][k]), mode.is_dense) for k, mode in modes.items()}
    for axis, mode in modes.items():
        for direction in directions[axis]:
            moved = (*best[:axis], mode.moved(_STEP * direction), *best[axis + 1 :])
            if (there := at(moved)) is None:
                return None
            curvature.append(
                np.concatenate([directions[k] @ (here[0][k] - there[0][k]) for k in modes])
            )
            slopes.append((there[1] - here[1]) / _STEP)
    # A gradient is that of twice the log-likelihood of a cell.
    information = np.array(curvature) * (objective.regression.data.size / (4 * _STEP))
    information += information.T
    free = information.diagonal() > 1e-12 * objective.observed  # not held at a bound
    units = information.diagonal()[free] ** -0.5
    values, vectors = np.linalg.eigh(units * information[free][:, free] * units[:, None])
    steps = units[:, None] * vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
    return np.tensordot(steps, np.array(slopes)[free], (0, 0))


def _directions(count: int, symmetric: bool) -> np.ndarray:
    """A basis of a mode's steps, as rows."""
    if not symmetric:
        return np.eye(count)
    size = math.isqrt(count)
    units = np.eye(count).reshape(size, size, count)
    return (units + units.transpose(1, 0, 2))[np.triu_indices(size)] / 2
