"""The commands that read saved results."""

import os
from typing import Any

import click

from dask_anorm._cli import flags, grouping, output


@click.command(cls=flags.Command)
@click.argument("result")
@flags.flag("Output", "--truth", "DATA", "Set the estimates beside a simulated store's truth.")
@flags.as_json
@flags.storage_options
def show(result: str, truth: str | None, as_json: bool, storage_options: dict[str, Any]) -> None:
    """Print a saved result."""
    from dask_anorm._api.load import load
    from dask_anorm._cli import printing
    from dask_anorm._cli.truth import read_truth

    loaded = load(result, storage_options=storage_options)
    true = None if truth is None else read_truth(truth, storage_options)
    printing.print_result(loaded, as_json, true)


@click.command(cls=flags.Command)
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True)
@flags.flag("Tests", "--held-out", "FILE", "New replicates, whose log-likelihood is reported.")
@flags.flag(
    "Tests",
    "--bootstrap/--no-bootstrap",
    None,
    "For every test, or for none. By default, where the chi-squared limit does not hold.",
    default=None,
)
@flags.flag("Tests", "--draws", "N", "The most draws of a bootstrap.  [default: 99]", type=int)
@flags.flag("Tests", "--data", "FILE", "The fitted data, for --groups or a bootstrap with holes.")
@grouping.groups("Tests", "Calibrate by so many blocks of replicates, or by a coordinate.")
@flags.seed("Tests")
@flags.run
@flags.as_json
def compare(paths: tuple[str, ...], run: flags.Run, as_json: bool, **tests: Any) -> None:
    """Compare saved fits of the same data.

    Each is tested against the largest of the others that is a special case of it.
    """
    import dask_anorm as an
    from dask_anorm._cli import cluster, matrix_files, printing

    fits = {path: an.load(path, storage_options=run.storage_options) for path in paths}
    for name in ("held_out", "data"):
        if tests[name] is not None:
            tests[name] = matrix_files.array(tests[name], fits[paths[0]].dims, run.storage_options)
    with cluster.running_on(run):
        table = an.compare(fits, progress=not run.quiet, **flags.chosen(tests), **run.arguments)
    printing.print_comparison(table, as_json)


@click.command(cls=flags.Command)
@click.argument("result")
@flags.flag("Output", "--data", "FILE", "A posterior's data, to add its predictive check.")
@flags.out("The HTML file to write.", required=True)
@flags.run
def report(result: str, data: str | None, out: str, overwrite: bool, run: flags.Run) -> None:
    """Write a saved result as one page of HTML.

    It has the model, the estimates, the plots and the diagnostics, and needs no other file.
    """
    import dask_anorm as an
    from dask_anorm._cli import cluster, matrix_files
    from dask_anorm._extras import require
    from dask_anorm._io.paths.atomic_writes import sole_writer
    from dask_anorm._io.paths.locations import Location
    from dask_anorm._report import sections, writing

    require("matplotlib", "plot", "A report")
    place, options = Location(out, run.storage_options), run.storage_options
    inputs = [result] if data is None else [result, matrix_files.split(data)[0]]
    click.get_current_context().with_resource(sole_writer(place, inputs))
    writing.check_page(place, overwrite)
    loaded, check = an.load(result, storage_options=options), None
    if data is not None:
        if not hasattr(loaded, "predictive_check"):
            raise an.InputError(f"Only a posterior has a use for --data, and {result} is a fit.")
        y = matrix_files.array(data, loaded.dims, options)
        with cluster.running_on(run):
            check = loaded.predictive_check(y=y, progress=not run.quiet, **run.arguments)
    name = os.path.basename(Location(result, options).path)
    writing.write_page(place, sections.report(loaded, name, check))
    output.note(f"Wrote {out}.", run.quiet)
