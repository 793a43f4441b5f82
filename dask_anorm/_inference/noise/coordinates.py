"""How each estimated mode moves under noise.

Where noise drowns a direction, the step that suits the separable model is far too short. So each
mode states its part of Fisher's equations instead. In the mode's whitened eigenbasis, a change A of
its covariance changes twice the log-likelihood by sum(A * slope) - sum(A^2 * weights) / 2. Only
the diagonal of A interacts with the other modes and the noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from dask_anorm._inference.noise.precision import Spectrum
from dask_anorm._model.structures import registry
from dask_anorm._model.structures.covariance import as_bytes, from_bytes, triangular_inverse
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.unstructured import Unstructured

_DIFFERENCE = 1e-5  # of a coordinate
_FEW, _FEW_ENTRIES = 8, 2**20  # coordinates, or entries of their derivatives, that are all formed
_LEAST_SHARE = 1e-11  # of a direction's variance that is signal: an eigenvalue stops there
_LARGEST_FALL = 0.99  # of an eigenvalue, in one step
_TESTED_LABELS = 32


class Equations(NamedTuple):
    """One mode's part, in q unknowns."""

    gradient: np.ndarray  # (q,)
    diagonals: np.ndarray  # (m, q): the diagonal of A for each unknown
    information: np.ndarray  # (q, q): from the rest of A
    bounds: np.ndarray  # (2, q)
    slope: np.ndarray  # along the mode's own coordinates
    step: Callable[[np.ndarray, bool], np.ndarray]  # in those, for a solution; linear if asked
    gain: float = 0.0  # gradient x step, of unknowns that interact with no other


