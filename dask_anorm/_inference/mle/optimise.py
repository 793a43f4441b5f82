"""The loop of a fit: which pass to run next, and when to stop."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_anorm._errors import NoMLEError
from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Evaluation, Objective, UnboundedError
from dask_anorm._inference.missing.shared.solver import SolverError
from dask_anorm._inference.mle import flip_flop
from dask_anorm._inference.mle.lbfgs import Method, State, advance
from dask_anorm._inference.mle.rivals import challenged
from dask_anorm._inference.rereading import Rereading
from dask_anorm._model.model import Model

_WARM_PASSES = 24
_MISLED = 100.0  # times the subsample's scale, at its covariances on the whole data
_NEAR = 6.0  # times the sampling score; a start from an eighth of the data is at sqrt(7)
_MOST_SWEEPS = 40


def maximise(
    objective: Objective,
    model: Model,
    state: State | None,
    tol: float,
    max_passes: int,
    method: Method = "lbfgs",
) -> Iterator[State]:
    """The state after each pass, from a saved `state` or from the start."""
    if state is None and (start := objective.start()) is not None:
        model = replace(model, covariances=start)
    ascend = partial(_ascend, objective, model, tol=tol, method=method)
    for state in ascend(state, max_passes=max_passes):  # noqa: B020
        yield state
    assert state is not None
    if state.converged(tol) and objective.doubtful_axes():
        yield challenged(objective, state, ascend, max_passes)


def _ascend(
    objective: Objective,
    model: Model,
    state: State | None,
    tol: float,
    max_passes: int,
    method: Method = "lbfgs",
) -> Iterator[State]:
    """Uphill until the slope is within `tol`."""
    take_shortcuts = method == "lbfgs"  # flip-flop is the textbook's, and takes no shortcut
    scale, expected, warm = math.nan, 0.0, None  # of the next pass
    if state is None:
        state = State(model.covariances)
        plain = model.covariances is objective.model.covariances
        if take_shortcuts and plain and (warm := warm_start(objective)) is not None:
            state, scale, expected = warm
            warm = warm._replace(state=State(model.covariances))  # or its matrices would stay

    may_sweep = take_shortcuts
    while not (state.converged(tol) or state.stalled):
        if may_sweep and _worth_sweeping(state, model, tol):
            may_sweep, state = False, (yield from _swept(objective, state, tol, max_passes))
            continue
        if state.best is not None:
            if state.passes >= max_passes:
                return
            scale, expected = state.best.scale, _expected_score(state, model)
        evaluation = None
        if (
            take_shortcuts
            and expected > 2 * tol
            and state.passes + 1 < max_passes
            and _float32_serves(state, model, scale, expected)
        ):
            evaluation = objective.evaluate_float32(state.trial)
        guessed = not state.passes and state.trial is not model.covariances
        try:
            if evaluation is None:  # after a warm start, the subsample has been through the checks
                evaluation = objective.evaluate(state.trial, first=state.trial is model.covariances)
        except SolverError:
            if not guessed:
                raise
        if evaluation is None or (guessed and (warm is None or warm.misled(evaluation))):
            state, expected = State(model.covariances), 0.0  # the subsample was unlike the rest
            continue
        if state.passes + 1 >= max_passes:  # too late to start again in other units
            evaluation = replace(evaluation, slice_variances=None)
        rounded = evaluation.in_float32 or (state.best is not None and state.best.in_float32)
        state = advance(state, evaluation, model, method)
        state = _rising(state) if rounded else state
        if state.best is not None:
            objective.check(state.best.covariances)
        yield state


class WarmStart(NamedTuple):
    """A start from a subsample, its scale, and the score that it should have on the whole data."""

    state: State
    scale: float
    score: float

    def misled(self, first: Evaluation) -> bool:
        """Whether the first pass shows the subsample to be unlike the rest."""
        return not 0 < first.scale < _MISLED * self.scale


def warm_start(objective: Objective) -> WarmStart | None:
    """From the objective's `beginning`, if it has one with a maximum."""
    if (part := objective.beginning()) is None:
        return None
    model, noise = objective.model, shortcuts.sampling_score(part.model)
    try:
        for state in _ascend(part, part.model, None, noise / 4, _WARM_PASSES):
            near = state.trace[-1][1] < _NEAR * noise and not _interacting(state)
            if near and _expected_score(state, part.model) <= noise / 4:
                break  # without a pass to confirm it
    except (UnboundedError, NoMLEError, SolverError):  # the whole data may be fine
        return None
    start = list(model.covariances)
    for axis, found in part.model.estimates(state.trial).items():
        whole = model.estimates(start)[axis]
        start[axis] = found if found.size == whole.size else whole.continued(found) or whole
    pairs = state.pairs if _interacting(state) else ()
    return WarmStart(State(tuple(start), pairs=pairs), state.optimum.scale, noise)


def _interacting(state: State) -> bool:
    """If it took few steps, the modes interact only by chance, and in other data by another."""
    return len(state.pairs) > 2


def _worth_sweeping(state: State, model: Model, tol: float) -> bool:
    """Modes that hardly interact need only a few passes from a warm start."""
    if state.passes < 2:
        return state.trial is model.covariances or _interacting(state)
    (_, before), (_, last) = state.trace[:2]
    return state.passes == 2 and 0 < before < math.inf and last * (last / before) ** 3 > tol


def _swept(
    objective: Objective, start: State, tol: float, max_passes: int
) -> Generator[State, None, State]:
    """Sweeps in float32, which count as passes, and one pass in float64. Returns the last state."""
    model, most = objective.model, min(max_passes - start.passes - 1, _MOST_SWEEPS)
    if most < 1 or (working_copy := objective.working_copy()) is None:
        return start
    try:
        for covariances, trace in flip_flop.approach(working_copy, model, start.trial, tol, most):
            state = State(covariances, trace=(*start.trace, *trace))
            if isinstance(working_copy, Rereading):  # slow enough to be worth a checkpoint
                yield state
    except np.linalg.LinAlgError:
        return start
    del working_copy
    evaluation = replace(objective.evaluate(state.trial, first=True), slice_variances=None)
    yield (state := _rising(advance(state, evaluation, model, "lbfgs")))
    return state


def _float32_serves(state: State, model: Model, scale: float, expected: float) -> bool:
    """A gain that float32 cannot see is taken on trust, for as long as the score falls."""
    scores = [score for _, score in state.trace[-2:]]
    falling = state.best is not None and (len(scores) < 2 or scores[1] < scores[0])
    test = shortcuts.float32_finds_step if falling else shortcuts.float32_is_enough
    return test(model, state.trial, scale, expected)


def _rising(state: State) -> State:
    """No earlier log-likelihood is above the last, as float32's rounding may have put it."""
    last = state.trace[-1][0]
    return replace(state, trace=tuple((min(loglik, last), score) for loglik, score in state.trace))


def _expected_score(state: State, model: Model) -> float:
    """Of the next pass, if the score falls as it last did, or else as fast as it can."""
    scores = [score for _, score in state.trace[-2:] if score < math.inf]
    if len(scores) < 2 or not scores[0]:
        return scores[-1] * shortcuts.sampling_score(model) if model.estimated else 0.0
    return scores[1] * min(scores[1] / scores[0], 1.0)
