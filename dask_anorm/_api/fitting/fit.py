"""Maximum likelihood, from the user's arguments to a `Fit`."""

import os
from collections.abc import Mapping
from typing import Any, Literal

from dask_anorm._api.common.alignment import Dims
from dask_anorm._api.diagnostics.misfit import warn_of_misfit
from dask_anorm._api.fitting.choice import chosen_variant
from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.diagnosis import warn_of_extremes
from dask_anorm._api.mle.existence import warn_of_flat_axes
from dask_anorm._api.mle.iteration import checked_inputs, warn_of_doubts
from dask_anorm._api.mle.objective import opened
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.prior import Prior
from dask_anorm._api.model.specification import specify
from dask_anorm._api.results.quantity import Quantity
from dask_anorm._api.uncertainty.assumptions import note_doubts
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.missing.holes import Choice
from dask_anorm._inference.mle.lbfgs import Method


def fit(
    y: Any,
    *,
    replicates: Dims = None,
    cov: Mapping[Any, Any] | None = None,
    mean: Any = None,
    covariates: Any = None,
    reml: bool = False,
    prior: Prior | None = None,
    noise: bool = False,
    patterns: int = 0,
    family: str = "normal",
    min_observed: float | Mapping[Any, float] | None = None,
    tol: float | Literal["statistical"] = 1e-6,
    max_passes: int = 500,
    method: Method = "lbfgs",
    solver: Choice = "auto",
    probes: int | None = None,
    seed: Any = 0,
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
    y : DataArray, Dataset, array or path
        A DataArray, a NumPy, Dask or Zarr array, or a path. It may be larger than memory.
        NaN is a missing cell, and the likelihood is that of the others.
    replicates : dim or list of dims, optional
        The dim or dims along which the mean is shared and the covariance defaults to identity.
    cov : dict, optional
        The structure of some dims; the others are unstructured. Each is "unstructured",
        "identity", "diagonal", "ar1", "exchangeable", "shrunk", `Factor(rank)`, `Matern(...)`,
        `Autoregressive(order)`, or a known covariance.
    mean : str, number, array or dict, optional
        By default free over every dim but the replicates, or one constant if there are none.
        Also "zero", "constant", a known array, or a dict that makes single dims "free",
        "constant" or a regression on a design matrix.
    covariates : str, Dataset or dict of DataArray, optional
        Terms with one coefficient each, which are added to the mean: a formula over the data's
        coordinates, such as "Sex * age", or arrays over any of its dims, numeric or categorical.
        The result has `effects` and `test`.
    reml : bool, default False
        Whether to maximise the restricted likelihood, which allows for estimating the mean.
        It and `covariates` go with `noise`, but not with `prior`, `patterns` or "student".
    prior : Prior, optional
        With a `Prior`, the estimate is the joint posterior mode of the mean and the covariances,
        which exists where the likelihood is unbounded. `loglik` is then the likelihood there.
    noise : bool, default False
        Whether each cell has independent noise on top: Cov = scale x the product + noise x I.
    patterns : int, default 0
        How many large-scale patterns, with random amplitudes, each replicate has on top.
    family : {"normal", "student"}
        With "student" each replicate is multivariate t, so that a few wild ones weigh little.
        Choose at most one of `prior`, `noise`, `patterns` and "student".
    min_observed : float or dict, optional
        Labels with a smaller share of observed cells are left out, and named in a warning. A
        number holds for every dim but the replicates, and a dict for the dims that it names.
    tol : float or "statistical", default 1e-6
        The bound on every mode's score. For an unstructured mode of size m that is the Frobenius
        norm of (whitened covariance - I), divided by sqrt(m). "statistical" stops once what is
        left to gain is about 1% of the estimates' standard errors, which on large data is sooner.
        It takes the place of 1e-6, and of no other number, where "banded" estimates the likelihood
        under more than a million holes. The summary then says "converged statistically".
    max_passes : int, default 500
        The most evaluations of the likelihood. A fit that stops short warns.
    method : {"lbfgs", "flip-flop"}
        "lbfgs" updates every mode from each pass. "flip-flop" updates one, as in Hoff (2011).
    solver : {"auto", "kronecker", "direct", "banded", "cg"}
        For missing cells: "kronecker" or "direct", which are exact, or "cg", which estimates the
        likelihood and reports its `loglik_error`. "banded", for large gaps, is exact if they
        change along an AR dim. "auto" chooses from the mask.
    probes : int, optional
        The random vectors behind an estimated likelihood. By default they suit the mask.
    seed : int, Generator, SeedSequence or None, default 0
        Of those vectors.
    checkpoint : str or path, optional
        A file for the state after each pass. The same call resumes from it.
    memory_limit : int or str, optional
        All that the fit may hold in one process, such as "2GB". By default a third of the
        machine's memory, or of each worker's. A fit that needs more warns, with the figure.
    scratch : str or path, optional
        A folder or URL for temporary arrays. By default Dask's temporary directory.
    storage_options : dict, optional
        Passed to fsspec for every URL: the data, `scratch` and `checkpoint`.
    progress : bool, default False
        Whether to show a bar on standard error.

    Returns
    -------
    Fit
        The covariances, the mean and the scale at the maximum.

    Raises
    ------
    InputError
        If the data or an argument cannot be used.
    NoMLEError
        If the likelihood is unbounded.
    MemoryLimitError
        If the work cannot be arranged within the limit.

    Warns
    -----
    AnormWarning
        If the model's variance of a cell is off the data's by a factor of 2 or more, beyond
        chance. `Fit.check` then shows what else it misses.

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> result = an.fit(y, replicates=0)
    >>> result.converged, result.corr["dim_2"].shape
    (True, (4, 4))
    """
    settings = FitOptions(tol, max_passes, method, solver, probes, seed, checkpoint, min_observed)
    options = RunOptions(memory_limit, scratch, storage_options, progress)
    spec = specify(y, replicates, cov, mean, options, covariates)
    variant = chosen_variant(spec, prior, noise, patterns, family, reml)
    variant.check(spec, settings)
    variant.check_memory(spec, options)
    variant.check_existence(spec)
    inputs = checked_inputs(y, spec, settings, options)
    with opened(spec, options, settings, variant.typical_pass, type(variant) is Variant) as problem:
        if problem.left_out:
            variant.check_existence(problem.spec)
        result, state = variant.fit(problem)
        warn_of_flat_axes(problem.spec, state.unidentified)
        warn_of_extremes(problem, result.scale)
        warn_of_misfit(result, problem.spec.dims, problem.engine, problem.found)
        note_doubts(result, problem.spec.dims, problem.engine, problem.found)
    result._inputs, result._quantity = inputs, Quantity.of(problem.spec.y)
    warn_of_doubts(result, state, max_passes)
    return result
