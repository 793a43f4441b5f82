"""Results as text or as JSON. The keys of the JSON are kept for ever."""

import dataclasses
from typing import Any

import click
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.common.display import table
from dask_anorm._api.results.base import Result
from dask_anorm._cli import output
from dask_anorm._cli.truth import Truth, beside_truth, truth_table


def print_result(result: Result, as_json: bool, truth: Truth | None = None) -> None:
    """A fit, a factor fit or a posterior."""
    rows = None if truth is None else beside_truth(result, truth)
    if as_json:
        output.print_json(result._record() | ({} if rows is None else {"truth": rows}))
        return
    click.echo(result._text())
    if rows is not None:
        click.echo("\n" + "\n".join(table(truth_table(rows))))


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
