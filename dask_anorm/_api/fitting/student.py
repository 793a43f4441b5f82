"""`fit(family="student")`: each independent replicate is multivariate t."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.display import Overview
from dask_anorm._api.common.ownership import with_own_labels
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.distribution.student import ArrayStudent
from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.base import SEPARABLE
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.sources import Noise
from dask_anorm._errors import InputError, NoMLEError
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._inference.student.likelihood import StudentLikelihood
from dask_anorm._inference.student.tails import LEAST_DF, CollapseError, stretch

_NAMED = 3  # replicates, in the summary


class StudentFit(Fit):
    """A fit whose replicates are multivariate t, with `df` and `weights`."""

    _KIND, _VERSION, _FIGURES = "student_fit", 2, (*Fit._FIGURES, "df")
    _df: float
    _weights: xr.DataArray

    @property
    def df(self) -> float:
        """The degrees of freedom: from 2.1 to infinity, which is the normal model."""
        return self._df

    @property
    def weights(self) -> xr.DataArray:
        """Each replicate's weight, which is small for an outlier. Their mean is 1.

        It is (df + p) / (df + q), for p observed cells at a squared Mahalanobis distance q.
        """
        return self._weights.copy()

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, from the t's information: (df + p) / (df + p + 2) of a normal's."""
        cells = self.n_observed / int(self._weights.count())
        return super().standard_errors * math.sqrt(1 + 2 / (self.df + cells))

    def _fitter(self) -> Variant:
        return Student()

    @property
    def _variant(self) -> dict[str, Any]:
        return {"family": "student"}

    def _distribution(self, separable: Parameters) -> ArrayNormal:
        if self.df == math.inf:
            return super()._distribution(separable)
        return ArrayStudent._around(separable, self.df, self._weights.dims)

    def _standard_draw(self, seed: int, draw: int) -> ArrayExpr:
        normal = super()._standard_draw(seed, draw)
        if self.df == math.inf:
            return normal
        shape = tuple(m if dim in self._weights.dims else 1 for dim, m in self.sizes.items())
        factors = Map(partial(stretch, self.df), Noise(shape, seed, (draw, 1), "random"))
        return Map(np.multiply, normal, factors, fresh=True)

    @property
    def _title(self) -> str:
        return "Array t fit"

    def _scale_figures(self) -> list[tuple[str, str, str]]:
        return [
            ("scale", f"{self.scale:.6g}", "The average variance of a cell, times (df - 2) / df."),
            ("df", f"{self.df:.4g}", "The fewer degrees of freedom, the more replicates differ."),
        ]

    def _overview(self) -> Overview:
        overview, weights = super()._overview(), self._weights
        if self.df == math.inf:
            return overview
        values = weights.values.ravel()
        least = np.argsort(values)[: min(_NAMED, int(weights.count()))]
        named = "; ".join(f"{values[at]:.2g} at {_replicate(weights, at)}" for at in least)
        note = f"The replicates of smallest weight, where the mean is 1: {named}."
        return replace(overview, notes=[*overview.notes, note])

    def _assumptions(self) -> str:
        return (
            "Each replicate is multivariate t, by assumption: normal, with all its errors times "
            f"one random factor. {SEPARABLE} Here it has the further factor df / (df - 2)."
        )

    def _boundaries(self) -> list[str]:
        clause = {
            LEAST_DF: f"it is {LEAST_DF}, the least that is allowed, so that the variance is "
            "finite. The tails are heavier still: look at the replicates of smallest `weights`",
            math.inf: "it is infinite. The replicates differ no more than normal ones, so this is "
            "the fit of family='normal'",
        }.get(self.df)
        own = [f"The estimate of df is at a boundary: {clause}."] if clause else []
        return super()._boundaries() + own

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"weights": self._weights.values}

    def _to_tree(self) -> xr.DataTree:
        tree = super()._to_tree()
        tree["replicate_weights"] = stored_model.array_group(self._weights, df=self.df)
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        self, group = super()._from_tree(tree), tree["replicate_weights"]
        self._df = float(stored_model.own_dataset(group).attrs["df"])
        self._weights = stored_model.read_array(group, "weights").compute()
        return self


class Student(Variant):
    """The maximum that reweighting reaches from the normal fit's start."""

    def check(self, spec: Specification, settings: FitOptions) -> None:
        if math.prod(spec.y.sizes[dim] for dim in spec.independent) < 2:
            raise InputError(
                "family='student' weighs independent replicates against one another, so it needs "
                "at least two. Name their dim in `replicates`, and leave its covariance 'identity'."
            )

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        spec, engine, holes = problem.spec, problem.engine, problem.holes
        self.check(spec, problem.settings)  # some labels may have been left out
        axes = [spec.dims.index(dim) for dim in spec.independent]
        mean = problem.known_mean() or (None if holes else problem.found.coefficients)
        objective = StudentLikelihood(
            engine, engine.data, spec.model, axes, holes, mean, problem.settings.tol
        )
        try:
            identity = {"method": problem.method, "prior": "", "family": "student"}
            state = iterate(problem, objective, identity)
            end = objective.at(state.optimum.covariances)
        except CollapseError as error:
            flagged = np.arange(objective.counts.size) == error.position
            flags = _labelled(spec, flagged.reshape(objective.counts.shape))
            replicate = _replicate(flags, int(flags.values.argmax()))
            raise _collapse(spec, replicate) from None
        state = replace(state, best=state.optimum._replace(loglik=end.loglik, scale=end.scale))
        own = problem.metadata(objective, state.optimum)
        own |= {"n_params": own["n_params"] + 1, "solver": holes and holes.method}
        result = StudentFit(*estimates(problem, objective, state, state.optimum.covariances, own))
        weights = np.where(objective.counts > 0, objective.tails.weights, np.nan)
        result._df, result._weights = objective.tails.df, _labelled(spec, weights)
        return result, state


def _labelled(spec: Specification, values: np.ndarray) -> xr.DataArray:
    joint = tuple(dim for dim in spec.dims if dim not in spec.independent)
    return with_own_labels(spec.labelled(values, joint)).rename("weights")


def _replicate(weights: xr.DataArray, position: int) -> str:
    """The labels at a flat position."""
    places = zip(weights.dims, np.unravel_index(position, weights.shape), strict=True)
    return ", ".join(f"{dim}={listing(weights.get_index(dim)[[at]])}" for dim, at in places)


def _collapse(spec: Specification, replicate: str) -> NoMLEError:
    cure = "Drop it, or use family='normal'."
    if spec.mean.known is None:
        cure = (
            "That happens with few replicates of many cells. Add replicates, give the mean fewer "
            "parameters, or pass a known one, such as the median over "
            f"{listing(spec.independent)}."
        )
    return NoMLEError(
        f"The t likelihood is unbounded: the replicate at {replicate} takes all the weight, since "
        f"the mean matches it exactly. {cure}"
    )
