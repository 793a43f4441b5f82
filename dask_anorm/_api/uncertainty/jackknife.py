"""Standard errors from refits to groups of replicates.

Leaving out each group in turn costs a fit for each. Large data is fitted one group at a time
instead, which costs about one fit in all: to first order, leaving out a group moves the estimate
away from that group's own by its share of the information.
"""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.uncertainty.groups import USUAL_GROUPS, Groups, blocks, read_groups
from dask_anorm._api.uncertainty.refitting import check_checksums, held, refitted, shortfall
from dask_anorm._api.uncertainty.result import Basis, Uncertainty
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError, NoMLEError
from dask_anorm._inference.missing.holes import cg_settings_for_fit
from dask_anorm._inference.missing.shared.solver import SolverError
from dask_anorm._inference.uncertainty.scores import widening
from dask_anorm._inference.uncertainty.spread import ModeSpread, Spread, some_entries
from dask_anorm._model.structures.covariance import Covariance

_PRECISION = 0.03  # of a refit, as a share of how far the model expects it to move
_CHEAP_CELLS = 2**21
# What a group needs in order to be fitted alone, and how many such groups are enough.
_CELLS_A_PARAMETER, _MANY_REPLICATES, _ENOUGH_GROUPS = 25, 32, 8


class _UnevenError(Exception):
    """The groups have such different holes that one alone cannot stand for the whole."""


