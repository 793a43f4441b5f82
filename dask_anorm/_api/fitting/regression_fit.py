"""The result of a fit with covariates, or by REML."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing, resolve_keys
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.display import Overview, Text
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large
from dask_anorm._api.common.ownership import watched
from dask_anorm._api.covariates.covariate import Covariate
from dask_anorm._api.covariates.covariates import Covariates
from dask_anorm._api.covariates.matching import looked_up, named_arrays
from dask_anorm._api.diagnostics.result import Check
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._api.fitting.design import Design
from dask_anorm._api.fitting.noise import NoisyFit
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.specification import Specification, assembled
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.effects import Effects
from dask_anorm._engine.cluster import computed_for_pickling
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._inference.likelihood import Objective
from dask_anorm._inference.regression.terms import combination

_STORED = ("name", "plain", "needs", "levels", "constants")


@dataclass(frozen=True)
class Regressed:
    """What such a fit has beyond a plain one."""

    covariates: Covariates
    beta: np.ndarray  # of their columns; 0 for an aliased one
    reml: bool
    rank: int  # the parameters of the whole mean
    variances: xr.DataArray | None  # of the coefficients if `exact`, or else what beta adds to them
    exact: bool


class RegressionFit(Fit):
    """A `Fit` whose mean has covariates, or that was fitted by REML."""

    _KIND, _VERSION, _FIGURES = "regression_fit", 2, (*Fit._FIGURES, "reml")
    _PLAIN: ClassVar[type[Fit]] = Fit
    _regressed: Regressed

    @property
    def reml(self) -> bool:
        """Whether `loglik` is the restricted likelihood."""
        return self._regressed.reml

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Under REML the mean's parameters are taken from the cells."""
        cells = self.n_observed - self.reml * self._regressed.rank
        return math.log(cells) * self.n_params - 2 * self.loglik

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, by generalised least squares, allowing for the effects."""
        added = self._regressed.variances
        variances = self.coefficients * 0 + (0 if added is None else added.variable)
        if not self._regressed.exact:
            variances = variances + self._plain.standard_errors**2
        return (variances**0.5).rename("standard_errors")

    def impute(self, y: Any, *args: Any, **options: Any) -> xr.Dataset:
        data = self._named(y)
        residuals, shift = self._less_effects(data, {})
        filled = _shifted(self._plain.impute(residuals, *args, **options), shift)
        for name in {"mean", "draws"} & {*filled.data_vars}:  # to the last digit
            own = filled[name].variable
            filled[name] = own.copy(data=own.where(data.variable.isnull(), data.variable).data)
        return filled

    def predict(self, y: Any, at: Any, *, covariates: Any = None, **options: Any) -> xr.Dataset:
        data, own = self._named(y), self._regressed.covariates
        given = {} if covariates is None else named_arrays(covariates, data)
        needed = dict.fromkeys(name for each in own.each.values() for name in each.needs)
        if unknown := [name for name in given if name not in needed]:
            raise InputError(f"The fit has no covariate {listing(unknown)}, but {listing(needed)}.")
        dims = resolve_keys(data.dims, at, "at")
        # Without labels, values along a dim of `at` are for the new ones.
        old = {n: x for n, x in given.items() if all(d in x.indexes for d in x.dims if d in dims)}
        found = self._plain.predict(self._less_effects(data, old)[0], at, **options)
        like = found["mean"]
        new = [dim for dim in like.dims if dim in dims or dim not in data.dims]
        return _shifted(found, self._combined(own.at(like, given, new), like))

    def check(self, y: Any, **options: Any) -> Check:
        data = self._named(as_data_array(y, storage_options=options.get("storage_options")))
        return self._plain.check(self._less_effects(data, {})[0], **options)

    impute.__doc__, predict.__doc__ = Fit.impute.__doc__, Fit.predict.__doc__
    check.__doc__ = Fit.check.__doc__

    def _specification(self, y: xr.DataArray) -> Specification:
        """The whole model of the fitted data, which starts at the estimates."""
        covariances = {dim: self._covariance(dim) for dim in self.dims}
        spec = assembled(y, self.replicates, self.structures, self._form, covariances)
        return replace(spec, covariates=self._regressed.covariates)

    def _restricted_likelihood(self, problem: Problem) -> Objective:
        return Design(problem, bool(self.noise), True).likelihoods(bool(self.noise), True)[1]

    def _logpdf(self, y: xr.DataArray, **options: Any) -> Any:
        return self._plain._logpdf(self._less_effects(y, {})[0], **options)

    @property
    def _plain(self) -> Fit:
        """The same model of the data less the effects."""
        other = object.__new__(self._PLAIN)
        vars(other).update(
            {k: v for k, v in vars(self).items() if k not in ("_mean", "_separable")}
        )
        return other

    @cached_property
    def _mean(self) -> xr.DataArray:
        base, own = self._plain._mean, self._regressed.covariates
        if not own.terms:
            return base
        frame = Frame(self.dims, (mode.coords for mode in self._modes.values()))
        like = frame.around(np.broadcast_to(0.0, tuple(self.sizes.values())))
        values: Any = {n: looked_up(x.values, like, fitted=True) for n, x in own.each.items()}
        found = self._combined(values, like, base)
        return Frame(found.dims, [like.coords]).around(found.data, "mean")

    def _combined(
        self, values: Mapping[str, xr.DataArray], like: xr.DataArray, base: Any = None
    ) -> xr.Variable:
        """`base` plus the effects, over those dims of `like` along which that varies."""
        base, dims = xr.DataArray(0.0) if base is None else base, like.dims
        sources = {name: as_source(broadcast_over(each, dims)) for name, each in values.items()}
        terms = self._regressed.covariates.unlabelled(sources, len(dims))
        expr = combination(as_source(broadcast_over(base, dims)), terms, self._regressed.beta)
        widest = max((math.prod(each.shape) * each.width for each in terms), default=0)
        options = RunOptions(None if widest < 2**22 else "256MB")
        found = evaluated(expr, options, "effects", is_large(expr.size, RunOptions()))
        varying = {dim for each in (base, *values.values()) for dim in each.dims}
        return xr.Variable(dims, found).squeeze([dim for dim in dims if dim not in varying])

    def _less_effects(
        self, y: xr.DataArray, given: Mapping[str, xr.DataArray]
    ) -> tuple[xr.DataArray, xr.Variable]:
        """The data less the effects, and those."""
        if not self._regressed.covariates.terms:
            return y, xr.Variable((), 0.0)
        shift = self._combined(self._regressed.covariates.at(y, given), y)
        lazy = y.chunks is None and is_large(y.size, RunOptions())
        return y.copy(data=((y.chunk("auto") if lazy else y).variable - shift).data), shift

    @property
    def _title(self) -> str:
        return super()._title + " by REML" * self.reml

    def _overview(self) -> Overview:
        overview = super()._overview()
        figures, notes = list(overview.figures), list(overview.notes)
        if self.reml:
            meaning = "That of the contrasts which the mean leaves; comparable only for one mean."
            figures[1] = (*figures[1][:2], meaning)
        if terms := dict.fromkeys(term for _, term in self._regressed.covariates.columns()):
            figures.append(("covariates", " + ".join(terms), "Terms that are added to the mean."))
        notes += self._found.notes() if self._found else []
        return replace(overview, figures=figures, notes=notes)

    def summary(self) -> str:
        """The model, the fit, each dim's estimate and the effects, as text."""
        return Text(
            "\n".join([super().summary(), *(["", *self._found.lines()] if self._found else [])])
        )

    def _record(self) -> dict[str, Any]:
        table = self._effects()
        return super()._record() | {"effects": {} if table is None else table.to_dict("index")}

    def _estimates(self, own: set[Hashable]) -> dict[str, xr.DataArray]:
        arrays, table = super()._estimates(own), self._effects()
        if table is not None:
            labels = [(stored_model.unused_name("effect", own), table.index.to_numpy(str))]
            arrays |= {f"effect_{n}": xr.DataArray(table[n].to_numpy(), labels) for n in table}
        return arrays

    def __getstate__(self) -> dict[str, Any]:
        own = self._regressed
        if own.variances is not None:
            own = replace(own, variances=computed_for_pickling(own.variances))
        return super().__getstate__() | {"_regressed": own}

    def _to_tree(self) -> xr.DataTree:
        tree, own = super()._to_tree(), self._regressed
        attrs = {"reml": own.reml, "rank": own.rank, "exact": own.exact, "beta": own.beta.tolist()}
        terms = [[list(part) for part in term] for term in own.covariates.terms]
        attrs |= {"terms": terms, "shadowing": list(own.covariates.shadowing)}
        tree["_regression"] = xr.Dataset(attrs=attrs | {"count": len(own.covariates.each)})
        for number, each in enumerate(own.covariates.each.values()):
            group = stored_model.aside(each.values.to_dataset(name="_values"))
            tree[f"_regression/{number}"] = group.assign_attrs(
                {k: getattr(each, k) for k in _STORED}
            )
        if own.variances is not None:
            tree["_regression/variances"] = stored_model.array_group(own.variances)
        if self._found is not None:
            tree["_regression/effects"] = self._found.to_group()
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        self, node = super()._from_tree(tree), tree["_regression"]
        attrs, each, variances = node.attrs, {}, None
        for group in (stored_model.from_aside(node[str(k)]) for k in range(attrs["count"])):
            fields = (group.attrs[key] for key in _STORED)
            each[group.attrs["name"]] = Covariate(watched(group["_values"]), *fields)
        terms = tuple(tuple((name, full) for name, full in term) for term in attrs["terms"])
        if "variances" in node.children:
            variances = watched(stored_model.read_array(node["variances"], "variances"))
        covariates, beta = (
            Covariates(each, terms, tuple(attrs["shadowing"])),
            np.array(attrs["beta"]),
        )
        self._regressed = Regressed(
            covariates, beta, attrs["reml"], attrs["rank"], variances, attrs["exact"]
        )
        if "effects" in node.children:
            self._found = Effects.from_group(stored_model.own_dataset(node["effects"]))
        return self


class NoisyRegressionFit(RegressionFit, NoisyFit):
    """The same with noise."""

    _KIND, _FIGURES = "noisy_regression_fit", (*NoisyFit._FIGURES, "reml")
    _PLAIN = NoisyFit


def _shifted(found: xr.Dataset, shift: xr.Variable) -> xr.Dataset:
    """With the effects added back. Where a covariate has no value, nothing is known."""
    found = found.copy()
    for name, array in list(found.data_vars.items()):
        own = array.variable
        found[name] = own.copy(
            data=(own + (shift if name in ("mean", "draws") else 0 * shift)).data
        )
    return found
