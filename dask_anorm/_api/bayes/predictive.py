"""Posterior predictive checks."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from dask_anorm._api.bayes.draws import PosteriorDraws
from dask_anorm._api.bayes.summary import tails
from dask_anorm._api.common.alignment import Dims, aligned_with, listing, resolve_dims
from dask_anorm._api.common.checks import whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.model.specification import Specification, assembled
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._errors import InputError
from dask_anorm._inference import means
from dask_anorm._inference.data_summary import summarise_data
from dask_anorm._inference.gibbs import predictive
from dask_anorm._inference.gibbs.least_squares import LeastSquares
from dask_anorm._inference.probit.identification import CUTS
from dask_anorm._inference.probit.levels import levels_of
from dask_anorm._model.model import Model

_LONGEST_STRUCTURED = 512  # t needs an m x m matrix, which a longer one gets only if it is named
_STREAM = 2**31  # no chain has this number


def predictive_check(
    post: PosteriorDraws,
    statistic: Callable[[xr.DataArray], Any] | None,
    y: Any,
    dims: Dims,
    draws: int,
    interval: float,
    seed: Any,
    options: RunOptions,
) -> xr.Dataset:
    """See `Posterior.predictive_check`."""
    quantiles, count = tails(interval), whole_number(draws, "draws", 1)
    seed = post.seed if seed is None else whole_seed(seed, stored=True)
    if statistic is not None and (not callable(statistic) or dims is not None):
        raise InputError(
            "`statistic` must be a function of an array like the data, and then `dims` has no "
            "use. For the paper's t along some dims, give `dims` alone."
        )
    spec = _specification(post, y, options)
    model, missing = spec.model, post.n_missing > 0
    labels: list[Any] = [] if statistic else _dims_of_t(post, spec, dims)
    discrete = bool(post._metadata.levels)
    names = [name for name in ("scale", CUTS) if name in post._draws]
    names += [n for k in model.estimated for n in post._quantities(spec.dims[k]).values()]
    # t is measured from a fitted mean, so for normal data the mean that is drawn would cancel.
    names += [post._mean_name] * ((statistic is not None or discrete) and model.designs is not None)
    kept = post._joint_draws(names, "A predictive check")
    if statistic and missing and spec.mean.designs and post.coefficients.isnull().any():
        raise InputError(
            "Under the flat prior the observed cells leave some coefficients undetermined, so no "
            "array can be replicated for `statistic`. Sample with a Prior that has kappa > 0."
        )
    count = min(count, math.prod(kept[names[0]].shape[:2]))

    zero = InMemory(np.zeros((1,) * len(model.shape)))
    with (
        spec.engine(
            lambda data: [predictive.replicate(data, missing, zero, model.covariances, 1, 0, ())],
            options,
            resident=1,
        ) as engine,
        bar(options.progress, desc="check", total=count) as shown,
    ):
        if (
            summarise_data(engine, Model(model.covariances, (), None)).checksum
            != post._metadata.checksum
        ):
            raise InputError("`y` is not the data from which this posterior was sampled.")
        known = zero if spec.mean.known is None else spec.source(engine, spec.mean.known)
        arrays = _replicated(post, spec, engine, kept, count, known, seed)
        shown.iterable = arrays
        arrays = iter(shown)
        if statistic is None:
            axes, centre = [spec.dims.index(dim) for dim in labels], known
            designs = model.designs
            if discrete and not designs:  # a latent mean is not on the levels' scale
                designs = {axis: np.ones((size, 1)) for axis, size in enumerate(model.shape)}
            fitter = designs and LeastSquares(engine, engine.data, designs, missing)
            values = [predictive.sphericity(engine, engine.data, missing, fitter or centre, axes)]
            values += [
                predictive.sphericity(engine, a, missing, fitter or centre, axes) for a in arrays
            ]
        else:
            labels, observed = _numbers(statistic, spec.y.copy(deep=spec.y.chunks is None))
            values = [observed]
            for array in arrays:
                like = spec.labelled(engine.export(engine.keep(array, "replicate")))
                cells = like.data.astype(spec.y.dtype) if discrete and not missing else like.data
                values.append(_numbers(statistic, spec.y.copy(False, cells), labels)[1])
    return _dataset(labels, values[0], np.array(values[1:]).T, quantiles)


def _specification(post: PosteriorDraws, y: Any, options: RunOptions) -> Specification:
    """The model of a posterior, over the data in the posterior's order."""
    if y is None and post._y is None:
        raise InputError("A store does not hold the data. Pass it: `predictive_check(y=...)`.")
    y = post._y if y is None else as_data_array(y, storage_options=options.storage_options)
    if set(y.dims) != set(post.dims):
        raise InputError(
            f"`y` has the dims {listing(y.dims, 32)}, but this posterior was sampled from data "
            f"with {listing(post.dims, 32)}. Pass that data."
        )
    modes = post._modes
    coords = {name: each for mode in modes.values() for name, each in mode.coords.items()}
    like = xr.DataArray(np.broadcast_to(0.0, tuple(post.sizes.values())), dims=post.dims)
    like = like.assign_coords({dim: coords[dim] for dim in post.dims if dim in coords})
    y = aligned_with(y, like, "`y`").transpose(*post.dims)
    covariances = {dim: mode.covariance for dim, mode in modes.items()}
    return assembled(y, post.replicates, post.structures, post._form, covariances)