@dataclass(frozen=True)
class Root:
    """R R' for any square R, or diag(R^2) for a vector. A singular matrix is an ordinary point."""

    root: np.ndarray
    factor = 1.0

    @property
    def count(self) -> int:
        """Of its coordinates."""
        return self.root.size

    @cached_property
    def _svd(self) -> tuple[np.ndarray, ...]:
        return tuple(np.linalg.svd(self.root))

    @property
    def spectrum(self) -> Spectrum:
        """For a matrix, the eigenvalues decrease."""
        if self.root.ndim == 1:
            return Spectrum.positive(self.root**2, None)
        return Spectrum.positive(self._svd[1] ** 2, self._svd[0])

    @property
    def covariance(self) -> Estimated:
        """The structure at this point."""
        values, vectors = self.spectrum
        if vectors is None:
            return Diagonal(values)
        upper = np.asarray(np.linalg.qr((vectors * np.sqrt(values)).T, mode="r"))
        return Unstructured(triangular_inverse(upper.T * np.copysign(1, upper.diagonal())))

    def moved(self, step: np.ndarray) -> Self:
        """The coordinates are the entries of R."""
        return type(self)(self.root + step.reshape(self.root.shape))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        return {"root": self.root}

    def equations(self, slope: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> Equations:
        """The unknowns are the eigenvalues' relative changes. R moves to R (I + Y), Y lower."""
        size, roots = len(slope), np.sqrt(self.spectrum.values)
        lowest = np.clip(_LEAST_SHARE / shares - 1, -_LARGEST_FALL, 0)
        bounds = np.array([lowest, np.maximum(1 / shares, 2)])
        # The mode's own scale is redundant. A penalty holds it, and changes nothing else.
        penalty = np.outer(shares, shares) * (weights.sum() / shares.sum() ** 2)
        own = slope.diagonal(), np.eye(size), penalty, bounds

        def growth(changes: np.ndarray, linear: bool) -> np.ndarray:
            return changes / 2 if linear else np.sqrt(1 + changes) - 1

        if self.root.ndim == 1:
            signed = np.copysign(roots, self.root)
            return Equations(*own, 2 * own[0] / signed, lambda *x: signed * growth(*x))
        # Y Y' adds the second term, and the third keeps an eigenvector from turning too far.
        curvature = weights + np.abs(own[0])[:, None] + np.abs(slope) * roots[:, None] / roots
        turns, (left, _, right) = np.tril(slope / curvature, -1), self._svd

        def step(changes: np.ndarray, linear: bool) -> np.ndarray:
            return ((left * roots) @ (turns + np.diag(growth(changes, linear))) @ right).ravel()

        by_entries = (2 * (left / roots) @ slope @ right).ravel()
        return Equations(*own, by_entries, step, 2 * float(np.vdot(turns, slope)))


@dataclass(frozen=True)
class Structured:
    """Any other structure, in its own `count` coordinates."""

    covariance: Estimated
    count: int

    @classmethod
    def of(cls, covariance: Estimated) -> Self:
        """Only a step tells how many coordinates there are."""
        start = covariance.initial()
        return cls(covariance, len(start.update(start.expected_statistic()).step))

    @property
    def _has_few(self) -> bool:
        """And none that is redundant, along which Fisher's step could go any distance."""
        mode = self.covariance
        return self.count <= min(mode.n_params, max(_FEW, _FEW_ENTRIES / mode.size**2))

    @property
    def factor(self) -> float:
        """Of the `covariance`. A structure's own gradient is that at a fixed determinant."""
        mode = self.covariance
        return 1.0 if self._has_few else float(np.exp(-mode.log_det / mode.size))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The covariance, times `factor`."""
        return self.factor * self.covariance.dense()

    @cached_property
    def spectrum(self) -> Spectrum:
        """Of the `matrix`."""
        return Spectrum.positive(*np.linalg.eigh(self.matrix))

    def moved(self, step: np.ndarray) -> Self:
        """The structure keeps itself within its bounds."""
        return type(self)(self.covariance.moved(step), self.count)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        own = {"structure": as_bytes(self.covariance.name), "count": np.array(self.count)}
        return self.covariance.to_arrays() | own

    def derivatives(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the matrix along each row, and whether there is room (2, q) before and after."""
        slopes, room = [], []
        for direction in directions:
            down, up = (self.moved(h * direction).matrix for h in (-_DIFFERENCE, _DIFFERENCE))
            lengths = np.array([np.linalg.norm(each - self.matrix) for each in (down, up)])
            room.append(lengths > 1e-4 * lengths.max())
            slopes.append((up - down) / (_DIFFERENCE * max(room[-1].sum(), 1)))
        return np.array(slopes), np.array(room).T

    def equations(self, slope: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> Equations:
        """The unknowns are the coordinates or, of many, the length of the step of EM."""
        values, vectors = self.spectrum
        assert vectors is not None
        mode, roots, by_coordinates = self.covariance, np.sqrt(values), None
        if self._has_few:
            directions = np.eye(self.count)
        else:
            fibres = float(weights.diagonal().max() / shares.max() ** 2)
            fibres = max(fibres, -2 * np.linalg.eigvalsh(slope)[0])  # so that it is a scatter
            expected, frame = np.eye(mode.size) + slope / fibres, vectors * roots
            scatter = mode.summarise(frame @ expected @ frame.T)
            update = mode.update(scatter * (mode.size / mode.quadratic(scatter)))
            by_coordinates = update.gradient * fibres * expected.trace()
            directions = update.step[None] / (np.abs(update.step).max() or 1.0)
        changes, room = self.derivatives(directions)
        changes = (vectors / roots).T @ changes @ (vectors / roots)
        rows, apart = changes.reshape(len(changes), -1), weights * (1 - np.eye(mode.size))
        gradient = rows @ slope.ravel()
        if by_coordinates is None:
            by_coordinates = gradient * np.where(gradient < 0, *room)
        return Equations(
            gradient,
            np.einsum("qii->iq", changes),
            (rows * apart.ravel()) @ rows.T,
            room * np.array([[-1.0], [1.0]]),
            by_coordinates,
            lambda solution, _: solution @ directions,
        )


Part = Root | Structured


def part_of(covariance: Estimated) -> Part:
    """An estimated mode, ready to move."""
    if covariance.is_dense:
        return Root(covariance.cholesky)
    if covariance.is_diagonal:
        return Root(np.sqrt(covariance.variances))
    return Structured.of(covariance)


def part_from(size: int, arrays: Mapping[str, np.ndarray]) -> Part:
    """The inverse of `to_arrays`."""
    if "structure" not in arrays:
        return Root(arrays["root"])
    kind = registry.structures()[from_bytes(arrays["structure"])]
    return Structured(cast(Estimated, kind.from_arrays(size, arrays)), int(arrays["count"]))


def absorbs_noise(covariance: Estimated) -> bool:
    """Whether a change of its parameters and scale can add the identity, at a point like any."""
    if covariance.is_dense or covariance.is_diagonal:
        return True
    if covariance.size > _TESTED_LABELS:
        covariance = cast(Estimated, covariance.start_on(np.arange(_TESTED_LABELS)))
    part = Structured.of(covariance)
    part = part.moved(np.random.default_rng(0).uniform(0.2, 0.5, part.count))
    changes = np.array([part.matrix, *part.derivatives(np.eye(part.count))[0]])
    columns, identity = changes.reshape(len(changes), -1).T, np.eye(covariance.size).ravel()
    return bool(
        np.abs(columns @ np.linalg.lstsq(columns, identity, 1e-8)[0] - identity).max() < 1e-6
    )
