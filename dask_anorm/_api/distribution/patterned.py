"""An array normal distribution plus patterns with standard normal amplitudes.

With the patterns U and the residuals z completed and whitened, the amplitudes given the observed
cells have the precision A = I + UU' and the mean A^-1 Uz. Each result is that of the separable
part, and a term from these.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.checks import whole_seed
from dask_anorm._api.common.display import Overview
from dask_anorm._api.common.evaluate import Frame, evaluated
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.distribution import conditioning
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.density import Observed, line_up
from dask_anorm._api.distribution.missing import MaskedData, masked_data
from dask_anorm._api.distribution.parameters import Parameters, broadcast_over
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.regions import Shape
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory, head
from dask_anorm._errors import InputError
from dask_anorm._inference.cell_regression import masked_like
from dask_anorm._inference.missing.holes import Choice
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._inference.patterns.fields import Fields, loaded
from dask_anorm._inference.patterns.given import Given, amplitude_noise

PATTERN = "pattern"

_subtract = partial(np.subtract, dtype=np.float64, order="C")


class _Seen(NamedTuple):
    at: MaskedData
    given: Given
    axes: tuple[int, ...]  # of the distribution's dims


class PatternedNormal(ArrayNormal):
    """`cov` and `scale` are of the separable part, and Cov gains the products of the `patterns`.

    The amplitudes are independent along any dim that the patterns lack.
    """

    _patterns: xr.DataArray

    @classmethod
    def _around(cls, params: Parameters, patterns: xr.DataArray) -> Self:
        dims = patterns.dims[1:]
        frame = Frame(patterns.dims, (params.modes[dim].coords for dim in dims))
        patterns = frame.around(patterns.values, "patterns")
        if not (known := patterns[0].notnull()).all():  # a cell without a variance has no mean
            mean = params.mean.variable.where(known.variable)
            frame = Frame(mean.dims, (params.modes[dim].coords for dim in mean.dims))
            named = frame.around(mean.data, params.mean.name)
            params = Parameters(named, params.modes, params.scale, params.fitted_dims)
        self = cls._from_params(params)
        self._patterns = patterns
        return self

    @property
    def patterns(self) -> xr.DataArray:
        """Over `("pattern", ...)`. Each has a standard normal amplitude."""
        return lent(self._patterns)

    def _logpdf(self, y: Any, options: RunOptions, solver: Choice) -> Any:
        separable = super()._logpdf(y, options, solver)
        with self._seen(y, solver, options) as (at, given, axes):
            added = at.evaluated(given.log_ratio(), "logpdf").sum(axes)
        return separable + (float(added) if isinstance(separable, float) else added)

    def _impute(
        self, y: Any, draws: int, seed: Any, solver: Choice, probes: int, options: RunOptions
    ) -> xr.Dataset:
        seed = whole_seed(seed) if draws else seed
        result = super()._impute(y, draws, seed, solver, probes, options)
        with self._seen(y, solver, options) as (at, given, _):
            std = np.sqrt(result["std"].data ** 2 + at.evaluated(given.variances(), "std"))
            new = {"mean": result["mean"].data + at.evaluated(given.shift(), "impute"), "std": std}
            if "std_error" in result:
                share = result["std"].data / np.where(std > 0, std, 1.0)
                new["std_error"] = result["std_error"].data * share
            if draws:
                shifts = [at.evaluated(given.shift(seed, k), "impute") for k in range(draws)]
                new["draws"] = result["draws"].data + np.stack(shifts)
        return result.copy(data=new)

    def _sample(self, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
        seed = whole_seed(seed)
        separable = super()._sample(size, seed, options)
        expr = drawn_patterns(self._patterns, separable.dims, separable.shape, seed, 0)
        if separable.chunks is None:
            separable.data += evaluated(expr, options, "sample")
            return separable
        added = evaluated(expr, options, "sample", defer=True).rechunk(separable.chunks)
        return separable.copy(data=separable.data + added)

    def _marginal(self, indexers: Mapping[Any, Any]) -> Self:
        return self._mapped(lambda params: conditioning.marginal(params, indexers))

    def _transform(self, matrices: Any, options: RunOptions) -> Self:
        def transformed(params: Parameters) -> Parameters:
            moved = conditioning.transform(params, matrices, options)
            apart = (dim for dim in self.dims if dim not in self._patterns.dims)
            if mixed := [dim for dim in apart if moved.modes.get(dim) is not params.modes[dim]]:
                raise InputError(
                    f"The patterns have their own amplitudes at each label of {listing(mixed)}, "
                    "which `transform` would mix. Apply `tucker_product` to draws instead."
                )
            return moved

        return self._mapped(transformed)

    def _condition(self, observed: Any, at: Any, options: RunOptions) -> Self:
        raise InputError(
            "`condition` does not go with patterns. Use `impute`, with NaN in the other slices."
        )

    def _whiten(self, y: Any, options: RunOptions) -> Any:
        raise InputError(
            "`whiten` works dim by dim, and a covariance with patterns does not split so. Use "
            "`logpdf` to score replicates, or `Fit.check` to test the model."
        )

    def _mapped(self, linear: Callable[[Parameters], Parameters]) -> Self:
        """Under a linear map of a draw, a pattern changes as a mean does."""
        params, own = linear(self._params), self._params
        means = [linear(Parameters(each, own.modes, own.scale)).mean for each in self._patterns]
        stacked = np.stack([each.values for each in means])
        return self._around(params, xr.DataArray(stacked, dims=(PATTERN, *means[0].dims)))

    @contextlib.contextmanager
    def _seen(self, y: Any, choice: Choice, options: RunOptions) -> Iterator[_Seen]:
        """The amplitudes given `y`. It reads the mask."""
        seen = line_up(self._params, y)
        covariances, (patterns, fields) = seen.covariances(), self._lined_up(seen)
        operands = seen.values, seen.centre, _subtract, covariances
        with masked_data(*operands, choice, CGSettings(), options) as at:
            solver, masked = at.holes.solver(covariances), at.residuals
            shared = not set(at.holes.pattern.varying) & set(fields.replicates)
            if shared:  # so the patterns are completed once, under the first replicate's mask
                one = patterns[0].shape
                first = (head(x, tuple(map(min, x.shape, one))) for x in (at.data, at.mean))
                masked = InMemory(np.asarray(at.evaluated(Map(_subtract, *first), "mask")))
            completed = [solver.completed(at.engine, masked_like(masked, p)) for p in patterns]
            if shared:
                completed = [InMemory(loaded(at.engine, each)) for each in completed]
            residuals = solver.completed(at.engine, at.residuals)
            given = Given(fields, covariances, self.scale, residuals, patterns, completed)
            yield _Seen(at, given, tuple(seen.modes))

    def _lined_up(self, seen: Observed) -> tuple[list[InMemory], Fields]:
        """Each pattern as the data is laid out, with 0 for NaN."""
        names, patterns = dict(zip(seen.modes, self.dims, strict=True)), self._patterns.fillna(0.0)
        ranks = {names[axis]: each for axis, each in seen.ranks.items()}
        patterns = patterns.isel(ranks, missing_dims="ignore")
        dims = tuple(names.get(axis) for axis in range(seen.values.ndim))
        replicates = [axis for axis, dim in enumerate(dims) if dim not in patterns.dims]
        arrays = [InMemory(np.asarray(broadcast_over(each, dims))) for each in patterns]
        return arrays, Fields(seen.values.shape, replicates)

    def _overview(self) -> Overview:
        parts, count = super()._overview(), str(len(self._patterns))
        figure = "patterns", count, "The covariance gains their outer products."
        return replace(parts, figures=[*parts.figures, figure])

    def __repr__(self) -> str:
        count = len(self._patterns)
        return f"{super().__repr__()}\n  and {count} pattern{'s' * (count > 1)}"


def drawn_patterns(
    patterns: xr.DataArray, dims: tuple[Hashable, ...], shape: Shape, seed: int, draw: int
) -> ArrayExpr:
    """Their sum in an array of these `dims`, with new amplitudes along those that they lack."""
    fields = Fields(shape, [axis for axis, dim in enumerate(dims) if dim not in patterns.dims])
    count, arrays = len(patterns), (np.asarray(broadcast_over(each, dims)) for each in patterns)

    def added(*blocks: np.ndarray) -> Any:
        return sum(map(np.multiply, blocks[:count], blocks[count:]))

    noise = amplitude_noise(fields, count, seed, (draw, 1))
    return Map(added, *noise, *map(InMemory, arrays), fresh=True, workspace=1)