def _dims_of_t(post: PosteriorDraws, spec: Specification, dims: Dims) -> list[Hashable]:
    df = spec.y.size - spec.model.n_coefficients
    chosen = resolve_dims(post.dims, dims, "dims") or [
        dim
        for dim, size in post.sizes.items()
        if dim not in post.replicates and 1 < size**2 <= df
        if size <= _LONGEST_STRUCTURED or post._is_free(dim)
    ]
    if not chosen:
        raise InputError(
            "No dim suits the paper's t by default. Name `dims`, or give a `statistic`."
        )
    return list(chosen)


def _replicated(
    post: PosteriorDraws,
    spec: Specification,
    engine: Engine,
    kept: Mapping[str, xr.DataArray],
    count: int,
    mean: ArrayExpr,
    seed: int,
) -> Iterator[ArrayExpr]:
    """An array from each of `count` draws, spread evenly over the chains."""
    shape, model = next(iter(kept.values())).shape[:2], spec.model
    missing = post.n_missing > 0
    for number in range(count):
        at = np.unravel_index(number * math.prod(shape) // count, shape)
        values = {name: each.data[at] for name, each in kept.items()}
        if (coefficients := values.pop(post._mean_name, None)) is not None:
            dims = [dim for dim in post.dims if dim not in spec.mean.constant]
            source = engine.source(xr.Variable(dims, coefficients).set_dims(spec.dims).data)
            mean = means.expand(source, model.designs)
        (values,) = dask.compute(values)
        covariances = list(model.covariances)
        for axis in model.estimated:
            own = {name: values[each] for name, each in post._quantities(spec.dims[axis]).items()}
            covariances[axis] = covariances[axis].with_parameters(own)
        scale, stream = float(values.get("scale", 1)), (_STREAM, number)
        array = predictive.replicate(
            engine.data, missing, mean, (*covariances,), scale, seed, stream
        )
        if levels := post._metadata.level_values:
            array = levels_of(array, values.get(CUTS, np.zeros(1)), np.array(levels))
        yield array


def _numbers(
    statistic: Callable[[xr.DataArray], Any], y: xr.DataArray, expected: list[Any] | None = None
) -> tuple[list[Any], np.ndarray]:
    """The labels and values of what a user's statistic returns."""
    (result,) = dask.compute(statistic(y))
    try:
        named = isinstance(result, Mapping)
        values = np.array([float(each) for each in result.values()] if named else result, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if result is None or values.ndim > 1 or not values.size:
        raise InputError(
            "`statistic` must return a number, a dict of numbers or a vector, not this "
            f"{type(result).__name__}."
        )
    labels = list(result) if named else list(range(values.size))
    if not values.ndim:
        labels = [getattr(statistic, "__name__", "statistic")]
    elif isinstance(result, xr.DataArray):
        labels = list(result.get_index(result.dims[0]))
    if expected is not None and labels != expected:
        raise InputError(
            f"`statistic` gave {listing(expected)} for the data, but {listing(labels)} for a "
            "replicate. It must return the same entries each time."
        )
    return labels, values.ravel()


def _dataset(
    labels: list[Any], observed: np.ndarray, replicated: np.ndarray, quantiles: list[float]
) -> xr.Dataset:
    lower, upper = np.quantile(replicated, quantiles, axis=1, method="inverted_cdf")
    differences = replicated - observed[:, None]
    undefined = np.where(np.isnan(differences).any(axis=1), np.nan, 0)
    columns = {"observed": observed, "lower": lower, "upper": upper}
    columns["p_below"] = (differences <= 0).mean(axis=1) + undefined
    columns["p_above"] = (differences >= 0).mean(axis=1) + undefined
    return xr.Dataset(
        {name: ("statistic", values) for name, values in columns.items()}
        | {"replicated": (("statistic", "sample"), replicated)},
        {"statistic": np.fromiter(labels, object)},
        {"interval": round(quantiles[1] - quantiles[0], 12)},
    )
