"""The result of `Fit.uncertainty`."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from dask_anorm._api.common.display import Described, Overview, table
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.uncertainty.intervals import (
    POSITIVE,
    Estimates,
    Intervals,
    UncertainMode,
    bounds,
    with_bounds,
)
from dask_anorm._errors import InputError
from dask_anorm._inference.uncertainty.spread import ModeErrors

_SPELT_OUT = 4  # values of a parameter, in a summary


@dataclass(frozen=True)
class Basis:
    """The plain values of an `Uncertainty`. They are stored by name: a new one needs a default."""

    method: str
    source: str  # in words
    scalars: dict[str, float]  # the standard errors of the scale, the noise and df
    groups: int | None = None
    shortfall: float = 1.0  # the factor by which estimating the mean has lowered the variances


class Uncertainty(Estimates, Described):
    """The standard errors of a fit's estimates. Get one from `Fit.uncertainty`.

    Attributes
    ----------
    cov, corr : mapping of DataArray
        The standard error of each entry of each dim's matrix.
    parameters : dict of Dataset
    scale : float
    method : str
    groups : int or None
        How many there were.
    table : pandas.DataFrame

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> errors = an.fit(y, replicates=0, cov={2: "ar1"}).uncertainty(y, groups=5)
    >>> errors.corr["dim_1"].shape, errors.interval(0.9).parameters["dim_2"]["rho"].dims
    ((3, 3), ('bound',))
    """

    def __init__(self, fit: Any, basis: Basis, errors: Mapping[Hashable, ModeErrors]) -> None:
        super().__init__({}, tuple(fit.cov), basis.scalars)
        self._basis, self._errors, self._fitted = basis, dict(errors), dict(fit._modes)
        self._values = {name: float(getattr(fit, name)) for name in basis.scalars}
        self._modes = self._at(None)

    @property
    def method(self) -> str:
        """Either "jackknife" or "model"."""
        return self._basis.method

    @property
    def groups(self) -> int | None:
        """The number of groups of replicates; None for the method "model"."""
        return self._basis.groups

    def interval(self, level: float = 0.95) -> Intervals:
        """Confidence intervals, each of which holds by itself.

        They take the t distribution for the number of groups, Fisher's z for a correlation and the
        logarithm for a variance. Those of `scale` and `noise` allow for the part of the variance
        that the mean has taken, so they reach further up than down.

        Parameters
        ----------
        level : float, default 0.95
            The chance that an interval covers the truth.

        Returns
        -------
        Intervals
            With `cov`, `corr`, `parameters` and `scale` as in the fit. Each has a last dim `bound`,
            whose labels are "lower" and "upper".
        """
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        share = (1 + level) / 2
        quantile = float(stdtrit(self.groups - 1, share) if self.groups else ndtri(share))
        scalars = {}
        for name, value in self._values.items():
            found = bounds(value, quantile * self._scalars[name], POSITIVE)
            found *= 1.0 if name == "df" else self._basis.shortfall
            found[0] = np.minimum(found[0], value)
            scalars[name] = with_bounds(xr.DataArray(value, name=name), found)
        return Intervals(self._at(quantile), self._listed, scalars)

    @property
    def table(self) -> pd.DataFrame:
        """Each `estimate`, its `std_error`, and the `lower` and `upper` ends of its 95% interval.

        There is a row for the scale, for each parameter of a structured dim, and for each variance
        and correlation of an unstructured one. The index is `(dim, name, label)`.
        """
        intervals, columns = self.interval(), []
        index: list[tuple[Hashable, str, str]] = []
        for name, value in self._values.items():
            index.append(("", name, ""))
            columns.append([[value, self._scalars[name], *intervals._scalars[name].values]])
        for dim in self._errors:
            for name, labels, values in self._rows(dim, intervals):
                index += [(dim, name, label) for label in labels]
                columns.append(values)
        rows = pd.MultiIndex.from_tuples(index, names=["dim", "name", "label"])
        return pd.DataFrame(np.vstack(columns), rows, ["estimate", "std_error", "lower", "upper"])

    def _at(self, quantile: float | None) -> dict[Hashable, Mode]:
        return {
            dim: UncertainMode(
                **vars(mode), errors=self._errors.get(dim, ModeErrors()), quantile=quantile
            )
            for dim, mode in self._fitted.items()
        }

    def _rows(
        self, dim: Hashable, intervals: Intervals
    ) -> Iterator[tuple[str, Iterator[str], Any]]:
        """For each kind of estimate along a dim: its name, its labels, and the four columns."""
        modes = self._fitted[dim], self._modes[dim], intervals._modes[dim]
        size = modes[0].covariance.size

        def rows(name: Any, arrays: list[xr.DataArray], at: Any, named: int) -> Any:
            indexes = [arrays[0].get_index(each) for each in arrays[0].dims[:named]]
            labels = zip(*(x[p] for x, p in zip(indexes, at, strict=False)), strict=True)
            values = [each.values[at].reshape(len(at[0]) if at else 1, -1) for each in arrays]
            texts = (", ".join(map(str, each)) for each in labels) if at else iter([""])
            return str(name), texts, np.hstack(values)

        parameters = [mode.parameters() for mode in modes]
        for name, values in parameters[0].items():
            at = tuple(each.ravel() for each in np.indices(values.shape))
            yield rows(name, [each[name] for each in parameters], at, values.ndim)
        if modes[0].covariance.is_dense:
            yield rows("variances", [x.matrix() for x in modes], np.diag_indices(size), 1)
            yield rows("corr", [x.matrix(True) for x in modes], np.triu_indices(size, 1), 2)

    def _describe(self, dim: Hashable, intervals: Intervals) -> str:
        """The 95% intervals of a few numbers, and the median reach of many."""
        parts = []
        for name, labels, values in self._rows(dim, intervals) if dim in self._errors else ():
            if len(values) > _SPELT_OUT or name in ("corr", "variances"):
                reach = np.median(values[:, 3] - values[:, 2]) / 2
                parts.append(f"{'correlations' if name == 'corr' else name} ± {reach:.2g}")
                continue
            for number, (*_, lower, upper) in enumerate(values, 1):
                suffix = number if next(labels) else ""
                parts.append(f"{name}{suffix} {lower:.4g} to {upper:.4g}")
        return ", ".join(parts)

    def _overview(self) -> Overview:
        intervals = self.interval()
        figures = [
            (name, f"{value:.6g} ± {self._scalars[name]:.2g}", "With its standard error.")
            for name, value in self._values.items()
        ]
        dims = [["dim", "estimate", "95% intervals (± is the median)"]]
        for dim in self._errors:
            dims.append([str(dim), self._fitted[dim].describe(), self._describe(dim, intervals)])
        return Overview(f"Standard errors from {self._basis.source}", figures, dims)

    def __repr__(self) -> str:
        parts = self._overview()
        figures = table([[name, value] for name, value, _ in parts.figures])
        return "\n".join(parts.lines() if self._errors else [parts.heading, "", *figures])
