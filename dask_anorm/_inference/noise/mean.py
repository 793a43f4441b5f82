"""Generalised least squares for the mean B x {X_k}, under noise.

A mean that is free along an axis is free in its eigenbasis too. So for complete data the normal
equations fall apart into a small system for each eigenvector of the free axes. With holes, those
systems precondition conjugate gradients.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._engine.reductions import Contraction, Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference import means
from dask_anorm._inference.missing.shared.solver import SolverError
from dask_anorm._inference.noise.precision import Precision
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Model

_LEFT = 1e-16  # the share of the sum of squares that a better mean might still remove
_NO_CURVATURE = 1e-12  # of a direction that the observed cells leave open
_MOST_ITERATIONS = 1000


def is_ordinary(model: Model, varying: tuple[int, ...] = ()) -> bool:
    """Whether the mean is known or ordinary least squares, given the axes of a changing mask."""
    return all(model.covariances[k].is_identity and k not in varying for k in model.designs or ())


def _times(array: np.ndarray, matrices: Mapping[int, np.ndarray]) -> np.ndarray:
    for axis, matrix in matrices.items():
        array = mode_product(array, matrix, axis)
    return array


class NormalEquations:
    """Those of complete data, for orthonormal `bases` of the designs."""

    def __init__(
        self,
        precision: Precision,
        designs: Mapping[int, np.ndarray],
        compute: Callable[[Contraction], np.ndarray],
    ) -> None:
        self.precision, spectra = precision, precision.spectra
        factors = {axis: np.linalg.qr(design) for axis, design in designs.items()}
        self.bases = {axis: each.Q for axis, each in factors.items()}
        self.to_designs = {axis: np.linalg.inv(each.R) for axis, each in factors.items()}
        vectors = {k: each.vectors for k, each in enumerate(spectra) if each.vectors is not None}
        self._free = {k: q for k, q in vectors.items() if k not in designs}
        self._terms = {k: x.T @ vectors[k] if k in vectors else x.T for k, x in self.bases.items()}
        self._axes = [axis for axis in sorted(designs) if len(spectra[axis].values) > 1]
        terms = {axis: self._terms[axis] for axis in self._axes}
        pairs = {k: (x[:, None] * x).reshape(-1, x.shape[1]) for k, x in terms.items()}
        sums = compute(Contraction(precision.of_signal(lambda _, d: 1 / d), pairs))
        sums, sizes = self._last(sums), [len(x) for x in terms.values()]
        outside = sums.shape[: (n := sums.ndim - len(sizes))]
        sums = sums.reshape(*outside, *np.repeat(sizes, 2).astype(int))
        sums = sums.transpose(*range(n), *range(n, sums.ndim, 2), *range(n + 1, sums.ndim, 2))
        self._inverses = np.linalg.inv(sums.reshape(*outside, math.prod(sizes), -1))

    def _last(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, self._axes, range(-len(self._axes), 0))

    def _back(self, array: np.ndarray) -> np.ndarray:
        sizes = [len(self._terms[axis]) for axis in self._axes]
        array = array.reshape(*array.shape[:-1], *sizes)
        return np.moveaxis(array, range(-len(sizes), 0), self._axes)

    def side(self, engine: Engine, residuals: ArrayExpr) -> tuple[np.ndarray, float]:
        """X' V^-1 r and r' V^-1 r, over the observed cells."""
        weighted, precision = self.precision.weighted(residuals), self.precision

        def squares(region: Region, block: np.ndarray) -> float:
            return float(np.vdot(block, block * (precision.signal(region) + precision.ratio)))

        targets = Contraction(weighted, self._terms), Reduction(squares, weighted, located=True)
        sums, total = engine.compute(*targets, name="mean")
        return _times(sums.array, self._free), total

    def solve(self, side: np.ndarray) -> np.ndarray:
        """(X' V^-1 X)^-1 times an array like the coefficients."""
        side = self._last(_times(side, {k: q.T for k, q in self._free.items()}))
        columns = side.reshape(*side.shape[: self._inverses.ndim - 2], -1, 1)
        return _times(self._back((self._inverses @ columns)[..., 0]), self._free)

    def variances(self) -> np.ndarray:
        """Of the designs' coefficients, in units of the scale; size 1 along a free identity."""
        change: np.ndarray = np.ones((1, 1))
        for axis in self._axes:
            change = np.kron(change, self.to_designs[axis])
        rotated = self._back(((change @ self._inverses) * change).sum(axis=-1))
        others = {k: r for k, r in self.to_designs.items() if k not in self._axes}
        matrices = {k: (r**2).sum(axis=1, keepdims=True) for k, r in others.items()}
        return _times(rotated, matrices | {k: q**2 for k, q in self._free.items()})


def least_squares(
    engine: Engine, data: ArrayExpr, model: Model, precision: Precision, start: np.ndarray
) -> np.ndarray:
    """The coefficients, from some that are near. For complete data it takes one pass."""
    equations = NormalEquations(
        precision, model.designs or {}, lambda target: engine.compute(target)[0].array
    )
    residuals = difference(data, means.expand(InMemory(start), model.designs))
    side, squares = equations.side(engine, residuals)

    def product(direction: np.ndarray) -> np.ndarray:
        mean = means.expand(InMemory(direction), equations.bases)
        return equations.side(engine, Map(lambda y, m: m + 0.0 * y, data, mean))[0]

    if precision.mask.working_bytes:
        change = _conjugate_gradients(product, equations.solve, side, _LEFT * squares)
    else:
        change = equations.solve(side)
    return start + _times(change, equations.to_designs)


def _conjugate_gradients(product: Any, solve: Any, side: np.ndarray, enough: float) -> np.ndarray:
    """SciPy's would stop by a norm that depends on the units, and not at a singular system."""
    solution, direction = np.zeros(side.shape), solve(side)
    left = np.vdot(side, direction)
    for _ in range(_MOST_ITERATIONS):
        if not left > enough:
            return solution
        image = product(direction)
        if (curvature := np.vdot(direction, image)) <= _NO_CURVATURE * left:
            return solution
        solution, side = solution + left / curvature * direction, side - left / curvature * image
        before, left = left, np.vdot(side, step := solve(side))
        direction = step + left / before * direction
    raise SolverError(
        "The observed cells barely determine the mean, so its estimate under noise did not "
        "converge. Give the mean fewer parameters, or fit without noise."
    )
