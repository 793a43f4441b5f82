"""Covariance structures as users name them. Each builds its own covariance for a dim."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.checks import whole_number
from dask_anorm._api.model.operands import from_matrix, rows_along
from dask_anorm._api.model.places import coordinate_values
from dask_anorm._api.model.time_coordinate import in_steps_of, time_order, time_steps
from dask_anorm._errors import InputError
from dask_anorm._model.structures import ar1, diagonal, exchangeable, registry
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.equal_correlation import EqualCorrelation
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.heteroscedastic import Heteroscedastic
from dask_anorm._model.structures.identity import Identity


@dataclass(frozen=True)
class DimLabels:
    """The `Labels` of one dim of an array."""

    like: xr.DataArray
    dim: Hashable
    fitted: xr.DataArray | None = None  # some of them, whose median step is the unit of time

    @property
    def size(self) -> int:
        return self.like.sizes[self.dim]

    def times(self) -> np.ndarray | None:
        if self.fitted is not None:
            return in_steps_of(self.fitted, self.like, self.dim)
        return time_steps(self.like, self.dim)

    def numbers(self, name: str | None) -> np.ndarray:
        return coordinate_values(self.like, self.dim, name)

    def name(self, position: int) -> str:
        return listing(self.like.get_index(self.dim)[[position]])

    def rows(self, values: Any, ndim: int) -> np.ndarray:
        """A vector or a matrix with a row for each label."""
        return rows_along(values, self.like, self.dim, self.what, ndim)

    @property
    def what(self) -> str:
        """The subject of a message."""
        return f"The covariance of {self.dim!r}"

    def built(self, build: Callable[["DimLabels"], Any], ordered: bool) -> Any:
        """A covariance, built on the labels in the order of time if need be, in their own order."""
        order = time_order(self.like, self.dim) if ordered else None
        labels = self if order is None else replace(self, like=self.like.isel({self.dim: order}))
        try:
            covariance = build(labels)
        except InputError as error:
            if repr(self.dim) in str(error):
                raise
            raise InputError(f"{self.what}: {error}") from error
        return (
            covariance.subset(np.argsort(order)) if covariance and order is not None else covariance
        )


class Structure:
    """An entry of `cov`. One that is estimated builds the start of a fit."""

    _kind: type[Covariance] = Covariance  # type: ignore[type-abstract]

    @property
    def _label(self) -> str:
        return registry.KNOWN

    @property
    def _extent(self) -> Any:
        """An array whose rows give the dim's size and labels, if there is one."""
        return None

    def _build(self, labels: DimLabels) -> Covariance:
        raise NotImplementedError

    def _example(self, labels: DimLabels, random: np.random.Generator) -> Covariance:
        """With made-up values for what is not given."""
        return self._build(labels)


@dataclass(frozen=True)
class Factor(Structure):
    """A covariance B B' + D^2 to be estimated, where B has `rank` columns and D is diagonal.

    Parameters
    ----------
    rank : int
        The number of factors.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> an.plan(y, replicates=0, cov={2: an.Factor(1)}).path
    'memory'
    """

    rank: int
    _kind = FactorCovariance

    def __post_init__(self) -> None:
        whole_number(self.rank, "A factor rank", 1)

    @property
    def _label(self) -> str:
        return f"{self._kind.name}:{self.rank}"

    def _build(self, labels: DimLabels) -> Covariance:
        return self._kind.start(labels.size, int(self.rank))

    def _example(self, labels: DimLabels, random: np.random.Generator) -> Covariance:
        return self._kind.example(labels, random, self.rank) if labels.size > 1 else Identity(1)


@dataclass(frozen=True)
class AR1(Structure):
    """A known AR(1) correlation: `rho` at the median step of the dim's coordinate.

    Parameters
    ----------
    rho : float
        Between -1 and 1. It may be negative only where the steps are whole numbers.

    Examples
    --------
    >>> import dask_anorm as an
    >>> an.ArrayNormal(0, {"day": an.AR1(0.5)}, sizes={"day": 3}).corr["day"].values[0]
    array([1.  , 0.5 , 0.25])
    """

    rho: float
    _kind = ar1.AR1

    def _build(self, labels: DimLabels) -> Covariance:
        return self._kind(labels.size, self.rho, labels.times())


@dataclass(frozen=True)
class Exchangeable(Structure):
    """A known correlation `rho` between any two entries.

    Parameters
    ----------
    rho : float
        Between -1 / (m - 1) and 1, for a dim of size m.

    Examples
    --------
    >>> import dask_anorm as an
    >>> an.ArrayNormal(0, {"site": an.Exchangeable(0.5)}, sizes={"site": 3}).corr["site"].values[0]
    array([1. , 0.5, 0.5])
    """

    rho: float

    def _build(self, labels: DimLabels) -> Covariance:
        return exchangeable.Exchangeable(labels.size, self.rho)


