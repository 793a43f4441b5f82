"""`fit(..., patterns=r)`: large-scale patterns with random amplitudes in each replicate."""

import math
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.evaluate import Frame
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.distribution.patterned import PATTERN, PatternedNormal, drawn_patterns
from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.diagnosis import explained
from dask_anorm._api.mle.existence import USE_A_PRIOR
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.base import SEPARABLE
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, difference
from dask_anorm._engine.sources import InMemory
from dask_anorm._errors import AnormWarning, InputError, NoMLEError
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._inference.patterns.choice import has_free_mean, with_patterns
from dask_anorm._inference.patterns.fields import Fields
from dask_anorm._inference.patterns.streamed import split_pass
from dask_anorm._model import existence
from dask_anorm._model.model import Model


class PatternedFit(Fit):
    """A `Fit` whose covariance also has the outer products of its `patterns`."""

    _KIND, _VERSION = "patterned_fit", 2
    _patterns: xr.DataArray

    @property
    def patterns(self) -> xr.DataArray:
        """Over `("pattern", ...)`, in the data's units: orthogonal, and the largest first."""
        return self._quantity.described(lent(self._patterns), "pattern")

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, at the fitted covariances and patterns."""
        dims = self._patterns.dims[1:]
        if self._form.known is None and (tied := [d for d in dims if self._form.kind(d) != "free"]):
            raise InputError(
                f"With `patterns`, standard errors need a mean that is free along {listing(tied)}. "
                "Leave it free, or refit draws of `distribution.sample` and take their spread."
            )
        variances = (xr.Variable([dim], self._modes[dim].covariance.variances) for dim in dims)
        separable = math.prod(variances, start=xr.Variable((), self.scale))
        ratio = (self._patterns.variable**2).sum(PATTERN, skipna=False) / separable
        return super().standard_errors * (1 + ratio) ** 0.5

    def _fitter(self) -> Variant:
        return Patterned(len(self._patterns))

    @property
    def _variant(self) -> dict[str, Any]:
        return {"patterns": len(self._patterns)}

    @property
    def _title(self) -> str:
        count = len(self._patterns)
        return f"Array normal fit with {count} pattern{'s' * (count > 1)}"

    @property
    def _pattern_variance(self) -> float:
        return float(np.nanmean(np.square(self._patterns.values).sum(axis=0)))

    def _scale_figures(self) -> list[tuple[str, str, str]]:
        return [
            ("scale", f"{self.scale:.6g}", "The average variance of a cell, without the patterns."),
            ("pattern variance", f"{self._pattern_variance:.6g}", "What the patterns add to that."),
        ]

    def _record(self) -> dict[str, Any]:
        return super()._record() | self._variant | {"pattern_variance": self._pattern_variance}

    def _assumptions(self) -> str:
        return (
            "The data is normal, by assumption. Each replicate is a sum of fixed patterns with "
            "random amplitudes, which span the leading EOFs of this data, and a separable part, of "
            f"which the following holds. {SEPARABLE}"
        )

    def _boundaries(self) -> list[str]:
        count = len(self._patterns)
        idle = sum(not np.nansum(np.abs(each)) for each in self._patterns.values)
        note = (
            f"The estimate of the patterns is at a boundary: {idle} of the {count} "
            f"{'is' if idle == 1 else 'are'} 0, since the separable part leaves no variance there."
        )
        return super()._boundaries() + [note] * bool(idle)

    def _draw(self, seed: int, draw: int) -> ArrayExpr:
        separable = super()._draw(seed, draw)
        added = drawn_patterns(self._patterns, self.dims, separable.shape, seed, draw)
        return Map(np.add, separable, added, fresh=True)

    def _distribution(self, separable: Parameters) -> ArrayNormal:
        patterns = self._patterns
        for dim in patterns.dims[1:]:
            patterns = _at_labels(patterns, dim, separable.positions[dim])
        return PatternedNormal._around(separable, patterns)

    def _to_tree(self) -> xr.DataTree:
        tree = super()._to_tree()
        tree["patterns"] = stored_model.array_group(self._patterns)
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        self = super()._from_tree(tree)
        stored = stored_model.read_array(tree["patterns"], "patterns")
        self._keep(stored.variable.compute())
        return self

    def _keep(self, patterns: xr.Variable) -> None:
        """Label them as the modes are."""
        dims = [dim for dim in self.dims if dim in patterns.dims]
        frame = Frame((PATTERN, *dims), (self._modes[dim].coords for dim in dims))
        self._patterns = frame.around(patterns.transpose(*frame.dims).values, "patterns")


def _at_labels(patterns: xr.DataArray, dim: Hashable, like: xr.DataArray) -> xr.DataArray:
    own, wanted = patterns.get_index(dim), like.get_index(dim)
    if own.equals(wanted) or (len(own) == len(wanted) and dim not in like.indexes):
        return patterns
    if len(new := wanted[~wanted.isin(own)]) or not own.is_unique:
        raise InputError(
            f"The patterns are known only at the fitted labels of {dim!r}, and not at "
            f"{listing(new if len(new) else wanted)}. Drop those labels, or fit without `patterns`."
        )
    return patterns.isel({dim: own.get_indexer(wanted)})


class Patterned(Variant):
    """The model with `count` patterns, on the basis of the leading EOFs of the residuals."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._replicates: list[int] = []  # the axes, once `check` has seen them

    def check(self, spec: Specification, settings: FitOptions) -> None:
        if not spec.independent:
            raise InputError(
                "`patterns` needs independent replicates, in each of which the amplitudes are "
                "drawn anew. Name `replicates`, and leave their covariance 'identity'."
            )
        if PATTERN in spec.y.dims or PATTERN in spec.y.coords:
            raise InputError(f"The result needs the name {PATTERN!r}. Rename that of the data.")
        self._replicates = [spec.dims.index(dim) for dim in spec.independent]
        model = spec.model
        axes = [k for k in Fields(model.shape, self._replicates).axes if model.shape[k] > 1]
        if len(axes) == 1 and axes == existence.unstructured_axes(model):
            raise InputError(
                f"The unstructured covariance of {spec.dims[axes[0]]!r} can already take any "
                "value, so `patterns` adds nothing to it. Give that dim a structure, or drop them."
            )

    def check_existence(self, spec: Specification) -> None:
        super().check_existence(spec)
        model = spec.model
        fields = Fields(model.shape, self._replicates)
        taken = 0
        if model.designs is not None and has_free_mean(model, fields):
            taken = model.n_coefficients // fields.cells
        # Each pattern fits one replicate exactly, and the others must bound the likelihood.
        sizes = [model.shape[axis] for axis in existence.unstructured_axes(model)]
        needed = math.ceil(existence.least_replicates(sizes) * math.prod(sizes) / fields.cells)
        if self.count > (most := max(fields.count - taken - needed, 0)):
            raise NoMLEError(
                f"patterns={self.count} is more than {fields.count} replicates allow: each pattern "
                f"takes one, the mean takes {taken}, and the separable part needs {needed}. Ask "
                f"for at most {most}, and far fewer to avoid overfitting, or add replicates."
            )
        if self.count >= fields.cells:
            raise NoMLEError(
                f"patterns={self.count} leaves nothing to the separable part, since a replicate "
                f"has only {fields.cells} cells. Ask for fewer."
            )

    def typical_pass(self, data: ArrayExpr, model: Model) -> list[Node]:
        fields = Fields(model.shape, self._replicates)
        shape = [m if axis in fields.axes else 1 for axis, m in enumerate(model.shape)]
        residuals = difference(data, InMemory(np.broadcast_to(0.0, shape)))
        basis = np.broadcast_to(0.0, (self.count, fields.cells))
        return split_pass(residuals, fields, basis, basis, model, model.covariances)

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        spec, plain, count = problem.spec, problem.likelihood(), self.count
        fields = Fields(spec.model.shape, self._replicates)
        try:
            objective = with_patterns(plain, fields, count, problem.settings.tol)
        except UnboundedError as error:
            raise explained(error, problem) from None
        identity = {"method": f"{problem.method} with {count} patterns", "prior": ""}
        fewer = (
            f"ask for fewer patterns: {count} may leave too little of {fields.count} replicates "
            "to the separable part"
        )
        try:
            state = iterate(problem, objective, identity)
        except NoMLEError as error:
            raise NoMLEError(str(error).replace(USE_A_PRIOR, f"or {fewer}")) from None
        if state.stalled and not state.converged(problem.settings.tol):
            note = f"The fit stalled. If a covariance is nearly singular, {fewer}."
            warnings.warn(note, AnormWarning, stacklevel=3)
        covariances = state.optimum.covariances
        rows = objective.patterns(covariances)
        own = problem.metadata(plain, state.optimum)
        own["loglik_error"] = objective.error(covariances)
        # The basis came from the data too, so it counts, as a factor model's loadings do.
        own["n_params"] += int(np.isfinite(rows).sum()) - math.comb(count, 2)
        result = PatternedFit(*estimates(problem, objective, state, covariances, own))
        sizes = {spec.dims[axis]: fields.shape[axis] for axis in fields.axes}
        result._keep(xr.Variable((PATTERN, *sizes), rows.reshape(count, *sizes.values())))
        return result, state
