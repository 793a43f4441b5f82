"""The array normal distribution."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Self

import xarray as xr

from dask_anorm._api.modes import Matrices, Mode


class ArrayNormal:
    """A normal distribution of arrays whose covariance is a product over the dims."""

    _mean: xr.DataArray
    _modes: dict[Hashable, Mode]
    _scale: float

    @classmethod
    def _from_modes(cls, mean: xr.DataArray, modes: Mapping[Hashable, Mode], scale: float) -> Self:
        """`modes` lists every dim in order; `mean` has some of them and broadcasts over the rest."""
        self = cls.__new__(cls)
        self._mean, self._modes, self._scale = mean, dict(modes), float(scale)
        return self

    @property
    def mean(self) -> xr.DataArray:
        """The mean. It is constant along the dims that it lacks."""
        return self._mean

    @property
    def cov(self) -> Matrices:
        """The covariance matrix of each dim."""
        return Matrices(self._modes, self.dims)

    @property
    def corr(self) -> Matrices:
        """The correlation matrix of each dim."""
        return Matrices(self._modes, self.dims, correlation=True)

    @property
    def scale(self) -> float:
        """The number that multiplies the product of the covariances."""
        return self._scale

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dims of one draw."""
        return tuple(self._modes)

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        """The length of each dim."""
        return MappingProxyType({dim: mode.covariance.size for dim, mode in self._modes.items()})
