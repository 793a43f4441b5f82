"""The result of a fit."""

import math
import os
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common import fit_text
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.imputation import impute_fitted
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.model.covariances import Matrices, Mode
from dask_anorm._api.model.mean import MeanForm, term_name
from dask_anorm._api.results.base import Result
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.missing.holes import Choice


@dataclass(frozen=True)
class Metadata:
    """The plain values of a fit. They are stored by name, so a new one needs a default."""

    structures: list[str]  # of each dim
    replicates: list[int]  # axis numbers
    scale: float
    loglik: float
    n_params: int
    n_missing: int
    converged: bool
    tol: float
    method: str
    path: str
    checksum: str  # of the data
    n_left_out: int = 0  # the missing cells at labels that the fit does not have
    solver: str | None = None
    loglik_error: float = 0.0
    balanced: bool = True  # the mask is constant along every dim that shares the mean
    posterior_mode: bool = False


class AnyFit(Result):
    """What `Fit` and `FactorFit` share. For the latter, the modes are those of the noise."""

    _metadata: Metadata

    def __init__(
        self,
        metadata: Metadata,
        modes: Mapping[Hashable, Mode],
        form: MeanForm,
        coefficients: xr.DataArray | None,
        history: xr.Dataset,
    ) -> None:
        super().__init__(metadata, modes, form)
        self._coefficients = coefficients
        self._history = history

    @property
    def parameters(self) -> dict[Hashable, xr.Dataset]:
        """For each structured dim: `rho`, `variances`, or `loadings` and `noise_variances`."""
        named = {dim: mode.parameters() for dim, mode in self._modes.items()}
        return {dim: dataset for dim, dataset in named.items() if dataset.data_vars}

    @property
    def mean(self) -> xr.DataArray:
        """The mean, without the dims along which it is constant. Lazy if it is large.

        It is NaN where no observed cell determines it.
        """
        return lent(self._mean)

    @property
    def coefficients(self) -> xr.DataArray:
        """The parameters of the mean. A design's columns run along the dim `<dim>_term`."""
        if self._coefficients is None:
            raise InputError("The mean of this fit was known, so it has no coefficients.")
        return lent(self._coefficients)

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, by generalised least squares at the fitted covariances."""
        errors = self.coefficients * 0 + math.sqrt(self._metadata.scale)  # NaN where they are
        if not self._metadata.balanced:
            warnings.warn(
                "These standard errors are lower bounds: they count every cell as observed. Fit "
                "several draws of `impute`, or use `sample_posterior`, to allow for the holes.",
                AnormWarning,
                stacklevel=2,
            )
        for dim, mode in self._modes.items():
            covariance, kind = mode.covariance, self._form.kind(dim)
            if kind == "free":
                errors = errors * xr.Variable([dim], np.sqrt(covariance.variances))
                continue
            x = self._form.design(dim, covariance.size)
            x = x if covariance.whitener is None else covariance.whitener.apply(x, 0)
            std = np.linalg.norm(np.linalg.inv(np.linalg.qr(x, mode="r")), axis=1)
            errors = errors * (xr.Variable([term_name(dim)], std) if kind == "design" else std[0])
        return errors.rename("standard_errors")

    @property
    def loglik(self) -> float:
        """The log-likelihood of the observed cells."""
        return self._metadata.loglik

    @property
    def n_params(self) -> int:
        """The free parameters of the mean, the covariances and the scale."""
        return self._metadata.n_params

    @property
    def n_observed(self) -> int:
        """The cells that were not NaN."""
        return math.prod(self.sizes.values()) + self._metadata.n_left_out - self.n_missing

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting observed cells; lower is better."""
        return math.log(self.n_observed) * self.n_params - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the score reached `tol`."""
        return self._metadata.converged

    @property
    def passes(self) -> int:
        """The evaluations over the whole data, with any that found a start."""
        return self._history.sizes["pass"]

    @property
    def history(self) -> xr.Dataset:
        """The `loglik` and `score` of the best estimate after each `pass`."""
        return self._history.copy(deep=True)

    def summary(self) -> str:
        """The model, the fit and each dim's estimate, as text."""
        return fit_text.summary(self)

    def __repr__(self) -> str:
        return fit_text.brief(fit_text.heading(self), self)

    def __getstate__(self) -> dict[str, Any]:
        """Lazy coefficients are computed: their scratch files last only as long as this fit."""
        state = {k: v for k, v in vars(self).items() if k not in ("_mean", "_separable")}
        if self._coefficients is not None:
            state["_coefficients"] = self._coefficients.compute()
        return state

    @cached_property
    def _mean(self) -> xr.DataArray:
        if self._form.known is not None:
            return self._form.known
        assert self._coefficients is not None
        return self._form.expanded(self._coefficients)

    @cached_property
    def _separable(self) -> ArrayNormal:
        mean = self._mean
        modes = {d: m for d, m in self._modes.items() if d in self._correlated or d in mean.dims}
        return ArrayNormal._from_params(Parameters(mean, modes, self._metadata.scale, self.dims))

    def _boundaries(self) -> list[str]:
        clauses = {dim: mode.covariance.boundary() for dim, mode in self._modes.items()}
        return [
            f"The estimate for {dim!r} is at a boundary: {clause}."
            for dim, clause in clauses.items()
            if clause and self.structures[dim] != "known"
        ]


class Fit(AnyFit):
    """A fitted array normal model: Cov = `scale` x the Kronecker product of `cov[dim]`.

    Get one from `fit` or `load`.
    """

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's covariance, with mean diagonal 1. Independent replicates are not listed."""
        return Matrices(self._correlated, self.dims, unlisted=self._modes)

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's correlation matrix."""
        return Matrices(self._correlated, self.dims, correlation=True, unlisted=self._modes)

    @property
    def scale(self) -> float:
        """The average variance of a cell."""
        return self._metadata.scale

    @property
    def loglik_error(self) -> float:
        """The standard error of `loglik` if the solver "cg" estimated it, and otherwise 0."""
        return self._metadata.loglik_error

    @property
    def solver(self) -> str | None:
        """How missing cells were solved for: "kronecker", "direct" or "cg". None without any."""
        return self._metadata.solver

    @property
    def distribution(self) -> ArrayNormal:
        """The fitted distribution of one replicate, or of the whole array if they differ."""
        return self._separable

    def impute(
        self,
        y: Any,
        draws: int = 0,
        seed: Any = None,
        *,
        solver: Choice = "auto",
        probes: int = 32,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Fill the NaN cells of `y` under the fitted distribution, as `ArrayNormal.impute` does.

        `std` and the draws take the estimates as known. A label that the fit left out is filled if
        its dim is "identity", "ar1" or "exchangeable" with a constant mean, and else stays NaN.
        """
        settings = draws, seed, solver, probes, RunOptions(memory_limit, scratch)
        params, left_out = self.distribution._params, self._metadata.n_left_out > 0
        with task_bars(progress, "impute"):
            return impute_fitted(params, self.dims, left_out, y, *settings)
