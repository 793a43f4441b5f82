"""The argument `covariates`, as terms that are products of covariates."""

import itertools
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.ownership import kept
from dask_anorm._api.covariates.covariate import Covariate, covariate
from dask_anorm._api.covariates.expressions import Expression, NotPlainError, callers_names
from dask_anorm._api.covariates.formula import Coded, Formula, Untrusted, coded, parsed
from dask_anorm._api.covariates.matching import in_numpy, labelled_as, looked_up, named_arrays
from dask_anorm._api.covariates.tables import table_columns
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._errors import InputError
from dask_anorm._inference.regression.terms import Part, Term

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Covariates:
    """The values are at the labels of the data, with any that a fit leaves out."""

    each: Mapping[str, Covariate] = field(default_factory=dict)
    terms: tuple[Coded, ...] = ()  # one without covariates is an intercept
    shadowing: tuple[str, ...] = ()  # arrays that were given under the name of a coordinate

    def changed(self, change: Callable[[xr.DataArray], Any]) -> "Covariates":
        """With a function of each one's values."""
        each = {name: replace(x, values=change(x.values)) for name, x in self.each.items()}
        return replace(self, each=each)

    def kept(self) -> "Covariates":
        """For a result, which must outlive the arrays that it was given."""
        return self.changed(kept)

    @property
    def arrays(self) -> list[xr.DataArray]:
        """The values of each."""
        return [each.values for each in self.each.values()]

    def _first(self, name: str, full: bool) -> int:
        """The first level that has a column. A lone one has, so that it is named as aliased."""
        return 0 if full or len(self.each[name].levels or ()) < 2 else 1

    def columns(self) -> list[tuple[str, str]]:
        """The name of each column, and that of its term."""

        def own(name: str, full: bool) -> list[str]:
            first, levels = self._first(name, full), self.each[name].levels
            mark = "T." * first
            return [name] if levels is None else [f"{name}[{mark}{x}]" for x in levels[first:]]

        return [
            (":".join(names[::-1]) or INTERCEPT, ":".join(name for name, _ in term) or INTERCEPT)
            for term in self.terms
            for names in itertools.product(*(own(*each) for each in reversed(term)))
        ]

    def unlabelled(self, sources: Mapping[str, Source], ndim: int) -> list[Term]:
        """The terms, given a source with `ndim` axes for each covariate."""

        def part(name: str, full: bool) -> Part:
            if (levels := self.each[name].levels) is None:
                return Part(sources[name])
            return Part(sources[name], np.eye(len(levels))[:, self._first(name, full) :])

        one = (Part(InMemory(np.ones([1] * ndim))),)
        return [Term(tuple(itertools.starmap(part, term)) or one) for term in self.terms]

    def at(
        self, like: xr.DataArray, given: Mapping[str, xr.DataArray], new: Collection[Hashable] = ()
    ) -> dict[str, xr.DataArray]:
        """The values for other data: from those `given`, its coordinates or table, or the fit's.

        `like` is the data, if no dims are `new`. Otherwise it is a prediction along those.
        """
        needs = [name for each in self.each.values() for name in each.needs]
        coords = {
            str(name): labelled_as(in_numpy(like[name]).variable, like)
            for name in (*like.coords, *(dim for dim in like.dims if dim not in new))
            if str(name) in needs and str(name) not in self.shadowing
        }
        coords |= table_columns(like, needs)
        arrays = {name: x for name in given if (x := looked_up(given[name], like)) is not None}
        found = {}
        for name, each in self.each.items():
            values, unseen = _at(each, like, arrays, coords, new)
            _check(each, values, unseen, like, new)
            found[name] = values
        return found


