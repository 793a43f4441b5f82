"""Where a fit with noise starts and ends."""

import contextlib
from dataclasses import replace

from dask_anorm._errors import NoMLEError
from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Likelihood, Objective, UnboundedError
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.missing.shared.solver import SolverError
from dask_anorm._inference.mle.lbfgs import State, advance
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._inference.noise.likelihood import NoisyLikelihood, Position, unpacked

_ROUGH_SCORE = 1e-3
_MOST_PASSES = 40


def first_state(noisy: NoisyLikelihood, separable: Objective, max_passes: int) -> State | None:
    """A rough separable fit, which checks the data too. Or None, and `noisy` has a warm start."""
    if isinstance(part := separable.subsample(), Likelihood | ObservedLikelihood):
        with contextlib.suppress(UnboundedError, NoMLEError, SolverError):  # the rest may be fine
            noisy.first = _of_subsample(part, noisy.data.size)
            return None
    model, most = separable.model, min(max_passes // 2, _MOST_PASSES)
    *_, end = maximise(separable, model, None, _ROUGH_SCORE, max(most, 1))
    position = Position.without_noise(model, end.optimum.covariances)
    noisy.first = position
    return State(position.packed, trace=end.trace) if most else None


def _of_subsample(part: Likelihood | ObservedLikelihood, cells: int) -> Position:
    model, tol = part.model, shortcuts.sampling_score(part.model) / 4
    *_, end = maximise(part, model, None, tol, _MOST_PASSES)
    pattern = part.holes.pattern if isinstance(part, ObservedLikelihood) else None
    mean = part.coefficients(model.covariances)
    noisy = NoisyLikelihood(part.engine, part.data, model, mean, pattern)
    noisy.first = Position.without_noise(model, end.optimum.covariances)
    *_, end = maximise(noisy, noisy.model, None, tol, _MOST_PASSES)
    found = unpacked(end.optimum.covariances)
    return Position(cells, found.ratio, found.parts)


def landed(noisy: Objective, state: State, tol: float) -> State:
    """The last step, if it takes the noise to exactly 0. It is too short for `tol` to ask for."""
    best = state.optimum
    position = unpacked(best.covariances)
    if not (state.converged(tol) and 0 < position.ratio <= -best.step[0]):
        return state
    trial = position.moved(best.step).packed
    there = replace(state, trial=trial, direction=best.step, length=1.0)
    there = advance(there, noisy.evaluate(trial), noisy.model, "lbfgs")
    return there if there.converged(tol) else state
