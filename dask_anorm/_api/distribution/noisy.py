"""The array normal distribution with independent noise on top."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.common.checks import check_word, whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.display import Overview
from dask_anorm._api.common.evaluate import Frame, evaluated, is_large
from dask_anorm._api.distribution import conditioning, density, imputation, simulation
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.missing import masked_data
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.resources import RunOptions, available
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._inference.noise import kriging
from dask_anorm._inference.noise.precision import Mask, Precision, Spectrum
from dask_anorm._inference.scatter import coloured

MATRICES = 12  # of one dim, that its eigenvectors and a step of the fit take
NOISE_MEANING = "The variance of each cell's independent noise."


def check_solver(solver: Choice) -> None:
    """There is one way with holes, which "kronecker" and "direct" both describe."""
    check_word(solver, "solver", SOLVERS)
    if solver in ("cg", "banded"):
        raise InputError(f"solver={solver!r} does not go with noise. Use 'auto', which is exact.")


def check_short(dim: Hashable, size: int, options: RunOptions) -> None:
    """Refuse a dim that is too long for its eigenvectors."""
    if (need := MATRICES * 8 * size**2) > (room := available(options).task_bytes):
        raise MemoryLimitError(
            f"With noise, {dim!r} needs {size:,} x {size:,} matrices for its eigenvectors, "
            f"whatever its structure. They take {format_bytes(need)}, but the memory limit leaves "
            f"{format_bytes(int(room))} for a task. Raise memory_limit, cut {dim!r} into "
            "replicates as `split_time` does, or fit without noise."
        )


class NoisyArrayNormal(ArrayNormal):
    """Cov = `scale` x the Kronecker product of `cov[dim]` + `noise` x I."""

    _noise: float

    @classmethod
    def _around(cls, separable: Parameters, noise: float) -> Self:
        self = cls._from_params(separable)
        self._noise = noise
        return self

    @property
    def noise(self) -> float:
        """The variance of each cell's independent noise."""
        return self._noise

    def _precision(self, seen: density.Observed, options: RunOptions, mask: Mask) -> Precision:
        for dim, mode in self._modes.items():
            if not mode.covariance.is_diagonal:
                check_short(dim, mode.covariance.size, options)
        spectra = [Spectrum.of(each) for each in seen.covariances()]
        return Precision(spectra, self.noise / self.scale, mask)

    def _logpdf(self, y: Any, options: RunOptions, solver: Choice) -> Any:
        check_solver(solver)
        seen = density.line_up(self._params, y)
        precision, axes = self._precision(seen, options, Mask()), tuple(sorted(seen.modes))
        given = seen.values, seen.centre, density.incomplete_difference, seen.covariances()
        with masked_data(*given, "auto", CGSettings(), options) as at:
            mask = Mask.of(at.holes.pattern, given[-1], at.engine.layout.budget.task_bytes)
            shares = kriging.deviances(replace(precision, mask=mask), at.residuals, self.scale)
            total = at.evaluated(density.summed_over(shares, axes, density.block_sum), "logpdf")
        values = -total.squeeze(axes) / 2
        if not values.ndim:
            return float(values)
        if (data := seen.labelled) is None:
            return values
        dims = [dim for axis, dim in enumerate(data.dims) if axis not in axes]
        return Frame(dims, [data.coords]).around(values, "logpdf")

    def _impute(
        self, y: Any, draws: int, seed: Any, solver: Choice, probes: int, options: RunOptions
    ) -> xr.Dataset:
        check_solver(solver)
        draws, key = whole_number(draws, "draws", 0), whole_seed(seed)
        seen, scale = density.line_up(self._params, y), self.scale
        like = as_data_array(seen.values) if seen.labelled is None else seen.labelled
        frame, covariances = Frame(like.dims, [like.coords]), seen.covariances()
        if taken := [n for n in ["mean", "std", *["draws", "draw"] * bool(draws)] if frame.has(n)]:
            raise InputError(f"The result needs the name {taken[0]!r}. Rename it in the data.")

        def std(block: np.ndarray, centre: np.ndarray, variances: np.ndarray) -> np.ndarray:
            return np.where(np.isnan(block), np.sqrt(scale * variances) + 0 * centre, 0.0)

        given = seen.values, seen.centre, imputation.residuals_or_nan, covariances
        with masked_data(*given, "auto", CGSettings(), options) as at:

            def field(function: Any, expr: ArrayExpr) -> Any:
                return at.evaluated(Map(function, at.data, at.mean, expr, fresh=True), "impute")

            kept = kriging.observed_labels(pattern := at.holes.pattern, covariances)
            for axis, labels in kept.items():
                check_short(like.dims[axis], len(labels), options)
            ratio, filled = self.noise / scale, imputation.with_holes_filled
            read = Map(imputation.residuals_or_nan, at.engine.data, at.engine.source(seen.centre))
            law = kriging.Kriging(at.engine, at.residuals, read, covariances, ratio, pattern, kept)
            arrays = {
                "mean": (like.dims, field(filled, law.mean(at.residuals))),
                "std": (like.dims, field(std, law.variances())),
            }
            if drawn := [field(filled, law.draw(scale, key, k)) for k in range(draws)]:
                arrays["draws"] = ("draw", *like.dims), np.stack(drawn)
        units = {name: value for name, value in like.attrs.items() if name == "units"}
        variables = {name: (*each, units) for name, each in arrays.items()}
        return xr.Dataset(variables, like.coords, {"solver": "direct", "n_missing": pattern.count})

    def _sample(self, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
        params, key = self._params, whole_seed(seed)
        frame, counts = simulation.replicated_frame(params, size)
        mean = as_source(params.centre[(None,) * len(counts)])
        covariances = [mode.covariance for mode in self._modes.values()]
        white = Noise((*counts, *params.shape), key, (0,))
        expr = coloured(white, covariances, self.scale, mean, len(counts))
        expr = kriging.with_noise(expr, self.noise, key, (1,))
        return frame.around(evaluated(expr, options, "sample", is_large(expr.size, options)))

    def _whiten(self, y: Any, options: RunOptions) -> Any:
        seen = density.line_up(self._params, y)
        residuals = density.residuals(seen.values, seen.centre, 1 / math.sqrt(self.scale))
        expr = kriging.whitened(self._precision(seen, options, Mask()), residuals)
        values, data = evaluated(expr, options, "whiten"), seen.labelled
        return values if data is None else Frame(data.dims, [data.coords]).around(values, data.name)

    def _marginal(self, indexers: Mapping[Any, Any]) -> Self:
        return self._around(conditioning.marginal(self._params, indexers), self.noise)

    def _transform(self, matrices: Any, options: RunOptions) -> NoReturn:
        raise InputError(
            "A transformed array has noise that is no longer independent, so it has no "
            "distribution of this kind. Apply `tucker_product` to draws from `sample`."
        )

    def _condition(self, observed: Any, at: Any, options: RunOptions) -> NoReturn:
        raise InputError(
            "With noise, the other slices given some have no separable covariance. Use `impute` "
            "with NaN for them, or the fit's `predict`: both give a mean, a std and draws."
        )

    def _overview(self) -> Overview:
        plain = super()._overview()
        figures = [*plain.figures, ("noise", f"{self.noise:.6g}", NOISE_MEANING)]
        return replace(plain, heading=f"{plain.heading} with noise", figures=figures)

    def __repr__(self) -> str:
        return super().__repr__().replace(")>\n", f") with noise {self.noise:.6g}>\n", 1)
