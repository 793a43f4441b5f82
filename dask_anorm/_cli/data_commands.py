"""The commands that write data."""

import os
import tempfile
from typing import Any

import click

from dask_anorm._cli import flags, output

_DEMO_SIZES = {"depth": 16, "site": 40, "hour": 24}
_DEMO_MODEL = flags.Model(["day"], {"hour": "ar1"}, ())
_DEMO_TIMES_THE_LIMIT = 4


@click.command(cls=flags.Command)
@flags.memory_limit(default="64MB", show_default=True)
@flags.workers(default=2, show_default=True)
@flags.scratch
@flags.quiet
@flags.out("A report of the fit to write, as HTML.")
@flags.as_json
def demo(
    memory_limit: str,
    workers: int,
    scratch: str | None,
    quiet: bool,
    out: str | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Simulate a store and fit it on a local cluster.

    The store is four times the memory limit. It is written to a temporary folder, and removed.
    """
    output.note("Loading Dask, and starting a local cluster.", quiet)
    import math

    from dask.utils import format_bytes

    from dask_anorm import _owners
    from dask_anorm._api.fitting.fit import fit
    from dask_anorm._cli import cluster, printing, simulating
    from dask_anorm._engine.resources import RunOptions, local_resources
    from dask_anorm._errors import InputError
    from dask_anorm._extras import require
    from dask_anorm._io.paths.locations import Location
    from dask_anorm._report import writing

    if out is not None:
        require("matplotlib", "plot", "A report")
        writing.check_page(Location(out, None), overwrite)
    if scratch is not None and not os.path.isdir(scratch):
        raise InputError(f"The demo needs a local folder for --scratch, and {scratch} is none.")
    limit = local_resources(RunOptions(memory_limit)).process_bytes
    day_bytes = 8 * math.prod(_DEMO_SIZES.values())
    sizes = {"day": max(math.ceil(_DEMO_TIMES_THE_LIMIT * limit / day_bytes), 2), **_DEMO_SIZES}
    _owners.clear_abandoned(scratch or tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix=f"{_owners.temporary_name()}-", dir=scratch) as folder:
        run = flags.Run(memory_limit, workers, scratch=folder, quiet=quiet)
        with cluster.running_on(run):
            shape = " x ".join(f"{dim} {size:,}" for dim, size in sizes.items())
            size = format_bytes(sizes["day"] * day_bytes)
            output.note(f"Simulating a Zarr store of {size}: {shape}.", quiet)
            y, truth = simulating.simulate(f"{folder}/y.zarr", sizes, _DEMO_MODEL, 1, run)
            output.note(f"Fitting it with {format_bytes(limit)} for each process.", quiet)
            result = fit(
                y, replicates="day", cov=_DEMO_MODEL.cov, progress=not quiet, **run.arguments
            )
            printing.print_result(result, as_json, truth)
            if out is not None:
                output.note("Checking the fit against the data.", quiet)
                title = "A model of simulated data"
                writing.report(result, out, y, title=title, overwrite=overwrite, **run.arguments)
                output.note(f"Wrote {out}. Open it in a browser.", quiet)


@click.command(cls=flags.Command)
@flags.pairs_flag(
    "Model", "--sizes", "DIM=N", "The dims and their lengths.", flags.count, True, required=True
)
@flags.replicates
@flags.cov
@flags.seed("Model")
@flags.run
@flags.out("The Zarr store to write.", required=True)
@flags.as_json
def simulate(
    sizes: dict[str, int],
    replicates: list[str],
    cov: dict[str, str],
    seed: int | None,
    run: flags.Run,
    out: str,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write a simulated store of any size, with its true covariances.

    A structure without values gets them from the seed. `show --truth` compares a fit with them.

    \b
    Example:
      dask-anorm simulate --sizes day=500,site=30,hour=24 --replicates day \\
          --cov hour=ar1:0.8 --out y.zarr
    """
    from dask_anorm._cli import arguments, cluster, printing, simulating

    model = flags.Model(replicates, cov, ())
    arguments.claim_outputs(out, overwrite, arguments.model_paths(model), run)
    with cluster.running_on(run):
        y, truth = simulating.simulate(out, sizes, model, seed, run, overwrite)
    printing.print_array(y, out, as_json, seed=truth.seed)


@click.command(cls=flags.Command)
@flags.data
@flags.pairs_flag(
    "Model",
    "--split",
    "DIM=PERIOD,STEP",
    "Turn a time axis into two dims, such as time=day,hour or time=year,month.",
    lambda text: [part.strip() for part in text.split(",")],
)
@flags.replicates
@flags.run
@flags.out("The Zarr store to write.", required=True)
@flags.flag("Output", "--compress", None, "Compress with zstd: smaller, but slower to read.")
@flags.as_json
def convert(
    data: flags.Data,
    split: dict[str, list[str]],
    replicates: list[str],
    run: flags.Run,
    out: str,
    overwrite: bool,
    compress: bool,
    as_json: bool,
) -> None:
    """Write any data as a Zarr store that is quick to fit.

    The store is cut along the replicates: by default the period of --split, or the first dim.

    \b
    Example:
      dask-anorm convert 't2m_*.nc' --split time=day,hour --out t2m.zarr
    """
    from dask_anorm._api.prepare import convert as converting
    from dask_anorm._cli import arguments, cluster, printing

    arguments.claim_outputs(out, overwrite, data.files, run)
    y = arguments.open_data(data, run)
    # They may be dims that only the split makes, so `convert` resolves them.
    cut = [int(d) if d.removeprefix("-").isdecimal() and d not in y.dims else d for d in replicates]
    with cluster.running_on(run):
        y = converting.convert(
            y,
            out,
            replicates=cut or None,
            split=arguments.by_dim(y, split, "--split"),
            compress=compress,
            overwrite=overwrite,
            **run.arguments,
        )
    printing.print_array(y, out, as_json)


@click.command(cls=flags.Command)
@click.argument("store")
@flags.out("The file to write: NAME.nc or NAME.csv.", required=True)
@flags.storage_options
def export(store: str, out: str, overwrite: bool, storage_options: dict[str, Any]) -> None:
    """Write a saved result, or the output of impute or predict, as NetCDF or tidy CSV.

    \b
    Example:
      dask-anorm export fit.zarr --out fit.nc
    """
    from dask_anorm._api.load import load
    from dask_anorm._errors import InputError
    from dask_anorm._io import export as exporting
    from dask_anorm._io.zarr.stores import open_arrays

    dataset = open_arrays(store, storage_options)
    if dataset is None:
        dataset = load(store, storage_options=storage_options).to_dataset()
    if not dataset.data_vars:
        raise InputError(f"{store} has no arrays at its top. Give the path of a group that has.")
    exporting.export(dataset, out, overwrite, [store], storage_options)
    output.note(f"Wrote {out}.")
