"""An approximation: some replicates stand in for the contrasts of all.

They are multiplied along each mode until, at the posterior mode, they have the scatters of all the
contrasts. The likelihood then has the whole data's slope there, and the subsample's curvature. What
the data says of the mean is kept whole, so the mean is drawn from its exact conditional.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Source
from dask_anorm._errors import InputError
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.gibbs.splitting import Rows, resized
from dask_anorm._inference.likelihood import Evaluation, Likelihood, likelihood_pass, profile
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._inference.mle.posterior_mode import PosteriorDensity
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.estimated import Estimated

_PRECISION = 0.01  # of the mode and of the match, in posterior standard deviations
_MOST_PASSES = 200
_MOST_PRODUCTS = 500  # for each mode
_RIDGE = 1e-6  # added to both scatters, so that they are equal only if they were
_MOST_GROWTH = 0.01 / _RIDGE  # of a variance
_DAMPING = 0.7  # an AR(1) filter may change a correlation by twice as much as it is meant to
_STREAM = 2**31 + 1  # no chain has this number

Piece = tuple[Region, np.ndarray]


def least_cells(model: Model) -> int:
    """Of a subsample, for the scatter of each mode to have full rank."""
    return max(_free_entries(model))


def excess_variance(model: Model, cells: int) -> float:
    """The share by which a subsample of so many cells inflates a posterior variance, at most.

    By chance, each parameter has a squared correlation of 2 / cells with each one of another mode.
    """
    entries = _free_entries(model)
    return (sum(entries) - min(entries)) / cells


def _free_entries(model: Model) -> list[int]:
    return [2 * model.covariances[axis].n_params for axis in model.estimated] or [1]


def posterior_mode(setup: Setup, start: Source) -> Covariances:
    """On all the data. `start` is the known mean, or its estimate at the model's covariances."""
    sampler = setup.sampler
    engine, model, prior = sampler.engine, sampler.model, sampler.prior
    if not model.estimated:
        return model.covariances
    likelihood = Likelihood(engine, engine.data, model, start)
    centre = sampler.mean.centre if prior.kappa and model.designs is not None else None
    density = PosteriorDensity(engine, likelihood, model, prior, engine.data.size, centre)
    tol = _PRECISION * math.sqrt(least_cells(model) / engine.data.size)
    *_, state = maximise(density, model, State(setup.states[0].covariances), tol, _MOST_PASSES)
    if state.optimum.score > tol / _PRECISION:
        raise InputError(
            f"A subsample needs the posterior mode, which {state.passes} passes did not find. "
            "Drop `subsample`, or choose a simpler model."
        )
    return state.optimum.covariances


def choose(model: Model, axes: Sequence[int], count: int, seed: int) -> np.ndarray:
    """The positions along `axes` of one replicate at random from each of `count` even runs."""
    sizes = [model.shape[axis] for axis in axes]
    edges = np.arange(count + 1) * math.prod(sizes) // count
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    return np.transpose(np.unravel_index(rng.integers(edges[:-1], edges[1:]), sizes))


def gather(
    engine: Engine,
    contrasts: ArrayExpr,
    model: Model,
    axes: Sequence[int],
    positions: np.ndarray,
) -> tuple[Rows, Evaluation]:
    """In one pass: some contrasts along the first of `axes`, and the scatters of all.

    Those are at the covariances of the `model`.
    """
    shape = [1 if k in axes else size for k, size in enumerate(model.shape)]
    shape[axes[0]] = len(positions)
    picks = Reduction(
        partial(_picked, axes, positions),
        contrasts,
        located=True,
        combine=operator.add,
        held_bytes=8 * math.prod(shape) // engine.resources.slots,  # no piece is held twice
    )
    targets = likelihood_pass(contrasts, model, model.covariances)
    pieces, *sums = engine.compute(picks, *targets, name="subsample")
    values = np.empty(shape)
    for region, piece in pieces:
        values[region] = piece
    part = replace(resized(model, shape), designs=None)
    return Rows(values, part), profile(model, model.covariances, sums)


