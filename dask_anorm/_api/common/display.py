"""Results as HTML, for notebooks and the report. Whatever comes from the data is escaped."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

from dask.utils import format_bytes

from dask_anorm._api.bayes.covariances import at_means
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.common import fit_text
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.mle.plan import Plan
from dask_anorm._api.mle.result import AnyFit

_CELL = 'style="text-align: left"'  # notebooks align cells to the right


@dataclass(frozen=True)
class Overview:
    """A result in plain text."""

    heading: str
    figures: list[tuple[str, str, str]]  # a name, its value, and what it means
    dims: list[list[str]]  # a header, and a row for each dim
    notes: list[str] = field(default_factory=list)


def to_html(result: Any) -> str:
    """A fragment that shows a Fit, FactorFit, Posterior, ArrayNormal or Plan. It reads no data."""
    parts = overview(result)
    figures = "".join(
        f'<tr title="{escape(meaning)}">{_cells("th", [name])}{_cells("td", [value])}</tr>'
        for name, value, meaning in parts.figures
    )
    notes = "".join(f"<p>{escape(note)}</p>" for note in parts.notes)
    # The classes keep MathJax from taking labels with "$" for formulas.
    return (
        '<div class="dask-anorm tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(parts.heading)}</strong></p>"
        '<div style="display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start">'
        f"<table>{figures}</table>{table(parts.dims[0], parts.dims[1:])}</div>{notes}</div>"
    )


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table of text."""
    body = "".join(f"<tr>{_cells('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{_cells('th', header)}</tr></thead><tbody>{body}</tbody></table>"


def _cells(tag: str, values: Iterable[Any]) -> str:
    return "".join(f"<{tag} {_CELL}>{escape(str(value))}</{tag}>" for value in values)


def overview(result: Any) -> Overview:
    """What is shown of a result."""
    if isinstance(result, AnyFit):
        return _of_fit(result)
    if isinstance(result, Posterior):
        return _of_posterior(result)
    if isinstance(result, ArrayNormal):
        return _of_distribution(result)
    if isinstance(result, Plan):
        return _of_plan(result)
    raise TypeError(f"A {type(result).__name__} is no result of dask_anorm.")


def _of_fit(fit: AnyFit) -> Overview:
    error = f" ± {fit._metadata.loglik_error:.2g}" if fit._metadata.loglik_error else ""
    figures = [
        (
            "cells",
            f"{fit.n_observed:,} observed, {fit.n_missing:,} missing",
            "Only observed cells enter the likelihood.",
        ),
        (
            "log-likelihood",
            f"{fit.loglik:.10g}{error}",
            "The log density of the data at the estimates; higher is better."
            + " It is a stochastic estimate, shown with its standard error." * bool(error),
        ),
        *fit_text.criteria(fit),
    ]
    return Overview(fit_text.title(fit), figures, fit_text.dim_rows(fit, ","), fit._boundaries())


def _of_posterior(post: Posterior) -> Overview:
    metadata = post._metadata
    kept = f"1 in {metadata.thin:,}" if metadata.thin > 1 else "all"
    sweeps = f"{metadata.warmup:,} of warm-up, then {kept} kept"
    figures = [
        ("family", metadata.family, "The kind of data that the model is for."),
        ("missing cells", f"{post.n_missing:,}", "They are drawn anew in each sweep."),
        ("sweeps", sweeps, "A sweep draws every parameter once."),
        ("seed", str(post.seed), "It repeats the run."),
        (
            "prior kappa",
            f"{metadata.kappa:g}",
            "The prior mean's weight, in replicates; 0 is flat.",
        ),
    ]
    if post.draws:
        gamma = f"{post.gamma:.6g}" + " (posterior mean)" * (metadata.gamma is None)
        figures += [
            ("prior gamma", gamma, "The trace that the prior expects of each covariance."),
            ("scale", f"{post.scale:.6g}", "The posterior mean of the average variance of a cell."),
        ]
    dims = [["dim", "size", "mean", "covariance", "at the posterior mean"]]
    for dim, size in post.sizes.items():
        estimate = fit_text.describe(at_means(post, dim)) if post.draws else ""
        dims.append([str(dim), f"{size:,}", post._form.kind(dim), post.structures[dim], estimate])
    heading = f"Posterior: {post.chains} chain{'s' * (post.chains > 1)} of {post.draws:,} draws"
    unfinished = f"The run stopped short of its {metadata.draws:,} draws. The same call resumes it."
    return Overview(heading, figures, dims, [] if post.complete else [unfinished])


def _of_distribution(distribution: ArrayNormal) -> Overview:
    figures = [
        ("mean", fit_text.describe_mean(distribution.mean), "It is constant along the other dims."),
        ("scale", f"{distribution.scale:.6g}", "It multiplies the product of the covariances."),
    ]
    dims = [["dim", "size", "covariance", "values"]]
    for dim, mode in distribution._modes.items():
        covariance = mode.covariance
        dims.append([str(dim), f"{covariance.size:,}", covariance.name, fit_text.describe(mode)])
    return Overview("Array normal distribution", figures, dims)


def _of_plan(plan: Plan) -> Overview:
    memory = f"{format_bytes(plan.memory)} of {format_bytes(plan.memory_limit)}"
    figures = [
        ("staging", plan.staging or "none", "Why the data is first copied to scratch space."),
        ("threads", str(plan.threads), "The tasks that run at once."),
        ("memory", memory, "The arrays that one process holds at most, and may hold."),
        ("scratch", format_bytes(plan.scratch), "The most in scratch space at any time."),
        ("tasks", f"{plan.tasks:,} a pass", "Dask's tasks."),
        ("read", f"{format_bytes(plan.bytes_read)} a pass", "From the data and scratch space."),
        ("written", f"{format_bytes(plan.bytes_written)} a pass", "To scratch space."),
        ("flops", f"{plan.flops:.3g} a pass", "Floating-point operations."),
    ]
    stages = range(1, len(plan.blocks) + 1)
    dims = [["dim", *(f"block, stage {k}" if len(stages) > 1 else "block" for k in stages)]]
    dims += [[str(dim), *(f"{block[dim]:,}" for block in plan.blocks)] for dim in plan.blocks[0]]
    return Overview(f"Plan: {plan.path}", figures, dims)
