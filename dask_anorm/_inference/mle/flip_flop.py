"""Accelerated flip-flop on a float32 copy of the residuals that is kept whitened.

A sweep updates the modes in turn, each seeing the others' newest values, so it gains about as much
as two passes that update them all at once. It costs one product and one Gram matrix a mode, like
one such pass, but only if the whitened array is kept. So this serves data in memory,
and a long mode anywhere: see `Rereading`.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.working_copy import WorkingCopy
from dask_anorm._inference.rereading import Rereading
from dask_anorm._inference.shortcuts import float32_is_enough
from dask_anorm._model.model import Covariances, Model, log_det
from dask_anorm._model.structures.unstructured import Unstructured

_MEMORY = 6  # sweeps
_NEAR_SCORE = 0.5  # above it a sweep is too far from linear to extrapolate
_RESOLVED_SCORE = 0.01  # unless float32 gets this near, the sweeps are not worth having
_PATIENCE = 4  # sweeps without a better score or likelihood
_GAIN = 1e-6  # of the log-likelihood of a cell, beyond float32's rounding

Whiteners = dict[int, np.ndarray]
Trace = list[tuple[float, float]]


class _Sweep(NamedTuple):
    whiteners: Whiteners  # after it
    scale: float
    score: float  # the largest that it met
    errors: np.ndarray  # the whitened covariances less I, end to end


def approach(
    working_copy: WorkingCopy | Rereading, model: Model, start: Covariances, tol: float, most: int
) -> Iterator[tuple[Covariances, Trace]]:
    """Covariances ever nearer the maximum, with the log-likelihood and score of each sweep so far.

    Raises `LinAlgError` if float32 cannot stand in for the data. Passes in float64 then deal with
    it, or say why there is no maximum.
    """
    cells, trace, idle = math.prod(model.shape), [(-math.inf, math.inf)], 0
    for sweep in _sweeps(working_copy, model, start):
        found = {axis: Unstructured(sweep.whiteners[axis]) for axis in model.estimated}
        covariances = tuple(found.get(axis, each) for axis, each in enumerate(start))
        scale, score = sweep.scale, sweep.score
        loglik = -(cells * (math.log(2 * math.pi * scale) + 1) + log_det(covariances)) / 2
        highest, lowest = trace[-1][0], min(each for _, each in trace)
        idle = 0 if score < 0.9 * lowest or loglik > highest + _GAIN * cells else idle + 1
        # The score is from before the sweep, which should have cut it about as the last one did.
        expected = score * min(2 * score / trace[-1][1], 1) if len(trace) > 1 else score
        done = score <= working_copy.least_score or expected <= tol
        done |= len(trace) == most or idle == _PATIENCE
        trace.append((max(loglik, highest), score))
        doubted = done or len(trace) == 2
        if doubted and not float32_is_enough(model, covariances, scale, _RESOLVED_SCORE):
            raise np.linalg.LinAlgError("The values are beyond float32's precision.")
        yield covariances, trace[1:]
        if done:
            return


def _sweeps(
    working_copy: WorkingCopy | Rereading, model: Model, start: Covariances
) -> Iterator[_Sweep]:
    # A sweep forgets where its first mode was, so that one needs no product for extrapolating.
    first, *others = sorted(model.estimated, key=model.shape.__getitem__, reverse=True)
    given = {k: each.lower for k, each in enumerate(start) if each.is_dense}
    # A mode's whitener is what is still owed to the held array, times what has been applied.
    applied = {axis: np.eye(len(lower)) for axis, lower in given.items()}
    owed = {k: lower for k, lower in given.items() if not np.array_equal(lower, applied[k])}
    recent: deque[_Sweep] = deque(maxlen=_MEMORY)
    while True:
        errors = []
        for axis in (first, *others):
            owed = {k: lower.astype(np.float32) for k, lower in owed.items()}
            gram, size = working_copy.gram_after(owed, axis), model.shape[axis]
            applied |= {k: lower @ applied[k] for k, lower in owed.items()}
            if not 0 < (norm := gram.trace()) < math.inf:
                raise np.linalg.LinAlgError("The values are beyond float32's range.")
            gram *= size / norm
            errors.append((gram - np.eye(size)).ravel() / math.sqrt(size))
            owed = {axis: Unstructured.from_matrix(gram).lower}
        sweep = _Sweep(
            applied | {axis: owed[axis] @ applied[axis]},
            norm / math.prod(model.shape),
            max(math.sqrt(each @ each) for each in errors),
            np.concatenate([[], *errors[1:]]),
        )
        yield sweep

        if sweep.score > _NEAR_SCORE or (recent and sweep.score > 2 * recent[-1].score):
            recent.clear()
        if sweep.score <= _NEAR_SCORE and sweep.errors.any():
            recent.append(sweep._replace(whiteners={k: sweep.whiteners[k] for k in others}))
        if len(recent) > 1:
            mixed = _anderson(recent, others)
            steps = {k: mixed[k] @ Unstructured(applied[k]).cholesky for k in others}
            if all(step.diagonal().min() > 0.5 for step in steps.values()):
                owed = steps


def _anderson(recent: Sequence[_Sweep], axes: Sequence[int]) -> Whiteners:
    """The sweeps' whiteners, mixed by the weights of sum 1 that make their mixed errors least."""
    errors = np.array([each.errors for each in recent])
    products = errors @ errors.T
    units = 1 / np.sqrt(products.diagonal())
    weights = units * np.linalg.lstsq(units * products * units[:, None], units, 1e-12)[0]
    weights /= weights.sum()
    return {k: np.tensordot(weights, [each.whiteners[k] for each in recent], 1) for k in axes}
