"""Fisher scoring for a mask that every fibre shares.

A mode's plain step is that of EM. It falls short by the share of the information that is missing,
which is nearly all of it for labels that are mostly holes. That share needs no data. In whitened
coordinates the holes span a subspace with projector H, and a step X of the modes has the
information tr((I - H) X (I - H) X) in the observed cells, against tr(X X) in all of them.
"""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dask_anorm._inference.missing.cholesky import Factors, added_up
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.unstructured import Unstructured

_RIDGE = 1e-3  # of the complete information; some directions may have none of their own
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 30
_TYPICAL_ITERATIONS = 10

Matrices = dict[int, np.ndarray]  # by the number of a coupled mode


def scoring_flops(size: int, modes: Sequence[Covariance]) -> float:
    """About the work of one corrected step, for a factor of `size` cells of the coupled `modes`."""
    cubes = sum(each.size**3 for each in modes if each.is_dense)
    return _TYPICAL_ITERATIONS * (size**2 * (4.0 * size + 2000) + 10 * cubes)


def scoring_bytes(size: int, modes: Sequence[Covariance]) -> int:
    """Its memory."""
    squares = sum(each.size**2 for each in modes if each.is_dense)
    return 8 * (size**2 * (2 * len(modes) + 8) + 16 * squares)


def scored(
    factors: Factors,
    coupled: Sequence[int],
    estimates: Mapping[int, Estimated],
    observed: float,
    steps: Mapping[int, np.ndarray],
) -> dict[int, np.ndarray]:
    """Each axis' plain step, corrected if it can be. `observed` is the share of such cells."""
    # Where the mask is constant along an axis, every direction loses the same share.
    found = {
        axis: step / observed if axis not in coupled and estimates[axis].accelerated else step
        for axis, step in steps.items()
    }
    modes = {
        number: cast(Unstructured, estimates[axis])
        for number, axis in enumerate(coupled)
        if axis in estimates and estimates[axis].is_dense
    }
    if modes:
        plain = {k: steps[coupled[k]].reshape(mode.size, -1) for k, mode in modes.items()}
        found |= {
            coupled[k]: x.ravel() for k, x in Information(factors, modes).solve(plain).items()
        }
    return found


class Information:
    """The observed cells' share of the information on some unstructured coupled `modes`."""

    def __init__(self, factors: Factors, modes: Mapping[int, Unstructured]) -> None:
        self._side, self._at = factors.side, factors.positions
        self._sizes = {k: mode.size for k, mode in modes.items()}
        self._inverse = factors.root[0].T @ factors.root[0]
        self._entries = [self._side.entries(k, at, at)[0] for k, at in enumerate(self._at)]
        frames = {
            k: x.lower if x.rotation is None else x.rotation @ x.lower for k, x in modes.items()
        }
        # A mode's table is F'F for this F, and a step X changes it by F'XF.
        self._frames = {
            k: np.linalg.inv(frame).T if self._side.observed else frame
            for k, frame in frames.items()
        }
        self._projector = {k: self._traced(k, self._inverse * self._others(k)) for k in modes}

    def solve(self, plain: Matrices) -> Matrices:
        """The traceless steps whose `product` is `plain`."""
        sizes = self._sizes
        cuts = np.cumsum([m**2 for m in sizes.values()])

        # The product is symmetric under the sum of tr(X_k Y_k) / m_k.
        def flat(steps: Matrices) -> np.ndarray:
            return np.concatenate([steps[k].ravel() / math.sqrt(m) for k, m in sizes.items()])

        def square(vector: np.ndarray) -> Matrices:
            parts = zip(sizes.items(), np.split(vector, cuts[:-1]), strict=True)
            return {k: part.reshape(m, m) * math.sqrt(m) for (k, m), part in parts}

        def product(vector: np.ndarray) -> np.ndarray:
            return (1 - _RIDGE) * flat(self.product(square(vector))) + _RIDGE * vector

        operator = LinearOperator((cuts[-1],) * 2, product, dtype=float)
        solved = square(cg(operator, flat(plain), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)[0])
        return {k: x - np.eye(len(x)) * x.diagonal().mean() for k, x in solved.items()}

    def product(self, steps: Matrices) -> Matrices:
        """(I - H) X (I - H), averaged over all the modes but one, for each of them."""
        changes = {}
        for k, frame in self._frames.items():
            at = self._at[k][0]
            changes[k] = (frame.T @ steps[k] @ frame).take(at, axis=1).take(at, axis=0)
        change = sum(each * self._others(k) for k, each in changes.items())
        twice = self._inverse @ change @ self._inverse
        trace, found = sum(x.diagonal().mean() for x in steps.values()), {}
        for k, x in steps.items():
            share, values = len(x) / math.prod(self._side.shape), twice * self._others(k)
            if self._side.observed:  # the factor is then that of I - H itself
                found[k] = share * self._traced(k, values)
                continue
            for j in changes.keys() - {k}:
                values -= 2 * self._inverse * changes[j] * self._others(j, k)
            own = self._projector[k] @ x
            whole = x + (trace - x.diagonal().mean()) * np.eye(len(x))
            found[k] = whole + share * (self._traced(k, values) - own - own.T)
        return found

    def _others(self, *numbers: int) -> np.ndarray | float:
        return math.prod(each for k, each in enumerate(self._entries) if k not in numbers)

    def _traced(self, number: int, values: np.ndarray) -> np.ndarray:
        frame, at = self._frames[number], self._at[number]
        total = frame @ added_up(len(frame), at, at, values[None]) @ frame.T
        return (total + total.T) / 2
