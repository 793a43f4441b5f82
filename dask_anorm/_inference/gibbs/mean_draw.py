"""The conditional draw of the mean's coefficients B.

Along an axis with a design X, the coordinates B = T theta make the prior precision X'X / m the
identity, and the data's precision X'PX diagonal. The product of those diagonals is then the n of
Section 3.2, or the sum of c_i^2 of Section 4, for each entry of theta.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Map, difference, tucker
from dask_anorm._engine.sources import InMemory, Noise, Source
from dask_anorm._inference import means
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.gibbs.whitened import Whitened
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior


class MeanDraw:
    """The mean of a model, under a prior that is centred at the coefficients `centre`.

    `estimate` is the generalised least squares B, if it is the same in every sweep.
    """

    def __init__(
        self, model: Model, prior: JointPrior, centre: Source | None, estimate: Source | None = None
    ) -> None:
        self.model, self.kappa, self.estimate = model, prior.kappa, estimate
        self.centre = centre or InMemory(np.zeros((1,) * len(model.shape)))
        self._designs = designs = model.designs or {}
        self._free = [k for k in range(len(model.shape)) if k not in designs]
        self._scaled = prior.scaling_the_mean(model)
        self._varying = {k: x for k, x in designs.items() if not means.is_constant(x)}
        self._roots = {k: _root(x) for k, x in self._varying.items()}
        self._bases = {k: np.linalg.inv(root) for k, root in self._roots.items()}

    def of(self, state: State) -> Field:
        """M, with size 1 along the axes on which it is constant."""
        return means.expand(state.coefficients, self._varying)

    def from_centre(self, coefficients: Field) -> Field:
        """B - B_0, in coordinates whose prior is independent along the axes with a design."""
        return tucker(difference(coefficients, self.centre), _operators(self._roots))

    def deviation(self, state: State, resident: bool) -> Whitened | None:
        """The paper's R, unless the mean is known or its prior is flat."""
        if self.model.designs is None or not self.kappa:
            return None
        field = self.from_centre(state.coefficients)
        return Whitened(field, self._free, self._scaled, resident, self.kappa)

    def draw(self, engine: Engine, state: State, residuals: Field) -> Source:
        """New coefficients. `residuals` are the complete data less the mean of `state`."""
        if self.model.designs is None:
            return state.coefficients
        own_scale = math.prod(state.scales[k] for k in self._scaled)
        counts = np.full((1,) * len(self.model.shape), own_scale / state.scale)
        projections, bases = {}, {}
        for axis, design in self._designs.items():
            x = design @ self._bases[axis] if axis in self._bases else design
            precision = state.covariances[axis].precision
            weighted = x if precision is None else precision.apply(x, 0)
            values = (x.T @ weighted)[0]
            if axis in self._bases:
                values, vectors = np.linalg.eigh(x.T @ weighted)
                bases[axis], weighted = self._bases[axis] @ vectors, weighted @ vectors
            projections[axis] = (weighted / values).T
            counts = counts * values.reshape(-1, *[1] * (counts.ndim - axis - 1))

        # All is taken from the present B, so that a large offset costs no digits.
        present, inverses = state.coefficients, {k: np.linalg.inv(t) for k, t in bases.items()}
        to_data: Field
        if self.estimate is None:
            to_data = engine.keep(engine.contraction(residuals, projections), "mean")
        else:
            to_data = tucker(difference(self.estimate, present), _operators(inverses))
        noise = Noise(present.shape, state.seed, state.stream(Purpose.MEAN))
        colourers = {k: state.covariances[k].colourer for k in self._free}
        terms = [(counts, to_data)]
        if self.kappa:
            to_prior = tucker(difference(self.centre, present), _operators(inverses))
            terms.append((np.full_like(counts, self.kappa), to_prior))
        total = self.kappa + counts
        # Rotating the noise makes the draw the same for any choice among equal eigenvectors.
        rotations = {k: (self._roots[k] @ t).T for k, t in bases.items()}
        terms.append((np.sqrt(own_scale * total), tucker(noise, colourers | _operators(rotations))))
        weights = [weight / total for weight, _ in terms]
        move = Map(partial(_weighted, weights), *(each for _, each in terms), whole=self._varying)
        return engine.keep(Map(np.add, present, tucker(move, _operators(bases))), "draw-mean")


def _root(design: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor of X'X / m."""
    upper = np.linalg.qr(design).R
    return upper * np.sign(upper.diagonal())[:, None] / math.sqrt(len(design))


def _operators(matrices: Mapping[int, np.ndarray]) -> dict[int, Operator | None]:
    return {axis: Dense(matrix) for axis, matrix in matrices.items()}


def _weighted(weights: list[np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    total = weights[0] * blocks[0]
    for weight, block in zip(weights[1:], blocks[1:], strict=True):
        total += weight * block
    return total