@dataclass(frozen=True, eq=False)
class Diagonal(Structure):
    """A known diagonal covariance.

    Parameters
    ----------
    variances : array_like, shape (m,)
        Matched to the data by label, if they have labels.

    Examples
    --------
    >>> import dask_anorm as an
    >>> an.ArrayNormal(0, {"band": an.Diagonal([1, 4])}).cov["band"].values
    array([[1., 0.],
           [0., 4.]])
    """

    variances: ArrayLike

    @property
    def _extent(self) -> Any:
        return self.variances

    def _build(self, labels: DimLabels) -> Covariance:
        return diagonal.Diagonal(labels.rows(self.variances, 1))


@dataclass(frozen=True, eq=False)
class LowRank(Structure):
    """A known covariance B B' + D^2, from `loadings` B (m, rank) and the diagonal of D^2.

    Parameters
    ----------
    loadings : array_like, shape (m, rank)
    noise_variances : array_like, shape (m,)
        Each is matched to the data by label, if it has labels.

    Examples
    --------
    >>> import dask_anorm as an
    >>> an.ArrayNormal(0, {"gene": an.LowRank([[1], [2]], [1, 1])}).cov["gene"].values
    array([[2., 2.],
           [2., 5.]])
    """

    loadings: ArrayLike
    noise_variances: ArrayLike

    @property
    def _extent(self) -> Any:
        return self.loadings

    def _build(self, labels: DimLabels) -> Covariance:
        return FactorCovariance(labels.rows(self.loadings, 2), labels.rows(self.noise_variances, 1))


@dataclass(frozen=True, eq=False)
class Ready(Structure):
    """For a refit: a covariance in the data's order, which is known or else the start."""

    label: str
    covariance: Covariance

    @property
    def _label(self) -> str:
        return self.label

    def _build(self, labels: DimLabels) -> Covariance:
        return self.covariance


class _Matrix(Structure):
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    @property
    def _extent(self) -> Any:
        return self.matrix

    def _build(self, labels: DimLabels) -> Covariance:
        return from_matrix(self.matrix, labels.like, labels.dim, labels.what)


class _Word(Structure):
    def __init__(self, word: str, dim: Hashable) -> None:
        if word not in registry.words():
            raise InputError(
                f"{word!r}, given for {dim!r}, is not a covariance structure. "
                f"Choose from {listing(registry.words(), 32)}, Factor(rank), Matern(), "
                "Autoregressive(order), or a known matrix."
            )
        self._kind = registry.structures()[word]

    @property
    def _label(self) -> str:
        return self._kind.name

    def _build(self, labels: DimLabels) -> Covariance:
        return self._kind.for_dim(labels) if labels.size > 1 else Identity(1)

    def _example(self, labels: DimLabels, random: np.random.Generator) -> Covariance:
        return self._kind.example(labels, random) if labels.size > 1 else Identity(1)


class _UnequalVariances(Structure):
    """Heterogeneous compound symmetry."""

    _kind, _label = EqualCorrelation, "exchangeable:variances"

    def _build(self, labels: DimLabels) -> Covariance:
        return Heteroscedastic(EqualCorrelation.for_dim(labels)) if labels.size > 1 else Identity(1)


PHRASES = {_UnequalVariances._label: _UnequalVariances()}
# On the command line, as NAME:VALUE: the class, the type of its value, and an example.
WITH_VALUES: dict[str, tuple[type, type, str]] = {
    "factor": (Factor, int, "factor:5"),
    "ar1": (AR1, float, "ar1:0.8"),
    "exchangeable": (Exchangeable, float, "exchangeable:0.3"),
}


def parsed(value: Any, dim: Hashable) -> Structure:
    """What a user gave for one dim in `cov`."""
    if isinstance(value, Structure):
        return value
    return PHRASES.get(value) or _Word(value, dim) if isinstance(value, str) else _Matrix(value)


def with_defaults(dims: Any, replicates: Any, cov: Any) -> dict[Hashable, Structure]:
    """Every dim's structure: by default the identity for replicates, and else unstructured."""
    default = {dim: "identity" if dim in replicates else "unstructured" for dim in dims}
    return {dim: parsed(value, dim) for dim, value in (default | cov).items()}


def is_estimated(value: Any, dim: Hashable) -> bool:
    """Whether this entry of `cov` leaves something to be estimated."""
    return registry.is_estimated(parsed(value, dim)._label)


def known_covariance(value: Any, like: xr.DataArray, dim: Hashable) -> Covariance:
    """A given matrix or structure with values, in the order of `like` along `dim`."""
    structure, labels = parsed(value, dim), DimLabels(like, dim)
    if is_estimated(structure, dim):
        raise InputError(
            f"{labels.what} must have values here, not be {value!r}. Give a matrix, 'identity', "
            "AR1(rho), Exchangeable(rho), Diagonal(variances) or "
            "LowRank(loadings, noise_variances)."
        )
    return labels.built(structure._build, structure._kind.ordered)
