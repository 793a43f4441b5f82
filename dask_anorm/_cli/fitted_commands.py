"""The commands that take data and a fit: a saved one, or else one that they make first."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import click

from dask_anorm._cli import advice, flags, output

_OF_THE_MODEL = ("noise", "patterns", "family", "covariates", "reml")


def _with_fit(function: Callable[..., Any]) -> Callable[..., Any]:
    text = "A saved fit. Without it, the model is fitted first."
    saved = flags.flag("Model", "--fit fitted", "RESULT", text)
    return click.command(cls=flags.Command)(flags.data(saved(flags.model(flags.variant(function)))))


@_with_fit
@flags.flag("Checking", "--draws", "N", "Arrays to simulate.  [default: 8 to 40]", type=int)
@flags.seed("Checking")
@flags.run
@flags.as_json
def check(run: flags.Run, as_json: bool, draws: int | None, seed: int | None, **more: Any) -> None:
    """Set the data beside what a fit would produce, and say what to try.

    \b
    Example:
      dask-anorm check t2m.nc --fit fit.zarr
    """
    with _opened("check", run, **more) as (y, result, _):
        options = flags.chosen({"draws": draws, "seed": seed}) | run.arguments
        found = result.check(y, progress=not run.quiet, **options)
    if as_json:
        output.print_json(found._record())
    else:
        click.echo(advice.as_flags(repr(found)))


@_with_fit
@flags.flag("Missing cells", "--draws", "N", "Completed copies of the data to draw.", type=int)
@flags.solver
@flags.probes
@flags.seed("Missing cells")
@flags.run
@flags.out("The Zarr store to write.", required=True)
@flags.as_json
def impute(run: flags.Run, as_json: bool, draws: int | None, **more: Any) -> None:
    """Fill the missing cells, and say how uncertain each is.

    The store has the variables mean and std, and draws if they are asked for.

    \b
    Example:
      dask-anorm impute gappy.nc --fit fit.zarr --out filled.zarr
    """
    with _opened("impute", run, **more) as (y, result, save):
        output.note("Imputing.", run.quiet)
        save(result.impute(y, draws or 0, **_conditioning(run, more)), as_json)


@_with_fit
@flags.pairs_flag(
    "Prediction",
    "--at",
    "DIM=LABELS",
    "New labels, with commas; or a FILE with a column for each coordinate that the dim's structure "
    "needs. Once for each dim.",
    required=True,
)
@flags.flag("Prediction", "--draws", "N", "Joint draws of the new observations.", type=int)
@flags.seed("Prediction")
@flags.solver
@flags.probes
@flags.run
@flags.out("The Zarr store to write.", required=True)
@flags.as_json
def predict(
    at: dict[str, str], run: flags.Run, as_json: bool, draws: int | None, **more: Any
) -> None:
    """Predict at new places or times, and say how uncertain that is.

    The store has the variables mean and std, and draws if they are asked for.

    \b
    Example:
      dask-anorm predict ozone.nc --fit fit.zarr --at station=sites.csv --out ozone.zarr
    """
    from dask_anorm._cli import arguments, matrix_files

    files = [matrix_files.split(text)[0] for text in at.values() if matrix_files.is_file(text)]
    with _opened("predict", run, files=files, **more) as (y, result, save):
        new = arguments.new_labels(at, y, more["data"], run)
        output.note("Predicting.", run.quiet)
        save(result.predict(y, new, draws=draws or 0, **_conditioning(run, more)), as_json)


def _conditioning(run: flags.Run, given: dict[str, Any]) -> dict[str, Any]:
    chosen = flags.chosen({name: given[name] for name in ("solver", "probes", "seed")})
    return chosen | {"memory_limit": run.memory_limit, "scratch": run.scratch}


@contextlib.contextmanager
def _opened(
    verb: str,
    run: flags.Run,
    data: flags.Data,
    fitted: str | None,
    model: flags.Model,
    out: str | None = None,
    overwrite: bool = False,
    files: list[str] | None = None,
    **fitting: Any,
) -> Iterator[tuple[Any, Any, Callable[[Any, bool], None]]]:
    """The data, the fit, and a function that saves and reports an outcome; on any cluster."""
    if fitted is not None and (model.replicates or model.cov or model.mean):
        raise click.UsageError("--fit has a model already. Drop --replicates, --cov and --mean.")
    fitting = flags.chosen(fitting)
    if fitted is not None and (others := [name for name in _OF_THE_MODEL if name in fitting]):
        raise click.UsageError(f"--fit has a model already. Drop --{others[0]}.")
    import dask_anorm as an
    from dask_anorm._cli import arguments, cluster, printing
    from dask_anorm._io.zarr.stores import save_array

    inputs = [*data.files, *(arguments.model_paths(model) if fitted is None else [fitted])]
    inputs += files or []
    arguments.claim_outputs(out, overwrite, inputs, run)
    result = None if fitted is None else an.load(fitted, storage_options=run.storage_options)
    if result is not None and not hasattr(result, verb):
        raise an.InputError(
            f"{fitted} holds a {type(result).__name__}, which does not {verb}. Give the result of "
            f"a fit without --rank{', or sample with --keep imputed' * (verb == 'impute')}."
        )
    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run) | run.arguments | fitting

    def save(outcome: Any, as_json: bool) -> None:
        assert out is not None
        options = run.storage_options
        save_array(outcome, out, overwrite=overwrite, inputs=inputs, storage_options=options)
        printing.print_array(outcome["mean"], out, as_json, **outcome.attrs)

    with cluster.running_on(run):
        yield y, an.fit(y, progress=not run.quiet, **given) if result is None else result, save
