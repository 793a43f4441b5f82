"""One sweep for binary or ordinal data: the normal sweep, and the moves of the latent array."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._inference.gibbs.observations import Completion
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.gibbs.sweep import Sampler
from dask_anorm._inference.probit.cut_points import PRIOR_STD, draw_cuts
from dask_anorm._inference.probit.identification import CUTS, LATENT, Identification
from dask_anorm._inference.probit.latent import UPDATES, Latent
from dask_anorm._inference.probit.products import inner_products
from dask_anorm._model.priors.scalar_draws import generalised_inverse_gaussian

# Streams within `Purpose.DATA`, beyond those of the axes. Seeded draws depend on these numbers.
_OF_CUTS, _OF_FRAME = 1000, 1001


class Thresholded(NamedTuple):
    """Data that says between which cut points each cell of the normal array lies."""

    codes: ArrayExpr  # each cell's level; the number of levels if it is missing
    counts: tuple[int, ...]  # of each level
    identification: Identification
    method: str  # among `UPDATES`

    def latent(self, state: State, mean: ArrayExpr) -> Latent:
        """The latent array of a state, and its law."""
        values, cuts = state.latent[LATENT], state.extras[CUTS]
        return Latent(values, mean, state.covariances, state.scale, self.codes, cuts)

    def complete(self, engine: Engine, state: State, mean: ArrayExpr) -> Completion:
        z = self.latent(state, mean)
        if self.identification.cuts:
            z = draw_cuts(engine, z, self.counts, state.generator(Purpose.DATA, _OF_CUTS))
        drawn = UPDATES[self.method](z, state.seed, state.stream(Purpose.DATA))
        values = engine.keep(drawn, "latent")
        return Completion(difference(values, mean), {CUTS: z.cuts}, {LATENT: values})


@dataclass(frozen=True)
class LatentSampler(Sampler):
    """Given Z, the origin and the unit are pinned, though the levels say nothing of them.

    So each sweep first draws them from the prior, and carries Z along (Liu and Sabatti, 2000).
    The unit is drawn only if `rescales`, which needs a known or prior mean of 0.
    """

    observations: Thresholded
    rescales: bool

    def step(self, state: State) -> State:
        return super().step(self._reframed(state))

    def _reframed(self, state: State) -> State:
        """The state after x -> factor (x + shift), for Z, the mean and the cut points."""
        identification, rng = (
            self.observations.identification,
            state.generator(Purpose.DATA, _OF_FRAME),
        )
        shifts = identification.cuts and identification.constant is not None
        if not (shifts or self.rescales):
            return state
        cuts, shift, factor, scales = state.extras[CUTS], 0.0, 1.0, dict(state.scales)
        gram = self._prior_products(state, shifts)
        squares = gram[0, 0]
        if shifts:
            precision = gram[1, 1] + len(cuts) / PRIOR_STD**2
            slope = gram[0, 1] + cuts.sum() / PRIOR_STD**2
            shift = rng.normal(-slope / precision, precision**-0.5)
            squares += shift * (2 * gram[0, 1] + shift * gram[1, 1])
        if self.rescales:
            axis, growth = self._growth(state, cuts + shift, squares, rng)
            scales[axis], factor = scales[axis] * growth, math.sqrt(growth)

        coefficients = state.coefficients
        if self.model.designs is not None:
            moved = Map(np.add, coefficients, identification.one(shift)) if shifts else coefficients
            coefficients = self.engine.keep(Map(lambda block: factor * block, moved), "reframe")
        # Z is not written out: the passes that update it apply this as they read.
        values: Any = Map(lambda block: factor * (block + shift), state.latent[LATENT], fresh=True)
        return replace(
            state,
            scales=scales,
            coefficients=coefficients,
            extras={CUTS: factor * (cuts + shift)},
            latent={LATENT: values},
        )

    def _prior_products(self, state: State, shifts: bool) -> np.ndarray:
        """Of B - B_0 and, if `shifts`, of the constant, under the prior precision of B."""
        deviation = self.mean.deviation(state, resident=False)
        if deviation is None or (deviation.scaled and not shifts):
            return np.zeros((1, 1))
        exprs = [deviation.expr]
        if shifts:
            one = self.observations.identification.one()
            exprs.append(self.mean.from_centre(Map(np.add, self.mean.centre, one)))
        whiteners = {axis: state.covariances[axis].whitener for axis in deviation.axes}
        (gram,) = self.engine.compute(inner_products(exprs, whiteners), name="reframe")
        return gram / deviation.variance(state.scales)

    def _growth(
        self, state: State, cuts: np.ndarray, of_mean: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        """An axis, and an exact draw of the factor c by which its scale grows.

        Its density is c^(p - 1) exp(-(a / c + b c) / 2). The prior of the mean has no say if it
        grows with that axis.
        """
        scaling = self.prior.scaling_the_mean(self.model)
        axis = min(scaling or self.prior.modes)
        mode = self.prior.modes[axis]
        a = state.gamma * mode.rate(state.covariances[axis]) / state.scales[axis]
        p, b = -mode.shape, 0.0
        if self.observations.identification.cuts:
            p, b = p + len(cuts) / 2, b + float(cuts @ cuts) / PRIOR_STD**2
        if self.model.designs is not None and not scaling:
            p, b = p + self.model.n_coefficients / 2, b + of_mean
        return axis, generalised_inverse_gaussian(p, a, b, rng) if b else a / rng.chisquare(-2 * p)
