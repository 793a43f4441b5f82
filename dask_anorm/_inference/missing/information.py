"""Fisher scoring: steps that allow for the information that the holes hide.

A mode's plain step is that of EM. It falls short by the share of the information that is missing,
which is nearly all of it for labels that are mostly holes. That share needs no data. In whitened
coordinates the holes span a subspace with projector H, and a step X of the modes has the
information tr((I - H) X (I - H) X) in the observed cells, against tr(X X) in all of them.

Where every fibre has the same mask, that is solved for. Otherwise the average of H along each mode
stands in for it, which a pass gives anyway. L-BFGS makes up for the difference.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dask_anorm._inference.missing.shared.cholesky import Factors, added_up
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.unstructured import Unstructured

_RIDGE = 1e-3  # of the complete information; some directions may have none of their own
_NOISY_RIDGE = 0.05
_NEARLY_ALL = 0.9  # if every label has this share of its cells, plain steps are as good
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 30
_TYPICAL_ITERATIONS = 10

Matrices = dict[int, np.ndarray]  # by axis, or by the number of a coupled mode


def scoring_flops(size: int, modes: Sequence[Covariance]) -> float:
    """About the work of one corrected step, for a factor of `size` cells of the coupled `modes`."""
    cubes = sum(each.size**3 for each in modes if each.is_dense)
    return _TYPICAL_ITERATIONS * (size**2 * (4.0 * size + 2000) + 10 * cubes)


def scoring_bytes(size: int, modes: Sequence[Covariance]) -> int:
    """Its memory."""
    squares = sum(each.size**2 for each in modes if each.is_dense)
    return 8 * (size**2 * (2 * len(modes) + 8) + 16 * squares)


@dataclass(frozen=True)
class Scoring:
    """Takes the plain steps of the `estimates` to longer ones."""

    estimates: Mapping[int, Estimated]
    added: Mapping[int, np.ndarray]  # by the holes, to each whitened scatter
    pattern: MissingPattern
    estimated: bool = False  # whether probes gave those
    shared: tuple[Factors, Sequence[int]] | None = None  # of the one mask, and the coupled axes

    def __call__(self, steps: Matrices, known: Mapping[int, float] | None = None) -> Matrices:
        """`known` is the share of an axis' information that is a prior's, which no hole hides."""
        found = {} if known else self._of_shared_mask(steps)
        for axis in steps.keys() - found.keys():
            mode, step, sure = self.estimates[axis], steps[axis], (known or {}).get(axis, 0.0)
            seen = self.pattern.seen(axis)
            if seen.min() > _NEARLY_ALL or not len(step):
                found[axis] = step
            elif axis in self.pattern.varying and (mode.is_dense or mode.is_penalised):
                found[axis] = self._of_matrix(axis, step, sure)
            else:
                shares = np.full(len(step), seen.mean())
                if mode.has_own_variances and axis in self.pattern.varying:
                    shares[len(step) % mode.size :] = seen.repeat(len(step) // mode.size)
                found[axis] = _lengthened(step, sure + (1 - sure) * shares.clip(_RIDGE))
        return found

    def _of_matrix(self, axis: int, step: np.ndarray, sure: float) -> np.ndarray:
        """Two directions that are seen in the shares s < t are seen together in s t to s."""
        mode = cast(Unstructured, self.estimates[axis])
        hidden, basis = np.linalg.eigh(
            self.added[axis] * (mode.size / math.prod(self.pattern.shape))
        )
        seen = (1 - hidden).clip(_NOISY_RIDGE if self.estimated else _RIDGE, 1)
        together = np.minimum.outer(seen, seen) * np.sqrt(np.maximum.outer(seen, seen))
        basis = basis if mode.rotation is None else mode.rotation @ basis
        plain = basis.T @ step.reshape(basis.shape) @ basis
        return _traceless(
            basis @ _lengthened(plain, sure + (1 - sure) * together) @ basis.T
        ).ravel()

    def _of_shared_mask(self, steps: Matrices) -> Matrices:
        if self.shared is None:
            return {}
        factors, coupled = self.shared
        modes = {
            number: cast(Unstructured, self.estimates[axis])
            for number, axis in enumerate(coupled)
            if axis in self.estimates and self.estimates[axis].is_dense
        }
        plain = {k: steps[coupled[k]].reshape(mode.size, -1) for k, mode in modes.items()}
        solved = Information(factors, modes).solve(plain) if modes else {}
        return {coupled[k]: x.ravel() for k, x in solved.items()}


def _lengthened(step: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Coordinates are logarithms, and the information says nothing of what lies beyond a unit."""
    most = np.maximum(np.abs(step), 1.0)
    return np.clip(step / shares, -most, most)


def _traceless(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.eye(len(matrix)) * matrix.diagonal().mean()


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
        return {k: _traceless(x) for k, x in solved.items()}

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
