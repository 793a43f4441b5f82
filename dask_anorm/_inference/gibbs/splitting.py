"""The data as a few rows that hold all it says of the mean, and contrasts that say nothing of it.

Along independent replicates with the design X = QR, the rows are Q'Y, whose design is R, and the
contrasts are Y - QQ'Y. Every scatter about a mean is that of the rows plus that of the contrasts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, difference
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means
from dask_anorm._inference.gibbs.mean_draw import MeanDraw
from dask_anorm._inference.gibbs.observations import Complete
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.gibbs.sweep import Sampler
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Model
from dask_anorm._model.structures.identity import Identity


class Rows(NamedTuple):
    """A small array that stands for the data, and its model. A known mean has been subtracted."""

    values: np.ndarray
    model: Model


def replicate_axes(model: Model) -> list[int]:
    """The independent axes along which the mean is known, or leaves degrees of freedom."""
    terms = (1,) * len(model.shape) if model.designs is None else model.coefficient_shape
    return [
        k for k, each in enumerate(model.covariances) if each.is_identity and each.size > terms[k]
    ]


def shape_of_rows(model: Model, axes: Sequence[int]) -> tuple[int, ...]:
    """A known mean leaves one row of zeros."""
    terms = (1,) * len(model.shape) if model.designs is None else model.coefficient_shape
    return tuple(terms[k] if k in axes else size for k, size in enumerate(model.shape))


def share_of_rows(model: Model, axes: Sequence[int]) -> float:
    """Their size, as a part of the data's."""
    return math.prod(shape_of_rows(model, axes)) / math.prod(model.shape)


def resized(model: Model, shape: Sequence[int]) -> Model:
    """The model with other numbers of independent replicates, and the designs as they were."""
    pairs = zip(model.covariances, shape, strict=True)
    return replace(model, covariances=tuple(c if c.size == m else Identity(m) for c, m in pairs))


def split(sampler: Sampler, axes: Sequence[int]) -> tuple[Rows, ArrayExpr]:
    """The rows and the contrasts. It takes a light pass if the mean is shared along other axes."""
    engine, model = sampler.engine, sampler.model
    small = resized(model, shape_of_rows(model, axes))
    if model.designs is None:
        return Rows(np.zeros(small.shape), small), difference(engine.data, sampler.mean.centre)
    own, estimate = {k: model.designs[k] for k in axes}, sampler.mean.estimate
    if estimate is None or len(own) < len(model.designs):
        target = means.estimate(engine, engine.data, replace(model, designs=own), model.covariances)
        estimate = engine.keep(target, "mean")
    uppers = {k: np.asarray(np.linalg.qr(design, mode="r")) for k, design in own.items()}
    values = _loaded(engine, estimate).array
    for axis, upper in uppers.items():
        values = mode_product(values, upper, axis)
    rows = Rows(values, replace(small, designs={**model.designs, **uppers}))
    return rows, difference(engine.data, means.expand(estimate, own))


def moved(setup: Setup, engine: Engine, model: Model, resident: bool) -> Setup:
    """The same chains, on an engine that holds the values of some `Rows` with this `model`."""
    sampler, before = setup.sampler, setup.sampler.mean
    if model.designs is None:
        centre = start = InMemory(np.zeros((1,) * len(model.shape)))
    else:
        centre = _loaded(sampler.engine, before.centre)
        start = _loaded(sampler.engine, setup.states[0].coefficients)  # the same for each chain
    estimate = before.estimate and _loaded(sampler.engine, before.estimate)
    mean = MeanDraw(sampler.model, sampler.prior, centre, estimate, model.designs)
    observations = Complete(engine.data)
    sampler = replace(
        sampler, engine=engine, observations=observations, mean=mean, resident=resident
    )
    states = [replace(state, coefficients=start) for state in setup.states]
    return replace(setup, sampler=sampler, states=states)


def _loaded(engine: Engine, source: Source) -> InMemory:
    return InMemory(np.asarray(engine.export(source)))
