"""A fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from dask_anorm._api.modes import Mode

if TYPE_CHECKING:
    from dask_anorm._api.fit_result import Fit


class Text(str):
    """Text that shows as itself at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: list[list[str]]) -> list[str]:
    """Lines with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def brief(fit: "Fit") -> str:
    """A few lines, for `repr`."""
    rows = [[f"  {dim}", str(fit.sizes[dim]), name] for dim, name in fit.structures.items()]
    heading = f"<Fit: loglik {fit.loglik:.10g}{_error(fit)}, {outcome(fit)}>"
    return "\n".join([heading, *table(rows)])


def summary(fit: "Fit") -> Text:
    """The figures of the whole fit, then a line for each dim."""
    figures = [
        ["cells", f"{fit.n_observed:,} observed, {fit.n_missing:,} missing"],
        *([["solver", fit.solver]] if fit.solver else []),
        ["log-likelihood", f"{fit.loglik:.5f}{_error(fit)}"],
        ["parameters", f"{fit.n_params:,}"],
        ["AIC", f"{fit.aic:.2f}"],
        ["BIC", f"{fit.bic:.2f}"],
        ["scale", f"{fit.scale:.6g}"],
    ]
    rows = [["dim", "size", "mean", "covariance", "estimate"]]
    for dim, mode in fit._modes.items():
        size, structure = str(mode.covariance.size), fit.structures[dim]
        rows.append([str(dim), size, fit._form.kind(dim), structure, describe(mode)])
    kind = "posterior mode" if fit._facts.posterior_mode else "fit"
    heading = f"Array normal {kind}: {outcome(fit)} ({fit._facts.method}, {fit._facts.path})"
    return Text("\n".join([heading, "", *table(figures), "", *table(rows), *fit._boundaries()]))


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


def _error(fit: "Fit") -> str:
    return f" (estimated, standard error {fit.loglik_error:.2g})" if fit.loglik_error else ""


def outcome(fit: "Fit") -> str:
    """Whether it converged, and in how many passes."""
    passes = f"{fit.passes} pass{'es' if fit.passes > 1 else ''}"
    return f"converged in {passes}" if fit.converged else f"NOT converged after {passes}"
