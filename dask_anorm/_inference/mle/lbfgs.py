"""Maximising the likelihood, one pass at a time: a state, and the step from one to the next.

Each pass gives every mode's best covariance with the others held fixed. Flip-flop takes one of
those steps. The default takes them all at once, corrected by L-BFGS for how the modes interact,
and halves any move that lowers the likelihood.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dask_anorm._engine.memory.shelf import spare
from dask_anorm._errors import InputError
from dask_anorm._inference.likelihood import Evaluation, UnboundedError
from dask_anorm._inference.slice_variances import rescaled
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.estimated import SingularScatterError, Update

Method = Literal["lbfgs", "flip-flop"]

MEMORY = 8
_NEAR_SCORE = 0.5  # above it the likelihood is too far from quadratic for its curvature to help
_SHORTEST_MOVE = 2.0**-10
_PATIENCE = 24  # passes
_ROUNDING = 1e-13  # of the log-likelihood of a cell
_FLOAT32_ROUNDING = 1e-7


class Point(NamedTuple):
    """Covariances that have been evaluated."""

    covariances: Covariances
    objective: float
    loglik: float
    scale: float
    score: float
    gradient: np.ndarray  # the estimated axes' gradients, end to end
    step: np.ndarray
    lengths: tuple[int, ...]  # of each axis' part
    in_float32: bool = False


class Pair(NamedTuple):
    """A move, and how much the gradient and the plain step fell over it."""

    move: np.ndarray
    gradient: np.ndarray
    step: np.ndarray


@dataclass(frozen=True)
class State:
    """All that the next pass needs, and so what a checkpoint holds."""

    trial: Covariances  # to be evaluated next
    best: Point | None = None
    direction: np.ndarray | None = None  # `trial` is `length` of this from `best`
    length: float = 1.0
    pairs: tuple[Pair, ...] = ()
    trace: tuple[tuple[float, float], ...] = ()  # the best log-likelihood and its score, by pass
    unidentified: tuple[int, ...] = ()  # the axes on which other values are as likely as `best`

    @property
    def passes(self) -> int:
        """The evaluations so far."""
        return len(self.trace)

    @property
    def optimum(self) -> Point:
        """The best point of a state that has one."""
        assert self.best is not None
        return self.best

    @property
    def stalled(self) -> bool:
        """Whether no move raises the likelihood, or only rounding still changes it."""
        if self.length < _SHORTEST_MOVE or self.passes <= _PATIENCE:
            return self.length < _SHORTEST_MOVE
        loglik, score = np.array(self.trace).T
        flat = np.ptp(loglik[-_PATIENCE:]) <= 10 * _ROUNDING * (1 + abs(loglik[-1]))
        return bool(flat and score[-_PATIENCE:].min() >= score[:-_PATIENCE].min() / 2)

    def converged(self, tol: float) -> bool:
        """Whether every mode's score is within `tol`."""
        return self.best is not None and self.best.score <= tol and not self.best.in_float32


