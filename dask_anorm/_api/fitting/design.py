"""From a problem with covariates to the columns of its regression."""

import hashlib
import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dask.utils import format_bytes

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.covariates.covariates import INTERCEPT, Covariates
from dask_anorm._api.covariates.matching import looked_up
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.model.mean import term_name
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._errors import AnormWarning, InputError, MemoryLimitError, NoMLEError
from dask_anorm._inference.data_summary import hash_reduction
from dask_anorm._inference.missing.observed import is_balanced
from dask_anorm._inference.noise.likelihood import NoisyLikelihood
from dask_anorm._inference.noise.mean import is_ordinary
from dask_anorm._inference.regression.least_squares import LeastSquares, Solution
from dask_anorm._inference.regression.likelihood import SeparableRegression, WithCovariates
from dask_anorm._inference.regression.noise import NoisyRegression
from dask_anorm._inference.regression.survey import surveyed
from dask_anorm._inference.regression.terms import Term, with_columns
from dask_anorm._inference.regression.weighting import Separable, Unweighted

_FEW = 256  # coefficients of the mean, which are then columns like any other
_MATRICES = 8  # of the columns' inner products, that are held at once


def check_columns_fit(count: int, room: float, what: str) -> None:
    """Refuse more columns than a task has room for the inner products of."""
    if (need := _MATRICES * 8 * count**2) > room:
        raise MemoryLimitError(
            f"{what} {count:,} columns, whose inner products need {format_bytes(need)}; the memory "
            f"limit leaves {format_bytes(int(room))} for a task. Raise memory_limit, or give the "
            "mean fewer parameters."
        )


def listed_coefficients(spec: Specification) -> list[tuple[str, str]]:
    """The names and the term of the mean's coefficients, if they are among the effects."""
    form, free = (
        spec.mean,
        any(spec.mean.kind(d) == "free" and spec.y.sizes[d] > 1 for d in spec.dims),
    )
    if form.known is not None or free or spec.model.n_coefficients > _FEW:
        return []
    dims = [dim for dim in spec.dims if dim in form.designs]
    labels = ([f"{d}[{x}]" for x in form.designs[d][term_name(d)].values] for d in dims)
    term = ":".join(map(str, dims)) or INTERCEPT
    return [(":".join(each) or INTERCEPT, term) for each in itertools.product(*labels)]


