"""What is noted of a draw for binary or ordinal data. The names are a stored format."""

from dataclasses import dataclass
from typing import Any

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._inference import means
from dask_anorm._inference.gibbs.chains import Quantities
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.probit.identification import dependence, needs_dependence
from dask_anorm._inference.probit.sweep import Thresholded


@dataclass(frozen=True, kw_only=True)
class StandardQuantities(Quantities):
    """A draw on the standard scale. `latent` names the probability of each level, if wanted."""

    observations: Thresholded

    def arrays(self, state: State) -> dict[str, Any]:
        identification = self.observations.identification
        values = super().arrays(identification.standard(state))
        if identification.unit:  # as they are, but for rounding
            values |= {"scale": 1.0, "total_variance": float(self.cells)}
        for axis in self.estimated:
            del values[f"trace_{self.names[axis]}"]
            if needs_dependence(covariance := state.covariances[axis]):
                values[f"dependence_{self.names[axis]}"] = dependence(covariance)
        return values

    def exprs(self, engine: Engine, state: State) -> dict[str, ArrayExpr]:
        identification, exprs = self.observations.identification, dict[str, ArrayExpr]()
        if self.mean is not None:
            exprs[self.mean] = engine.keep(
                identification.standard_coefficients(state), "standardise"
            )
        if self.latent:
            mean = means.expand(state.coefficients, identification.model.designs)
            each = self.observations.latent(state, mean).probabilities()
            exprs |= zip(self.latent, each, strict=True)
        return exprs
