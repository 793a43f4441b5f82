"""What the results of `fit` and `fit_factor` share."""

import math
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.display import Overview, Text
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.parameters import Parameters, broadcast_over
from dask_anorm._api.mle import store
from dask_anorm._api.mle.seldom_observed import left_out_figures
from dask_anorm._api.mle.store import Metadata
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm, term_name
from dask_anorm._api.results.base import SEPARABLE, Diagnostics, Result
from dask_anorm._engine.cluster import computed_for_pickling
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.scatter import coloured


class AnyFit(Result):
    """What `Fit` and `FactorFit` share. For the latter, the modes are those of the noise."""

    _metadata: Metadata
    _FIGURES: ClassVar[tuple[str, ...]] = (
        "loglik",
        "n_params",
        "aic",
        "bic",
        "converged",
        "passes",
        "reads",
        "n_missing",
    )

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
        return self._quantity.described(lent(self._mean), "mean")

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
        """Whether `tol` was met."""
        return self._metadata.converged

    @property
    def passes(self) -> int:
        """The evaluations over the whole data, with any that found a start."""
        return self._history.sizes["pass"]

    @property
    def reads(self) -> float | None:
        """How often this call went through the data, with the mean and the warm start.

        A part counts as its share. None for a stored fit that did not count them.
        """
        return self._metadata.reads

    @property
    def history(self) -> xr.Dataset:
        """The `loglik` and `score` of the best estimate after each `pass`."""
        return self._history.copy(deep=True)

    def summary(self) -> str:
        """The model, the fit and each dim's estimate, as text."""
        metadata, parts = self._metadata, self._overview()
        figures = [
            parts.figures[0],
            *([("solver", metadata.solver, "")] if metadata.solver else []),
            ("log-likelihood", f"{self.loglik:.5f}{self._error}", ""),
            *parts.figures[2:],
        ]
        heading = f"{parts.heading} ({metadata.method}, {metadata.path})"
        return Text("\n".join(Overview(heading, figures, self._rows("d")).lines() + parts.notes))

    def __repr__(self) -> str:
        return self._brief(f"loglik {self.loglik:.10g}{self._error}, {self._outcome}")

    def _text(self) -> str:
        return self.summary()

    def _record(self) -> dict[str, Any]:
        return super()._record() | self._recorded_estimates()

    def _diagnostics(self) -> Diagnostics:
        caution = "The fit stopped before it converged, so these are not yet the best estimates."
        cautions = () if self.converged else (caution,)
        return Diagnostics(self._history, self._metadata.tol, cautions=cautions)

    def _overview(self) -> Overview:
        error = f" ± {self._metadata.loglik_error:.2g}" if self._metadata.loglik_error else ""
        cells = f"{self.n_observed:,} observed, {self.n_missing:,} missing"
        meaning = "The log density of the data at the estimates; higher is better."
        meaning += " It is a stochastic estimate, shown with its standard error." * bool(error)
        figures = [
            ("cells", cells, "Only observed cells enter the likelihood."),
            ("log-likelihood", f"{self.loglik:.10g}{error}", meaning),
            (
                "parameters",
                f"{self.n_params:,}",
                "The free numbers in the mean and the covariance.",
            ),
            (
                "AIC",
                f"{self.aic:.2f}",
                "Fit against size; lower is better among models of this data.",
            ),
            ("BIC", f"{self.bic:.2f}", "Like AIC, with a heavier penalty for each parameter."),
            *self._scale_figures(),
            *left_out_figures(self._modes),
        ]
        heading = f"{self._title}: {self._outcome}"
        return Overview(heading, figures, self._rows(","), self._boundaries())

    def _scale_figures(self) -> list[tuple[str, str, str]]:
        meaning = "The model's average variance of a cell. The data's may differ: see `check`."
        return [("scale", f"{self._metadata.scale:.6g}", meaning)]

    def _rows(self, size_format: str) -> list[list[str]]:
        rows = [["dim", "size", "mean", "covariance", "estimate"]]
        for dim, name in self.structures.items():
            size = format(self.sizes[dim], size_format)
            rows.append([str(dim), size, self._form.kind(dim), name, self._describe(dim)])
        return rows

    def _describe(self, dim: Hashable) -> str:
        return self._modes[dim].describe()

    def _assumptions(self) -> str:
        return f"The data is normal, by assumption. {SEPARABLE}"

    @property
    def _title(self) -> str:
        return f"Array normal {'posterior mode' if self._metadata.posterior_mode else 'fit'}"

    @property
    def _error(self) -> str:
        error = self._metadata.loglik_error
        return f" (estimated, standard error {error:.2g})" if error else ""

    @property
    def _outcome(self) -> str:
        passes = f"{self.passes} pass{'es' if self.passes > 1 else ''}"
        passes += "" if self.reads is None else f" and {self.reads:.1f} reads"
        word = "converged statistically" if self._metadata.statistical else "converged"
        return f"{word} in {passes}" if self.converged else f"NOT converged after {passes}"

    def _to_tree(self) -> xr.DataTree:
        return store.around(store.estimates(self, self._coefficients), self, self._history)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        return cls(*store.read_parts(tree))

    @property
    def _ranks(self) -> dict[Hashable, int]:
        """Of the dims over which factors are added to the separable covariance."""
        return {}

    def _logpdf(self, y: xr.DataArray, **options: Any) -> Any:
        return self._separable.logpdf(y, **options)

    def _standard_draw(self, seed: int, draw: int) -> ArrayExpr:
        """An array like the data, as it would be once centred and whitened along each mode."""
        return Noise(tuple(self.sizes.values()), seed, (draw, 0))

    def _draw(self, seed: int, draw: int) -> ArrayExpr:
        """An array like the data, replicates and all, with the axes `dims`."""
        covariances = [mode.covariance for mode in self._modes.values()]
        centre = as_source(broadcast_over(self.mean, self.dims))
        return coloured(self._standard_draw(seed, draw), covariances, self._metadata.scale, centre)

    @property
    def _variant(self) -> dict[str, Any]:
        """The arguments of `fit` by which the model departs from the separable normal."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Lazy coefficients are computed: their scratch files last only as long as this fit."""
        state = {k: v for k, v in vars(self).items() if k not in ("_mean", "_separable")}
        if self._coefficients is not None:
            state["_coefficients"] = computed_for_pickling(self._coefficients)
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
            if clause and self._is_estimated(dim)
        ]
