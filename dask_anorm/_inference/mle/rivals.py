"""Whether a point with no slope is the maximum, and the only one.

Only at a peak, where the curvature is negative in every direction, does the iteration come back
from a push in no special direction. From a saddle it climbs away, and on a ridge it stays where it
was put. Other peaks are looked for among each structure's candidates.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dask_anorm._inference.likelihood import Objective, UnboundedError
from dask_anorm._inference.missing.shared.solver import SolverError
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.covariance import Covariance

_EQUAL = 1e-4  # in log-likelihood
_APART = 0.05  # in correlation
_MOST_COMPARED = 256  # labels of a dim
_MOST_ROUNDS = 4

Ascend = Callable[..., Iterator[State]]


def challenged(objective: Objective, state: State, ascend: Ascend, max_passes: int) -> State:
    """The highest state that a rival leads to. Only the passes that led there are counted."""
    for _ in range(_MOST_ROUNDS):
        best, flat = state.optimum, set[int]()
        slack = objective.evaluate(best.covariances).slack
        for start in _rivals(objective, state, flat, slack):
            try:
                *_, end = ascend(State(start, trace=state.trace[-1:]), max_passes=max_passes)
            except (UnboundedError, SolverError):  # which says nothing against this maximum
                continue
            if end.optimum.objective > best.objective + _EQUAL + slack:
                later = tuple(
                    (max(loglik, best.loglik), score) for loglik, score in end.trace[1:-1]
                )
                state = replace(end, trace=(*state.trace, *later, end.trace[-1]))
                break
            if end.optimum.objective > best.objective - _EQUAL and not slack > _EQUAL:
                flat |= _differing(objective, best.covariances, end.optimum.covariances)
        else:
            return replace(state, unidentified=tuple(sorted(flat)))
        if state.passes >= max_passes:
            break
    return state


def _rivals(
    objective: Objective, state: State, flat: set[int], slack: float
) -> Iterator[Covariances]:
    """Where to start again. Axes with a candidate that is just as likely are added to `flat`."""
    best, model = state.optimum, objective.model
    modes = {k: model.estimates(best.covariances)[k] for k in objective.doubtful_axes()}
    for axis, mode in modes.items():
        trials = [_with(best.covariances, {axis: each}) for each in reversed(mode.candidates())]
        gains = np.array([_height(objective, each) for each in trials]) - best.objective
        for equal in np.flatnonzero(np.abs(gains) + slack < _EQUAL):
            flat |= _differing(objective, best.covariances, trials[equal])
        if len(gains) and gains.max() > _EQUAL + slack:
            yield trials[int(gains.argmax())]
    yield _with(best.covariances, {axis: mode.nudged() for axis, mode in modes.items()})


def _with(covariances: Covariances, changes: Mapping[int, Covariance]) -> Covariances:
    return tuple(changes.get(axis, each) for axis, each in enumerate(covariances))


def _height(objective: Objective, covariances: Covariances) -> float:
    try:
        return objective.evaluate(covariances).objective
    except SolverError:  # a candidate too close to singular to be solved for is no rival
        return -np.inf


def _differing(objective: Objective, first: Covariances, second: Covariances) -> set[int]:
    """The doubtful axes along which some correlation differs."""

    def correlations(mode: Covariance) -> np.ndarray:
        at = np.arange(min(mode.size, _MOST_COMPARED))
        return mode.correlation().entries(at[:, None], at)

    axes = objective.doubtful_axes()
    return {
        k for k in axes if np.abs(correlations(first[k]) - correlations(second[k])).max() > _APART
    }
