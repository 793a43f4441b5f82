"""tol="statistical": stopping when what is left to gain is 1% of the standard errors."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Likelihood, Objective
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._model.model import Model, log_det

_SHARE = 0.01  # of a standard error
_FIRST_STEP = 4.0  # it removes what is easiest, so the second may leave so many times its share


def statistical_tol(model: Model) -> float:
    """The score at which even the best determined mode is within its share of the error."""
    return _SHARE * min(shortcuts.sampling_scores(model).values(), default=1.0)


@dataclass(frozen=True)
class Concluded(State):
    """The end of a fit whose last step was too short to be worth a pass of its own."""

    loglik_error: float = 0.0

    def converged(self, tol: float) -> bool:
        return True


def until_concluded(
    objective: Objective, first: State | None, states: Iterable[State]
) -> Iterator[State]:
    """The `states` that follow `first`, cut short by a `Concluded` one as soon as there is one."""
    if first is not None and (end := _concluded(objective, first)):
        yield end
        return
    del first  # and its matrices
    for state in states:
        yield state
        if end := _concluded(objective, state):
            yield end
            return


def _concluded(objective: Objective, state: State) -> Concluded | None:
    """The estimate after the step that `state` proposes, if that is as near as is asked.

    A step leaves no greater share of the distance than the two before it did. The log-likelihood
    is quadratic so near its maximum, so the step's gain is known to within that share too.
    """
    model, best = objective.model, state.best
    # Only for the plain likelihood of complete data does the scale follow from the gain.
    if type(objective) is not Likelihood or best is None or state.passes < 2:
        return None
    if state.converged(statistical_tol(model)):  # with an exact log-likelihood
        return None
    modes, scores = model.estimates(best.covariances), np.array(state.trace[-3:])[:, 1]
    newton = state.length == 1 and all(each.accelerated for each in modes.values())
    if not (modes and newton and scores[0] < math.inf and (np.diff(scores) < 0).all()):
        return None
    assert state.direction is not None
    left = float(max(scores[1:] / scores[:-1])) * (_FIRST_STEP if len(scores) == 2 else 1)
    cuts = np.cumsum(best.lengths)[:-1]
    squares = [
        max(abs(slope @ step), abs(slope @ move))
        for slope, step, move in zip(
            *(np.split(each, cuts) for each in (best.gradient, best.step, state.direction)),
            strict=True,
        )
    ]
    errors = np.sqrt(squares) / [*shortcuts.sampling_scores(model).values()]
    if not errors.max() * left <= _SHARE * (1 - left):
        return None

    cells = math.prod(model.shape)
    gain = cells * float(best.gradient @ state.direction) / 4
    growth = (2 * gain + log_det(state.trial) - log_det(best.covariances)) / cells
    loglik, error = best.loglik + gain, gain * left
    if best.in_float32:
        error += cells * shortcuts.float32_error(model, best.covariances)
    end = best._replace(
        covariances=state.trial,
        objective=loglik,
        loglik=loglik,
        scale=best.scale * math.exp(-growth),
    )
    return Concluded(state.trial, end, trace=state.trace, loglik_error=error)
