"""One sweep of the Gibbs sampler."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._inference.gibbs.mean_draw import MeanDraw
from dask_anorm._inference.gibbs.observations import Observations
from dask_anorm._inference.gibbs.scales import draw_gamma, trade_scales
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.gibbs.whitened import Whitened, scatter
from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.priors.mode_prior import ModePrior
from dask_anorm._model.structures.covariance import Covariance


class Contrasts(Protocol):
    """The part of the residuals that no draw of the mean changes."""

    def scatters(
        self, engine: Engine, modes: Mapping[int, ModePrior], covariances: Sequence[Covariance]
    ) -> Iterator[np.ndarray]:
        """Each mode's in turn. The caller replaces its covariance before asking for the next."""


@dataclass(frozen=True)
class Sampler:
    """A model, its prior and its data. If `resident`, whitened arrays are kept between draws.

    If there are `contrasts`, the `observations` are only the rest of the data, and `local` may be
    an engine of their own.
    """

    engine: Engine
    model: Model
    prior: JointPrior
    modes: Mapping[int, ModePrior]  # the prior's `conditionals`
    observations: Observations
    mean: MeanDraw
    resident: bool
    contrasts: Contrasts | None = field(default=None, kw_only=True)
    local: Engine | None = field(default=None, kw_only=True)

    def step(self, state: State) -> State:
        """The state after one more sweep. It depends on `state` alone."""
        engine, rng = self.local or self.engine, state.generator(Purpose.PARAMETERS)
        covariances, cells = list(state.covariances), math.prod(self.model.shape)
        axes, last = range(len(covariances)), list(self.modes)[-1]

        # E = Y - M, with whatever is not observed drawn given the rest.
        residuals, extras, latent = self.observations.complete(engine, state, self.mean.of(state))
        e = Whitened(residuals, axes, self.modes, self.resident, cells=cells)
        # R = sqrt(kappa) (M - M_0), which a flat prior does not have.
        r = self.mean.deviation(state, self.resident)

        # Sigma_j -> c Sigma_j with Sigma_k -> Sigma_k / c, which the likelihood does not see.
        scales = trade_scales(engine, self.prior, state, r, rng)

        # gamma | Sigma ~ gamma(a + sum nu_0k m_k / 2, b + sum tr(Sigma_k^-1 Sigma_0k) / 2).
        gamma = draw_gamma(self.prior, covariances, scales, rng)

        # Sigma_k | Y, M, Sigma_-k ~ inverse-Wishart(gamma Sigma_0k + E_(k) E_(k)' + R_(k) R_(k)',
        # nu_0k + their columns), or its like for a structured mode.
        rest = self.contrasts
        more = None if rest is None else rest.scatters(self.engine, self.modes, covariances)
        for k, mode in self.modes.items():
            also = self.mean.head_start(engine, residuals, covariances, k) if k == last else None
            squares, columns, bar = scatter(engine, e, r, k, mode, covariances, scales, state, also)
            if more is not None:
                squares = squares + next(more) / e.variance(scales)
            relative = gamma / scales[k]
            covariances[k], growth = mode.draw(covariances[k], squares, columns, relative, rng)
            scales[k] *= growth

        # M | Y, Sigma ~ anorm((kappa M_0 + n Ybar) / (kappa + n), Sigma / (kappa + n)).
        state = replace(state, covariances=tuple(covariances), scales=scales, gamma=gamma)
        b = self.mean.draw(engine, state, residuals, bar, last)
        return replace(state, sweep=state.sweep + 1, coefficients=b, extras=extras, latent=latent)
