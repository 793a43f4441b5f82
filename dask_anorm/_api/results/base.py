"""What fits and posteriors have in common: the dims of their model, and their way to a store."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm


class Result:
    """A model of some data. Its `metadata` are the plain values that a store holds by name."""

    def __init__(self, metadata: Any, modes: Mapping[Hashable, Mode], form: MeanForm) -> None:
        self._metadata = metadata
        self._modes = dict(modes)  # of every dim of the data
        self._form = form.kept()
        self._inputs: list[str] = []  # the files behind the data, which `save` must spare

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dims of the data."""
        return tuple(self._modes)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The length of each dim."""
        return {dim: mode.covariance.size for dim, mode in self._modes.items()}

    @property
    def replicates(self) -> tuple[Hashable, ...]:
        """The dims that were named as replicates."""
        return tuple(self.dims[axis] for axis in self._metadata.replicates)

    @property
    def structures(self) -> dict[Hashable, str]:
        """The name of each dim's covariance structure, such as "ar1", "factor:5" or "known"."""
        return dict(zip(self.dims, self._metadata.structures, strict=True))

    @property
    def n_missing(self) -> int:
        """The cells that were NaN, with those at any labels that a fit left out."""
        return self._metadata.n_missing

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write one Zarr store, whole or not at all. `load` and plain xarray open it."""
        from dask_anorm._api.load import save

        save(self, path, overwrite, storage_options)

    def _repr_html_(self) -> str:
        from dask_anorm._api.common.display import to_html

        return to_html(self)

    @property
    def _correlated(self) -> dict[Hashable, Mode]:
        independent = [dim for dim in self.replicates if self.structures[dim] == "identity"]
        return {dim: mode for dim, mode in self._modes.items() if dim not in independent}
