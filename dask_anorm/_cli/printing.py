"""Results as text or as JSON. The keys of the JSON are kept for ever."""

import dataclasses
import warnings
from typing import Any

import click
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.common.display import overview
from dask_anorm._api.common.fit_text import table
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.mle.result import Fit
from dask_anorm._cli import output
from dask_anorm._cli.truth import Truth, beside_truth, truth_table
from dask_anorm._errors import AnormWarning
from dask_anorm._extras import MissingExtraError

_OF_A_FIT = ("loglik", "n_params", "aic", "bic", "converged", "passes", "n_missing")
_FIGURES = {
    Fit: ("fit", (*_OF_A_FIT, "solver", "loglik_error")),
    FactorFit: ("factor_fit", (*_OF_A_FIT, "ranks", "explained")),
    Posterior: ("posterior", ("chains", "draws", "complete", "seed", "n_missing")),
}


def print_result(result: Any, as_json: bool, truth: Truth | None = None) -> None:
    """A fit, a factor fit or a posterior."""
    rows = None if truth is None else beside_truth(result, truth)
    if as_json:
        output.print_json(_record(result) | ({} if rows is None else {"truth": rows}))
        return
    click.echo(_posterior_text(result) if isinstance(result, Posterior) else result.summary())
    if rows is not None:
        click.echo("\n" + "\n".join(table(truth_table(rows))))


def _record(result: Any) -> dict[str, Any]:
    """Every figure of a result. Only an unstructured dim has a matrix."""
    kind, names = _FIGURES[type(result)]
    indexes = {dim: mode.coords.indexes.get(dim) for dim, mode in result._modes.items()}
    content = {"kind": kind, **{name: getattr(result, name) for name in names}}
    content |= {name: getattr(result, name) for name in ("sizes", "replicates", "structures")}
    content["labels"] = {dim: list(index) for dim, index in indexes.items() if index is not None}
    if isinstance(result, Posterior):
        if not result.draws:
            return content
        summary = _summary(result)
        content["summary"] = None if summary is None else summary.to_dict("index")
        content |= {name: getattr(result, name) for name in ("gamma", "total_variance")}
    dense = [dim for dim in result.cov if result.structures[dim] == "unstructured"]
    return content | {
        "scale": result.scale,
        "cov": {dim: result.cov[dim].values for dim in dense},
        "corr": {dim: result.corr[dim].values for dim in dense},
        "parameters": {dim: _values(each) for dim, each in result.parameters.items()},
    }


def _summary(post: Posterior) -> pd.DataFrame | None:
    try:
        return post.summary()
    except MissingExtraError as error:
        warnings.warn(f"Convergence was not checked. {error}", AnormWarning, stacklevel=1)
        return None


def _posterior_text(post: Posterior) -> str:
    parts = overview(post)
    figures = [[name, value] for name, value, _ in parts.figures]
    lines = [parts.heading, "", *table(figures), "", *table(parts.dims)]
    if post.draws and (summary := _summary(post)) is not None:
        layouts = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
        rows = [
            [str(name), *(format(value, layouts.get(key, ".4g")) for key, value in row.items())]
            for name, row in summary.iterrows()
        ]
        lines += ["", *table([["quantity", "mean", "sd", "2.5%", "97.5%", *layouts], *rows])]
    return "\n".join(lines + parts.notes)


def _values(dataset: xr.Dataset) -> dict[Any, Any]:
    return {name: array.values for name, array in dataset.items()}


def print_comparison(comparison: pd.DataFrame, as_json: bool) -> None:
    """The table of `compare`."""
    models = [
        {name: None if pd.isna(value) or value == "" else value for name, value in row.items()}
        for row in comparison.reset_index().to_dict("records")
    ]
    if as_json:
        output.print_json({"kind": "comparison", "models": models})
        return
    names = [name for name in models[0] if any(row[name] is not None for row in models)]
    rows = [[_cell(name, row[name]) for name in names] for row in models]
    click.echo("\n".join(table([names, *rows])))


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if name == "p_value" else f"{value:.2f}"
    return "" if value is None else str(value)


def print_plan(plan: Any, as_json: bool) -> None:
    """The cost of a fit."""
    if as_json:
        output.print_json({"kind": "plan", **dataclasses.asdict(plan)})
    else:
        click.echo(repr(plan))


def print_array(y: xr.DataArray, path: str, as_json: bool, **more: Any) -> None:
    """What was written to a store."""
    if as_json:
        metadata = {"sizes": y.sizes, "dtype": str(y.dtype), "bytes": y.nbytes}
        output.print_json({"kind": "array", "out": path, **metadata, **more})
        return
    sizes = " x ".join(f"{dim} {size:,}" for dim, size in y.sizes.items())
    remarks = "".join(f", {name} {value}" for name, value in more.items())
    click.echo(f"Wrote {path}: {sizes}, {y.dtype}, {format_bytes(y.nbytes)}{remarks}.")
