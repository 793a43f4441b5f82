"""Standard errors that trust the model, from the curvature of its likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.uncertainty.refitting import about_mean, check_checksums, shortfall
from dask_anorm._api.uncertainty.result import Basis, Uncertainty
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference.likelihood import Objective
from dask_anorm._inference.noise.likelihood import NoisyLikelihood
from dask_anorm._inference.uncertainty import information
from dask_anorm._inference.uncertainty.spread import ModeErrors

_TOL = 1e-9  # so that the solves of "cg" are exact enough for a difference


def from_information(fit: Any, y: xr.DataArray, options: RunOptions) -> Uncertainty:
    """The mean shares no information with the covariance, so only REML needs its form."""
    _check(fit)
    spec = fit._specification(y) if fit.reml else about_mean(fit, y)
    estimates = spec.model.estimates(spec.model.covariances)
    plain = fit.n_observed == y.size and not (fit.noise or fit.reml)
    closed = {k: x for k, x in estimates.items() if plain and information.has_closed_form(x)}
    others = tuple(axis for axis in estimates if axis not in closed)
    if (count := sum(estimates[k].n_params for k in others)) > information.MOST_PARAMETERS:
        raise InputError(
            f"method='model' would take two passes for each of {count:,} parameters, and serves "
            f"at most {information.MOST_PARAMETERS:,}. Use the jackknife, or a simpler structure."
        )
    spec = replace(spec, model=replace(spec.model, estimated=others))
    names = ["scale"] + ["noise"] * bool(fit.noise)
    errors: dict[int, ModeErrors] = {}
    log_variances = np.full(len(names), 2 / fit.n_observed * shortfall(fit) ** fit.reml)

    def shown(directions: np.ndarray) -> Iterator[np.ndarray]:
        with bar(options.progress, iterable=directions, desc="uncertainty") as each:
            yield from each

    with fit._opened(spec, options, tol=_TOL) as (problem, _):
        check_checksums(fit, [problem.found.checksum], 1)
        if others or fit.noise:
            at = spec.model, fit.noise / fit.scale
            errors, added = information.observed_errors(_objective(fit, problem), *at, shown)
            log_variances += added
    for axis, mode in closed.items():
        errors[axis], of_mode = information.wishart_errors(mode, y.size / mode.size)
        log_variances += of_mode
    scalars = {
        n: getattr(fit, n) * float(x) ** 0.5 for n, x in zip(names, log_variances, strict=True)
    }
    basis = Basis(
        "model", "the information matrix", scalars, None, 1.0 if fit.reml else shortfall(fit)
    )
    by_dim = {dim: errors[spec.dims.index(dim)] for dim in fit.dims if fit._is_estimated(dim)}
    return Uncertainty(fit, basis, by_dim)


def _check(fit: Any) -> None:
    for name, words in {"patterns": "`patterns`", "family": "family='student'"}.items():
        if name in fit._variant:
            raise InputError(f"method='model' does not go with {words}. Use the jackknife.")
    if notes := fit._boundaries():
        raise InputError(
            f"{notes[0]} There the information matrix gives no standard error. Fit the simpler "
            "model that lies at that boundary, or use the jackknife."
        )


def _objective(fit: Any, problem: Any) -> Objective:
    if fit.reml:
        return fit._restricted_likelihood(problem)
    if not fit.noise:
        return problem.likelihood()
    engine, mean, holes = problem.engine, problem.known_mean(), problem.holes
    assert mean is not None
    return NoisyLikelihood(
        engine, engine.data, problem.spec.model, mean, holes.pattern if holes else None
    )
