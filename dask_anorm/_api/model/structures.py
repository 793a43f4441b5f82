"""Covariance structures as users name them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dask_anorm._api.common.alignment import (
    aligned,
    finite_numbers,
    listing,
    only_counts,
    table_values,
)
from dask_anorm._api.model.time_coordinate import time_order, time_steps
from dask_anorm._errors import InputError
from dask_anorm._model.structures import ar1, diagonal, exchangeable
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured

# By the name under which each is stored.
STRUCTURES: dict[str, type[Covariance]] = {
    kind.name: kind
    for kind in (
        Unstructured,
        Identity,
        diagonal.Diagonal,
        ar1.AR1,
        exchangeable.Exchangeable,
        FactorCovariance,
    )
}


@dataclass(frozen=True)
class Factor:
    """A covariance B B' + D^2 to be estimated, where B has `rank` columns and D is diagonal."""

    rank: int

    def __post_init__(self) -> None:
        whole = isinstance(self.rank, int | np.integer) and not isinstance(self.rank, bool)
        if not whole or self.rank < 1:
            raise InputError(f"A factor rank is a whole number from 1, not {self.rank!r}.")


@dataclass(frozen=True)
class AR1:
    """A known AR(1) correlation: `rho` at the median step of the dim's coordinate."""

    rho: float


@dataclass(frozen=True)
class Exchangeable:
    """A known correlation `rho` between any two entries."""

    rho: float


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A known diagonal covariance."""

    variances: ArrayLike


@dataclass(frozen=True, eq=False)
class LowRank:
    """A known covariance B B' + D^2, from `loadings` B (m, rank) and the diagonal of D^2."""

    loadings: ArrayLike
    noise_variances: ArrayLike


@dataclass(frozen=True, eq=False)
class Ready:
    """For a refit: a covariance in the data's order, which is "known" or else the start."""

    name: str
    covariance: Covariance


def is_estimated(structure: Any) -> bool:
    """Whether this entry of `cov` leaves something to be learnt."""
    return isinstance(structure, Factor) or (isinstance(structure, str) and structure != "identity")


def starting_covariance(structure: str | Factor, y: xr.DataArray, dim: Hashable) -> Covariance:
    """The value from which an estimated structure starts. An AR(1) dim must be in order."""
    size = y.sizes[dim]
    if isinstance(structure, Factor):
        try:
            return FactorCovariance.start(size, int(structure.rank))
        except InputError as error:
            raise InputError(f"The covariance of {dim!r}: {error}") from error
    if structure not in STRUCTURES or structure == "factor":
        names = [name for name in STRUCTURES if name != "factor"]
        raise InputError(
            f"{structure!r}, given for {dim!r}, is not a covariance structure. "
            f"Choose from {listing(names)}, Factor(rank), or a known matrix."
        )
    if size == 1:
        return Identity(size)
    if structure == "ar1":
        return ar1.AR1.start(size, time_steps(y, dim))
    return STRUCTURES[structure].start(size)  # type: ignore[attr-defined]


def known_covariance(value: Any, like: xr.DataArray, dim: Hashable) -> Covariance:
    """A given matrix or structure with values, in the order of `like` along `dim`."""
    size, what = like.sizes[dim], f"The covariance of {dim!r}"
    if isinstance(value, str) and value == "identity":
        return Identity(size)
    if is_estimated(value):
        raise InputError(
            f"{what} must have values here, not be {value!r}. Give a matrix, 'identity', "
            "AR1(rho), Exchangeable(rho), Diagonal(variances) or "
            "LowRank(loadings, noise_variances)."
        )
    order = time_order(like, dim) if isinstance(value, AR1) else None
    make: Callable[[], Covariance]
    if isinstance(value, Diagonal):
        make = partial(diagonal.Diagonal, rows_along(value.variances, like, dim, what, 1))
    elif isinstance(value, LowRank):
        loadings = rows_along(value.loadings, like, dim, what, 2)
        noise = rows_along(value.noise_variances, like, dim, what, 1)
        make = partial(FactorCovariance, loadings, noise)
    elif isinstance(value, Exchangeable):
        make = partial(exchangeable.Exchangeable, size, value.rho)
    elif isinstance(value, AR1):
        ordered = like if order is None else like.isel({dim: order})
        make = partial(ar1.AR1, size, value.rho, time_steps(ordered, dim))
    else:
        return _from_matrix(value, like, dim, what)
    try:
        return make() if order is None else make().subset(np.argsort(order))
    except InputError as error:
        raise InputError(f"{what}: {error}") from error


def rows_along(values: Any, like: xr.DataArray, dim: Hashable, what: str, ndim: int) -> np.ndarray:
    """A vector or matrix with a row for each entry of `like` along `dim`, in that order."""
    if isinstance(values, pd.DataFrame | pd.Series):
        values = _from_table(values, like, dim, ["row"])
    if isinstance(values, xr.DataArray) and values.ndim:
        own = dim if dim in values.dims else values.dims[0]
        values = aligned(values, own, like, dim, what).transpose(own, ...)
    array = finite_numbers(values, what)
    if array.ndim == 1 and ndim == 2:
        array = array[:, None]
    if array.ndim != ndim or len(array) != like.sizes[dim] or not array.size:
        kind = "entries" if ndim == 1 else "rows"
        raise InputError(f"{what} has shape {array.shape}; it needs {like.sizes[dim]} {kind}.")
    return array


def _from_table(
    table: pd.DataFrame | pd.Series, like: xr.DataArray, dim: Hashable, sides: list[str]
) -> xr.DataArray:
    """A table whose first axes, called `sides`, run along `dim`."""
    labels = {
        side: index.to_flat_index().rename(side)
        for side, index in zip(sides, table.axes, strict=False)
        if not only_counts(index, like.indexes.get(dim))
    }
    return xr.DataArray(table_values(table), labels, ["row", "column"][: table.ndim])


def _from_matrix(value: Any, like: xr.DataArray, dim: Hashable, what: str) -> Covariance:
    if isinstance(value, pd.DataFrame):
        value = _from_table(value, like, dim, ["row", "column"])
    if isinstance(value, xr.DataArray) and value.ndim == 2:
        # A side without labels shares the other's.
        for own, other in (value.dims, value.dims[::-1]):
            if own not in value.indexes and other in value.indexes:
                value = value.assign_coords({own: value.indexes[other].to_flat_index().rename(own)})
        for own in value.dims:
            value = aligned(value, own, like, dim, what)
    matrix, size = finite_numbers(value, what), like.sizes[dim]
    if matrix.shape != (size, size):
        raise InputError(f"{what} has shape {matrix.shape}; it must be {size} x {size}.")
    std = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(std, std)).any():
        raise InputError(f"{what} is not symmetric. Give a symmetric positive definite matrix.")
    try:
        matrix = (matrix + matrix.T) / 2
        covariance = Unstructured.from_matrix(matrix)
        covariance._matrix = matrix  # so that it reads back as given, to the last digit
        # Rounding lets Cholesky's method through some singular matrices.
        if (covariance.cholesky.diagonal() ** 2 > 4 * size * 2e-16 * matrix.diagonal()).all():
            return covariance
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"{what} is not positive definite: its least eigenvalue is "
        f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Give a symmetric positive definite matrix."
    )
