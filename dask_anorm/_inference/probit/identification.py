"""What levels cannot tell of the latent array, and the standard scale that leaves it out.

The sampler works with an origin and a unit that only the prior determines. A draw is reported as
the one equivalent draw in which
- the average variance of a cell is 1, unless a known mean sets the unit;
- the first cut point is 0, unless the mean has no constant to take up the shift;
- every variance is 1 along a dim where binary data cannot tell a variance from the mean.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._inference.gibbs.state import State
from dask_anorm._inference.probit.products import outer
from dask_anorm._model.model import Model
from dask_anorm._model.structures.covariance import Covariance

CUTS = "cut_points"  # among a state's extras
LATENT = "latent"


@dataclass(frozen=True)
class Identification:
    """The changes of the parameters that leave the law of the levels as it is.

    Attributes
    ----------
    cuts
        Whether the cut points are parameters. If not, there is one, at 0.
    constant
        For each axis a vector, whose outer product is the coefficients of the mean 1. None if the
        mean has no constant.
    unit
        Whether the unit is free.
    variances
        The axes along which each slice has a unit of its own.
    """

    model: Model
    cuts: bool
    constant: Mapping[int, np.ndarray] | None
    unit: bool
    variances: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, ordinal: bool, levels: int, known_unit: bool) -> "Identification":
        """`known_unit` says that the mean is known and is not 0."""
        constant = _constant(model)
        cuts = ordinal and (levels > 2 or constant is None)
        own = [k for k in model.estimated if k not in (model.designs or {})]
        own = [k for k in own if model.covariances[k].has_own_variances]
        return cls(model, cuts, constant, not known_unit, () if cuts or known_unit else tuple(own))

    def one(self, factor: float = 1.0) -> ArrayExpr:
        """The coefficients of a mean that is `factor` in every cell."""
        assert self.constant is not None
        return outer(self.model.coefficient_shape, self.constant, factor)

    def standard(self, state: State) -> State:
        """A state whose covariances and cut points are on the standard scale."""
        covariances, variance = list(state.covariances), self._variance(state)
        for axis in self.variances:
            covariances[axis] = covariances[axis].correlation()
        first, cuts = min(state.scales), state.extras[CUTS] - self._origin(state)
        return replace(
            state,
            covariances=tuple(covariances),
            scales={**state.scales, first: state.scales[first] / variance},
            extras={CUTS: cuts / math.sqrt(variance)} if self.cuts else {},
        )

    def standard_coefficients(self, state: State) -> ArrayExpr:
        """The coefficients of the mean that go with `standard`."""
        shifted: ArrayExpr = state.coefficients
        if origin := self._origin(state):
            shifted = Map(np.subtract, shifted, self.one(origin))
        inverses = {axis: state.covariances[axis].variances ** -0.5 for axis in self.variances}
        units = outer(self.model.shape, inverses, self._variance(state) ** -0.5)
        return Map(np.multiply, shifted, units)

    def _origin(self, state: State) -> float:
        return 0.0 if self.constant is None else float(state.extras[CUTS][0])

    def _variance(self, state: State) -> float:
        averages = (float(each.variances.mean()) for each in state.covariances)
        return state.scale * math.prod(averages) if self.unit else 1.0


def _constant(model: Model) -> dict[int, np.ndarray] | None:
    if model.designs is None:
        return None
    vectors = {axis: np.ones(size) for axis, size in enumerate(model.shape)}
    for axis, design in model.designs.items():
        lengths = np.linalg.norm(design, axis=0)
        vectors[axis] = np.linalg.lstsq(design / lengths, vectors[axis])[0] / lengths
        if not np.allclose(design @ vectors[axis], 1, rtol=0, atol=1e-10):
            return None
    return vectors


def needs_dependence(covariance: Covariance) -> bool:
    """Whether it has correlations that no one parameter describes."""
    return not covariance.is_diagonal and not covariance.scalars()


def dependence(covariance: Covariance) -> float:
    """1 - det(correlation)^(1 / m): 0 for independent entries, and 1 if they are collinear."""
    return -math.expm1(covariance.log_det / covariance.size - np.log(covariance.variances).mean())
