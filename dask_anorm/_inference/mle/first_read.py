"""The first read of data on disk as the first pass too.

A pass needs the mean, which takes a read. But the warm start can use the mean of its own
subsample, and so can the first pass: what the difference of the two means adds to the scatters is
taken out afterwards.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Node, difference
from dask_anorm._engine.scheduling import schedule
from dask_anorm._engine.sources import InMemory, Source, head
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._inference import means, shortcuts
from dask_anorm._inference.data_summary import DataSummary, summarised, summary_targets
from dask_anorm._inference.likelihood import (
    Evaluation,
    Likelihood,
    UnboundedError,
    in_float32,
    likelihood_pass,
    profile,
)
from dask_anorm._inference.mle.lbfgs import State, advance
from dask_anorm._inference.mle.optimise import warm_start
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.identity import Identity

_LEAST_REPLICATES = 4  # of the subsample, whose own mean takes one


def summary_and_first_pass(
    engine: Engine, model: Model, known: Source | None
) -> tuple[DataSummary, State | None] | None:
    """The summary, and the state after one pass unless that was of no use.

    None if the two cannot share a read. Whatever is wrong with the data is left for the ordinary
    passes to find and explain.
    """
    centre = known or InMemory(np.broadcast_to(0.0, model.coefficient_shape))
    part = shortcuts.subsample_model(model, centre, along_time=True)
    if part is None or engine.layout.path != "slabs":
        return None
    (axis,) = (k for k, size in enumerate(part.shape) if size != model.shape[k])
    if part.shape[axis] < _LEAST_REPLICATES or means.rereads(model):
        return None
    bases = means.bases(model) if means.depends_on_covariances(model) else {}
    targets = summary_targets(engine, replace(model, designs=None) if bases else model)
    if bases:
        targets["reduced"] = engine.contraction(engine.data, bases)
    if not _share_a_read(engine, model, centre, [*targets.values()]):
        return None

    if known is None:
        designs = {k: x[: part.shape[k]] for k, x in (model.designs or {}).items()}
        first, own = head(engine.data, part.shape), replace(part, designs=designs)
        centre = engine.keep(means.estimate(engine, first, own, part.covariances), "mean")
    try:
        warm = warm_start(Likelihood(engine, engine.data, replace(model, designs=None), centre))
    except InputError:  # as for missing cells
        return None
    if warm is None:
        return None

    trial = warm.state.trial
    rough = shortcuts.float32_is_enough(model, trial, warm.scale, warm.score)
    dtype = np.float32 if rough else np.float64
    scatters = likelihood_pass(difference(engine.data, centre, dtype), model, trial, dtype)
    values = engine.compute(*targets.values(), *scatters, name="summarise")
    results, sums = dict(zip(targets, values, strict=False)), values[len(targets) :]
    found = summarised(engine, results)
    if bases:
        reduced = means.Reduced(bases, results["reduced"])
        start = engine.keep(means.estimate(engine, engine.data, model, model.covariances, reduced))
        found = replace(found, coefficients=start, reduced=reduced)
    if found.missing:
        return found, None
    if found.coefficients is not None:
        whole = Likelihood(engine, engine.data, model, found.coefficients, found.reduced)
        best = whole.coefficients(trial)
        added = _scatters_of_mean(engine, model, trial, difference(best, centre))
        sums = [total - extra for total, extra in zip(sums, added, strict=True)]
    evaluation = profile(model, trial, sums)
    if warm.misled(evaluation):
        return found, None
    with contextlib.suppress(UnboundedError):
        return found, advance(warm.state, _marked(evaluation, model, trial, rough), model, "lbfgs")
    return found, None


def _share_a_read(engine: Engine, model: Model, centre: ArrayExpr, targets: list[Node]) -> bool:
    if any(isinstance(each, ArrayExpr) for each in targets):  # a mean too large to add up
        return False
    scatters = likelihood_pass(difference(engine.data, centre), model, model.covariances)
    try:
        return len(schedule([*targets, *scatters], engine.layout.budget).stages) == 1
    except MemoryLimitError:
        return False


def _scatters_of_mean(
    engine: Engine, model: Model, covariances: Covariances, offset: ArrayExpr
) -> list[np.ndarray]:
    """Those of the array that repeats `offset` along the axes on which the mean is constant."""
    ones = {axis: np.ones((model.shape[axis], 1)) for axis in model.designs or ()}
    whiteners = {axis: covariances[axis].whitener for axis in ones}
    white = {k: x if (w := whiteners[k]) is None else w.apply(x, 0) for k, x in ones.items()}
    weights = {axis: float(np.vdot(x, x)) for axis, x in white.items()}
    once = tuple(Identity(1) if k in ones else each for k, each in enumerate(covariances))
    free = Model(once, tuple(axis for axis in model.estimated if axis not in ones), None)
    sums = engine.compute(*likelihood_pass(offset, free, once), name="mean")
    norm = profile(free, once, sums).scale * offset.size
    found = dict(zip(free.estimated, sums, strict=False))
    for axis, covariance in model.estimates(covariances).items():
        if axis in ones:
            fibre = (white if covariance.statistic.whitened else ones)[axis]
            found[axis] = covariance.statistic.of_block(fibre, 0) * (norm / weights[axis])
    return [found[axis] * math.prod(weights.values()) for axis in model.estimated]


def _marked(evaluation: Evaluation, model: Model, trial: Covariances, rough: bool) -> Evaluation:
    """Along an axis that shares the mean, the scatter still has a trace of the other mean."""
    if rough:
        return in_float32(evaluation, trial)
    return replace(evaluation, in_float32=means.depends_on_covariances(model))