def jackknife(fit: Any, y: xr.DataArray, asked: Any, options: RunOptions) -> Uncertainty:
    """By the groups that were `asked` for, or by default in blocks."""
    groups = _groups(fit, y, asked)
    y, small = held(fit, y, options)
    dim, size = groups.dim, len(groups.numbers)
    # An AR(p) with a gap is no longer banded.
    if y.size > _CHEAP_CELLS or not small or fit._covariance(dim).needs_every_label:
        least, own = _least_length(fit, dim), groups
        if asked is None and _ENOUGH_GROUPS <= size // least < groups.count:
            own = blocks(dim, size, int(size // least))
        if np.bincount(own.numbers).min() >= least:
            try:
                return _Refits(fit, own, alone=True).run(y, options, asked is None)
            except (_UnevenError, NoMLEError, SolverError):
                pass  # the result says which way was taken
    return _Refits(fit, groups, alone=False).run(y, options, asked is None)


def _groups(fit: Any, y: xr.DataArray, asked: Any) -> Groups:
    def objection(dim: Hashable) -> str | None:
        covariance = fit._covariance(dim)
        if covariance.has_own_variances and fit._is_estimated(dim):
            return "has parameters for each label"
        return (
            None if covariance.is_diagonal or covariance.ordered else "ties all its labels together"
        )

    dims = [dim for dim in fit.replicates if not objection(dim)]
    dims = dims or [dim for dim in fit.dims if fit._covariance(dim).is_identity]
    dims = [dim for dim in dims if fit.sizes[dim] > 1]
    if not dims and not isinstance(asked, str | xr.DataArray):
        raise InputError(
            "There are too few groups: the fit has no replicates that are independent, or are a "
            "series in time. For a single array, use method='model'."
        )
    longest = max((fit.sizes[dim] for dim in dims), default=0)
    usual = longest if longest < 2 * USUAL_GROUPS else USUAL_GROUPS
    groups = read_groups(usual if asked is None else asked, y, dims)
    if clause := objection(groups.dim):
        raise InputError(
            f"The groups cannot run along {groups.dim!r}, whose {fit.structures[groups.dim]} "
            f"covariance {clause}. Give a coordinate of the replicates, or use method='model'."
        )
    return groups


def _least_length(fit: Any, dim: Hashable) -> float:
    """The positions that a group needs to be fitted alone. Its patterns would be other ones."""
    if fit.patterns is not None:
        return math.inf
    beside = math.prod(fit.sizes[d] for d in fit.replicates if d != dim)
    replicates = _MANY_REPLICATES if "family" in fit._variant else 1
    most = max(
        (fit._covariance(d).n_params for d in filter(fit._is_estimated, fit.dims)), default=1
    )
    cells = _CELLS_A_PARAMETER * max(most, 20)
    series = 1 if fit._covariance(dim).is_diagonal else _MANY_REPLICATES
    return math.ceil(max(replicates / beside, cells * fit.sizes[dim] / fit.n_observed, series))


class _Refits:
    """The spread of the fits to each group `alone`, or to all the others."""

    def __init__(self, fit: Any, groups: Groups, alone: bool) -> None:
        self.fit, self.groups, self.alone = fit, groups, alone
        dims = filter(fit._is_estimated, fit.dims)
        self.modes = {dim: ModeSpread(fit._covariance(dim)) for dim in dims}
        names = (
            ["scale"] + ["noise"] * ("noise" in fit._variant) + ["df"] * ("family" in fit._variant)
        )
        self.scalars = {name: Spread() for name in names}
        self.entries: list[np.ndarray] = []
        self.checksums: list[str] = []
        self.seen: list[np.ndarray] = []  # the least and the greatest share of each label
        self.unconverged = 0

    def run(self, y: xr.DataArray, options: RunOptions, widen: bool) -> Uncertainty:
        groups, settings = self.groups, self._settings()
        with bar(options.progress, iterable=range(groups.count), desc="uncertainty") as numbers:
            for number in numbers:
                at = groups.positions(number, self.alone)
                try:
                    self._add(*refitted(self.fit, y, groups.dim, at, options, **settings))
                except NoMLEError as error:
                    raise NoMLEError(
                        f"The model cannot be fitted without {groups.name(number)}. Use more "
                        f"groups or method='model'. The cause: {error}"
                    ) from None
        check_checksums(self.fit, self.checksums, 1 if self.alone else groups.count - 1)
        if self.unconverged:
            warnings.warn(
                f"{self.unconverged} of the {groups.count} refits did not converge, so the "
                "standard errors may be too small. Choose a simpler model.",
                AnormWarning,
                stacklevel=4,
            )
        return self._result(widening(np.array(self.entries)) if widen else 1.0)

    def _settings(self) -> dict[str, Any]:
        fit, count = self.fit, self.groups.count
        fewest = min((fit._covariance(dim).n_params for dim in self.modes), default=1)
        fewest = 1 if fit._variant else fewest
        tol = _PRECISION * math.sqrt(
            2 * fewest / fit.n_observed * (count if self.alone else 1 / count)
        )
        if self.alone or fit.solver not in ("cg", "banded"):
            return {"tol": tol}
        # Each refit has its own error from the probes, which the jackknife magnifies.
        usual = cg_settings_for_fit(fit.n_missing, tol, None, 0).probes
        return {"tol": tol, "probes": max(usual, count)}

    def _add(self, refit: Any, problem: Any) -> None:
        cells = weight = 1.0
        if self.alone:
            self._check_even(problem)
            # In a normal fit, a group counts by its cells times its variance.
            excess = self.fit.loglik / self.fit.n_observed - refit.loglik / refit.n_observed
            cells = refit.n_observed / self.fit.n_observed
            weight = cells * (1.0 if "df" in self.scalars else math.exp(2 * excess))
        members = {dim: self._on_all_labels(refit, dim) for dim in self.modes}
        for dim, member in members.items():
            self.modes[dim].add(member, weight)
        for name, spread in self.scalars.items():
            value = np.array(getattr(refit, name), np.float64)
            spread.add(1 / value if name == "df" else value, cells)  # df may be infinite
        self.entries.append(np.append(some_entries(members.values()), refit.scale))
        self.checksums.append(refit._metadata.checksum)
        self.unconverged += not refit.converged

    def _check_even(self, problem: Any) -> None:
        spec, holes = problem.spec, problem.holes
        axes = [
            k for k, dim in enumerate(spec.dims) if dim in self.modes and dim != self.groups.dim
        ]
        if any(spec.model.shape[k] != self.fit.sizes[spec.dims[k]] for k in axes):
            raise _UnevenError
        shares = [holes.pattern.seen(k) if holes else np.ones(spec.model.shape[k]) for k in axes]
        own = np.concatenate([np.ones(1), *(each / each.mean() for each in shares)])
        least, most = self.seen or (own, own)
        self.seen = [np.minimum(least, own), np.maximum(most, own)]
        if (self.seen[0] < self.seen[1] / 4).any():
            raise _UnevenError

    def _on_all_labels(self, refit: Any, dim: Hashable) -> Covariance:
        whole, own = self.fit._covariance(dim), refit._covariance(dim)
        if own.size == whole.size:
            return own
        if own.has_own_variances:
            lost = self.fit._modes[dim].coords.to_dataset().indexes.get(dim, range(whole.size))
            label = next(x for x in lost if x not in refit._modes[dim].coords.indexes[dim])
            raise NoMLEError(f"{dim}={label!r} is observed nowhere else. Drop that label.")
        values = {name: each for name, each in own.to_arrays().items() if not each.ndim}
        return whole.from_arrays(whole.size, whole.to_arrays() | values)

    def _result(self, wider: float) -> Uncertainty:
        fit, count, lost = self.fit, self.groups.count, shortfall(self.fit)
        factor = wider * math.sqrt(lost * count / (count - 1)) * (1 if self.alone else count - 1)
        scalars = {}
        for name, spread in self.scalars.items():
            value, error = getattr(fit, name), factor * float(spread.error)
            if name == "df":
                scalars[name] = error * value**2 if value < math.inf else math.nan
            else:  # the groups' own may all be too high or too low, by one factor
                scalars[name] = error * (
                    value / float(spread.mean) if self.alone and value and error else 1
                )
        source = f"{self.groups}, each {'fitted alone' if self.alone else 'left out in turn'}"
        if wider >= 1.005:
            source += f"; {wider - 1:.0%} is added for the dependence of neighbouring blocks"
        errors = {dim: each.errors(factor) for dim, each in self.modes.items()}
        return Uncertainty(
            fit, Basis("jackknife", source, scalars, count, 1.0 if fit.reml else lost), errors
        )
