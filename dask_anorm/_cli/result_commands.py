"""The commands that read saved results."""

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


def _data_optional(command: click.Command) -> click.Command:
    (paths,) = (each for each in command.params if each.name == "paths")
    paths.required, paths.metavar = False, "[DATA]..."
    return command


@_data_optional
@click.command(cls=flags.Command)
@click.argument("result")
@flags.data
@flags.flag("Data", "--data file", "FILE", "In place of DATA; it is read by the result's dims.")
@flags.out("The HTML file to write.", required=True)
@flags.flag("Output", "--title", "TEXT", "By default the data's long name.")
@flags.run
def report(
    result: str,
    data: flags.Data,
    file: str | None,
    out: str,
    overwrite: bool,
    title: str | None,
    run: flags.Run,
) -> None:
    """Check a saved result against its data, and write one page of HTML.

    The page has the verdict, maps and plots, the estimates and the diagnostics, and needs no other
    file. Without DATA it says that the model is unchecked.

    \b
    Example:
      dask-anorm report fit.zarr t2m.nc --out report.html
    """
    if data.paths and file is not None:
        raise click.UsageError("The data is given twice. Drop DATA or --data.")
    import dask_anorm as an
    from dask_anorm._api.diagnostics.survey import Survey
    from dask_anorm._cli import advice, arguments, cluster, matrix_files
    from dask_anorm._engine.resources import RunOptions
    from dask_anorm._extras import require
    from dask_anorm._io.paths.atomic_writes import sole_writer
    from dask_anorm._io.paths.locations import Location
    from dask_anorm._report import writing

    require("matplotlib", "plot", "A report")
    place, options = Location(out, run.storage_options), run.storage_options
    inputs = [result, *(data.files if file is None else matrix_files.split(file)[:1])]
    click.get_current_context().with_resource(sole_writer(place, inputs))
    writing.check_page(place, overwrite)
    loaded = an.load(result, storage_options=options)
    y = arguments.open_data(data, run) if data.paths else None
    y = y if file is None else matrix_files.array(file, loaded.dims, options)
    with cluster.running_on(run):
        survey = Survey(loaded, y, RunOptions(**run.arguments, progress=not run.quiet))
        verdict = writing.write_page(place, survey, title, advice.as_flags)
    remedy = f" To check it, name the data after {result}." * (y is None)
    output.note(f"Wrote {out}. {verdict}{remedy}", run.quiet)
