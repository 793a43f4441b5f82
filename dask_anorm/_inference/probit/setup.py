"""From the levels of the data to a sampler and the states at which its chains begin."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference import means
from dask_anorm._inference.gibbs.least_squares import LeastSquares
from dask_anorm._inference.gibbs.mean_draw import MeanDraw
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.gibbs.starting import start
from dask_anorm._inference.gibbs.state import Purpose
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.probit.identification import CUTS, LATENT, Identification
from dask_anorm._inference.probit.latent import SCAN_WORKSPACE, Latent, by_blocks
from dask_anorm._inference.probit.levels import codes_of
from dask_anorm._inference.probit.sweep import LatentSampler, Thresholded
from dask_anorm._model.model import Model
from dask_anorm._model.priors.collapsed import conditionals
from dask_anorm._model.priors.joint import JointPrior, empirical_gamma
from dask_anorm._model.structures.identity import Identity

_SCAN_SOURCES = 4  # that a scan reads beside the latent array


def scan_fits(engine: Engine, model: Model) -> bool:
    """Whether a block can hold all the cells that depend on one another, and scan them."""
    return engine.fits(correlated_axes(model.covariances), SCAN_WORKSPACE + _SCAN_SOURCES)


def for_levels(
    engine: Engine,
    identification: Identification,
    prior: JointPrior,
    given: Source,
    values: Sequence[float],
    counts: Sequence[int],
    *,
    method: str,
    seed: int,
    chains: int,
    resident: bool,
) -> Setup:
    """`given` is the known mean, or else B_0. The data has the `values`, each `counts` times.

    A `prior.gamma` of NaN becomes that at which the prior expects a cell to have variance 1.
    """
    model = identification.model
    if math.isnan(prior.gamma):
        prior = replace(prior, gamma=empirical_gamma(model, math.prod(model.shape)))
    codes = engine.keep(codes_of(engine.data, np.array(values)), "levels")

    # The start: independent cells of variance 1, with the levels as frequent as they are.
    shares = np.cumsum(np.add(counts, 0.5))
    cuts, offset = ndtri(shares[:-1] / shares[-1]), 0.0
    if not identification.cuts:
        cuts, offset = np.zeros(1), 0.0 if identification.constant is None else -cuts[0]
    centre = InMemory(np.full((1,) * len(model.shape), offset))
    mean = tucker(given, {}) if model.designs is None else centre
    independent = tuple(map(Identity, model.shape))
    first = Latent(mean, mean, independent, 1.0, codes, cuts)
    latent = engine.keep(by_blocks(first, seed, (0, 0, int(Purpose.START), 1000)), "latent")

    coefficients = given
    if model.designs is not None:
        coefficients = LeastSquares(engine, latent, model.designs, False).fit(engine, latent)
    residuals = difference(latent, means.expand(coefficients, model.designs))
    if model.n_coefficients > latent.size / 2:  # the fit leaves too little to start from
        residuals = difference(latent, mean)
    known = [each for k, each in enumerate(model.covariances) if k not in model.estimated]
    variance = 1 / math.prod(each.variances.mean() for each in known)
    states = [
        replace(state, extras={CUTS: cuts}, latent={LATENT: latent})
        for state in start(engine, model, prior, coefficients, residuals, variance, seed, chains)
    ]

    (off_centre,) = engine.compute(Reduction(np.count_nonzero, given), name="prior")
    sampler = LatentSampler(
        engine,
        model,
        prior,
        conditionals(model, prior),
        Thresholded(codes, tuple(counts), identification, method),
        MeanDraw(model, prior, given),
        resident,
        rescales=not off_centre,
    )
    return Setup(sampler, states)
