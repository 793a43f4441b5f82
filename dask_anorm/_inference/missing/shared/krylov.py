"""Conjugate gradients, and the Lanczos quadrature that its coefficients give.

The matrix B has a unit diagonal, which is Jacobi's preconditioner. Its vectors may be NumPy
arrays or fields: a `Space` does all the arithmetic on them.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_anorm._engine.progress import steps
from dask_anorm._inference.missing.shared.solver import SolverError

MOST_ITERATIONS = 5000


class Space(Protocol):
    """Vectors over the holes."""

    remembered: int  # how many vectors may be kept

    def product(self, direction: Any) -> tuple[Any, Any, float]:
        """p, B p and p'B p."""

    def measured(self, vector: Any, other: Any) -> tuple[Any, Any, float]:
        """Both vectors, computed, and the squared norm of the first. The other may be None."""

    def added(self, first: Any, weight: float, second: Any) -> Any:
        """first + weight * second, where a `first` of None is zero."""


class Step(NamedTuple):
    """One iteration."""

    residual: Any
    norm: float  # the residual's, squared
    length: float


class Probe(NamedTuple):
    """What one vector z of random signs says of B."""

    image: Any  # function(B) z
    log_det: float  # z' log(B) z
    variance: float  # 2 |log(B) z|^2, whose mean bounds the variance of `log_det`


def solve(space: Space, right: Any, tolerance: float) -> Any:
    """B^-1 `right`."""
    run = _Run(space, right, tolerance)
    for step in run:
        run.total = space.added(run.total, step.length, run.direction)
    return run.residual if run.total is None else run.total


def inverse_root(values: np.ndarray) -> np.ndarray:
    """The function whose image of random signs has covariance B^-1."""
    return values**-0.5


def probe(
    space: Space, signs: Any, tolerance: float, function: Callable[[Any], Any] | None
) -> Probe:
    """Functions of B times `signs`, from the tridiagonal matrix T that B is in the residuals."""
    kept: list[Any] = []
    coefficients = []
    for step in _Run(space, signs, tolerance):
        coefficients.append(step[1:])
        if function and len(kept) < space.remembered:
            kept.append(step.residual)
    if not coefficients:
        return Probe(signs, 0.0, 0.0)
    norms, lengths = np.array(coefficients).T
    values, vectors = spectrum(norms, lengths)
    logs, shares = np.log(values), norms[0] * vectors[0] ** 2
    log_det, variance = float(shares @ logs), 2 * float(shares @ logs**2)
    if function is None:
        return Probe(None, log_det, variance)
    weights = vectors @ (vectors[0] * function(values)) * np.sqrt(norms[0] / norms)
    total = None
    if len(kept) == len(weights):
        for weight, residual in zip(weights, kept, strict=True):
            total = space.added(total, weight, residual)
    else:  # the same iterations again
        kept.clear()
        run = _Run(space, signs, 0.0)
        for weight, step in zip(weights, run, strict=False):
            total = run.total = space.added(run.total, weight, step.residual)
    return Probe(total, log_det, variance)


def spectrum(norms: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of T, from the coefficients of the iterations."""
    ratios = norms[1:] / norms[:-1]
    diagonal = 1 / lengths + np.append(0.0, ratios / lengths[:-1])
    values, vectors = eigh_tridiagonal(diagonal, -np.sqrt(ratios) / lengths[:-1])
    if not values[0] > 0:
        raise failure(len(norms), math.nan)
    return values, vectors


class _Run:
    """The iterations for one right-hand side. The caller may keep a running `total` in it."""

    def __init__(self, space: Space, right: Any, tolerance: float) -> None:
        self.space, self.tolerance = space, tolerance
        self.residual = self.direction = right
        self.total: Any = None

    def __iter__(self) -> Iterator[Step]:
        space = self.space
        self.residual, _, first = space.measured(self.residual, None)
        self.direction, norm, count = self.residual, first, 0
        while not norm <= self.tolerance**2 * first:
            fallen = math.log(norm / first) / math.log(max(self.tolerance**2, 1e-32))
            steps.step("solving", count, of=count / fallen if fallen > 0 else math.nan)
            self.direction, image, curvature = space.product(self.direction)
            if count == MOST_ITERATIONS or not 0 < curvature < math.inf:
                raise failure(count, math.sqrt(norm / first))
            yield Step(self.residual, norm, norm / curvature)
            moved, before = space.added(self.residual, -norm / curvature, image), norm
            self.residual, self.total, norm = space.measured(moved, self.total)
            self.direction = space.added(self.residual, norm / before, self.direction)
            count += 1


def failure(count: int, residual: float) -> SolverError:
    """The error for an iteration that has not converged."""
    return SolverError(
        f"Conjugate gradients did not converge for the missing cells: after {count:,} iterations "
        f"the relative residual is {residual:.1g}. Large gaps in a very smooth field do that. Pass "
        "solver='banded' or 'direct', with a memory_limit that allows it, or choose a simpler "
        "covariance."
    )
