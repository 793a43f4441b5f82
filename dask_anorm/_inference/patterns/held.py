"""The likelihood under any holes and any mean, with the basis completed for every replicate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference.likelihood import Evaluation
from dask_anorm._inference.missing.shared.solver import Solver
from dask_anorm._inference.patterns.amplitudes import best_root, conditional
from dask_anorm._inference.patterns.fields import Fields, loaded
from dask_anorm._inference.patterns.objective import PatternLikelihood, Plain
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Covariances, projection

COPIES = 8  # arrays of the data's size, beyond one for each pattern
_BATCH_CELLS = 2**20
_MOST_ROUNDS = 30
_MOST_STEPS = 200
_STRICTER = 8.0  # how much further than `tol` the mean is taken

Step = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Held(PatternLikelihood):
    """All in memory. The mean starts from the plain model's at the covariances `start`."""

    def __init__(
        self, plain: Plain, fields: Fields, basis: np.ndarray, start: Covariances, tol: float
    ) -> None:
        super().__init__(plain, fields, basis)
        self._start, self._tol = start, max(tol / _STRICTER, 1e-9)
        self._data = fields.rows(loaded(self.engine, plain.data))
        self._mask = np.isnan(self._data)
        mean = loaded(self.engine, plain.coefficients(start))
        self._open, self._mean = np.isnan(mean), np.nan_to_num(mean.astype(np.float64))
        self._root = np.zeros((len(basis), len(basis)))
        size = max(_BATCH_CELLS // basis.size, 1)
        self._batches = [slice(at, at + size) for at in range(0, fields.count, size)]

    def start(self) -> Covariances | None:
        return None if self._start is self.model.covariances else self._start

    def coefficients(self, covariances: Covariances) -> Source:
        self._at(covariances)
        return InMemory(np.where(self._open, np.nan, self._mean))

    def _pass(
        self, covariances: Covariances, solver: Solver | None
    ) -> tuple[Evaluation, np.ndarray]:
        fields, whiteners = self.fields, [each.whitener for each in covariances]
        bases = np.empty((fields.count, *self.basis.shape))
        grams = np.empty((fields.count, *self._root.shape))
        for some in self._batches:
            masked = np.where(self._mask[some, None], np.nan, self.basis)
            bases[some] = self._completed(masked, solver)
            white = fields.multiplied(bases[some], whiteners)
            grams[some] = white @ white.mT

        def weighted(rows: np.ndarray) -> np.ndarray:
            return fields.multiplied(rows, (each.precision for each in covariances))

        def unexplained(rows: np.ndarray) -> np.ndarray:
            """Completed rows less their expected patterns."""
            return rows - ((roots @ (bases @ weighted(rows)[..., None])).mT @ roots @ bases)[:, 0]

        def completed(rows: np.ndarray) -> np.ndarray:
            return self._completed(np.where(self._mask, np.nan, rows), solver)

        def curvature(move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            image = unexplained(completed(self._expanded(move)))
            return self._slope(image, weighted(image), root, covariances)

        # The mean and C hardly interact, so they take turns.
        root, mean, score = self._root, self._mean, 0.0
        for left in reversed(range(_MOST_ROUNDS)):
            residuals = completed(self._data - self._expanded(mean))
            dual = weighted(residuals)
            products = (bases @ dual[..., None])[..., 0]
            root = best_root(root, grams, products, np.vdot(residuals, dual), self.observed)
            roots, log_det = conditional(root, grams)
            errors = unexplained(residuals)
            dual = weighted(errors)
            # This is `residuals` . `dual`, without the cancellation that strong patterns bring.
            white = np.linalg.solve(
                np.eye(len(root)) + root @ grams @ root.T, root @ products[..., None]
            )
            squares = float(np.vdot(errors, dual) + np.vdot(white, white))
            if self.model.designs is None or not squares > 0:
                break
            slope, step = self._slope(errors, dual, root, covariances)
            score = math.sqrt(abs(np.vdot(slope, step)) / (2 * squares))
            if score <= self._tol or not left:
                break
            mean = mean + _solved(curvature, slope, step, max(self._tol / score / 2, 1e-3))

        scale = squares / self.observed
        sums = self._scatters(errors, covariances)
        for some in self._batches:
            sums = add(sums, self._scatters(scale**0.5 * roots[some] @ bases[some], covariances))
        estimates = self.model.estimates(covariances)
        terms = {} if solver is None else solver.terms(self.engine, self.plain.data, estimates)
        known = self.engine.compute(terms)[0] if isinstance(terms, Reduction) else terms
        found = self._profile(covariances, sums, known, scale, log_det)
        self._root, self._mean = root, mean
        return replace(found, mean_score=_STRICTER * score * (score > self._tol)), scale**0.5 * root

    def _expanded(self, coefficients: np.ndarray) -> np.ndarray:
        mean = _product(coefficients, self.model.designs or {})
        return self.fields.rows(np.broadcast_to(mean, self.model.shape))

    def _slope(
        self, errors: np.ndarray, dual: np.ndarray, root: np.ndarray, covariances: Covariances
    ) -> tuple[np.ndarray, np.ndarray]:
        """X' `dual`, and its product with the covariance of the plain estimate from complete data.

        `dual` is `errors` K^-1, and with them the plain estimate gives the part that K adds.
        """
        fields, designs, shape = self.fields, self.model.designs or {}, self.model.shape
        estimate = {axis: projection(x, covariances[axis]) for axis, x in designs.items()}
        slope = _product(fields.block(dual, shape), {axis: x.T for axis, x in designs.items()})
        spread = fields.rows(_product(slope, {axis: h.T for axis, h in estimate.items()}))
        patterns = root @ np.nan_to_num(self.basis)
        moved = errors + spread @ patterns.T @ patterns
        return slope, _product(fields.block(moved, shape), estimate)


def _product(array: np.ndarray, matrices: Mapping[int, np.ndarray]) -> np.ndarray:
    for axis, matrix in matrices.items():
        array = mode_product(array, matrix, axis)
    return array


def _solved(curvature: Step, slope: np.ndarray, step: np.ndarray, share: float) -> np.ndarray:
    """Conjugate gradients, until `share` of the slope is left. A step is a preconditioned slope."""
    move, direction, size = np.zeros(step.shape), step, np.vdot(slope, step)
    enough = share**2 * size
    for _ in range(_MOST_STEPS):
        of_slope, of_step = curvature(direction)
        length = size / np.vdot(direction, of_slope)
        move += length * direction
        slope, step = slope - length * of_slope, step - length * of_step
        before, size = size, np.vdot(slope, step)
        if size <= enough:
            break
        direction = step + size / before * direction
    return move
