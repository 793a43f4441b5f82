"""Maximum likelihood, from the user's arguments to a `Fit`."""

import math
import os
import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import Dims, listing
from dask_anorm._api.common.progress import Convergence
from dask_anorm._api.common.solving import SolverOptions
from dask_anorm._api.mle.existence import check_existence, explained
from dask_anorm._api.mle.objective import Problem, opened
from dask_anorm._api.mle.posterior_mode import check_prior, density
from dask_anorm._api.mle.result import AnyFit, Fit, Metadata
from dask_anorm._api.model.prior import Prior
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.data_summary import hash_reduction
from dask_anorm._inference.likelihood import Likelihood, Objective, UnboundedError
from dask_anorm._inference.missing.holes import Choice
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.mle import saved_states
from dask_anorm._inference.mle.lbfgs import Method, State
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._io.checkpoints import Checkpoint
from dask_anorm._io.paths.atomic_writes import check_beside
from dask_anorm._io.paths.input_files import sources_of


def fit(
    y: Any,
    *,
    replicates: Dims = None,
    cov: Mapping[Any, Any] | None = None,
    mean: Any = None,
    prior: Prior | None = None,
    tol: float = 1e-6,
    max_passes: int = 500,
    method: Method = "lbfgs",
    solver: Choice = "auto",
    probes: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate one covariance for each dim of an array, by maximum likelihood.

    The work runs on the active `distributed.Client` if there is one, and else on threads.

    Parameters
    ----------
    y
        A DataArray, a NumPy, Dask or Zarr array, or a path. It may be larger than memory.
        NaN is a missing cell, and the likelihood is that of the others.
    replicates
        The dim or dims along which the mean is shared and the covariance defaults to identity.
    cov
        The structure of some dims; the others are unstructured. Each is "unstructured",
        "identity", "diagonal", "ar1", "exchangeable", `Factor(rank)`, or a known covariance.
    mean
        By default free over every dim but the replicates, or one constant if there are none.
        Also "zero", "constant", a known array, or a dict that makes single dims "free",
        "constant" or a regression on a design matrix.
    prior
        With a `Prior`, the estimate is the joint posterior mode of the mean and the covariances,
        which exists where the likelihood is unbounded. `loglik` is then the likelihood there.
    tol
        The bound on every mode's score. For an unstructured mode of size m that is the Frobenius
        norm of (whitened covariance - I), divided by sqrt(m).
    max_passes
        The most evaluations of the likelihood. A fit that stops short warns.
    method
        "lbfgs" updates every mode from each pass. "flip-flop" updates one, as in Hoff (2011).
    solver
        For missing cells: "kronecker" or "direct", which are exact, or "cg", which estimates the
        likelihood and reports its `loglik_error`. "auto" chooses from the mask.
    probes, seed
        The number and the seed of the random vectors behind the estimates of "cg". By default
        from 64 for a few holes down to one for very many.
    checkpoint
        A file for the state after each pass. The same call resumes from it.
    memory_limit
        Array memory for all the concurrent tasks of one process, such as "2GB". By default a
        third of the machine's memory, or of each worker's.
    scratch
        A folder or URL for temporary arrays. By default Dask's temporary directory.
    storage_options
        Passed to fsspec for every URL: the data, `scratch` and `checkpoint`.
    progress
        Whether to show a bar on standard error.

    Raises
    ------
    InputError
        If the data or an argument cannot be used.
    NoMLEError
        If the likelihood is unbounded.
    MemoryLimitError
        If the work cannot be arranged within the limit.

    Examples
    --------
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> result = an.fit(y, replicates=0)
    >>> result.converged, result.corr["dim_2"].shape
    (True, (4, 4))
    """
    check_options(tol, max_passes, method)
    solver_options = SolverOptions(solver, probes, seed)
    options = RunOptions(memory_limit, scratch, storage_options)
    spec = specify(y, replicates, cov, mean, options)
    if prior is None:
        check_existence(spec)
    else:
        check_prior(prior, spec)
    inputs = sources_of(y, spec.y)
    if checkpoint is not None:
        check_beside(checkpoint, inputs, storage_options)
    with (
        opened(spec, options, solver_options, tol, fingerprint=checkpoint is not None) as problem,
        Convergence(progress, tol) as bar,
    ):
        if problem.left_out and prior is None:
            check_existence(problem.spec)
        model, likelihood = problem.spec.model, problem.likelihood(tol)
        objective, digest = (
            (likelihood, "") if prior is None else density(prior, problem, likelihood)
        )
        state, saved = None, None
        if checkpoint is not None:
            saved = Checkpoint(checkpoint, _identity(problem, method, digest), storage_options)
            if (arrays := saved.load()) is not None:
                state = saved_states.from_arrays(arrays, model)
        try:
            for reached in maximise(objective, model, state, tol, max_passes, method):
                state = reached
                if saved is not None:
                    saved.save(saved_states.to_arrays(state, model))
                bar.update(state.passes, *state.trace[-1])
        except UnboundedError as error:
            raise explained(error, problem.spec, problem.holes is not None) from None
        assert state is not None
        result = _result(problem, likelihood, objective, state, tol, method)
    result._inputs = inputs
    warn_of_doubts(result, state, max_passes)
    return result


def check_options(tol: Any, max_passes: Any, method: Any) -> None:
    """Refuse settings of the maximiser that make no sense."""
    if not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive number, such as 1e-6, not {tol!r}.")
    if not isinstance(max_passes, Integral) or int(max_passes) < 1:
        raise InputError(f"max_passes must be a whole number from 1, not {max_passes!r}.")
    if method not in get_args(Method):
        raise InputError(
            f"method={method!r} is not known. Choose from {listing(get_args(Method))}."
        )


def _identity(problem: Problem, method: str, prior: str) -> dict[str, str]:
    spec, holes = problem.spec, problem.holes
    model = spec.identity()
    if (known := problem.known_mean()) is not None:
        model += f"-{problem.engine.compute(hash_reduction(known))[0]:016x}"
    if holes is not None and holes.method == "cg":  # other probes give another function
        method += f" with {holes.cg_settings.probes} probes from seed {holes.cg_settings.seed}"
    data = f"{spec.model.shape}-{problem.found.fingerprint}"
    return {"data": data, "model": model, "method": method, "prior": prior}


def _result(
    problem: Problem,
    likelihood: Likelihood | ObservedLikelihood,
    objective: Objective,
    state: State,
    tol: float,
    method: str,
) -> Fit:
    spec, engine = problem.spec, problem.engine
    best = state.best
    assert best is not None
    coefficients = None
    if spec.mean.known is None:
        coefficients = spec.coefficients(engine.export(objective.coefficients(best.covariances)))
    modes, factor = spec.modes(best.covariances)
    metadata = Metadata(
        structures=[spec.structures[dim] for dim in modes],
        replicates=[spec.y.dims.index(dim) for dim in spec.replicates],
        scale=best.scale * factor,
        loglik=best.loglik,
        converged=state.converged(tol),
        tol=float(tol),
        method=method,
        path=engine.layout.path,
        checksum=problem.found.checksum,
        posterior_mode=objective is not likelihood,
        **problem.metadata(likelihood, best),
    )
    loglik, score = np.array(state.trace).T
    history = xr.Dataset(
        {"loglik": ("pass", loglik), "score": ("pass", score)},
        {"pass": np.arange(1, state.passes + 1)},
    )
    return Fit(metadata, modes, spec.mean, coefficients, history)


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
