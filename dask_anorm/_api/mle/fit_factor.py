"""The non-separable factor model, from the user's arguments to a `FactorFit`."""

import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from dask_anorm._api.common.alignment import Dims, listing, resolve_keys
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.mle.diagnosis import warn_of_extremes
from dask_anorm._api.mle.existence import check_existence
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.mle.iteration import checked_inputs, estimates, iterate, warn_of_doubts
from dask_anorm._api.mle.objective import Problem, opened
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.model.specification import Specification, specify
from dask_anorm._api.model.structures import Factor
from dask_anorm._api.results.quantity import Quantity
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference.likelihood import Objective, typical_pass
from dask_anorm._inference.missing.observed import ObservedLikelihood, is_balanced
from dask_anorm._inference.mle import factor_likelihood
from dask_anorm._inference.mle.factor_observed import ObservedCoreLikelihood
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._model import tucker_factors


def fit_factor(
    y: Any,
    ranks: Mapping[Any, int],
    *,
    replicates: Dims = None,
    cov: Mapping[Any, Any] | None = None,
    mean: Any = None,
    min_observed: float | Mapping[Any, float] | None = None,
    tol: float | Literal["statistical"] = 1e-6,
    max_passes: int = 500,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> FactorFit:
    """Fit a small core of factors plus independent noise, by maximum likelihood.

    Over the dims in `ranks`, the covariance is the Kronecker product of the B_k B_k' plus that
    of the diagonal D_k^2: the model behind a higher-order SVD. With two or more such dims it is
    not separable; with one it is that of `fit` with `Factor(rank)`. Every other dim multiplies it
    by a covariance of its own, as in `fit`.

    Parameters
    ----------
    y : DataArray, Dataset, array or path
        A DataArray, a NumPy, Dask or Zarr array, or a path. It may be larger than memory.
        NaN is a missing cell, and the likelihood is that of the others.
    ranks : dict
        The number of factors of some dims. Each is less than the dim's size.
    replicates, mean, min_observed
        As in `fit`.
    cov : dict, optional
        The structure of dims that have no rank, as in `fit`.
    tol : float or "statistical", default 1e-6
        The bound on every dim's score. For a dim with a rank, that is the length of its step of
        Fisher scoring, in the metric of the information of one cell. "statistical" is as in `fit`.
    max_passes, checkpoint, memory_limit, scratch, storage_options, progress
        As in `fit`. Finding a start and evaluating it takes up to five passes in any case.

    Returns
    -------
    FactorFit
        The loadings, the noise and the mean at the maximum.

    Raises
    ------
    InputError
        If the data or an argument cannot be used, or a rank is too large to identify.
    NoMLEError
        If the likelihood is unbounded.
    MemoryLimitError
        If the work cannot be arranged within the limit.

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> pattern = np.outer(rng.normal(size=6), rng.normal(size=5))
    >>> y = rng.normal(size=(80, 1, 1)) * pattern + rng.normal(size=(80, 6, 5))
    >>> result = fit_factor(y, {1: 1, 2: 1}, replicates=0)
    >>> result.converged, result.loadings["dim_1"].shape, result.scores(y).shape
    (True, (6, 1), (80, 1, 1))
    """
    settings = FitOptions(tol, max_passes, checkpoint=checkpoint, min_observed=min_observed)
    options = RunOptions(memory_limit, scratch, storage_options, progress)
    spec, axes = _specified(y, ranks, replicates, cov, mean, options)
    check_existence(spec)
    inputs = checked_inputs(y, spec, settings, options)
    joint, identity = len(axes) > 1, {"method": "fit_factor"}
    typical = partial(factor_likelihood.typical_pass, ranks=axes) if joint else typical_pass
    with opened(spec, options, settings, typical) as problem:
        if problem.left_out:
            _check_core(problem.spec, axes)
            check_existence(problem.spec)
        separable = problem.likelihood()
        objective: Objective = separable
        if joint:
            start = partial(factor_likelihood.start, separable, axes)
            like = factor_likelihood.with_cores(problem.spec.model, axes)
            if isinstance(separable, ObservedLikelihood):
                objective = ObservedCoreLikelihood(separable, like.covariances)
            else:
                objective = factor_likelihood.CoreLikelihood(separable)
            state = iterate(problem, objective, identity, start, like)
        else:
            state = iterate(problem, objective, identity)
        result = _result(problem, axes, objective, state)
        warn_of_extremes(problem, result.scale)
    result._inputs, result._quantity = inputs, Quantity.of(problem.spec.y)
    warn_of_doubts(result, state, max_passes)
    return result


def _specified(
    y: Any, ranks: Any, replicates: Dims, cov: Any, mean: Any, options: RunOptions
) -> tuple[Specification, dict[int, int]]:
    """The separable model that the fit starts from, and the rank of each of its factor axes."""
    y = as_data_array(y, storage_options=options.storage_options)
    factors = {dim: Factor(rank) for dim, rank in resolve_keys(y.dims, ranks, "ranks").items()}
    if not factors:
        raise InputError(f"`ranks` is empty. Give some dims a rank, such as {{{y.dims[-1]!r}: 2}}.")
    others = resolve_keys(y.dims, cov, "cov")
    if both := [dim for dim in factors if dim in others]:
        raise InputError(f"{listing(both)} is in both `ranks` and `cov`. Drop it from one.")
    for dim, factor in factors.items():
        if factor.rank >= y.sizes[dim]:
            raise InputError(
                f"A rank of {factor.rank} is too large to identify along {dim!r}, which has "
                f"{y.sizes[dim]} entries. Lower it, or leave {dim!r} out of `ranks`."
            )
    noise: Mapping[Hashable, Any] = factors
    if len(factors) > 1:
        noise = dict.fromkeys(factors, "diagonal")
    spec = specify(y, replicates, {**others, **noise}, mean, options)
    names = {**spec.structures, **{dim: each._label for dim, each in factors.items()}}
    axes = {k: int(factors[dim].rank) for k, dim in enumerate(spec.dims) if dim in factors}
    if any(each.is_penalised for each in spec.model.covariances):
        raise InputError("'shrunk' does not go with `ranks`. Use `fit`, or another structure.")
    _check_core(spec, axes)
    return replace(spec, structures=names), axes


def _check_core(spec: Specification, ranks: Mapping[int, int]) -> None:
    """Refuse a rank that the cores of all the replicates together cannot have."""
    model = spec.model
    copies = math.prod(m for axis, m in enumerate(model.shape) if axis not in ranks)
    if model.designs is not None and not model.designs.keys() & ranks.keys():
        copies -= math.prod(p for k, p in enumerate(model.coefficient_shape) if k not in ranks)
    for axis, rank in ranks.items():
        if rank >= model.shape[axis]:
            raise InputError(
                f"A rank of {rank} is too large to identify along {spec.dims[axis]!r}, of which "
                f"only {model.shape[axis]} labels are left. Lower it."
            )
        if 0 < (most := copies * math.prod(ranks.values()) // rank) < rank:
            raise InputError(
                f"A rank of {rank} is too large to identify along {spec.dims[axis]!r}: the other "
                f"ranks and the replicates give only {most} observations of its factors. Lower it "
                f"to {most} or less, or add replicates."
            )


def _result(
    problem: Problem, ranks: Mapping[int, int], objective: Objective, state: State
) -> FactorFit:
    """What was fitted, as a separable model of the noise and the loadings beside it."""
    model, covariances = problem.spec.model, list[Any](state.optimum.covariances)
    own = problem.metadata(objective, state.optimum)
    own["balanced"] = problem.holes is None or is_balanced(model, problem.holes)
    if len(ranks) > 1:
        own["n_params"] += tucker_factors.n_loadings(
            [model.shape[k] for k in ranks], [*ranks.values()]
        )
    else:
        only = covariances[min(ranks)]
        covariances[min(ranks)] = tucker_factors.CoreMode(only.noise_variances, only.loadings)
    loadings = tucker_factors.identified_loadings(tucker_factors.core_modes(covariances))
    by_dim = {problem.spec.dims[axis]: each for axis, each in loadings.items()}
    return FactorFit(*estimates(problem, objective, state, tuple(covariances), own), by_dim)