class Design:
    """The columns of a folded K, and then those of the covariates.

    Attributes
    ----------
    folded, kept
        How many are K's; and for each column whether it is in the `regression`, or is aliased.
    first
        The solution at the starting covariances, if finding the aliased columns gave it.
    """

    def __init__(self, problem: Problem, noise: bool, reml: bool) -> None:
        spec, engine, holes, model = problem.spec, problem.engine, problem.holes, problem.spec.model
        self.problem, self.covariates = problem, spec.covariates or Covariates()
        self._sources = self._checked_sources()
        terms = self.covariates.unlabelled(self._sources, len(spec.dims))
        varying, count = holes.pattern.varying if holes else (), model.n_coefficients
        closed = (
            is_ordinary(model, varying) if noise else holes is None or is_balanced(model, holes)
        )
        fold = listed_coefficients(spec) or (not closed and (reml or count <= _FEW))
        self.folded = count if fold else 0
        check_columns_fit(
            self.folded + sum(each.width for each in terms),
            engine.layout.budget.task_bytes,
            "With these holes or with noise, REML takes the mean as" if fold else "There are",
        )
        if self.folded:
            terms, model = [Term.of_mean(model), *terms], replace(model, designs=None)
        given = problem.known_mean(), holes, not noise, problem.found.coefficients

        def regression(own: list[Term]) -> LeastSquares:
            return LeastSquares(engine, model, own, *given)

        self._find_independent(terms, regression, noise)
        observed = engine.data.size - problem.found.missing
        if (rank := self.regression.rank + self.regression.count) >= observed:
            raise NoMLEError(
                f"The mean has {rank:,} parameters for {observed:,} observed cells, so it fits the "
                "data exactly. Drop some covariates."
            )

    def _checked_sources(self) -> dict[str, Source]:
        """Levels without an observed cell are dropped."""
        spec, engine = self.problem.spec, self.problem.engine

        def source(name: str) -> Source:
            if (
                values := looked_up(self.covariates.each[name].values, spec.y, fitted=True)
            ) is None:
                raise InputError(
                    f"The covariate {name!r} cannot follow the labels that are left out, since "
                    "some labels repeat. Give each its own."
                )
            return spec.source(engine, values)

        each = dict(self.covariates.each)
        sources = {name: source(name) for name in each}
        counts = [len(x.levels or ()) for x in each.values()]
        found = surveyed(engine, list(sources.values()), counts, self.problem.holes is None)
        for name, (cells, first, levels) in zip(list(each), found, strict=True):
            if cells:
                at = (f"{d}={listing(spec.labels(k, [first[k]]))}" for k, d in enumerate(spec.dims))
                raise InputError(
                    f"The covariate {name!r} is missing or infinite at {cells:,} observed "
                    f"cell{'s' * (cells > 1)}, such as {', '.join(at)}. Give it values there, or "
                    "hide those cells."
                )
            if not levels.all():
                each[name] = each[name].with_levels(levels)
                self.covariates = replace(self.covariates, each=each)
                sources[name] = source(name)
        return sources

    def _find_independent(
        self, terms: list[Term], regression: Callable[[list[Term]], LeastSquares], noise: bool
    ) -> None:
        self.regression, spec = regression(terms), self.problem.spec
        self.kept = np.ones(self.regression.count, bool)
        self.first: Solution | None = None
        if not terms:
            return
        complete = self.problem.holes is None and not noise
        first = self.regression.solve(
            Separable(spec.model.covariances, None) if complete else Unweighted()
        )
        if not np.isfinite(first.gram).all():
            raise InputError(
                "The covariates, the data or the known mean have values that are not finite at "
                "observed cells, or are too large to square in float64."
            )
        self.kept = self.regression.independent(first)
        if self.kept.all():
            self.first = first if complete else None
            return
        self.regression = regression(with_columns(terms, self.kept))
        columns = zip(self.covariates.columns(), self.kept[self.folded :], strict=True)
        if aliased := [name for (name, _), kept in columns if not kept]:
            free = [dim for dim in spec.y.dims if spec.mean.kind(dim) == "free"]
            warnings.warn(
                f"Aliased, and so left out of the mean: {listing(aliased, 12)}. At the observed "
                "cells each is a combination of the effects before it and of the mean"
                + (
                    f", which is free along {listing(free)} unless mean='constant'."
                    if free
                    else "."
                ),
                AnormWarning,
                stacklevel=5,
            )

    def likelihoods(self, noise: bool, reml: bool) -> tuple[SeparableRegression, WithCovariates]:
        """That of the separable model, and that which is maximised: the same, without `noise`."""
        engine, model, holes = self.problem.engine, self.problem.spec.model, self.problem.holes
        tol = self.problem.settings.tol
        separable = SeparableRegression(engine, self.regression, holes, reml, tol)
        if self.first is not None:
            separable.remember(model.covariances, self.first)
        if not noise:
            return separable, separable
        known, zero = replace(model, designs=None), InMemory(np.zeros([1] * len(model.shape)))
        plain = NoisyLikelihood(engine, engine.data, known, zero, holes.pattern if holes else None)
        return separable, NoisyRegression(plain, self.regression, holes, reml)

    def identity(self) -> str:
        """A digest of the columns, for telling whether a checkpoint belongs to them."""
        hashes = [self.problem.engine.compute(hash_reduction(x))[0] for x in self._sources.values()]
        shapes = [each.shape for each in self._sources.values()]
        return hashlib.sha256(
            repr([self.covariates.columns(), shapes, hashes]).encode()
        ).hexdigest()
