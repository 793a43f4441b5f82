"""A covariance together with the dim and the labels that it belongs to, and mappings of them."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing, resolve_dim
from dask_anorm._api.common.display import Described
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._io.arrays.coordinates import matrix_coords, twin_name
from dask_anorm._model.structures.covariance import Covariance

_LARGEST_DENSE = 30_000  # 7 GB


@dataclass(frozen=True)
class Mode:
    """One dim of a distribution."""

    dim: Hashable
    covariance: Covariance
    coords: xr.Coordinates  # those along `dim`; there may be none
    # With the labels that a fit left out. Only a covariance that was known has its values there.
    whole: "Mode | None" = None

    def matrix(self, correlation: bool = False) -> xr.DataArray:
        """The covariance or correlation matrix, labelled."""
        size = self.covariance.size
        if size > _LARGEST_DENSE:
            raise MemoryLimitError(
                f"The matrix of {self.dim!r} would have {size:,} x {size:,} entries. Read its "
                "`parameters`, or take a part with `distribution.marginal`."
            )
        values = self.covariance.dense()
        if correlation:
            std = np.sqrt(values.diagonal())
            values = np.clip(values / std / std[:, None], -1, 1)
            np.fill_diagonal(values, 1)
        dims = (self.dim, twin_name(self.dim))
        name = "corr" if correlation else "cov"
        return xr.DataArray(values, matrix_coords(self.coords, self.dim), dims, name)

    def parameters(self) -> xr.Dataset:
        """The parameters of a structured covariance, by name."""

        def own(dim: str) -> Hashable:
            return self.dim if dim == "mode" else dim + "_" * (dim in (self.dim, *self.coords))

        named = {
            name: ([own(dim) for dim in dims], np.array(values))
            for name, (dims, values) in self.covariance.parameters().items()
        }
        labelled = any(self.dim in dims for dims, _ in named.values())
        return xr.Dataset(named, self.coords if labelled else None)

    def describe(self) -> str:
        """What is most worth knowing of the covariance."""
        covariance = self.covariance
        parts = [f"{name} {value:.4g}" for name, value in covariance.scalars().items()]
        if covariance.holds_matrix and covariance.size > 1:
            pairs = self.matrix(correlation=True).values[np.triu_indices(covariance.size, 1)]
            parts.append(f"correlations {pairs.min():.2f} to {pairs.max():.2f}")
        if covariance.has_own_variances:
            variances = covariance.variances
            parts.append(f"variances {variances.min():.3g} to {variances.max():.3g}")
        return ", ".join(parts)


class HasModes(Described):
    """A result or a distribution: what has a covariance along each dim."""

    _modes: dict[Hashable, Mode]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dims of the data, or of one draw."""
        return tuple(self._modes)

    def _covariance(self, dim: Hashable) -> Covariance:
        """The one covariance that stands for a dim."""
        return self._modes[dim].covariance

    def _entries(self, dim: Hashable, positions: np.ndarray) -> np.ndarray:
        """A matrix that has the correlations among some positions."""
        return self._covariance(dim).entries(positions[:, None], positions)


class Matrices(Mapping[Hashable, xr.DataArray]):
    """The matrix of each mode, by dim name or axis number. Each is built when it is asked for.

    Those of `unlisted` modes can be asked for too, but are left out of loops: the identity of a
    long dim of replicates is large, and of no interest.
    """

    def __init__(
        self,
        modes: Mapping[Hashable, Mode],
        dims: tuple[Hashable, ...],
        correlation: bool = False,
        unlisted: Mapping[Hashable, Mode] | None = None,
    ) -> None:
        self._modes = modes
        self._known = {**(unlisted or {}), **modes}
        self._dims = dims
        self._correlation = correlation

    def __getitem__(self, dim: Hashable) -> xr.DataArray:
        try:
            return self._known[resolve_dim(self._dims, dim)].matrix(self._correlation)
        except (KeyError, InputError):
            raise KeyError(f"{dim!r} has no matrix. Choose from {listing(self, 32)}.") from None

    def as_given(self) -> Mapping[Hashable, Mode | xr.DataArray]:
        """Values for another distribution's `cov`. Covariances keep their structure."""
        return dict(self) if self._correlation else self._modes

    def __contains__(self, dim: object) -> bool:
        return dim in self._modes

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._modes)

    def __len__(self) -> int:
        return len(self._modes)

    def __repr__(self) -> str:
        sizes = (f"{dim}: {mode.covariance.size}" for dim, mode in self._modes.items())
        kind = "correlation" if self._correlation else "covariance"
        return f"<{kind} matrices ({', '.join(sizes)})>"
