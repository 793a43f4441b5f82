"""The commands that take data and a model."""

from typing import Any

import click

from dask_anorm._cli import flags, output


@click.command(cls=flags.Command)
@flags.data
@flags.model
@flags.run
@flags.as_json
def plan(data: flags.Data, model: flags.Model, run: flags.Run, as_json: bool) -> None:
    """State the memory and the cost of a fit, before it runs."""
    from dask_anorm._api import planning
    from dask_anorm._cli import arguments, cluster, printing

    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run)
    with cluster.running_on(run):
        printing.print_plan(planning.plan(y, **given, **run.arguments), as_json)


@click.command(cls=flags.Command)
@flags.data
@flags.model
@flags.flag("Fitting", "--tol", "X", "The bound on the score.  [default: 1e-6]", type=float)
@flags.flag("Fitting", "--max-passes", "N", "The most passes over the data.", type=int)
@flags.flag("Fitting", "--method", "NAME", "lbfgs (the default), or the paper's flip-flop.")
@flags.flag("Fitting", "--checkpoint", "FILE", "Keep the state here; the same command resumes.")
@flags.run
@flags.out("Save the result as a Zarr store.")
@flags.as_json
def fit(
    data: flags.Data,
    model: flags.Model,
    run: flags.Run,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **fitting: Any,
) -> None:
    """Estimate the covariances by maximum likelihood.

    \b
    Example:
      dask-anorm fit t2m.nc --replicates day --cov hour=ar1 --out fit.zarr
    """
    import dask_anorm as an
    from dask_anorm._cli import arguments, cluster

    inputs = [*data.paths, *arguments.model_paths(model)]
    arguments.check_outputs(out, overwrite, inputs, run, checkpoint=fitting["checkpoint"])
    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run) | _chosen(fitting) | run.arguments
    with cluster.running_on(run):
        _finish(an.fit(y, progress=not run.quiet, **given), out, overwrite, as_json, run)


def _chosen(options: dict[str, Any]) -> dict[str, Any]:
    """A flag that is left out keeps the library's default."""
    return {name: value for name, value in options.items() if value is not None}


def _finish(result: Any, out: str | None, overwrite: bool, as_json: bool, run: flags.Run) -> None:
    from dask_anorm._cli import printing

    try:
        if out is not None:
            result.save(out, overwrite=overwrite, storage_options=run.storage_options)
            output.note(f"Saved {out}.", run.quiet)
    finally:  # estimates that took long are shown even if the disk is full
        printing.print_result(result, as_json)