def advance(state: State, evaluation: Evaluation, model: Model, method: Method) -> State:
    """The state after the trial has been evaluated."""
    if evaluation.slice_variances is not None and (
        start := rescaled(model, state.trial, evaluation.slice_variances)
    ):
        return State(start, trace=(*state.trace, (evaluation.loglik, math.inf)))
    best = state.best
    if best is not None and 0 < best.objective - evaluation.objective <= evaluation.slack:
        # An estimated gradient is not exactly that of the estimated objective, so the last steps to
        # its zero may lower the latter. The highest is carried forward, so falls cannot add up.
        evaluation = replace(evaluation, objective=best.objective)
    noise = _ROUNDING * (math.prod(model.shape) + abs(best.objective)) if best else 0.0
    if best is not None and (best.in_float32 or evaluation.in_float32):
        noise += _FLOAT32_ROUNDING * math.prod(model.shape)
    if best is not None and not evaluation.objective >= best.objective - noise:
        if state.pairs and state.length < 0.5:  # the curvature misleads, so start afresh
            return _towards(replace(state, pairs=()), best, best.step, 1.0, model)
        assert state.direction is not None
        return _towards(state, best, state.direction, state.length / 2, model)

    if not math.isfinite(evaluation.objective):
        raise InputError("The data or the known mean has values too large to square in float64.")
    if method == "flip-flop":
        point = _point(state.trial, replace(evaluation, precondition=None), model)
        turn = np.arange(len(point.lengths)) == state.passes % max(len(point.lengths), 1)
        return _towards(state, point, point.step * np.repeat(turn, point.lengths), 1.0, model)

    point = _point(state.trial, evaluation, model)
    estimates = model.estimates(point.covariances).values()
    taken = np.repeat(np.array([each.accelerated for each in estimates], bool), point.lengths)
    pairs = state.pairs if best is None else ()  # a warm start may bring some
    if best is not None and state.direction is not None and best.score < _NEAR_SCORE:
        pair = Pair(
            spare((state.length * state.direction)[taken]),
            spare((best.gradient - point.gradient)[taken]),
            spare((best.step - point.step)[taken]),
        )
        curved = pair.move @ pair.gradient > 0 and pair.step @ pair.gradient > 0
        # Over a move that is shorter than an iterated mean's, the slope changes with the latter.
        telling = curved and np.linalg.norm(pair.move) > evaluation.mean_score
        pairs = (*state.pairs, pair)[-MEMORY:] if telling else state.pairs
    direction = point.step.copy()
    direction[taken] = _quasi_newton(point.gradient[taken], point.step[taken], pairs)
    return _towards(replace(state, pairs=pairs), point, direction, 1.0, model)


def _point(covariances: Covariances, evaluation: Evaluation, model: Model) -> Point:
    updates: dict[int, Update] = {}
    for axis, covariance in model.estimates(covariances).items():
        try:
            updates[axis] = covariance.update(evaluation.scatters[axis])
        except SingularScatterError as error:
            unbounded = UnboundedError(axis, error.positions, error.reason)
            unbounded.covariances = covariances
            raise unbounded from None
    score = max((each.score for each in updates.values()), default=0.0)
    steps: Mapping[int, np.ndarray] = {axis: each.step for axis, each in updates.items()}
    if evaluation.precondition is not None and score < _NEAR_SCORE:
        longer = evaluation.precondition(steps)
        if sum(each.gradient @ longer[axis] for axis, each in updates.items()) > 0:
            steps = longer
    return Point(
        covariances,
        evaluation.objective,
        evaluation.loglik,
        evaluation.scale,
        max(score, evaluation.mean_score),
        np.concatenate([np.zeros(0), *(each.gradient for each in updates.values())]),
        np.concatenate([np.zeros(0), *(steps[axis] for axis in updates)]),
        tuple(len(each.step) for each in updates.values()),
        evaluation.in_float32,
    )


def _quasi_newton(gradient: np.ndarray, step: np.ndarray, pairs: tuple[Pair, ...]) -> np.ndarray:
    """L-BFGS's two loops, with the plain step as the preconditioned gradient."""
    if not pairs:
        return step
    rest, direction, weights = gradient.copy(), step.copy(), []
    for pair in reversed(pairs):
        weights.append(pair.move @ rest / (pair.move @ pair.gradient))
        rest -= weights[-1] * pair.gradient
        direction -= weights[-1] * pair.step
    direction *= pairs[-1].move @ pairs[-1].gradient / (pairs[-1].step @ pairs[-1].gradient)
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - pair.gradient @ direction / (pair.move @ pair.gradient)) * pair.move
    if not direction @ gradient > 0:
        return step
    # Coordinates are logarithms, so a few units is already a long way.
    return direction * min(1.0, max(2.0, np.abs(step).max()) / np.abs(direction).max())


def _towards(
    state: State, best: Point, direction: np.ndarray, length: float, model: Model
) -> State:
    trial = list(best.covariances)
    parts = np.split(length * direction, np.cumsum(best.lengths))
    for (axis, covariance), part in zip(model.estimates(trial).items(), parts, strict=False):
        if part.any():
            trial[axis] = covariance.moved(part)
    trace = (*state.trace, (best.loglik, best.score))
    return State(tuple(trial), best, direction, length, state.pairs, trace)
