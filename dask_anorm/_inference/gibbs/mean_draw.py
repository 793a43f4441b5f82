"""The conditional draw of the mean's coefficients B.

Along an axis with a design X, the coordinates B = T theta make the prior precision X'X / m the
identity, and the data's precision X'PX diagonal. The product of those diagonals is then the n of
Section 3.2, or the sum of c_i^2 of Section 4, for each entry of theta.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.reductions import Contraction
from dask_anorm._engine.sources import Noise, Source
from dask_anorm._inference import means
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.gibbs.whitened import Whitened
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.structures.covariance import Covariance

_SHARE_OF_A_TASK = 1 / 8  # of its memory, that a scatter's pass can spare for the mean


class _Regression(NamedTuple):
    """Along one axis, under one covariance."""

    information: np.ndarray  # the diagonal of the data's precision of theta
    projection: np.ndarray  # from a fibre to its generalised least squares theta
    basis: np.ndarray | None  # T, unless it is 1


class MeanDraw:
    """The mean of a model, under a prior that is centred at the coefficients `centre`.

    `estimate` is the generalised least squares B, if it is the same in every sweep. `designs`
    replace the model's in the likelihood, if the data has been rotated.
    """

    def __init__(
        self,
        model: Model,
        prior: JointPrior,
        centre: Source,
        estimate: Source | None = None,
        designs: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.model, self.kappa, self.centre, self.estimate = model, prior.kappa, centre, estimate
        own = model.designs or {}
        self._designs = designs = designs or own
        self._varying = {k: x for k, x in designs.items() if not means.is_constant(x)}
        self._free = [k for k in range(len(model.shape)) if k not in designs]
        self._scaled = prior.scaling_the_mean(model)
        self._roots = {k: _root(x) for k, x in own.items() if not means.is_constant(x)}
        self._bases = {k: np.linalg.inv(root) for k, root in self._roots.items()}
        known = (k for k in designs if k not in model.estimated)
        self._known = {k: self._regression(k, model.covariances[k]) for k in known}

    def of(self, state: State) -> ArrayExpr:
        """M, with size 1 along the axes on which it is constant."""
        return means.expand(state.coefficients, self._varying)

    def from_centre(self, coefficients: ArrayExpr) -> ArrayExpr:
        """B - B_0, in coordinates whose prior is independent along the axes with a design."""
        return tucker(difference(coefficients, self.centre), _operators(self._roots))

    def deviation(self, state: State, resident: bool) -> Whitened | None:
        """The paper's R, unless the mean is known or its prior is flat."""
        if self.model.designs is None or not self.kappa:
            return None
        expr = self.from_centre(state.coefficients)
        return Whitened(expr, self._free, self._scaled, resident, self.kappa)

    def head_start(
        self, engine: Engine, residuals: ArrayExpr, covariances: Sequence[Covariance], last: int
    ) -> Contraction | None:
        """A target that saves `draw` its read: `residuals` projected along each axis but `last`.

        It goes with the scatter of the `last` mode, when all the other covariances are final.
        """
        axes = [k for k in self._designs if k != last]
        if not axes or self.estimate is not None or engine.immediate:
            return None
        regressions = self._regressions(axes, covariances)
        target = engine.contraction(residuals, {k: r.projection for k, r in regressions.items()})
        small = target.held_bytes <= _SHARE_OF_A_TASK * engine.layout.budget.task_bytes
        return target if small and isinstance(target, Contraction) else None

    def draw(
        self,
        engine: Engine,
        state: State,
        residuals: ArrayExpr,
        projected: Source | None,
        last: int,
    ) -> Source:
        """New coefficients, given the complete data less the mean of `state`.

        `projected` is the value of `head_start` for the mode `last`, if there was one.
        """
        if self.model.designs is None:
            return state.coefficients
        own_scale = math.prod(state.scales[k] for k in self._scaled)
        counts = np.full((1,) * len(self.model.shape), own_scale / state.scale)
        regressions = self._regressions(list(self._designs), state.covariances)
        for axis, each in regressions.items():
            counts = counts * each.information.reshape(-1, *[1] * (counts.ndim - axis - 1))
        bases = {k: each.basis for k, each in regressions.items() if each.basis is not None}

        # All is taken from the present B, so that a large offset costs no digits.
        present = state.coefficients
        to_theta = _operators({k: np.linalg.inv(t) for k, t in bases.items()})
        projections = {k: each.projection for k, each in regressions.items()}
        if self.estimate is not None:
            to_data = tucker(difference(self.estimate, present), to_theta)
        elif projected is None:
            to_data = engine.keep(engine.contraction(residuals, projections), "mean")
        else:
            rest = {last: projections[last]} if last in projections else {}
            to_data = tucker(projected, _operators(rest))
        total = self.kappa + counts
        terms: list[tuple[np.ndarray | float, ArrayExpr]] = [(counts, to_data)]
        if self.kappa:
            terms.append((self.kappa, tucker(difference(self.centre, present), to_theta)))
        noise = Noise(present.shape, state.seed, state.stream(Purpose.MEAN))
        square_roots = {k: state.covariances[k].square_root for k in self._free}
        # Rotating the noise makes the draw the same for any choice among equal eigenvectors.
        rotations = {k: (self._roots[k] @ t).T for k, t in bases.items()}
        terms.append(
            (np.sqrt(own_scale * total), tucker(noise, square_roots | _operators(rotations)))
        )
        weights = [weight / total for weight, _ in terms]
        move = Map(partial(_weighted, weights), *(each for _, each in terms), whole=bases)
        return engine.keep(Map(np.add, present, tucker(move, _operators(bases))), "draw-mean")

    def _regressions(
        self, axes: Sequence[int], covariances: Sequence[Covariance]
    ) -> dict[int, _Regression]:
        return {k: self._known.get(k) or self._regression(k, covariances[k]) for k in axes}

    def _regression(self, axis: int, covariance: Covariance) -> _Regression:
        x, basis, precision = self._designs[axis], self._bases.get(axis), covariance.precision
        x = x if basis is None else x @ basis
        weighted = x if precision is None else precision.apply(x, 0)
        if basis is None:
            values = (x.T @ weighted)[0]
        else:
            values, vectors = np.linalg.eigh(x.T @ weighted)
            basis, weighted = basis @ vectors, weighted @ vectors
        return _Regression(values, (weighted / values).T, basis)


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
