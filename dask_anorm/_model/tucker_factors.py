"""The covariance (x) B_k B_k' + (x) D_k^2, whose factors meet in a small core array.

With the thin SVD D_k^-1 B_k = U_k s_k V_k', it is D (I + U L U') D for D = (x) D_k, U = (x) U_k
and the diagonal L = (x) s_k^2. So it differs from D^2 only in the core C = Y x {U_k' D_k^-1}.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dask_anorm._model.model import projection
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.estimated import Update

_DAMPING = 0.1  # of a weak factor's turn, whose curvature all but vanishes


class CoreMode(Diagonal):
    """One axis of that covariance. As a `Covariance` it is the noise D^2 alone.

    The coordinates of a variable are its log noise variance, and its loadings in units of its
    noise. No axis can find its way up alone, so its "scatter" is what `slopes` has found.
    """

    def __init__(self, variances: ArrayLike, loadings: np.ndarray | None = None) -> None:
        super().__init__(variances)
        self.loadings = np.zeros((self.size, 0)) if loadings is None else loadings
        self.rank = self.loadings.shape[1]
        self.noise = np.sqrt(self.variances)[:, None]
        self.directions, self.strengths, self.rotation = np.linalg.svd(
            self.loadings / self.noise, full_matrices=False
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"variances": self.variances, "loadings": self.loadings}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["variances"], arrays["loadings"])

    def update(self, scatter: np.ndarray) -> Update:
        gradient, step = scatter
        return Update(gradient, step, math.sqrt(abs(gradient @ step)))

    def moved(self, step: np.ndarray) -> Self:
        change = step.reshape(self.size, -1)
        variances = Diagonal(self.variances).moved(change[:, 0]).variances
        return type(self)(variances, self.loadings + self.noise * change[:, 1:])


def core_modes(covariances: Sequence[Covariance]) -> dict[int, CoreMode]:
    """The axes that have factors."""
    return {axis: each for axis, each in enumerate(covariances) if isinstance(each, CoreMode)}


def outer(vectors: Mapping[int, np.ndarray], ndim: int) -> np.ndarray:
    """The outer product of vectors, each along its axis, with size 1 along the other axes."""
    return reduce(np.multiply, np.ix_(*(vectors.get(axis, np.ones(1)) for axis in range(ndim))))


def signal(modes: Mapping[int, CoreMode], ndim: int) -> np.ndarray:
    """L: the ratio of signal to noise in each cell of the core."""
    return outer({axis: mode.strengths**2 for axis, mode in modes.items()}, ndim)


def n_loadings(sizes: Sequence[int], ranks: Sequence[int]) -> int:
    """The free parameters of (x) B_k B_k': each B_k up to rotation, with one scale among them."""
    return sum(m * r - r * (r - 1) // 2 - 1 for m, r in zip(sizes, ranks, strict=True)) + 1


def noise_shares(modes: Mapping[int, CoreMode]) -> dict[int, np.ndarray]:
    """For each axis, the share of noise in the variance of a typical cell of each slice."""
    ratios = {k: np.sum((mode.loadings / mode.noise) ** 2, axis=1) for k, mode in modes.items()}
    typical = {axis: float(np.median(each)) for axis, each in ratios.items()}
    return {
        axis: 1 / (1 + each * math.prod(ratio for k, ratio in typical.items() if k != axis))
        for axis, each in ratios.items()
    }


def identified_loadings(modes: Mapping[int, CoreMode]) -> dict[int, np.ndarray]:
    """The loadings that go with each D^2 scaled to mean 1, with their own freedoms fixed.

    Each B' D^-2 B is diagonal and decreasing, and they all have the same trace / m.
    """
    powers = {axis: float(np.sum(mode.strengths**2)) / mode.size for axis, mode in modes.items()}
    power = math.prod(powers.values()) ** (1 / len(modes))
    loadings = {}
    for axis, mode in modes.items():
        strongest = mode.directions[np.abs(mode.directions).argmax(axis=0), range(mode.rank)]
        balance = math.sqrt(power / powers[axis] / mode.variances.mean()) if power else 0.0
        loadings[axis] = mode.loadings @ mode.rotation.T * (np.sign(strongest) * balance)
    return loadings


class Moments(NamedTuple):
    """One axis' sums over the data, with e = (I + U L U')^-1 Z and F = C L / (1 + L)."""

    squares: np.ndarray  # (m,) of e in each slice
    cross: np.ndarray  # (m, r): e, projected on the other axes' U, times F
    fitted: np.ndarray  # (r,) the squares of F
    latent: np.ndarray  # (r, r) the scatter of the factors' conditional means


def slopes(
    modes: Mapping[int, CoreMode], axis: int, moments: Moments, shape: Sequence[int]
) -> np.ndarray:
    """The gradient of twice the log-likelihood of a cell, stacked on a step of Fisher scoring."""
    mode, cells = modes[axis], math.prod(shape)
    directions, strengths = mode.directions, mode.strengths
    copies = cells / math.prod(each.size for each in modes.values())
    ratios = np.moveaxis(signal(modes, len(shape)), axis, 0).reshape(mode.rank, -1)
    weights = ratios / (1 + ratios)
    expected = copies * weights.sum(axis=1)  # of the diagonal of `latent`

    reach = cells / mode.size - directions**2 @ expected
    by_noise = moments.squares - reach
    noise_step = np.log(np.maximum(moments.squares / reach, 1e-3))

    # Turning the factors out of the space that they span.
    outward = moments.cross - directions @ (directions.T @ moments.cross)
    turn = outward / (moments.fitted + _DAMPING * expected)
    turn /= np.maximum(np.linalg.norm(turn, axis=0), 1)

    # Changing them within it, from s s' to s (I + X) s'.
    error = moments.latent - np.diag(expected)
    information = copies * weights @ weights.T
    change = error / information
    # Every axis sees an error in the overall strength, so each mends only its share.
    growth = change.diagonal() - (1 - 1 / len(modes)) * error.trace() / information.trace()
    growth = np.sqrt(np.maximum(1 + growth, 0.1)) - 1
    if growth @ error.diagonal() < 0:
        growth = (np.sqrt(np.maximum(1 + change.diagonal(), 0.1)) - 1) / len(modes)
    within = change * np.outer(strengths, strengths)
    within = np.clip(within / np.add.outer(strengths**2, strengths**2), -0.5, 0.5)
    np.fill_diagonal(within, growth)

    by_loadings = outward / strengths + directions @ (error / strengths[:, None])
    loadings_step = (turn + directions @ within) * strengths
    gradient = np.column_stack([by_noise, 2 * by_loadings @ mode.rotation]) / cells
    step = np.column_stack([noise_step - noise_step.mean(), loadings_step @ mode.rotation])
    return np.stack([gradient.ravel(), step.ravel()])


class Regression:
    """How the factors change the generalised least squares estimate of a mean B x {X_k}.

    The estimate is that for the noise alone, less z x `shifts`. Here z, the factors' conditional
    mean with the coefficients unknown, is `covariance` times the residuals x {B_k' D_k^-2}.
    """

    def __init__(self, modes: Mapping[int, CoreMode], designs: Mapping[int, np.ndarray]) -> None:
        self.weights, self.absorbed, self.shifts = {}, {}, {}
        for axis, mode in modes.items():
            weights = self.weights[axis] = self.absorbed[axis] = mode.loadings.T / mode.variances
            self.shifts[axis] = mode.loadings
            if axis in designs:
                to_coefficients = projection(designs[axis], mode)
                self.absorbed[axis] = weights @ designs[axis] @ to_coefficients
                self.shifts[axis] = to_coefficients @ mode.loadings
        seen, absorbed = (
            reduce(np.kron, [matrices[axis] @ mode.loadings for axis, mode in modes.items()])
            for matrices in (self.weights, self.absorbed)
        )
        self.covariance = np.linalg.inv(np.eye(len(seen)) + seen - absorbed)
