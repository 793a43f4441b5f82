"""A likelihood ratio's null distribution, from how it varies among groups of replicates.

Leaving out group g moves a fit by minus that group's score, so it changes the log-likelihood of
group h by minus the inner product of their scores. What the larger model changes beyond the smaller
is that product for the tested parameters alone. So refits are all that is needed of a model.

The data is first moved to where the two fits agree, so that the other parameters' scores cancel.
"""

import math
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.selection.bootstrap import refitter
from dask_anorm._api.selection.recolouring import under_null
from dask_anorm._api.uncertainty.groups import Groups, part, read_groups
from dask_anorm._api.uncertainty.refitting import about_mean, check_checksums, fitted_data, held
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError, NoMLEError
from dask_anorm._inference.uncertainty.scores import Scores

_PRECISION = 0.03  # of a refit, as a share of how far one parameter moves
_LEAST_FACTOR = 0.25  # on the statistic's mean under the model


class _RefitError(Exception):
    """The message is a note for the table."""


class ByGroups:
    """The tests among some fits of `data`. Making it reads nothing."""

    def __init__(self, fits: Iterable[Any], data: Any, groups: Any, options: RunOptions) -> None:
        first, *_ = fits = list(fits)
        if data is None:
            raise InputError(
                "`groups` needs `data`, the array that was fitted, to refit its parts."
            )
        if not all(isinstance(each, Fit) for each in fits):
            raise InputError("`groups` does not go with results of `fit_factor`. Drop one.")
        dims = [dim for dim in first.replicates if all(dim not in x._correlated for x in fits)]
        if not dims:
            raise InputError(
                "`groups` needs a dim that every fit names in `replicates`, with the covariance "
                "'identity'."
            )
        self._first, self._y = first, fitted_data(first, data, options, "data")
        self._options = options
        self.groups = read_groups(groups, self._y, dims)
        if self.groups.dim not in dims:
            raise InputError(
                f"The groups run along {self.groups.dim!r}. That must be in `replicates` of every "
                "fit, with the covariance 'identity'."
            )

    def test(self, small: Any, large: Any) -> dict[str, Any]:
        """The `p_value`, the `test` and the `note` of a row."""
        if reason := _obstacle(small, large):
            return {"note": f"groups cannot calibrate this test: {reason}"}
        y = fitted_data(large, self._data, self._options, "data")
        y = held(large, under_null(small, large, y, self._options), self._options)[0]
        try:
            changes = self._changes(large, y) - self._changes(small, y)
        except _RefitError as error:
            return {"note": str(error)}
        count, df = self.groups.count, large.n_params - small.n_params
        # Where the fits could not be made to agree, the difference might even be negative.
        expected = max(2 * changes.sum(), _LEAST_FACTOR * df)
        scores = Scores.of(changes * (1 - count) / count, expected)
        statistic = 2 * (large.loglik - small.loglik)
        return {
            "p_value": scores.p_value(statistic, df, self.groups.consecutive),
            "test": str(self.groups),
            "note": f"a true smaller model would give about {expected:.3g}",
        }

    @cached_property
    def _data(self) -> xr.DataArray:
        first, options = self._first, self._options
        y = held(first, self._y, options)[0]
        with first._opened(about_mean(first, y), options) as (problem, _):
            check_checksums(first, [problem.found.checksum], 1, "data")
        return y

    def _changes(self, fit: Fit, y: xr.DataArray) -> np.ndarray:
        """How each group's log-likelihood (a column) changes as another (a row) is left out."""
        groups, options, dim = self.groups, self._options, self.groups.dim
        y = fitted_data(fit, y, options, "data")
        if not y.get_index(dim).equals(first := self._y.get_index(dim)):
            groups = replace(groups, numbers=groups.numbers[first.get_indexer(y.get_index(dim))])
        tol = _PRECISION * math.sqrt(2 / fit.n_observed / groups.count)

        def refitted(start: Fit, kept: np.ndarray, where: str) -> tuple[Fit, np.ndarray]:
            rest = part(y, dim, kept)
            try:
                refit = refitter(start, tol, options, (dim, kept))(rest)
            except (InputError, NoMLEError) as error:
                raise _RefitError(f"a model cannot be fitted {where}: {error}") from None
            if _lost(refit, start, dim) or not refit.converged:
                cause = "loses a label or a term" if refit.converged else "does not converge"
                raise _RefitError(f"a fit {cause} {where}")
            return refit, _by_group(refit, rest, groups, groups.numbers[kept], options)

        shown = bar(options.progress, iterable=range(groups.count), desc="groups")
        with shown as numbers, warnings.catch_warnings():
            warnings.simplefilter("ignore", AnormWarning)  # the fit has given them
            fit, whole = refitted(fit, np.arange(y.sizes[dim]), "under the smaller model")
            rows = [
                refitted(fit, groups.positions(k, inside=False), f"without {groups.name(k)}")[1]
                for k in numbers
            ]
        return (np.array(rows) - whole) * (1 - np.eye(groups.count))


def _lost(refit: Fit, start: Fit, dim: Hashable) -> bool:
    """Whether some parameter was determined only by what the refit is without."""
    shared = start._form.kind(dim) != "free"
    return bool(refit._metadata.n_left_out) or (shared and refit.n_params < start.n_params)


def _obstacle(small: Fit, large: Fit) -> str | None:
    if small._metadata.loglik_error or large._metadata.loglik_error:
        return "the log-likelihoods are only estimated"
    if large.reml:
        return "the restricted likelihood is no sum over groups. Fit with reml=False"
    if small._variant != large._variant:
        return "the smaller model is at the edge of the larger"
    if large.patterns is not None:
        return "the patterns are taken from the data"
    for dim in filter(large._is_estimated, large.dims):
        changed = small.structures[dim] != large.structures[dim]
        # It is then not only the alternative that is irregular, as it is at the edge of a range.
        if changed and (reason := large._covariance(dim).irregularity(False)):
            return reason
    return None


def _by_group(
    fit: Fit, y: xr.DataArray, groups: Groups, numbers: np.ndarray, options: RunOptions
) -> np.ndarray:
    """The log-likelihood of each group, given the group of each replicate in `y`."""
    zero = Parameters(xr.DataArray(0.0), fit._correlated, fit.scale, fit.dims)
    residuals = y.copy(data=(y.variable.astype(np.float64, copy=False) - fit._mean.variable).data)
    running: dict[str, Any] = {"memory_limit": options.memory_limit, "scratch": options.scratch}
    values = fit._distribution(zero).logpdf(residuals, **running).variable
    others = [dim for dim in values.dims if dim != groups.dim]
    return np.bincount(numbers, values.sum(others, skipna=False).values, groups.count)