def _picked(
    axes: Sequence[int], positions: np.ndarray, region: Region, block: np.ndarray
) -> list[Piece]:
    within = positions - [region[axis].start for axis in axes]
    inside = ((within >= 0) & (within < [block.shape[axis] for axis in axes])).all(axis=1)
    pieces = []
    for number in np.flatnonzero(inside):
        place, index = list(region), [slice(None)] * block.ndim
        for axis, at in zip(axes, within[number], strict=True):
            place[axis], index[axis] = slice(0, 1), slice(at, at + 1)
        place[axes[0]] = slice(number, number + 1)
        pieces.append((tuple(place), block[tuple(index)].copy()))
    return pieces


def matched(engine: Engine, model: Model, whole: Evaluation, cells: int) -> np.ndarray:
    """The engine's data, with the scatters and the sum of squares of the `whole` of `cells`."""
    values, covariances = engine.data, model.covariances
    for _ in range(_MOST_PRODUCTS * len(model.estimated) + 1):
        sums = engine.compute(*likelihood_pass(values, model, covariances), name="match")
        own = profile(model, covariances, sums)
        if not math.isfinite(own.loglik):
            break
        moves = {
            axis: _move(each, own.scatters[axis], whole.scatters[axis])
            for axis, each in model.estimates(covariances).items()
        }
        worst = max(moves, key=lambda axis: moves[axis][0], default=None)
        if worst is None or moves[worst][0] < _PRECISION / math.sqrt(cells):
            weight = whole.scale * cells / (own.scale * values.size)
            return math.sqrt(weight) * np.asarray(engine.export(values))
        if moves[worst][0] == math.inf:
            break
        product: ArrayExpr = values
        for each in moves[worst][1]:
            product = tucker(product, {worst: each})
        values = engine.keep(product, "match")
    raise InputError(
        "The subsample is too small, or too unlike the other replicates, to be given the scatters "
        "of the whole data. Raise `subsample`, or drop it."
    )


def _move(
    covariance: Estimated, own: np.ndarray, wanted: np.ndarray
) -> tuple[float, list[Operator | None]]:
    """How far one mode's scatter is from the wanted one, and the products that take it nearer.

    It is infinitely far if it lacks a direction, which only its rounding errors could then supply.
    """
    ridge = _RIDGE * covariance.expected_statistic()
    own, wanted = own + ridge, wanted + ridge
    if covariance.is_dense:
        # Symmetric roots do not rotate the subsample, whose curvature would turn with it.
        change = _power(wanted, 0.5) @ _power(own, -0.5)
        if np.linalg.norm(change, 2) ** 2 > _MOST_GROWTH:
            return math.inf, []
        gap = float(np.linalg.norm(own - wanted)) / math.sqrt(covariance.size)
        return gap, [covariance.whitener, Dense(change), covariance.square_root]
    first, second = covariance.update(own), covariance.update(wanted)
    step = second.step - first.step
    if np.ptp(step) > math.log(_MOST_GROWTH):
        return math.inf, []
    gap = math.sqrt(abs(step @ (second.gradient - first.gradient)))
    return gap, [covariance.whitener, covariance.moved(_DAMPING * step).square_root]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def stacked(rows: Rows, values: np.ndarray, axis: int) -> Rows:
    """The rows, followed along `axis` by `values` whose mean is 0."""
    model, before = rows.model, rows.model.shape[axis]
    if model.designs is None:
        return Rows(values, resized(model, values.shape))
    widths = [(0, values.shape[k] * (k == axis)) for k in range(values.ndim)]
    both = np.pad(rows.values, widths)
    place = [slice(size) for size in values.shape]
    place[axis] = slice(before, None)
    both[tuple(place)] = values
    designs = {**model.designs, axis: np.pad(model.designs[axis], (widths[axis], (0, 0)))}
    return Rows(both, replace(resized(model, both.shape), designs=designs))