def _at(
    each: Covariate,
    like: xr.DataArray,
    arrays: Mapping[str, xr.DataArray],
    coords: Mapping[str, xr.DataArray],
    new: Collection[Hashable],
) -> tuple[xr.DataArray, list[str]]:
    def computed(names: Mapping[str, xr.DataArray]) -> tuple[xr.DataArray | None, list[str]]:
        try:
            if {*each.needs} <= {*names}:
                return each.computed({name: names[name] for name in each.needs}, like)
        except NotPlainError:
            causes.append("It is code, which a fit that was saved or pickled does not run")
        return None, []

    causes = [f"Give {listing(each.needs)} as coordinates, or in `covariates` of `predict`"]
    values, unseen = computed(coords)
    if values is None:
        values = looked_up(each.values, like, new, fitted=True)
    if {*each.needs} & {*arrays} and (first := computed({**coords, **arrays}))[0] is not None:
        own = first[0] if first[1] or values is None else first[0].fillna(values)
        values, unseen = labelled_as(own.variable, like), first[1] + unseen
    if values is None:
        raise InputError(f"The covariate {each.name!r} is not known at these labels. {causes[-1]}.")
    return values, unseen


def _check(
    each: Covariate,
    values: xr.DataArray,
    unseen: list[str],
    like: xr.DataArray,
    new: Collection[Hashable],
) -> None:
    """Refuse data with an observed cell, or a new label, at which a covariate has no value."""
    lacking, where = ~(abs(values.variable) < np.inf), None
    for dim in (dim for dim in values.dims if dim in new):
        if (empty := lacking.all([d for d in values.dims if d != dim]).values).any():
            where = f"at {listing(like.get_index(dim)[empty])} of {dim!r}"
    if not new and lacking.any() and (count := int((lacking & like.variable.notnull()).sum())):
        where = f"at {count:,} observed cells"
    if unseen and (where or {*new} & {*values.dims}):
        raise InputError(
            f"The covariate {each.name!r} has the level {listing(unseen)}, which the fit never "
            f"saw. Its levels are {listing(each.levels or (), 12)}."
        )
    if where:
        raise InputError(
            f"The covariate {each.name!r} has no value {where}. Give {listing(each.needs)} there, "
            "as coordinates or in `covariates` of `predict`."
        )


def read_covariates(given: Any, y: xr.DataArray, has_constant: bool) -> Covariates:
    """At the labels of `y`, for a mean that can already be any constant or cannot."""
    if isinstance(given, Covariates):  # those of a fit, to fit again
        each = given.at(y, {}).items()
        return replace(given, each={n: replace(given.each[n], values=x) for n, x in each})
    arrays, python = dict[str, xr.DataArray](), None
    if isinstance(given, str):
        formula = parsed(given)
        python = None if isinstance(given, Untrusted) else callers_names()
    else:
        listed = isinstance(given, list | tuple) and all(isinstance(x, str) for x in given)
        arrays = {} if listed else named_arrays(given, y)
        names = list(dict.fromkeys(given if listed else arrays))
        formula = Formula([(name,) for name in names], None, set(names))
    if formula.intercept is False and has_constant:
        raise InputError(
            f"The formula {given!r} has no intercept, but the mean has one. Pass mean='zero'."
        )
    names = list(dict.fromkeys(name for term in formula.terms for name in term))
    if INTERCEPT in names:
        raise InputError(f"The name {INTERCEPT!r} is taken. Rename that covariate.")
    mentioned = [x for name in names for x in Expression(name, name in formula.plain).variables]
    mentioned += [name.partition(".")[0] for name in formula.plain]
    known = table_columns(y, [name for name in mentioned if name not in arrays]) | arrays
    found = {name: covariate(name, name in formula.plain, known, y, python) for name in names}
    categorical = [name for name in names if found[name].levels is not None]
    terms = coded(formula.terms, categorical, has_constant or bool(formula.intercept))
    if formula.intercept and not has_constant:
        terms.insert(0, ())
    own = {str(name) for name in (*y.dims, *y.coords)}
    return Covariates(found, tuple(terms), tuple(name for name in arrays if name in own))
