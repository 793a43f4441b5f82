"""The commands that read saved results."""

from typing import Any

import click

from dask_anorm._cli import flags


@click.command(cls=flags.Command)
@click.argument("result")
@flags.flag("Output", "--truth", "DATA", "Set the estimates beside a simulated store's truth.")
@flags.as_json
@flags.storage_options
def show(result: str, truth: str | None, as_json: bool, storage_options: dict[str, Any]) -> None:
    """Print a saved result."""
    from dask_anorm._api.loading import load
    from dask_anorm._cli import printing
    from dask_anorm._cli.truth import read_truth

    loaded = load(result, storage_options=storage_options)
    true = None if truth is None else read_truth(truth, storage_options)
    printing.print_result(loaded, as_json, true)
