"""Where the chains begin."""

from collections.abc import Sequence
from dataclasses import replace

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.sources import Source
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.gibbs.whitened import Whitened
from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior


def start(
    engine: Engine,
    model: Model,
    prior: JointPrior,
    coefficients: Source,
    residuals: ArrayExpr,
    variance: float,
    seed: int,
    chains: int,
) -> Sequence[State]:
    """A state for each chain, near the mode, from one pass over least squares `residuals`.

    A mode's plain scatter estimates its covariance whatever the other modes' are. Each chain
    takes its own draw given that scatter. `variance` is the product of the scales.
    """
    share = variance ** (1 / len(prior.modes))
    scales = dict.fromkeys(prior.modes, share)
    first = State(seed, 0, 0, model.covariances, scales, prior.gamma, coefficients)
    known = [axis for axis in range(len(model.shape)) if axis not in model.estimated]
    array, stream = Whitened(residuals, known, prior.modes, False), first.stream(Purpose.START)
    requests = {
        axis: array.request(axis, mode, model.covariances, variance, seed, (*stream, axis))
        for axis, mode in prior.modes.items()
    }
    values = engine.compute(*(target for target, _ in requests.values()), name="start")
    scatters = {k: requests[k][1](value) for k, value in zip(requests, values, strict=True)}

    states = []
    for chain in range(chains):
        state = replace(first, chain=chain)
        covariances, rng = list(model.covariances), state.generator(Purpose.START)
        for axis, mode in prior.modes.items():
            fibres, gamma = residuals.size / model.shape[axis], prior.gamma / share
            for _ in range(mode.steps_to_start):
                covariances[axis] = mode.draw(
                    covariances[axis], scatters[axis], fibres, gamma, rng
                )[0]
        states.append(replace(state, covariances=tuple(covariances)))
    return states
