"""A fit's estimates, replaced by their standard errors or by their intervals."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.model.covariances import Matrices, Mode
from dask_anorm._inference.uncertainty.spread import ModeErrors

POSITIVE = 0.0, math.inf
_CORRELATION, _ANY = (-1.0, 1.0), (-math.inf, math.inf)
_RANGES = {"rho": _CORRELATION, "variances": POSITIVE, "noise_variances": POSITIVE}


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def bounds(estimate: Any, reach: Any, limits: tuple[float, float]) -> np.ndarray:
    """`reach` to either side, along a last axis. It takes Fisher's z or the log where they suit."""
    centre, sides = np.asarray(estimate)[..., None], np.asarray(reach)[..., None] * [-1, 1]
    found = centre + sides
    if limits == _CORRELATION:
        inside = np.tanh(np.arctanh(centre) + sides / (1 - centre**2))
        found = np.where(np.abs(centre) < 1, inside, found)
    elif limits == POSITIVE:
        found = np.where(centre > 0, centre * np.exp(sides / centre), found)
    return found.clip(*limits)


def with_bounds(estimate: xr.DataArray, values: np.ndarray) -> xr.DataArray:
    """Labelled like the estimate, with the dim `bound`; or `bound_`, if it has that name."""
    dim = "bound" + "_" * ("bound" in (*estimate.dims, *estimate.coords))
    found = xr.DataArray(values, estimate.coords, (*estimate.dims, dim), estimate.name)
    return found.assign_coords({dim: ["lower", "upper"]})


@dataclass(frozen=True, kw_only=True)
class UncertainMode(Mode):
    """It gives standard errors in place of estimates, or bounds so many errors away."""

    errors: ModeErrors
    quantile: float | None = None

    def matrix(self, correlation: bool = False) -> xr.DataArray:
        estimate = super().matrix(correlation)
        errors = self.errors.matrix(self.covariance, correlation)
        if self.quantile is None:
            return estimate.copy(data=errors)
        values, reach = estimate.values, self.quantile * errors
        found = bounds(values, reach, _CORRELATION if correlation else _ANY)
        if not correlation:
            found[np.diag_indices(len(values))] = bounds(
                values.diagonal(), reach.diagonal(), POSITIVE
            )
        return with_bounds(estimate, found)

    def parameters(self) -> xr.Dataset:
        found = {}
        for name, estimate in super().parameters().items():
            errors = self.errors.parameters.get(str(name), np.zeros(estimate.shape))
            if self.quantile is None:
                found[name] = estimate.copy(data=np.array(errors))
            else:
                values = bounds(estimate, self.quantile * errors, self._range(name))
                found[name] = with_bounds(estimate, values)
        return xr.Dataset(found)

    def _range(self, name: Any) -> tuple[float, float]:
        own = getattr(getattr(self.covariance, "inner", self.covariance), "bounds", {})
        return own.get(name) or _RANGES.get(name, _ANY)


class Estimates:
    """Something for each estimate of a fit, under the fit's own names."""

    def __init__(
        self,
        modes: Mapping[Hashable, Mode],
        listed: tuple[Hashable, ...],
        scalars: Mapping[str, Any],
    ) -> None:
        self._modes, self._listed, self._scalars = dict(modes), listed, dict(scalars)

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """For each dim's covariance with mean diagonal 1. Each is built when it is asked for."""
        return self._matrices(correlation=False)

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """For each dim's correlations."""
        return self._matrices(correlation=True)

    @property
    def parameters(self) -> dict[Hashable, xr.Dataset]:
        """For the parameters of each structured dim."""
        named = {dim: mode.parameters() for dim, mode in self._modes.items()}
        return {dim: dataset for dim, dataset in named.items() if dataset.data_vars}

    @property
    def scale(self) -> Any:
        """For the scale."""
        return self._scalars["scale"]

    @property
    def noise(self) -> Any:
        """For the variance of the noise. None without `noise=True`."""
        return self._scalars.get("noise")

    @property
    def df(self) -> Any:
        """For the degrees of freedom of family="student". None for a normal model."""
        return self._scalars.get("df")

    def _matrices(self, correlation: bool) -> Matrices:
        listed = {dim: self._modes[dim] for dim in self._listed}
        return Matrices(listed, tuple(self._modes), correlation, self._modes)

    def _record(self, dense: list[Hashable]) -> dict[str, Any]:
        """As JSON has it, with matrices for only some dims. The keys are kept for ever."""
        named = {d: {n: x.values for n, x in each.items()} for d, each in self.parameters.items()}
        return {name: np.asarray(each) for name, each in self._scalars.items()} | {
            "cov": {dim: self.cov[dim].values for dim in dense},
            "corr": {dim: self.corr[dim].values for dim in dense},
            "parameters": named,
        }


class Intervals(Estimates):
    """`cov`, `corr`, `parameters` and `scale` as in the fit, with a last dim `bound`."""

    def __repr__(self) -> str:
        scalars = (f"{n} {x.values[0]:.4g} to {x.values[1]:.4g}" for n, x in self._scalars.items())
        return f"<Intervals: {', '.join(scalars)}; see cov, corr and parameters>"
