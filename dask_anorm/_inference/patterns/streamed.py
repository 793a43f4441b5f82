"""The likelihood, in one read, if all replicates have one mask and the mean needs no weights.

Under K^-1 a field splits into its coordinates t in the basis and the rest. The eigenvalues of the
mean of tt' give C and s in closed form, as in probabilistic PCA.
"""

import operator

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference import means
from dask_anorm._inference.likelihood import Evaluation, Objective, likelihood_pass
from dask_anorm._inference.missing.shared.solver import Solver
from dask_anorm._inference.patterns.fields import Fields, Weighted
from dask_anorm._inference.patterns.objective import PatternLikelihood
from dask_anorm._model.model import Covariances, Model


def split_pass(
    residuals: ArrayExpr,
    fields: Fields,
    basis: np.ndarray,
    dual: np.ndarray,
    model: Model,
    covariances: Covariances,
) -> list[Node]:
    """The targets for T'R and T'T, and for the scatters of the rest R. `dual` is `basis` K^-1."""

    def split(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = fields.rows(block)
        coordinates = rows @ dual.T
        rest = coordinates @ basis
        np.subtract(rows, rest, out=rest)
        return coordinates, rest, fields.block(rest, block.shape)

    parts = Map(split, residuals, whole=fields.axes, workspace=1)
    parts.held_bytes = basis.nbytes + dual.nbytes
    rest = Map(operator.itemgetter(2), parts, whole=fields.axes)
    cross = Weighted(lambda _, each: each[:2], parts, fields, len(basis))
    return [cross, *likelihood_pass(rest, model, covariances)]


def best_scale(variances: np.ndarray, rest: float, cells: float) -> float:
    """The mean variance of the directions that have no pattern, given the decreasing `variances`.

    A direction of the basis has none if it varies less than that.
    """
    for count in range(len(variances), 0, -1):
        if (scale := (rest + variances[count:].sum()) / (cells - count)) < variances[count - 1]:
            return float(scale)
    return float(rest + variances.sum()) / cells


class Streamed(PatternLikelihood):
    """The mean is known, or free along the dims of a field, so that it is the plain model's."""

    def coefficients(self, covariances: Covariances) -> Source:
        return self.plain.coefficients(covariances)

    def subsample(self) -> Objective | None:
        """The first replicates, with the mean and the basis of all."""
        if (part := self.plain.subsample()) is None:
            return None
        fields = Fields(part.model.shape, self.fields.replicates)
        if fields.cells != self.fields.cells or fields.count <= 2 * len(self.basis):
            return None
        return Streamed(part, fields, self.basis)  # type: ignore[arg-type]

    def _pass(
        self, covariances: Covariances, solver: Solver | None
    ) -> tuple[Evaluation, np.ndarray]:
        engine, fields, model, n = self.engine, self.fields, self.model, self.fields.count
        basis = self._completed(self.basis, solver)
        white = fields.multiplied(basis, (each.whitener for each in covariances))
        weights = np.linalg.inv(np.linalg.cholesky(white @ white.T))
        del white
        basis = weights @ basis
        dual = fields.multiplied(basis, (each.precision for each in covariances))

        mean = means.expand(self.coefficients(covariances), model.designs)
        residuals, estimates = difference(self.plain.data, mean), model.estimates(covariances)
        terms: dict | Reduction = {}
        if solver is not None:
            residuals, terms = solver.completed_with_terms(engine, residuals, estimates)
        targets = split_pass(residuals, fields, basis, dual, model, covariances)
        if isinstance(terms, Reduction):
            (cross, moments), *sums, known = engine.compute(*targets, terms, name="scatter")
        else:
            ((cross, moments), *sums), known = engine.compute(*targets, name="scatter"), terms
        del targets, dual

        variances, rotation = np.linalg.eigh(moments / n)
        variances, rotation = variances[::-1], rotation.T[::-1]
        rest = next(iter(estimates.values())).quadratic(sums[0]) if estimates else sums[0]
        scale = best_scale(variances, rest / n, self.observed / n)
        ratios = np.maximum(variances / scale, 1.0)

        # Less its expected patterns, a field is the rest + sum(t e / ratio). With their conditional
        # covariance, each e adds xe' + ex' + c ee' to the scatter: a difference of squares.
        roots = np.sqrt(n * np.clip(variances, 1e-8 * scale, scale))[:, None]  # of c
        cross = (rotation / (ratios[:, None] * roots)) @ cross
        less = self._scatters(cross, covariances)
        cross += (roots * rotation) @ basis
        more = self._scatters(cross, covariances)
        sums = [own + plus - minus for own, plus, minus in zip(sums, more, less, strict=True)]
        found = self._profile(covariances, sums, known, scale, n * np.log(ratios).sum())
        return found, np.sqrt(scale * (ratios - 1))[:, None] * rotation @ weights
