"""Results in words."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_anorm._api.model.covariances import Mode

if TYPE_CHECKING:
    from dask_anorm._api.mle.result import AnyFit
    from dask_anorm._api.results.base import Result


class Text(str):
    """Text that shows as itself at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: list[list[str]]) -> list[str]:
    """Lines with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def brief(heading: str, result: "Result") -> str:
    """A heading and a line for each dim, for `repr`."""
    rows = [[f"  {dim}", str(result.sizes[dim]), name] for dim, name in result.structures.items()]
    return "\n".join([heading, *table(rows)])


def heading(fit: "AnyFit") -> str:
    """The first line of a fit's `repr`."""
    return f"<{type(fit).__name__}: loglik {fit.loglik:.10g}{_error(fit)}, {_outcome(fit)}>"


def summary(fit: "AnyFit") -> Text:
    """The figures of the whole fit, then a line for each dim."""
    metadata = fit._metadata
    figures = [
        ["cells", f"{fit.n_observed:,} observed, {fit.n_missing:,} missing"],
        *([["solver", metadata.solver]] if metadata.solver else []),
        ["log-likelihood", f"{fit.loglik:.5f}{_error(fit)}"],
        *([name, value] for name, value, _ in criteria(fit)),
    ]
    lines = [f"{title(fit)} ({metadata.method}, {metadata.path})", "", *table(figures), ""]
    return Text("\n".join([*lines, *table(dim_rows(fit, "d")), *fit._boundaries()]))


def title(fit: "AnyFit") -> str:
    """What was fitted, and how that ended."""
    kind = "Array normal posterior mode" if fit._metadata.posterior_mode else "Array normal fit"
    return f"{'Factor fit' if hasattr(fit, 'ranks') else kind}: {_outcome(fit)}"


def criteria(fit: "AnyFit") -> list[tuple[str, str, str]]:
    """The figures after the log-likelihood: each one's name, its value, and what it means."""
    figures = [
        ("parameters", f"{fit.n_params:,}", "The free numbers in the mean and the covariance."),
        ("AIC", f"{fit.aic:.2f}", "Fit against size; lower is better among models of this data."),
        ("BIC", f"{fit.bic:.2f}", "Like AIC, with a heavier penalty for each parameter."),
    ]
    scale = f"{fit._metadata.scale:.6g}"
    if not hasattr(fit, "explained"):
        return [*figures, ("scale", scale, "The average variance of a cell.")]
    return [
        *figures,
        ("scale of the noise", scale, "The average variance of a cell's noise."),
        ("variance explained", f"{fit.explained:.2%}", "The share that is due to the factors."),
    ]


def dim_rows(fit: "AnyFit", size_format: str) -> list[list[str]]:
    """A header, and a row for each dim."""
    rows = [["dim", "size", "mean", "covariance", "estimate"]]
    for dim, mode in fit._modes.items():
        size = format(mode.covariance.size, size_format)
        estimate = "noise " * (dim in getattr(fit, "ranks", ())) + describe(mode)
        rows.append([str(dim), size, fit._form.kind(dim), fit.structures[dim], estimate])
    return rows


def describe(mode: Mode) -> str:
    """What is most worth knowing of one covariance."""
    covariance, parts = mode.covariance, []
    if "rho" in (parameters := covariance.parameters()):
        parts.append(f"rho {float(parameters['rho'][1]):.4g}")
    if covariance.name == "unstructured" and covariance.size > 1:
        pairs = mode.matrix(correlation=True).values[np.triu_indices(covariance.size, 1)]
        parts.append(f"correlations {pairs.min():.2f} to {pairs.max():.2f}")
    if covariance.name in ("unstructured", "diagonal", "factor"):
        variances = covariance.variances
        parts.append(f"variances {variances.min():.3g} to {variances.max():.3g}")
    return ", ".join(parts)


def describe_mean(mean: xr.DataArray) -> str:
    """Its value, or what it varies over. Nothing is computed."""
    if mean.chunks is None and not mean.ndim:
        return f"{float(mean):.6g}"
    return f"varies over ({', '.join(map(str, mean.dims))})" + ", lazy" * (mean.chunks is not None)


def _error(fit: "AnyFit") -> str:
    error = fit._metadata.loglik_error
    return f" (estimated, standard error {error:.2g})" if error else ""


def _outcome(fit: "AnyFit") -> str:
    passes = f"{fit.passes} pass{'es' if fit.passes > 1 else ''}"
    return f"converged in {passes}" if fit.converged else f"NOT converged after {passes}"
