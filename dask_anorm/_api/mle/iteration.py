"""What `fit` and `fit_factor` do alike: iterate with a checkpoint and a bar, and label the end."""

import contextlib
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.progress import convergence
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.mle.diagnosis import explained
from dask_anorm._api.mle.memory import held_by_solver
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.store import Metadata
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.label_digests import label_digests
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.memory.shelf import spare
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning
from dask_anorm._inference.data_summary import hash_reduction
from dask_anorm._inference.likelihood import Objective, UnboundedError
from dask_anorm._inference.mle import saved_states
from dask_anorm._inference.mle.lbfgs import Pair, State
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._inference.mle.statistical import Concluded, until_concluded
from dask_anorm._io.checkpoints import Checkpoint, Stack
from dask_anorm._io.paths.atomic_writes import check_beside
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._model.model import Covariances, Model


def checked_inputs(
    y: Any, spec: Specification, settings: FitOptions, options: RunOptions
) -> list[str]:
    """The files behind the data and the mean, which a checkpoint must not overwrite."""
    inputs = sources_of(y, spec.y, spec.mean.known, spec.covariates and spec.covariates.arrays)
    if settings.checkpoint is not None:
        check_beside(settings.checkpoint, inputs, options.storage_options)
    return inputs


def iterate(
    problem: Problem,
    objective: Objective,
    identity: dict[str, str],
    start: Callable[[], State | None] = lambda: None,
    like: Model | None = None,
) -> State:
    """The last state. A checkpoint must have this `identity`, and covariances `like` these."""
    spec, engine, settings = problem.spec, problem.engine, problem.settings
    state, saved, model = None, None, spec.model
    if problem.holes is not None:
        engine.reserve(*held_by_solver(engine, problem.holes))
    engine.check_memory()
    if settings.checkpoint is not None:
        digest = spec.identity()
        if (known := problem.known_mean()) is not None:
            digest += f"-{engine.compute(hash_reduction(known))[0]:016x}"
        identity = {
            "data": f"{model.shape}-{problem.found.fingerprint}",
            "model": digest,
        } | identity
        labels = label_digests(spec.y, spec.mean)
        former, storage = {"method": problem.former_method}, engine.options.storage_options
        saved = Checkpoint(settings.checkpoint, identity, storage, labels, former)
    with contextlib.ExitStack() as stack:
        if saved is not None:
            stack.enter_context(saved.claimed())
            state = _loaded(saved, like or model)
            if state is not None and saved.outdated:  # its likelihoods were estimated otherwise
                model = replace(model, covariances=state.trial)
                state = State(model.covariances)
        shown = engine.options.progress
        bar = stack.enter_context(convergence(shown, settings.tol, settings.max_passes))
        try:
            state = state or (problem.start.pop() if problem.start else None) or start()
            limits = settings.tol, settings.max_passes, settings.method
            states = maximise(objective, model, state, *limits)
            if settings.statistical and settings.method == "lbfgs":
                states = until_concluded(objective, state, states)
            for state in states:
                if saved is not None and not isinstance(state, Concluded):
                    _save(saved, state, model)
                bar.update(state.passes, *state.trace[-1])
        except UnboundedError as error:
            raise explained(error, problem) from None
    assert state is not None
    return state


def _loaded(saved: Checkpoint, model: Model) -> State | None:
    if (arrays := saved.load()) is None:
        return None
    state = saved_states.from_arrays(arrays, model)
    return replace(state, pairs=tuple(Pair(*map(spare, pair)) for pair in state.pairs))


def _save(saved: Checkpoint, state: State, model: Model) -> None:
    """The history is written a vector at a time, since it may not fit in memory."""
    arrays: dict[str, Any] = saved_states.to_arrays(replace(state, pairs=()), model)
    if vectors := [vector for pair in state.pairs for vector in pair]:
        arrays["pairs"] = Stack((len(state.pairs), len(Pair._fields), len(vectors[0])), vectors)
    saved.save(arrays)


def estimates(
    problem: Problem,
    objective: Objective,
    state: State,
    covariances: Covariances,
    own: dict[str, Any],
) -> tuple[Metadata, dict[Hashable, Mode], MeanForm, xr.DataArray | None, xr.Dataset]:
    """What any fit is made of, given its `own` part of the metadata."""
    spec, engine, best, coefficients = problem.spec, problem.engine, state.optimum, None
    if spec.mean.known is None:
        coefficients = spec.coefficients(engine.export(objective.coefficients(best.covariances)))
    modes, factor = spec.modes(covariances)
    metadata = Metadata(
        structures=[spec.structures[dim] for dim in modes],
        replicates=[spec.y.dims.index(dim) for dim in spec.replicates],
        scale=best.scale * factor,
        loglik=best.loglik,
        converged=state.converged(problem.settings.tol),
        tol=float(problem.settings.tol),
        method=problem.settings.method,
        path=engine.layout.path,
        checksum=problem.found.checksum,
        reads=round(problem.earlier_reads + engine.reads, 3),
        statistical=problem.settings.statistical,
        **own,
    )
    if isinstance(state, Concluded):
        metadata = replace(metadata, loglik_error=state.loglik_error)
    loglik, score = np.array(state.trace).T
    history = xr.Dataset(
        {"loglik": ("pass", loglik), "score": ("pass", score)},
        {"pass": np.arange(1, state.passes + 1)},
    )
    return metadata, modes, spec.mean, coefficients, history


def warn_of_doubts(result: AnyFit, state: State, max_passes: int) -> None:
    """Warn of an estimate at a boundary, and of a fit that stopped short."""
    for note in result._boundaries():
        warnings.warn(note, AnormWarning, stacklevel=3)
    if not result.converged:
        cause = (
            "no step raised the likelihood any further, so rounding limits the score. Raise tol"
            if state.stalled
            else f"max_passes is {max_passes}. Raise it, or choose a simpler model"
        )
        warnings.warn(
            f"The fit stopped after {state.passes} pass{'es' * (state.passes > 1)} with a score "
            f"of {state.trace[-1][1]:.2g}, above tol: {cause}.",
            AnormWarning,
            stacklevel=3,
        )
