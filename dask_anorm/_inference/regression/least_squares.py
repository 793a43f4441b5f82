"""Generalised least squares for K b + Z beta, at given covariances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._engine.memory.account import Held
from dask_anorm._engine.reductions import Contraction, Summary
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._engine.stacking.views import for_stacks, stacked, unstacked
from dask_anorm._inference import means
from dask_anorm._inference.cell_regression import masked_like
from dask_anorm._inference.missing.coverage import Coverage
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.mean_equations import MEAN_VECTORS
from dask_anorm._inference.noise.mean import is_ordinary
from dask_anorm._inference.regression.components import Components, Groups, cells_needed
from dask_anorm._inference.regression.terms import Term, combination, spans, stack
from dask_anorm._inference.regression.weighting import Absorbing, Weighting
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.model import Model
from dask_anorm._model.structures.covariance import triangular_inverse
from dask_anorm._model.structures.identity import Identity

_COPIES = 8  # of the columns that are held whole
_OWN_SHARE = 1e-11  # the least of a column's squares that the columns before it must leave
_ROUNDING = 1e-22  # and that K must


class LeastSquares:
    """`model.designs` are those of an absorbed K, and `start` any coefficients of the data on it.

    If the data is complete and its covariance `separable`, the terms that are small enough are
    held whole. The other columns are streamed beside the data, as a stack.
    """

    def __init__(
        self,
        engine: Engine,
        model: Model,
        terms: Sequence[Term],
        known: Source | None,
        holes: Holes | None,
        separable: bool,
        start: Source | None = None,
    ) -> None:
        self.model, self.known, self.terms = model, known, terms
        self.data, self.count = engine.data, sum(each.width for each in terms)
        room = engine.layout.budget.task_bytes / (8 * _COPIES) * (separable and holes is None)
        held, at = _held(terms, model, room), spans(terms)
        self.groups = Groups(
            [terms[k] for k in held], [at[k] for k in held], model.shape, model.designs
        )
        self.streamed_terms = [each for k, each in enumerate(terms) if k not in held]
        self.streamed = np.array([j for k, own in enumerate(at) if k not in held for j in own], int)
        self.stack = stack(self.streamed_terms, engine.data, known)
        width = self.stack.shape[-1]
        self.engine = for_stacks(engine, width)
        self._wide = Model((*model.covariances, Identity(width)), model.estimated, model.designs)
        self._ordinary = is_ordinary(model, holes.pattern.varying if holes else ())
        self._lengths = np.ones(width)
        self.coverage, self.absorbed, self.rank = None, None, model.n_coefficients
        if model.designs is None:
            return
        if holes is not None:
            copies = 1 if self._ordinary else MEAN_VECTORS
            engine.reserve(Held("the mean", 8 * model.n_coefficients * width, copies, "results"))
            self.coverage = Coverage(self.engine, self.stack, self._wide)
            self.absorbed, self.rank = self.coverage.start, self.coverage.rank // width
        elif start is not None and width == 1:
            self.absorbed = stacked(start)
        else:
            target = means.estimate(self.engine, self.stack, self._wide, self._wide.covariances)
            self.absorbed = self.engine.keep(target, "mean")

    def solve(self, weighting: Weighting) -> "Solution":
        """One light pass for the held columns and for K, and one for any streamed ones."""
        engine, count = self.engine, self.count
        components = Components(self.groups, weighting.covariances, count)
        weights = components.weights()
        targets: list[ArrayExpr | Contraction] = [Contraction(self.stack, x) for x, _ in weights]
        if self.absorbed is not None and not self._ordinary:
            given = engine, self.stack, self._wide, self.absorbed, self._lengths, self.coverage
            if (moved := weighting.coefficients(Absorbing(*given))) is not self.absorbed:
                targets.append(moved)
        sums = engine.compute(*targets, name="effects") if targets else []
        if len(sums) > len(weights):
            self.absorbed = sums.pop()
        gram, last = np.pad(components.gram, (0, 1)), np.append(self.streamed, count)
        for columns, (rows, array), total in zip(self.groups.columns, weights, sums, strict=True):
            left = total.array - self._of_mean(rows)
            products = array.reshape(-1, len(columns)).T @ left.reshape(-1, len(last))
            gram[np.ix_(columns, last)], gram[np.ix_(last, columns)] = products, products.T
        if len(self.streamed) or (self.coverage is not None and not self._ordinary):
            residuals = self.stack
            if self.absorbed is not None:
                residuals = difference(residuals, means.expand(self.absorbed, self.model.designs))
            gram[np.ix_(last, last)] = own = self._gram(weighting, residuals)
            self._lengths = np.sqrt(np.where(own.diagonal() > 0, own.diagonal(), 1.0))
        return Solution(self, weighting, components, self.absorbed, gram)

    def _of_mean(self, rows: dict[int, np.ndarray]) -> np.ndarray | float:
        """The contraction of K times its coefficients, which is never expanded."""
        if self.absorbed is None:
            return 0.0
        designs = (self.model.designs or {}).items()
        matrices = rows | {k: rows[k] @ x for k, x in designs if k in rows}
        (found,) = self.engine.compute(Contraction(self.absorbed, matrices), name="effects")
        own = means.expand(found, {k: x for k, x in designs if k not in rows})
        return np.asarray(self.engine.export(self.engine.keep(own)))

    def _gram(self, weighting: Weighting, columns: ArrayExpr) -> np.ndarray:
        white, axis = weighting.white(self.engine, columns), len(self.model.shape)
        return self.engine.compute(Summary(white, axis, Gram(white.shape[axis])), name="effects")[0]

    def independent(self, solution: "Solution") -> np.ndarray:
        """Whether each column has something that K and the columns before it have not."""
        gram, norms = solution.gram[:-1, :-1], solution.components.norms.copy()
        if len(self.streamed) and self.absorbed is not None:
            norms[self.streamed] = self._gram(solution.weighting, self.stack).diagonal()[:-1]
        factor = np.zeros(gram.shape)
        for k in range(self.count):  # Cholesky's method, passing over the pivots that vanish
            column = gram[k:, k] - factor[k:, :k] @ factor[k, :k]
            if column[0] > _OWN_SHARE * gram[k, k] + _ROUNDING * norms[k]:
                factor[k:, k] = column / math.sqrt(column[0])
        return factor.diagonal() > 0


def _held(terms: Sequence[Term], model: Model, room: float) -> list[int]:
    """The smallest terms, as far as there is `room` for their numbers."""
    needs = {
        k: cells_needed(term, model.designs)
        for k, term in enumerate(terms)
        if all(isinstance(each.values, InMemory) for each in term.parts)
    }
    order = sorted(needs, key=needs.__getitem__)
    totals = np.cumsum([needs[k] for k in order])
    return sorted(k for k, total in zip(order, totals, strict=True) if total <= room)


@dataclass(frozen=True)
class Solution:
    """The `gram` of [Z, y] once K is projected out, and the stack's coefficients on K."""

    problem: LeastSquares
    weighting: Weighting
    components: Components
    absorbed: Source | None
    gram: np.ndarray

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """The held columns come first, so that their part of `root` needs no streamed one."""
        order = np.concatenate([*self.problem.groups.columns, self.problem.streamed])
        return order, np.linalg.cholesky(self.gram[np.ix_(order, order)])

    @cached_property
    def root(self) -> np.ndarray:
        """R R' is the covariance of beta, at a scale of 1."""
        order, lower = self._factor
        return triangular_inverse(lower).T[np.argsort(order)] if len(order) else lower

    @cached_property
    def beta(self) -> np.ndarray:
        """The coefficients of Z."""
        order, lower = self._factor
        found = scipy.linalg.cho_solve((lower, True), self.gram[order, -1], check_finite=False)
        return found[np.argsort(order)]

    @property
    def log_det(self) -> float:
        """Of Z's part of the `gram`."""
        return 2 * float(np.log(self._factor[1].diagonal()).sum())

    @property
    def rounding(self) -> float:
        """Of `log_det`, which is large if the columns are nearly dependent."""
        return 1e-15 * float(self.gram.diagonal()[:-1] @ (self.root**2).sum(axis=1))

    def _coefficients(self, weights: np.ndarray, of_data: float) -> ArrayExpr:
        """Those on K of `of_data` x y - Z `weights`, as a stack."""
        assert self.absorbed is not None
        own = np.vstack([-weights[self.problem.streamed], np.full(weights.shape[1], of_data)])
        base: ArrayExpr = InMemory(np.zeros([1] * len(self.absorbed.shape)))
        if own.any():
            base = Map(
                lambda region, block: block @ own[:, region[-1]],
                self.absorbed,
                shape=(*self.absorbed.shape[:-1], weights.shape[1]),
                whole=[len(self.absorbed.shape) - 1],
                located=True,
            )
        return combination(base, (), weights, self.components.absorbed(-weights))

    @cached_property
    def coefficients(self) -> Source:
        """The estimate of b, or the known mean."""
        problem = self.problem
        if self.absorbed is None:
            return problem.known or InMemory(np.zeros([1] * len(problem.model.shape)))
        if not problem.count:
            return unstacked(self.absorbed)
        return unstacked(problem.engine.keep(self._coefficients(self.beta[:, None], 1.0), "mean"))

    def marked(self) -> Source:
        """The `coefficients`, with NaN for those that the data leaves open."""
        if (coverage := self.problem.coverage) is None:
            return self.coefficients
        each = coverage.marked(stacked(self.coefficients))
        first = Map(lambda block: block[..., :1], each, shape=(*each.shape[:-1], 1))
        return unstacked(self.problem.engine.keep(first, "mean"))

    def added_variances(self) -> Source:
        """What the errors of beta add to the variances of b, at a scale of 1."""
        shape, errors = (*self.problem.model.coefficient_shape, 1), self._coefficients(self.root, 0)

        def of_block(block: np.ndarray, like: np.ndarray) -> np.ndarray:
            return np.square(block).sum(axis=-1, keepdims=True) + like

        squares = Map(of_block, errors, InMemory(np.broadcast_to(0.0, shape)), shape=shape)
        return unstacked(self.problem.engine.keep(squares, "errors"))

    def mean(self) -> ArrayExpr:
        """K b + Z beta."""
        problem, beta = self.problem, self.beta
        base = means.expand(self.coefficients, problem.model.designs)
        ready = problem.groups.times(beta)
        return combination(base, problem.streamed_terms, beta[problem.streamed], ready)

    def rows(self, weights: np.ndarray) -> ArrayExpr:
        """The stack Z `weights`, with K projected out and NaN where the data has it."""
        problem = self.problem
        base: ArrayExpr = InMemory(np.zeros([1] * len(problem.stack.shape)))
        if self.absorbed is not None:
            shape = (*problem.model.coefficient_shape, weights.shape[1])
            full = Map(
                np.add, self._coefficients(weights, 0), InMemory(np.broadcast_to(0.0, shape))
            )
            base = means.expand(problem.engine.keep(full, "mean"), problem.model.designs)
        ready = problem.groups.times(weights)
        values = combination(base, problem.streamed_terms, weights[problem.streamed], ready)
        return masked_like(stacked(problem.data), values)
