"""Gibbs sampling, from the user's arguments to a `Posterior`."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from dask_anorm._api.bayes import exact, families, subsampling
from dask_anorm._api.bayes import store as posterior_store
from dask_anorm._api.bayes.draws import Metadata, warn_of_prior
from dask_anorm._api.bayes.forecast import Forecast
from dask_anorm._api.bayes.plan import plan_sweep
from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.bayes.resuming import earlier_run, take_up
from dask_anorm._api.bayes.sinks import BUFFER_BYTES, MemorySink, Run, StoreSink
from dask_anorm._api.bayes.variables import Variables
from dask_anorm._api.common.alignment import Dims
from dask_anorm._api.common.checks import whole_number, whole_seed
from dask_anorm._api.model.label_digests import label_digests
from dask_anorm._api.model.prior import Prior, prior_coefficients, prior_identity, resolve_prior
from dask_anorm._api.model.specification import specify
from dask_anorm._api.results.quantity import Quantity
from dask_anorm._api.uncertainty.assumptions import note_doubts
from dask_anorm._engine.jobs import for_jobs, run_jobs
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.data_summary import hash_reduction, summarise_data
from dask_anorm._inference.gibbs.chains import Chain, Schedule, advance
from dask_anorm._inference.gibbs.setup import Setup, for_normal_data
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.paths.locations import PathLike

_THINNED_DRAWS = 200  # over all chains
_STRETCH_SECONDS = 0.5  # of sweeps between two looks at the chains


def sample_posterior(
    y: Any,
    *,
    replicates: Dims = None,
    cov: Mapping[Any, Any] | None = None,
    mean: Any = None,
    prior: Prior | None = None,
    family: str = "normal",
    method: str = "auto",
    draws: int = 1000,
    warmup: int = 200,
    thin: int = 1,
    chains: int = 4,
    subsample: int | str | None = None,
    seed: Any = None,
    keep: str | Iterable[str] = (),
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Posterior:
    """Draw the mean and one covariance for each dim from their posterior, by Gibbs sampling.

    The work runs on the active `distributed.Client` if there is one, and else on threads.

    Parameters
    ----------
    y : DataArray, Dataset, array or path
        A DataArray, a NumPy, Dask or Zarr array, or a path. It may be larger than memory.
        NaN cells are missing at random, and are drawn in each sweep.
    replicates, cov, mean
        The model, as for `fit`.
    prior : Prior, optional
        By default `Prior()`: flat on the mean, and weakly centred on the data's total variance.
    family : {"normal", "probit", "ordinal"}
        "normal"; "probit" for two values; or "ordinal" for ordered levels, which are those of
        `y.attrs["levels"]` or else the values that occur. The last two put the model on a latent
        array, whose cut points give the levels.
    method : {"auto", "cells", "blocks"}
        How latent cells are drawn: "cells" one by one, which mixes better, or "blocks" all at
        once, which needs no memory to speak of. By default "cells" if the memory limit allows.
    draws, warmup, thin : int
        Each chain makes `warmup` sweeps, and then keeps every `thin`-th until it has `draws`.
    chains : int, default 4
        They run in parallel on small data, and share each read of large data.
    subsample : int or "auto", optional
        An approximation for data that is too large to sweep. After a fit to all the data, the
        chains run in memory on this many independent replicates, which are transformed to have
        the whole data's posterior mode. "auto" keeps enough for standard deviations that are
        right to a few percent. Not for missing cells, levels or a `Factor` dim.
    seed : int, Generator or SeedSequence, optional
        It gives the same draws, to rounding, for any chunks, memory limit and workers, as long
        as `method` comes out the same.
    keep : str or list of str, optional
        Quantities whose draws are wanted although they are large, such as "mean" or "cov_gene",
        "imputed" for the posterior mean of each missing cell, or "probabilities" for those of
        each cell's levels. See `Posterior.tree`.
    store : str or path, optional
        A folder or URL into which the draws stream. `load` opens it at any time, and the same
        call resumes a run that was interrupted.
    overwrite : bool, default False
        Whether to start afresh if `store` exists.
    memory_limit : int or str, optional
        Array memory for all the concurrent tasks of one process, such as "2GB". By default a
        third of the machine's memory, or of each worker's.
    scratch : str or path, optional
        A folder or URL for temporary arrays. By default Dask's temporary directory.
    storage_options : dict, optional
        Passed to fsspec for every URL: the data, `scratch` and `store`.
    progress : bool, default False
        Whether to show a bar on standard error.

    Returns
    -------
    Posterior
        The draws, and their means.

    Raises
    ------
    InputError
        If the data or an argument cannot be used, the posterior is improper, or `store` holds
        another run or is being written by one.
    MemoryLimitError
        If the work cannot be arranged within the limit.

    Warns
    -----
    AnormWarning
        Near the start of a run of more than ten minutes, with how long it will take.

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> import dask_anorm as an, numpy as np
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> post = an.sample_posterior(y, replicates=0, draws=100, warmup=20, chains=2, seed=1)
    >>> post.tree["posterior/cov_dim_2"].shape
    (2, 100, 4, 4)
    """
    families.check_family(family, method)
    draws, chains = whole_number(draws, "draws", 1), whole_number(chains, "chains", 1)
    warmup, thin = whole_number(warmup, "warmup", 0), whole_number(thin, "thin", 1)
    schedule = Schedule(draws, warmup, thin, math.ceil(draws * chains / _THINNED_DRAWS))
    options = RunOptions(memory_limit, scratch, storage_options, progress)
    spec = specify(y, replicates, cov, mean, options)
    joint, prior_mean = resolve_prior(prior, spec, family)
    part = subsampling.resolve(subsample, spec, joint, family, options)
    levels = None if family == "normal" else families.find_levels(spec, family, options)
    variables = Variables(spec, joint.hyperprior is not None, keep, store is not None, levels)
    inputs = sources_of(y, spec.y, prior_mean, spec.mean.known)
    with contextlib.ExitStack() as stack:
        earlier = stack.enter_context(earlier_run(store, overwrite, inputs, storage_options))
        before = None if earlier is None else posterior_store.read_metadata(earlier)
        seed = whole_seed(before.seed if before and seed is None else seed, stored=True)

        latent = 0 if levels is None else 1 + len(variables.quantities.latent)
        plan = (
            subsampling.plan(spec, options, part)
            if part
            else plan_sweep(spec, options, chains, latent)
        )
        engine = stack.enter_context(plan.engine)
        found = summarise_data(engine, spec.model, fingerprint=store is not None)
        if part:
            subsampling.check_applies(spec, joint, family, found.missing)
        if "imputed" in variables.quantities.latent and not found.missing:
            raise InputError("`keep` names 'imputed', but the data has no missing cells. Drop it.")
        known = spec.mean.known
        given = (
            prior_coefficients(engine, spec, prior_mean)
            if known is None
            else spec.source(engine, known)
        )
        identity = {}
        if store is not None:
            of_mean = f"{engine.compute(hash_reduction(given))[0]:016x}"
            identity = {
                "data": f"{spec.model.shape}-{found.fingerprint}",
                "model": spec.identity() + of_mean * (known is not None),
                "prior": prior_identity(joint) + of_mean * (known is None),
                "keep": repr(sorted([*variables.quantities.kept, *variables.quantities.latent])),
            } | label_digests(spec.y, spec.mean)
        jobs, imputed = for_jobs(engine), "imputed" in variables.quantities.latent
        settings: dict[str, Any] = {"seed": seed, "chains": chains, "resident": plan.resident}
        if levels is None:
            setup = for_normal_data(
                jobs, spec.model, joint, given, found, **settings, imputed=imputed
            )
            families.hint_if_binary(engine)
        else:
            from dask_anorm._api.bayes import ordinal  # which loads Numba

            earlier_method = before.method if before and method == "auto" else method
            method = ordinal.choose_method(jobs, spec, earlier_method)
            setup = ordinal.prepare(jobs, levels, joint, given, variables, method, settings)
        metadata = Metadata(
            structures=[spec.structures[dim] for dim in spec.y.dims],
            replicates=[spec.y.dims.index(dim) for dim in spec.replicates],
            family=family,
            draws=draws,
            warmup=warmup,
            thin=thin,
            chains=chains,
            seed=seed,
            kappa=joint.kappa,
            gamma=None if joint.hyperprior else setup.sampler.prior.gamma,
            n_missing=found.missing,
            quantities=list(variables.templates),
            checksum=found.checksum,
            identity=identity,
            levels=levels.labels if levels else [],
            level_values=levels.values if levels else [],
            method=method,
            subsample=part.count if part else None,
            subsample_of=part.total if part else None,
        )
        if store is not None and earlier is not None:
            take_up(store, earlier, metadata, storage_options)
        _warn_of_prior_mean(setup.prior_misfit)
        result = None if earlier is None else Posterior._from_tree(earlier)
        if result is None or not result.complete:
            obstacle = subsampling.obstacle(spec, joint, family, found.missing)
            forecast = Forecast(subsample is None and not obstacle, stored=store is not None)
            with (
                subsampling.approximate(setup, part, found.coefficients or given, seed)
                if part
                else exact.cheapest(engine, setup, schedule.sweeps, forecast)
            ) as (holder, setup):
                run = Run(spec, holder, metadata, schedule, variables, setup.undetermined)
                result = _sample(run, setup, store, earlier, inputs, forecast)
        if levels is None:
            note_doubts(result, spec.dims, engine, found)
    warn_of_prior(result, spec, setup.sampler.prior)
    result._y, result._options, result._inputs = spec.y, options, inputs
    result._quantity = Quantity.of(spec.y, latent=levels is not None)
    return result


def _sample(
    run: Run,
    setup: Setup,
    store: PathLike | None,
    earlier: xr.DataTree | None,
    inputs: Sequence[str],
    forecast: Forecast,
) -> Posterior:
    """Take the chains from their start, or from where a store has them, to their end."""
    sampler = setup.sampler
    chains: Sequence[Chain] = [Chain(state) for state in setup.states]
    sink = MemorySink(run) if store is None else StoreSink(run, store)
    if isinstance(sink, StoreSink):
        if earlier is not None and (saved := posterior_store.latest(earlier, "chains")):
            chains = sink.resume(saved, chains)
        else:
            sink.create(inputs)
    schedule, done, length = run.schedule, chains[0].state.sweep, 1
    draw_bytes = sum(8 * math.prod(shape) for shape in run.shapes("posterior", 1).values())
    longest = max(BUFFER_BYTES // draw_bytes, 1) * schedule.thin
    job = partial(advance, sampler, schedule, run.variables.quantities)
    progress = run.engine.options.progress
    with bar(progress, desc="sample", total=schedule.sweeps, initial=done, unit="sweep") as shown:
        try:
            while length := min(length, longest, schedule.sweeps - done):
                began = time.monotonic()
                jobs = [partial(job, chain, length) for chain in chains]
                chains, draws = zip(*run_jobs(sampler.engine, jobs), strict=True)
                seconds, done = time.monotonic() - began, done + length
                sink.add(chains, draws)
                shown.update(length)
                forecast.note(seconds, length, schedule.sweeps - done)
                length = math.ceil(length * _STRETCH_SECONDS / max(seconds, _STRETCH_SECONDS / 8))
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one to report
                sink.interrupt()
            raise
    return sink.finish(chains)


def _warn_of_prior_mean(prior_misfit: float) -> None:
    if prior_misfit > 1:
        warnings.warn(
            f"The prior mean overwhelms the data: it lies so far off that it adds "
            f"{prior_misfit:,.1f} times the residual sum of squares to the covariances. Give Prior "
            "a mean near the data's, or kappa=0 for a flat prior.",
            AnormWarning,
            stacklevel=3,
        )
