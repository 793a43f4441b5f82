"""The commands that take data and a model."""

import shlex
from typing import Any

import click

from dask_anorm._cli import flags, grouping, output
from dask_anorm._errors import ForeignStoreError

_ONLY_SEPARABLE: tuple[str, ...] = (
    "method",
    "solver",
    "probes",
    "seed",
    "prior",
    "noise",
    "patterns",
    "family",
)
_ONLY_SEPARABLE += ("covariates", "reml")


@click.command(cls=flags.Command)
@flags.data
@flags.model
@flags.variant
@flags.flag("Missing cells", "--survey", None, "Read the data, to count them and name the solver.")
@flags.min_observed
@flags.solver
@flags.run
@flags.as_json
def plan(data: flags.Data, model: flags.Model, run: flags.Run, as_json: bool, **more: Any) -> None:
    """State the memory and the cost of a fit, before it runs."""
    from dask_anorm._api.fitting import plan as planning
    from dask_anorm._cli import arguments, cluster, printing

    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run) | flags.chosen(more)
    with cluster.running_on(run):
        printing.print_plan(planning.plan(y, **given, **run.arguments), as_json)


@click.command(cls=flags.Command)
@flags.data
@flags.model
@flags.variant
@flags.pairs_flag(
    "Model",
    "--rank",
    "DIM=RANK",
    "Fit the non-separable factor model, with this many factors. Once for each such dim.",
    flags.count,
)
@flags.prior
@flags.flag(
    "Fitting",
    "--tol",
    "X",
    "The bound on the score, or statistical for 1% of the standard errors.  [default: 1e-6]",
    type=lambda text: text if text == "statistical" else float(text),
)
@flags.flag("Fitting", "--max-passes", "N", "The most passes over the data.", type=int)
@flags.flag("Fitting", "--method", "NAME", "lbfgs (the default), or the paper's flip-flop.")
@flags.flag("Fitting", "--checkpoint", "FILE", "Keep the state here; the same command resumes.")
@flags.min_observed
@flags.solver
@flags.probes
@flags.seed("Missing cells")
@grouping.uncertainty
@flags.run
@flags.out("Save the result as a Zarr store.")
@flags.as_json
def fit(
    data: flags.Data,
    model: flags.Model,
    rank: dict[str, int],
    prior: dict[str, str],
    run: flags.Run,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    errors: grouping.Errors,
    **fitting: Any,
) -> None:
    """Estimate the covariances by maximum likelihood.

    With --prior, such as --prior kappa=0 for the default one, it gives the posterior mode.

    \b
    Example:
      dask-anorm fit t2m.nc --replicates day --cov hour=ar1 --out fit.zarr
    """
    used = flags.chosen(fitting | {"prior": prior or None})
    if rank and (others := [name for name in _ONLY_SEPARABLE if name in used]):
        raise click.UsageError(f"--{others[0]} does not go with --rank. Drop one.")
    import dask_anorm as an
    from dask_anorm._cli import arguments, cluster, priors

    inputs = [*data.files, *arguments.model_paths(model), *priors.paths(prior)]
    arguments.claim_outputs(out, overwrite, inputs, run, checkpoint=fitting["checkpoint"])
    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run) | flags.chosen(fitting) | run.arguments
    if rank:
        given["ranks"] = arguments.by_dim(y, rank, "--rank")
    if prior:
        given["prior"] = priors.prior(prior, y, run)
    errors.check(y, given)
    with cluster.running_on(run):
        result = (an.fit_factor if rank else an.fit)(y, progress=not run.quiet, **given)
        try:
            errors.add_to(result, y, run)
        finally:  # the fit is kept even if it has no standard errors
            _finish(result, out, overwrite, as_json, run)
    if out is not None and not rank:
        names = ["URL" if "://" in each else each for each in (out, *data.paths)]  # may be secret
        step = shlex.join(["dask-anorm", "report", *names, "--out", "report.html"])
        output.note(f"To check it, with any flags that read the data: {step}", run.quiet)


@click.command(cls=flags.Command)
@flags.data
@flags.model
@flags.prior
@flags.flag("Model", "--family", "NAME", "normal (the default), probit or ordinal.")
@flags.flag("Sampling", "--method", "NAME", "The latent update: auto, cells or blocks.")
@flags.flag("Sampling", "--draws", "N", "Of each chain.  [default: 1000]", type=int)
@flags.flag("Sampling", "--warmup", "N", "Sweeps before the first draw.  [default: 200]", type=int)
@flags.flag("Sampling", "--thin", "N", "Sweeps for each draw.  [default: 1]", type=int)
@flags.flag("Sampling", "--chains", "N", "The number of chains.  [default: 4]", type=int)
@flags.flag(
    "Sampling",
    "--subsample",
    "N",
    "An approximation for large data: sweep only N replicates, or auto.",
    type=flags.json_or_text,
)
@flags.seed("Sampling")
@flags.list_flag("Sampling", "--keep", "NAME", "Large quantities: mean, imputed, probabilities.")
@flags.flag("Sampling", "--store", "PATH", "Stream the draws here; the same command resumes.")
@flags.run
@flags.out("Save the result as a Zarr store.")
@flags.as_json
def sample(
    data: flags.Data,
    model: flags.Model,
    prior: dict[str, str],
    run: flags.Run,
    out: str | None,
    overwrite: bool,
    as_json: bool,
    **sampling: Any,
) -> None:
    """Draw from the posterior, by Gibbs sampling.

    A --store is itself a saved result. --overwrite replaces a finished one, and still resumes
    an unfinished one.

    \b
    Example:
      dask-anorm sample trade.nc --replicates year --cov year=unstructured \\
          --prior mean=0 --prior kappa=1 --seed 1 --store posterior.zarr
    """
    import dask_anorm as an
    from dask_anorm._cli import arguments, cluster, priors

    inputs = [*data.files, *arguments.model_paths(model), *priors.paths(prior)]
    arguments.claim_outputs(out, overwrite, inputs, run, store=sampling["store"])
    y = arguments.open_data(data, run)
    given = arguments.model_arguments(model, y, run) | flags.chosen(sampling) | run.arguments
    given["prior"] = priors.prior(prior, y, run)
    resuming = overwrite and _is_unfinished(sampling["store"], run)
    with cluster.running_on(run):
        try:
            result = an.sample_posterior(
                y, overwrite=overwrite and not resuming, progress=not run.quiet, **given
            )
        except ForeignStoreError as error:
            if not resuming:
                raise
            raise an.InputError(
                f"{error.args[0]} It is unfinished, so --overwrite keeps it. Choose another "
                "--store, or remove this one."
            ) from error
        _finish(result, out, overwrite, as_json, run)


def _is_unfinished(store: str | None, run: flags.Run) -> bool:
    import dask_anorm as an

    try:
        earlier = None if store is None else an.load(store, storage_options=run.storage_options)
    except an.InputError:  # there is nothing to resume from
        return False
    return not getattr(earlier, "complete", True)


def _finish(result: Any, out: str | None, overwrite: bool, as_json: bool, run: flags.Run) -> None:
    from dask_anorm._cli import printing

    try:
        if out is not None:
            result.save(out, overwrite=overwrite, storage_options=run.storage_options)
            output.note(f"Saved {out}.", run.quiet)
    finally:  # estimates that took long are shown even if the disk is full
        printing.print_result(result, as_json)
