"""The coordinates along one dim, and those of its twin, the second dim of a matrix."""

from collections.abc import Hashable

import xarray as xr


def twin_name(name: Hashable) -> str:
    """The name of a matrix's second dim, or of a coordinate along it."""
    return f"{name}_bis"


def along(owner: xr.DataArray | xr.Dataset | xr.Coordinates, dim: Hashable) -> xr.Coordinates:
    """The coordinates that run along `dim` alone, with their indexes."""
    coords = owner if isinstance(owner, xr.Coordinates) else owner.coords
    others = [name for name, each in coords.variables.items() if each.dims != (dim,)]
    return coords.to_dataset().drop_vars(others).coords


def twin(owner: xr.DataArray | xr.Dataset | xr.Coordinates, dim: Hashable) -> xr.Coordinates:
    """The coordinates along `dim`, for its twin. Each name, a stacked level's too, gains "_bis"."""
    labels = along(owner, dim).to_dataset()
    return labels.rename({name: twin_name(name) for name in (*labels.coords, *labels.dims)}).coords


def matrix_coords(
    owner: xr.DataArray | xr.Dataset | xr.Coordinates, dim: Hashable
) -> xr.Coordinates:
    """The coordinates of a matrix with dims `(dim, twin_name(dim))`."""
    return along(owner, dim).assign(twin(owner, dim))
