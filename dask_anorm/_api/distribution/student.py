"""The array t distribution."""

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_anorm._api.algebra.matrices import by_dim
from dask_anorm._api.common.checks import check_word, whole_seed
from dask_anorm._api.common.display import Overview
from dask_anorm._api.common.evaluate import Frame
from dask_anorm._api.distribution import conditioning
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.density import Observed, incomplete_difference, line_up
from dask_anorm._api.distribution.missing import MaskedData, masked_data
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Noise
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.missing.density import deviances
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._inference.scatter import whitened
from dask_anorm._inference.student.likelihood import is_observed, replicate_sums
from dask_anorm._inference.student.tails import log_kernel, stretch

_STREAM = 2**30  # apart from those of the normal draws
_PROBES = 32


class ArrayStudent(ArrayNormal):
    """A multivariate t distribution of arrays, which a fit with family="student" has.

    The covariance is `scale` x the product of `cov` x df / (df - 2). Along a replicate dim that
    it has because the mean varies there, each label is a t of its own.

    Attributes
    ----------
    df : float
    """

    df: float
    _independent: tuple[Hashable, ...]

    @classmethod
    def _around(cls, params: Parameters, df: float, independent: tuple[Hashable, ...]) -> Self:
        self = cls._from_params(params)
        self.df, self._independent = df, independent
        return self

    def _logpdf(self, y: Any, options: RunOptions, solver: Choice) -> Any:
        check_word(solver, "solver", SOLVERS)
        seen, params = line_up(self._params, y), self._params
        replicates, covariances = self._replicates(seen), seen.covariances()
        operands = seen.values, seen.centre, incomplete_difference, covariances
        with masked_data(*operands, solver, CGSettings(_PROBES), options) as at:
            values = log_kernel(self.df, *self._distances(at, seen))
            if at.holes.count:  # they change the density at the mean
                at_mean = Map(lambda r: 0 * r, at.residuals)
                within = set(range(len(covariances))) - set(replicates)
                shares, variances = deviances(
                    at.engine, at.holes.solver(covariances), at_mean, params.scale, within
                )
                values = values - _summed(at, np.asarray, shares, replicates) / 2
                if variances is not None:
                    largest = float(_summed(at, np.asarray, variances, replicates).max())
                    warnings.warn(
                        "The log density of a replicate is an estimate, with a standard error of "
                        f"up to {math.sqrt(largest) / 2:.2g}. Pass solver='direct' to be exact.",
                        AnormWarning,
                        stacklevel=3,
                    )
        values = params.log_peak + values.sum(tuple(seen.modes))
        if not values.ndim or (data := seen.labelled) is None:
            return values if values.ndim else float(values)
        dims = [dim for axis, dim in enumerate(data.dims) if axis not in seen.modes]
        return Frame(dims, [data.coords]).around(values, "logpdf")

    def _impute(
        self, y: Any, draws: int, seed: Any, solver: Choice, probes: int, options: RunOptions
    ) -> xr.Dataset:
        """Given p cells the rest are t with df + p, about the normal mean, at another scale."""
        key, df = whole_seed(seed), self.df
        result = super()._impute(y, draws, None if seed is None else key, solver, probes, options)
        seen = line_up(self._params, y)
        operands = seen.values, seen.centre, _difference, seen.covariances()
        with masked_data(*operands, solver, CGSettings(probes), options) as at:
            p, q = self._distances(at, seen)
        for name in {"std", "std_error"} & set(result.data_vars):
            result[name].data = result[name].data * np.sqrt((df + q) / (df + p - 2))
        if draws:
            uniform = np.stack([_uniform(p.shape, key, 1 + number) for number in range(draws)])
            factors, mean = stretch(df, uniform, p, q), result["mean"].data
            result["draws"].data = mean + (result["draws"].data - mean) * factors
        return result

    def _sample(self, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
        key, centre = whole_seed(seed), self._params.centre
        normal = super()._sample(size, key, options)
        joint = set(self.dims) - set(self._independent)
        shape = tuple(1 if dim in joint else size for dim, size in normal.sizes.items())
        errors = (normal.data - centre) * stretch(self.df, _uniform(shape, key, 0))
        return normal.copy(deep=False, data=errors + centre)

    def _marginal(self, indexers: Mapping[Any, Any]) -> Self:
        params = conditioning.marginal(self._params, indexers)
        return self._around(params, self.df, self._independent)

    def _transform(self, matrices: Any, options: RunOptions) -> Self:
        if mixed := [dim for dim in by_dim(self.dims, matrices) if dim in self._independent]:
            raise InputError(
                f"Along {mixed[0]!r} the replicates are independent t, and a sum of those is not "
                "t. Apply `tucker_product` to draws from `sample`."
            )
        params = conditioning.transform(self._params, matrices, options)
        return self._around(params, self.df, self._independent)

    def _condition(self, observed: Any, at: Any, options: RunOptions) -> Self:
        raise InputError(
            "Given some slices, each replicate of a t distribution has a scale of its own, which "
            "`condition` cannot return. Make the other slices NaN, and use `impute`."
        )

    def _whiten(self, y: Any, options: RunOptions) -> Any:
        raise InputError(
            "No linear map makes the cells of a t distribution independent and normal. For ones "
            "that are only uncorrelated, use `ArrayNormal(d.mean, d.cov, d.scale).whiten(y)`."
        )

    def _replicates(self, seen: Observed) -> list[int]:
        """The axes of the data along which each label is a t of its own."""
        axes = zip(seen.modes, self.dims, strict=True)
        joint = [axis for axis, dim in axes if dim not in self._independent]
        return [axis for axis in range(seen.values.ndim) if axis not in joint]

    def _distances(self, at: MaskedData, seen: Observed) -> tuple[Any, Any]:
        """Each replicate's count of observed cells, and their squared Mahalanobis distance."""
        replicates, covariances, completed = (
            self._replicates(seen),
            seen.covariances(),
            at.residuals,
        )
        if at.holes.count:
            completed = at.holes.solver(covariances).completed(at.engine, completed)
        squares = _summed(at, np.square, whitened(completed, covariances), replicates)
        counts = np.full(squares.shape, (completed.size - at.holes.count) / squares.size)
        if set(at.holes.pattern.varying) & set(replicates):
            counts = _summed(at, is_observed, at.residuals, replicates)
        return counts, squares / self.scale

    def _overview(self) -> Overview:
        normal = super()._overview()
        figure = ("df", f"{self.df:.4g}", "The covariance has the further factor df / (df - 2).")
        return replace(normal, heading="Array t distribution", figures=[*normal.figures, figure])

    def __repr__(self) -> str:
        return super().__repr__().replace("ArrayNormal", f"ArrayStudent, df {self.df:.4g}", 1)


def _summed(at: MaskedData, function: Any, expr: ArrayExpr, replicates: list[int]) -> Any:
    return at.evaluated(replicate_sums(at.engine, function, expr, replicates), "replicates")


@np.errstate(invalid="ignore")  # R's NA is a signalling NaN
def _difference(block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.subtract(block, centre, dtype=np.float64, order="C")


def _uniform(shape: tuple[int, ...], seed: int, draw: int) -> np.ndarray:
    """One for each replicate. Draw 0 is `sample`'s, which `impute` must not repeat."""
    return Noise(shape, seed, (_STREAM, draw), "random").read(everything(shape))
