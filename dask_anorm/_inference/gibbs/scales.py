"""The draws of what only the prior identifies: each mode's share of the scale, and gamma."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.gibbs.whitened import Whitened, compute
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.priors.scalar_draws import generalised_inverse_gaussian
from dask_anorm._model.structures.covariance import Covariance


def trade_scales(
    engine: Engine,
    prior: JointPrior,
    state: State,
    deviation: Whitened | None,
    rng: np.random.Generator,
) -> dict[int, float]:
    """The scales after an exact draw of c for each pair of modes. Their product stays.

    The density of c is c^(p - 1) exp(-(a / c + b c) / 2). The prior of the mean has a say if its
    covariance holds one mode of the pair and not the other.
    """
    scales, covariances = dict(state.scales), state.covariances
    rates = {k: state.gamma * mode.rate(covariances[k]) for k, mode in prior.modes.items()}
    inside = () if deviation is None else deviation.scaled
    if deviation is not None and 0 < len(inside) < len(scales):
        (norm,) = compute(engine, [squared_norm(deviation.whiten(covariances))], [deviation])
    for j, k in itertools.combinations(sorted(scales, key=lambda axis: axis not in inside), 2):
        p = prior.modes[k].shape - prior.modes[j].shape
        a, b = rates[j] / scales[j], rates[k] / scales[k]
        if deviation is not None and j in inside and k not in inside:
            p -= deviation.expr.size / 2
            a += norm / deviation.variance(scales)
        c = generalised_inverse_gaussian(p, a, b, rng)
        scales[j], scales[k] = scales[j] * c, scales[k] / c
    return scales


def draw_gamma(
    prior: JointPrior,
    covariances: Sequence[Covariance],
    scales: Mapping[int, float],
    rng: np.random.Generator,
) -> float:
    """gamma, given the covariances."""
    if prior.hyperprior is None:
        return prior.gamma
    shape, rate = prior.hyperprior
    shape += sum(mode.shape for mode in prior.modes.values())
    traces = sum(mode.rate(covariances[k]) / scales[k] for k, mode in prior.modes.items())
    return rng.standard_gamma(shape) / (rate + traces / 2)
