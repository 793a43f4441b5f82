"""Results as text or as JSON. The keys of the JSON are kept for ever."""

import dataclasses
from typing import Any

import click
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.fit_text import table
from dask_anorm._cli import output
from dask_anorm._cli.truth import Truth, beside_truth, truth_table

_FIT_FIGURES = ("loglik", "n_params", "aic", "bic", "converged", "passes", "n_missing", "scale")


def print_result(result: Any, as_json: bool, truth: Truth | None = None) -> None:
    """A fit, a factor fit or a posterior."""
    rows = None if truth is None else beside_truth(result, truth)
    if as_json:
        output.print_json(record(result) | ({} if rows is None else {"truth": rows}))
        return
    click.echo(result.summary())
    if rows is not None:
        click.echo("\n" + "\n".join(table(truth_table(rows))))


def record(result: Any) -> dict[str, Any]:
    """Every figure of a result. Only an unstructured dim has a matrix."""
    dense = [dim for dim in result.cov if result.structures[dim] == "unstructured"]
    return {
        "kind": "fit",
        **{name: getattr(result, name) for name in _FIT_FIGURES},
        "sizes": result.sizes,
        "replicates": result.replicates,
        "structures": result.structures,
        "labels": {
            dim: list(mode.coords.indexes[dim])
            for dim, mode in result._modes.items()
            if dim in mode.coords.indexes
        },
        "cov": {dim: result.cov[dim].values for dim in dense},
        "parameters": {dim: _values(each) for dim, each in result.parameters.items()},
    }


def _values(dataset: xr.Dataset) -> dict[Any, Any]:
    return {name: array.values for name, array in dataset.items()}


def print_plan(plan: Any, as_json: bool) -> None:
    """The cost of a fit."""
    if as_json:
        output.print_json({"kind": "plan", **dataclasses.asdict(plan)})
    else:
        click.echo(repr(plan))


def print_array(y: xr.DataArray, path: str, as_json: bool, **more: Any) -> None:
    """What was written to a store."""
    if as_json:
        facts = {"sizes": y.sizes, "dtype": str(y.dtype), "bytes": y.nbytes}
        output.print_json({"kind": "array", "out": path, **facts, **more})
        return
    sizes = " x ".join(f"{dim} {size:,}" for dim, size in y.sizes.items())
    remarks = "".join(f", {name} {value}" for name, value in more.items())
    click.echo(f"Wrote {path}: {sizes}, {y.dtype}, {format_bytes(y.nbytes)}{remarks}.")
