"""A covariance with no constraint but positive definiteness."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsm

from dask_anorm._kernels.operators import Dense
from dask_anorm._model.structures.covariance import Conditional, Labels, triangular_inverse
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update

# A slice is a combination of the others if they leave less than this share of its variance.
_LEAST_OWN_VARIANCE = 1e-13
_LONG = 256  # from this size, eigendecompositions take a good part of a fit's time
_SHORT_STEP = 1.5  # its largest eigenvalue


class Unstructured(Estimated):
    """Sigma = (L'L)^-1 for a lower triangular whitener L with a positive diagonal.

    A step X moves the frame W = QL to exp(-X/2) W. The data is whitened by L, which is half the
    work. The rotation Q only keeps steps comparable from one point to the next.

    A long mode does without Q, and a short step of it needs no eigenvectors either. It takes the
    whitened covariance to U D U', where U has ones on its diagonal and X below it, and log D is the
    diagonal of X. That is exp(X) to first order, and one Cholesky factor gives the best X exactly.
    """

    name = "unstructured"
    description = "Every variance and every correlation is estimated freely."
    is_dense = holds_matrix = has_own_variances = True

    def __init__(self, lower: np.ndarray, rotation: np.ndarray | None = None) -> None:
        self.size = len(lower)
        self.lower = np.ascontiguousarray(lower)
        self.rotation = rotation

    @classmethod
    def start(cls, size: int) -> Self:
        """The identity."""
        return cls(np.eye(size))

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        return cls.start(labels.size)

    def initial(self) -> Self:
        return self.start(self.size)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> Self:
        """Sites in a square, whose correlation decays with distance, with a nugget."""
        variances = Diagonal.example(labels, random).variances
        sites = random.uniform(size=labels.size) + 1j * random.uniform(size=labels.size)
        matrix = 0.9 * np.exp(-2 * np.abs(sites[:, None] - sites))
        np.fill_diagonal(matrix, 1)
        return cls.from_matrix(matrix * np.sqrt(np.outer(variances, variances)))

    @classmethod
    def from_matrix(cls, matrix: np.ndarray) -> Self:
        """The covariance `matrix`. Raises `LinAlgError` unless it is positive definite."""
        return cls(triangular_inverse(np.linalg.cholesky(matrix)))

    @cached_property
    def cholesky(self) -> np.ndarray:
        """The inverse of L, which is the Cholesky factor of Sigma."""
        return triangular_inverse(self.lower)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.cholesky @ self.cholesky.T

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.cholesky, self.cholesky)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[rows, columns]

    def dense(self) -> np.ndarray:
        return self._matrix.copy()

    def subset(self, positions: np.ndarray) -> "Unstructured":
        upper = np.asarray(np.linalg.qr(self.cholesky[positions].T, mode="r"))
        return Unstructured(triangular_inverse(upper.T * np.sign(upper.diagonal())))

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        # With the seen entries first, the Cholesky factor has the regression and what is left.
        joint, a = self.subset(np.concatenate([seen, wanted])), len(seen)
        regression = Dense(joint.cholesky[a:, :a] @ joint.lower[:a, :a])
        return Conditional(Unstructured(joint.lower[a:, a:]), regression=regression)

    def with_parameters(self, values: Mapping[str, np.ndarray]) -> Self:
        return self.from_matrix(values["cov"])

    def correlation(self) -> Self:
        return type(self)(self.lower / self.variances**-0.5)

    @property
    def _terms_a_row(self) -> int:
        return self.size + 1

    @property
    def n_params(self) -> int:
        return self.size * (self.size + 1) // 2 - 1

    def normalised(self) -> tuple[Self, float]:
        scale = float(self.variances.mean())
        return type(self)(self.lower * np.sqrt(scale)), scale

    def to_arrays(self) -> dict[str, np.ndarray]:
        rotation = {} if self.rotation is None else {"rotation": self.rotation}
        return {"whitener": self.lower} | rotation

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["whitener"], arrays.get("rotation"))

    def update(self, scatter: np.ndarray) -> Update:
        self._check_own_variances()
        if self._is_long and (step := _triangular_step(scatter)) is not None:
            errors = scatter - np.eye(self.size)
            score = float(np.linalg.norm(errors)) / self.size**0.5
            return Update(step.ravel() / self.size, step.ravel(), score)
        values, vectors = np.linalg.eigh(scatter)
        if values[0] < 1e-10 * values[-1]:  # too small to trust, but it may be only the units
            values = np.maximum(values, self._least_eigenvalue_bound(scatter))
        if self.rotation is not None:
            vectors = self.rotation @ vectors
        logs = np.log(values)
        step = ((vectors * (logs - logs.mean())) @ vectors.T).ravel()
        # The logarithm stands in for the gradient, scatter - I: they agree near the optimum, and
        # far from it the logarithm is much closer to linear in the steps.
        return Update(step / self.size, step, float(np.sqrt(np.mean((values - 1) ** 2))))

    def moved(self, step: np.ndarray) -> Self:
        step = step.reshape(self.size, self.size)
        if self._is_long and _is_short(step):
            # BLAS sees the transposes, and reads only the part of U that is below its diagonal.
            lower = dtrsm(1.0, step.T, self.lower.T, side=1, diag=1).T
            lower *= np.exp(-step.diagonal() / 2)[:, None]
            return type(self)(lower)
        values, vectors = np.linalg.eigh(step)
        frame = self.lower if self.rotation is None else self.rotation @ self.lower
        frame = (vectors * np.exp(-values / 2)) @ (vectors.T @ frame)
        # A QR decomposition of the reversed columns is the QL decomposition, reversed.
        if self._is_long:
            (r,) = scipy.linalg.qr(frame[:, ::-1], mode="r", check_finite=False)
            return type(self)((r * np.where(r.diagonal() < 0, -1.0, 1.0)[:, None])[::-1, ::-1])
        q, r = scipy.linalg.qr(frame[:, ::-1], check_finite=False)
        signs = np.where(r.diagonal() < 0, -1.0, 1.0)
        return type(self)((r * signs[:, None])[::-1, ::-1], (q * signs)[:, ::-1].copy())

    @property
    def _is_long(self) -> bool:
        return self.size >= _LONG and self.rotation is None  # an old checkpoint may have one

    def _check_own_variances(self) -> None:
        """Notice a likelihood that has kept rising towards a singular covariance."""
        own = 1 / (self.variances * np.einsum("ij,ij->j", self.lower, self.lower))
        if own.min() < _LEAST_OWN_VARIANCE:
            raise _dependence(np.flatnonzero(own < 1e4 * _LEAST_OWN_VARIANCE))

    def _least_eigenvalue_bound(self, scatter: np.ndarray) -> float:
        """A positive lower bound, from the correlation scale; raises if there is none."""
        squares = scatter.diagonal()
        if not (squares > 0).all():
            raise SingularScatterError(np.flatnonzero(squares <= 0).tolist(), "are constant")
        std = np.sqrt(squares)
        values, vectors = np.linalg.eigh(scatter / std / std[:, None])
        if values[0] > _LEAST_OWN_VARIANCE:
            return float(values[0] * squares.min())
        weights = np.abs((vectors[:, 0] / std) @ self.lower) * np.sqrt(
            np.einsum("ij,jk,ik->i", self.cholesky, scatter, self.cholesky, optimize=True).clip(0)
        )
        raise _dependence(np.flatnonzero(weights >= 1e-4 * weights.max()))


def _triangular_step(scatter: np.ndarray) -> np.ndarray | None:
    """The X for which the scatter is a multiple of U D U', if that is a short step."""
    try:
        factor = scipy.linalg.cholesky(scatter.T, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    roots = factor.diagonal().copy()
    factor /= roots
    step = np.add(factor, factor.T, order="C")
    np.fill_diagonal(step, 2 * (np.log(roots) - np.log(roots).mean()))
    return step if _is_short(step) else None


def _is_short(step: np.ndarray) -> bool:
    """By a few rounds of the power method. Near the bound, either kind of step will do."""
    vector, length = np.random.default_rng(0).normal(size=len(step)), 0.0
    for _ in range(8):
        vector = step @ vector
        if not (length := float(np.linalg.norm(vector))) > 0:
            break
        vector /= length
    return length <= _SHORT_STEP


def _dependence(positions: np.ndarray) -> SingularScatterError:
    pair = len(positions) == 2
    reason = "are duplicates, up to a factor" if pair else "are linearly dependent"
    return SingularScatterError(positions.tolist(), reason)
