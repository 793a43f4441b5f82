"""The array normal distribution."""

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import xarray as xr

from dask_anorm._api.algebra.products import MemoryLimit, ScratchPath
from dask_anorm._api.common.display import Overview, table
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.common.progress import task_bars
from dask_anorm._api.distribution import conditioning, density, imputation, simulation
from dask_anorm._api.distribution.parameters import Parameters, from_arguments
from dask_anorm._api.model.covariances import HasModes, Matrices, Mode
from dask_anorm._api.model.mean import describe_mean
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import Choice


class ArrayNormal(HasModes):
    """A normal distribution of arrays whose covariance is a product over the dims.

    The covariance of two cells is `scale` times the product, over the dims, of the entry of
    ``cov[dim]`` for their two labels. That Kronecker product is never formed.

    Parameters
    ----------
    mean : number, DataArray, NumPy, Dask or Zarr array, or path
        The mean. It is constant along the dims that it lacks, and stays lazy if it is. One
        above 128 MiB is not copied, so do not change it afterwards.
    cov : mapping or list, optional
        ``{dim: covariance}``, each a positive definite matrix, ``"identity"``, `AR1`,
        `Exchangeable`, `Diagonal` or `LowRank`. Other dims have the identity. A dim that the mean
        lacks is added after the mean's own. A labelled matrix is matched by label.
    scale : float, default 1
        A variance that multiplies the whole covariance.
    sizes : mapping, optional
        ``{dim: number or labels}``, for dims whose size neither the mean nor a matrix gives.
        If it lists every dim, it sets their order too.

    Attributes
    ----------
    mean : DataArray
    cov, corr : mapping of DataArray
        The matrix of each dim.
    scale : float
    dims : tuple
    sizes : mapping

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> from dask_anorm import AR1
    >>> sites = [[1.0, 0.5], [0.5, 2.0]]
    >>> weather = ArrayNormal(0, {"site": sites, "day": AR1(0.8)}, sizes={"day": 365})
    >>> y = weather.sample(10, seed=1)
    >>> dict(y.sizes)
    {'replicate': 10, 'site': 2, 'day': 365}
    >>> weather.logpdf(y).dims
    ('replicate',)
    """

    def __init__(
        self,
        mean: Any,
        cov: Mapping[Any, Any] | Sequence[Any] | None = None,
        scale: float = 1.0,
        *,
        sizes: Mapping[Any, Any] | None = None,
    ) -> None:
        self._params = from_arguments(mean, cov, scale, sizes)
        self._modes = self._params.modes

    @classmethod
    def _from_params(cls, params: Parameters) -> Self:
        self = cls.__new__(cls)
        self._params, self._modes = params, params.modes
        return self

    @property
    def mean(self) -> xr.DataArray:
        """The mean. It is constant along the dims that it lacks."""
        return lent(self._params.mean)

    @property
    def cov(self) -> Matrices:
        """The covariance matrix of each dim, built when it is asked for."""
        return Matrices(self._modes, self.dims)

    @property
    def corr(self) -> Matrices:
        """The correlation matrix of each dim, built when it is asked for."""
        return Matrices(self._modes, self.dims, correlation=True)

    @property
    def scale(self) -> float:
        """The number that multiplies the product of the covariances."""
        return self._params.scale

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        """The length of each dim."""
        return MappingProxyType(dict(zip(self.dims, self._params.shape, strict=True)))

    def logpdf(
        self,
        y: Any,
        *,
        solver: Choice = "auto",
        memory_limit: MemoryLimit = None,
        scratch: ScratchPath = None,
        progress: bool = False,
    ) -> Any:
        """The log density of `y`, or of its observed cells if some are NaN.

        Parameters
        ----------
        y : DataArray, NumPy, Dask or Zarr array, or path
            Its dims and labels may be in any order, and extra dims are independent replicates.
            Without dim names, its last axes are the distribution's; for that of a fit, it may
            also be laid out as the fitted data was.
        solver : {"auto", "kronecker", "direct", "banded", "cg"}
            As in `impute`. With "cg" the value is an estimate, and a warning gives its error.
        memory_limit : int or str, optional
            Array memory for all the concurrent tasks of one process, such as ``"2GB"``.
        scratch : str or path, optional
            Where temporary arrays go if one replicate does not fit in that memory.
        progress : bool
            Whether to show bars for what the call itself computes on threads, out of core.

        Returns
        -------
        float, DataArray, NumPy or Dask array
            A float, computed at once, if there are no replicates. Otherwise a value for each:
            labelled if `y` is, and lazy if `y` or the mean is.
        """
        with task_bars(progress, "logpdf"):
            return self._logpdf(y, RunOptions(memory_limit, scratch), solver)

    def impute(
        self,
        y: Any,
        draws: int = 0,
        seed: Any = None,
        *,
        solver: Choice = "auto",
        probes: int = 32,
        memory_limit: MemoryLimit = None,
        scratch: ScratchPath = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """The distribution of the NaN cells of `y`, given the others.

        The call reads `y` once, to choose a solver for its mask.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            As in `logpdf`.
        draws : int, default 0
            How many completed copies of `y` to draw, for multiple imputation.
        seed : int or numpy.random.Generator, optional
            A seed gives the same draws for any chunks or workers, under one solver.
        solver : {"auto", "kronecker", "direct", "banded", "cg"}
            "kronecker" needs the same mask in every replicate, and "direct" few holes in each.
            "cg" takes any mask. Its mean and draws are exact too, but its `std` is an estimate.
            So is that of "banded", which is for large gaps, unless they change along an AR dim.
        probes : int, default 32
            The number of random vectors behind that estimate.
        memory_limit, scratch, progress : optional
            As in `logpdf`.

        Returns
        -------
        Dataset
            `mean` and `std`, laid out like `y`, and lazy if `y` or the mean is. An observed cell
            keeps its value and has a `std` of 0. A hole stays NaN where the distribution's mean
            is NaN. `draws` has a first dim "draw", and an estimated `std` comes with `std_error`.

        Examples
        --------
        >>> pair = ArrayNormal(0, {"site": [[1.0, 0.6], [0.6, 1.0]]})
        >>> filled = pair.impute([2.0, float("nan")])
        >>> filled["mean"].values.round(6), filled["std"].values.round(6)
        (array([2. , 1.2]), array([0. , 0.8]))
        """
        options = RunOptions(memory_limit, scratch)
        with task_bars(progress, "impute"):
            return self._impute(y, draws, seed, solver, probes, options)

    def sample(
        self,
        size: int | Mapping[Any, Any] | None = None,
        seed: Any = None,
        *,
        memory_limit: MemoryLimit = None,
        scratch: ScratchPath = None,
    ) -> xr.DataArray:
        """Independent draws.

        Parameters
        ----------
        size : int, tuple or mapping, optional
            The number of draws along a new first dim ``"replicate"``, or new first dims, as a
            shape or as ``{dim: number or labels}``. By default, one draw with no new dim.
        seed : int or numpy.random.Generator, optional
            A seed gives the same values, up to rounding, for any memory limit or workers.
        memory_limit, scratch : optional
            As in `logpdf`.

        Returns
        -------
        DataArray
            Lazy if the mean is, or if it exceeds 128 MiB or a quarter of `memory_limit`.
        """
        return self._sample(size, seed, RunOptions(memory_limit, scratch))

    def whiten(
        self, y: Any, *, memory_limit: MemoryLimit = None, scratch: ScratchPath = None
    ) -> Any:
        """The residuals of `y`, which are independent standard normal if `y` is a draw.

        Along a dim with a dense covariance they are divided by its lower Cholesky factor.

        Parameters
        ----------
        y, memory_limit, scratch
            As in `logpdf`.

        Returns
        -------
        DataArray, NumPy or Dask array
            In float64, laid out like `y`, and lazy if `y` or the mean is.
        """
        return self._whiten(y, RunOptions(memory_limit, scratch))

    def transform(
        self,
        matrices: Mapping[Any, Any] | Sequence[Any],
        *,
        memory_limit: MemoryLimit = None,
        scratch: ScratchPath = None,
    ) -> Self:
        """The distribution of ``tucker_product(y, matrices)`` for a draw `y`.

        Parameters
        ----------
        matrices : mapping or list
            ``{dim: matrix}`` as in `tucker_product`. The rows of each must be linearly independent.
        memory_limit, scratch : optional
            As in `logpdf`, for the product with the mean.

        Returns
        -------
        ArrayNormal
            With the covariance ``matrix @ cov[dim] @ matrix.T`` along each of those dims.
        """
        options = RunOptions(memory_limit, scratch)
        return self._transform(matrices, options)

    def marginal(self, indexers: Mapping[Any, Any] | None = None, /, **labels: Any) -> Self:
        """The distribution of the cells at some labels.

        Parameters
        ----------
        indexers, **labels
            For some dims a label, a list, a slice or a mask, as in `xarray.DataArray.sel`. A dim
            without labels takes positions. A single label drops its dim.

        Returns
        -------
        ArrayNormal
            Each covariance keeps its structure. The variance at a single label joins `scale`.
        """
        if indexers is not None and not isinstance(indexers, Mapping):
            raise InputError(f"Select by dim, as in `marginal({{{self.dims[0]!r}: labels}})`.")
        return self._marginal({**(indexers or {}), **labels})

    def condition(
        self,
        observed: Any,
        *,
        at: Any = None,
        memory_limit: MemoryLimit = None,
        scratch: ScratchPath = None,
    ) -> Self:
        """The distribution of the other slices along a dim, given some of them.

        Parameters
        ----------
        observed : DataArray or path
            Complete slices: some of the labels along one dim, and all along the others. Extra
            dims are independent replicates, and become the first dims of the result.
        at : labels, optional
            The slices to predict, as in `marginal`. By default, all that are not observed.
        memory_limit, scratch : optional
            As in `logpdf`.

        Returns
        -------
        ArrayNormal
            Its mean is the prediction, lazy if it depends on lazy data. A structured covariance
            stays structured.
        """
        options = RunOptions(memory_limit, scratch)
        return self._condition(observed, at, options)

    # A distribution that is not separable overrides these, if only to refuse.

    def _logpdf(self, y: Any, options: RunOptions, solver: Choice) -> Any:
        return density.logpdf(self._params, y, options, solver)

    def _impute(
        self, y: Any, draws: int, seed: Any, solver: Choice, probes: int, options: RunOptions
    ) -> xr.Dataset:
        return imputation.impute(self._params, y, draws, seed, solver, probes, options)

    def _sample(self, size: Any, seed: Any, options: RunOptions) -> xr.DataArray:
        return simulation.sample(self._params, size, seed, options)

    def _whiten(self, y: Any, options: RunOptions) -> Any:
        return density.whiten(self._params, y, options)

    def _transform(self, matrices: Any, options: RunOptions) -> Self:
        return self._from_params(conditioning.transform(self._params, matrices, options))

    def _marginal(self, indexers: Mapping[Any, Any]) -> Self:
        return self._from_params(conditioning.marginal(self._params, indexers))

    def _condition(self, observed: Any, at: Any, options: RunOptions) -> Self:
        return self._from_params(conditioning.condition(self._params, observed, at, options))

    def _overview(self) -> Overview:
        figures = [
            ("mean", describe_mean(self.mean), "It is constant along the other dims."),
            ("scale", f"{self.scale:.6g}", "It multiplies the product of the covariances."),
        ]
        dims = [["dim", "size", "covariance", "values"]]
        for dim, mode in self._modes.items():
            covariance = mode.covariance
            dims.append([str(dim), f"{covariance.size:,}", covariance.name, mode.describe()])
        return Overview("Array normal distribution", figures, dims)

    def __repr__(self) -> str:
        rows = [["  mean", describe_mean(self._params.mean)], ["  scale", f"{self.scale:.6g}"]]
        rows += [[f"  cov[{dim!r}]", _described(mode)] for dim, mode in self._modes.items()]
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.sizes.items())
        return "\n".join([f"<ArrayNormal ({sizes})>", *table(rows)])


def _described(mode: Mode) -> str:
    details = [mode.covariance.name]
    for name, (dims, values) in mode.covariance.parameters().items():
        if not dims:
            details.append(f"{name} {float(values):.4g}")
        elif len(dims) == 2:
            details.append(f"rank {values.shape[1]}")
    return ", ".join(details)
