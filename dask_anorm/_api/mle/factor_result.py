"""The result of `fit_factor`."""

import math
import os
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import aligned, listing
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import evaluated, is_bare
from dask_anorm._api.diagnostics.lining_up import without_left_out
from dask_anorm._api.distribution import density
from dask_anorm._api.distribution.parameters import broadcast_over, numbered
from dask_anorm._api.mle import store
from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.mle.store import Metadata
from dask_anorm._api.model.covariances import Matrices, Mode
from dask_anorm._api.model.mean import MeanForm, labelled_like, term_name
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.cell_covariance import CellCovariance
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Noise
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._inference.mle import factor_holes
from dask_anorm._inference.mle.factor_likelihood import plus_core
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._kernels.products import mode_product
from dask_anorm._model import tucker_factors
from dask_anorm._model.model import projection
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity

_NEAR_ZERO = 1e-6  # of noise as a share of the variance, and of a factor's variance to the noise


class FactorFit(AnyFit):
    """A fitted factor model. Get one from `fit_factor` or `load`.

    Its covariance is ``scale * (kron(B_k B_k') + kron(D_k^2))`` over the dims in `ranks`, times
    ``cov[dim]`` for each other dim. B_k is ``loadings[dim]``, and the diagonal of D_k^2 is
    ``noise_variances[dim]``.

    Attributes
    ----------
    ranks : dict
    loadings, noise_variances : dict of DataArray
        Of each dim with a rank.
    cov, corr : mapping of DataArray
        Of each other dim.
    scale, explained, loglik, aic, bic : float
    mean, coefficients, standard_errors : DataArray

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> y += y[:, :1, :1] * 2
    >>> an.fit_factor(y, {2: 1}, replicates=0).loadings["dim_2"].dims
    ('dim_2', 'dim_2_factor')
    """

    _KIND, _FIGURES = "factor_fit", (*AnyFit._FIGURES, "ranks", "explained")
    _title = "Factor fit"

    def __init__(
        self,
        metadata: Metadata,
        modes: Mapping[Hashable, Mode],
        form: MeanForm,
        coefficients: xr.DataArray | None,
        history: xr.Dataset,
        loadings: Mapping[Hashable, np.ndarray],
    ) -> None:
        super().__init__(metadata, modes, form, coefficients, history)
        self._factors = {
            dim: tucker_factors.CoreMode(self._modes[dim].covariance.variances, loadings[dim])
            for dim in self.dims
            if dim in loadings
        }

    @property
    def ranks(self) -> dict[Hashable, int]:
        """The number of factors of each dim that has them."""
        return {dim: mode.rank for dim, mode in self._factors.items()}

    @property
    def loadings(self) -> dict[Hashable, xr.DataArray]:
        """Each B, over its dim and `<dim>_factor`.

        B' D^-2 B is diagonal and decreasing, and its trace over the dim's size is the same for
        every dim. Each factor's largest entry of D^-1 B is positive.
        """
        return {
            dim: xr.DataArray(
                mode.loadings.copy(), self._modes[dim].coords, (dim, factor_name(dim)), "loadings"
            )
            for dim, mode in self._factors.items()
        }

    @property
    def noise_variances(self) -> dict[Hashable, xr.DataArray]:
        """The diagonal of each D^2, with mean 1."""
        return {
            dim: xr.DataArray(
                mode.variances.copy(), self._modes[dim].coords, [dim], "noise_variances"
            )
            for dim, mode in self._factors.items()
        }

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """The covariance of each dim without a rank, with mean diagonal 1."""
        return Matrices(
            {d: m for d, m in self._correlated.items() if d not in self.ranks}, self.dims
        )

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """The correlation matrix of each dim without a rank."""
        return Matrices({dim: self._modes[dim] for dim in self.cov}, self.dims, correlation=True)

    @property
    def parameters(self) -> dict[Hashable, xr.Dataset]:
        """For each structured dim: `rho`, `variances`, or `loadings` and `noise_variances`."""
        named = super().parameters
        for dim, loadings in self.loadings.items():
            named[dim] = xr.merge([loadings, self.noise_variances[dim]], join="exact")
        return named

    @property
    def scale(self) -> float:
        """The average variance of a cell's noise."""
        return self._metadata.scale

    @property
    def explained(self) -> float:
        """The share of the variance of all the cells that the factors account for."""
        ratio = math.prod(np.sum(each.loadings**2) / each.size for each in self._factors.values())
        return float(ratio / (1 + ratio))

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, by generalised least squares at the fitted covariance."""
        errors, form, dims = super().standard_errors, self._form, list(self._factors)
        modes = dict(enumerate(self._factors.values()))
        designs = form.by_axis({dim: mode.size for dim, mode in self._factors.items()})
        # The variance that the factors add, over that from the noise alone.
        if designs:
            regression, shifts = tucker_factors.Regression(modes, designs), {}
            for axis, mode in modes.items():
                std = mode.noise
                if axis in designs:
                    std = np.linalg.norm(projection(designs[axis], mode) * std.T, axis=1)
                shifts[axis] = regression.shifts[axis] / std.reshape(-1, 1)
            added: Any = 0.0
            for column in np.linalg.cholesky(regression.covariance).T:
                part = column.reshape(list(self.ranks.values()))
                for axis, shift in shifts.items():
                    part = mode_product(part, shift, axis)
                added = added + part**2
        else:
            rows = {k: np.sum((m.loadings / m.noise) ** 2, axis=1) for k, m in modes.items()}
            added = tucker_factors.outer(rows, len(dims))
        names = [term_name(dim) if dim in form.designs else dim for dim in dims]
        growth = xr.Variable(names, np.sqrt(1 + added))
        return errors * growth.isel({dim: 0 for dim in dims if dim in form.constant})

    def scores(
        self,
        y: Any,
        *,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> xr.DataArray:
        """The conditional mean of the factors, which have variance 1 along the dims in `ranks`.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            The fitted data, or new replicates. Dims and labels may be in any order. Without dim
            names, its axes are those of the fitted data. NaN is a missing cell; in lazy data, only
            if the fitted data had some.
        memory_limit, scratch
            As in `fit`.

        Returns
        -------
        DataArray
            Like `y`, with `<dim>_factor` for each dim in `ranks`, and lazy if `y` or the mean is.
            Multiplied by the loadings and the root of `scale`, it is `y` without mean or noise.
        """
        small = self._core(self._lined_up(y), {}, RunOptions(memory_limit, scratch))
        ratios = self._signal()
        return (small * (np.sqrt(ratios / self.scale) / (1 + ratios))).rename("scores")

    def logpdf(
        self,
        y: Any,
        *,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
    ) -> Any:
        """The log density of data such as held-out replicates.

        Parameters
        ----------
        y, memory_limit, scratch
            As in `scores`.

        Returns
        -------
        float or DataArray
            A float if there are no independent replicates. Otherwise a value for each, lazy if
            `y` or the mean is.
        """
        data, noise, ratios = self._lined_up(y), self._separable, self._signal()
        others = [dim for dim in noise.dims if dim not in self.ranks]
        whiteners = {dim: self._modes[dim].covariance.whitener for dim in others}
        options = RunOptions(memory_limit, scratch)
        if self._has_holes(data):
            shares = self._over_holes(partial(factor_holes.gains, self.scale), data)
            cells = labelled_like(evaluated(shares, options, "gains"), data.dims, data)
            gain = cells.sum(noise.dims, skipna=False)
        else:
            small = self._core(data, whiteners, options)
            gains = small**2 * (ratios / (1 + ratios) / self.scale) - np.log1p(ratios)
            gain = gains.sum([*others, *ratios.dims], skipna=False) / 2
        total = noise.logpdf(data, memory_limit=memory_limit, scratch=scratch) + gain
        return total.rename("logpdf") if total.ndim else float(total)

    _ranks, _logpdf = ranks, logpdf  # type: ignore[assignment]

    def _standard_draw(self, seed: int, draw: int) -> ArrayExpr:
        loadings = {self.dims.index(d): m.loadings / m.noise for d, m in self._factors.items()}
        latent = Noise(tuple((self.sizes | self.ranks).values()), seed, (draw, 1))
        noise = super()._standard_draw(seed, draw)
        return Map(partial(plus_core, loadings, 1.0), noise, latent, located=True, fresh=True)

    def _covariance(self, dim: Hashable) -> Covariance:
        """For a dim with a rank, that of a fibre along it, averaged over all such fibres."""
        if (mode := self._factors.get(dim)) is None:
            return super()._covariance(dim)
        others = (each for each in self._factors.values() if each is not mode)
        weight = math.prod(np.sum(each.loadings**2) / each.size for each in others)
        return FactorCovariance(math.sqrt(weight) * mode.loadings, mode.variances)

    def _cell_covariance(self) -> CellCovariance:
        covariances = {dim: mode.covariance for dim, mode in self._modes.items()}
        loadings = {dim: mode.loadings for dim, mode in self._factors.items()}
        return CellCovariance(covariances, self.scale, loadings=loadings)

    def _scale_figures(self) -> list[tuple[str, str, str]]:
        return [
            ("scale of the noise", f"{self.scale:.6g}", "The average variance of a cell's noise."),
            (
                "variance explained",
                f"{self.explained:.2%}",
                "The share that is due to the factors.",
            ),
        ]

    def _describe(self, dim: Hashable) -> str:
        return "noise " * (dim in self._factors) + super()._describe(dim)

    def _assumptions(self) -> str:
        return (
            "The data is normal, by assumption. Around its mean, each cell is a weighted sum of a "
            "small core of factors, plus noise. Its weight on a factor is a product of loadings, "
            "one for each dim that has factors."
        )

    def _to_tree(self) -> xr.DataTree:
        """The store of a fit of its noise, with the loadings added."""
        root = store.estimates(self, self._coefficients)
        for dim in self.ranks:
            if f"variances_{dim}" in root.data_vars:
                root = root.drop_vars(f"variances_{dim}")
            for name, values in self.parameters[dim].items():
                root[stored_model.unused_name(f"{name}_{dim}", {*root.variables, *root.dims})] = (
                    values
                )
        tree = store.around(root, self, self._history)
        for dim, loadings in self.loadings.items():
            bare = xr.DataArray(loadings.values, dims=["_loadings_0", "_loadings_1"])
            tree[f"loadings/{self.dims.index(dim)}"] = stored_model.array_group(bare)
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        parts, groups = store.read_parts(tree), tree["loadings"].children.items()
        dims = list(parts[1])
        loadings = {dims[int(k)]: stored_model.read_array(x, "loadings").values for k, x in groups}
        return cls(*parts, loadings)

    def _signal(self) -> xr.Variable:
        ratios = tucker_factors.signal(dict(enumerate(self._factors.values())), len(self._factors))
        return xr.Variable([factor_name(dim) for dim in self._factors], ratios)

    def _lined_up(self, y: Any) -> xr.DataArray:
        """The data with the fit's labels in the fit's order, but for independent replicates."""
        data, own = with_dims_of(self, y), self._separable.dims
        if lacking := [dim for dim in own if dim not in data.dims]:
            raise InputError(
                f"The data lacks the dim {listing(lacking)} of the fit; it has "
                f"{listing(data.dims, 32)}. Rename its dims."
            )
        for dim in own:
            like = numbered(dim, self.sizes[dim], self._modes[dim].coords)
            if self._metadata.n_left_out:
                data = without_left_out(data, like, dim)
            data = aligned(data, dim, like, dim, "The new data")
        return data

    def _core(
        self, data: xr.DataArray, operators: Mapping[Hashable, Operator | None], options: RunOptions
    ) -> xr.DataArray:
        """The residuals x {U' D^-1}, and x `operators` along other dims."""
        applied = dict(operators)
        for dim, mode in self._factors.items():
            # Loadings are kept in their principal axes, so this only undoes the SVD's signs.
            applied[dim] = Dense(mode.rotation.T @ (mode.directions / mode.noise).T)
        residuals = density.residuals(data.data, broadcast_over(self.mean, data.dims))
        if self._has_holes(data):
            residuals = self._over_holes(factor_holes.completed, data)
        expr = tucker(residuals, {data.dims.index(dim): each for dim, each in applied.items()})
        dims = [factor_name(dim) if dim in self.ranks else dim for dim in data.dims]
        return labelled_like(evaluated(expr, options, "core"), dims, data)

    def _has_holes(self, data: xr.DataArray) -> bool:
        """Lazy data is not read to find out. It may have holes if the fitted data had."""
        return self.n_missing > 0 or (data.chunks is None and bool(data.isnull().any()))

    def _over_holes(self, function: Any, data: xr.DataArray) -> ArrayExpr:
        """A function of the covariances and of blocks of residuals that hold whole replicates."""
        known = {dim: mode.covariance for dim, mode in self._separable._modes.items()}
        covariances = tuple(
            self._factors.get(dim) or known.get(dim) or Identity(size)
            for dim, size in data.sizes.items()
        )
        values, mean = map(as_source, (data.data, broadcast_over(self.mean, data.dims)))
        return factor_holes.over_replicates(function, covariances, difference(values, mean))

    def _boundaries(self) -> list[str]:
        dims, notes = list(self._factors), super()._boundaries()
        modes = dict(enumerate(self._factors.values()))
        strongest = [float(mode.strengths[0]) ** 2 for mode in modes.values()]
        for axis, shares in tucker_factors.noise_shares(modes).items():
            opening = f"The estimate for {dims[axis]!r} is at a boundary:"
            if len(small := np.flatnonzero(shares < _NEAR_ZERO)):
                index = self._modes[dims[axis]].coords.indexes.get(dims[axis])
                labels = listing(small if index is None else index[small])
                notes.append(f"{opening} the noise variance at {labels} is near 0.")
            others = math.prod(strongest[:axis] + strongest[axis + 1 :])
            if idle := np.sum(modes[axis].strengths ** 2 * others < _NEAR_ZERO):
                notes.append(f"{opening} the loadings of {idle} of its factors are near 0.")
        return notes


def factor_name(dim: Hashable) -> str:
    """The dim along which a dim's factors run."""
    return f"{dim}_factor"


def with_dims_of(fit: AnyFit, y: Any, storage_options: Any = None) -> xr.DataArray:
    """New data. If it has no dim names it takes the fit's, with or without the replicates."""
    data = as_data_array(y, storage_options=storage_options)
    if is_bare(y):
        for dims in (fit.dims, [dim for dim in fit.dims if dim not in fit.replicates]):
            if len(dims) == data.ndim:
                return xr.DataArray(data.data, dims=dims)
    return data
