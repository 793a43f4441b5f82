"""What fits and posteriors have in common: a model, and how it is shown and stored."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd
import xarray as xr

from dask_anorm._api.common.display import table
from dask_anorm._api.model.covariances import HasModes, Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.results.cell_covariance import CellCovariance
from dask_anorm._api.results.quantity import Quantity
from dask_anorm._api.results.stored_model import apart, parameter_arrays, unused_name, version_for
from dask_anorm._io.export import export
from dask_anorm._io.zarr.stores import save_tree
from dask_anorm._model.structures import registry

SEPARABLE = (
    "The covariance of two cells is the scale times a product of one term for each dim, which "
    "depends only on their two labels along that dim."
)


@dataclass(frozen=True)
class Diagnostics:
    """An iteration has a `history` and its `tol`; chains have `draws` and their `summary`."""

    history: xr.Dataset | None = None
    tol: float = 0.0
    draws: xr.Dataset | None = None
    summary: Callable[[], pd.DataFrame] | None = None
    cautions: tuple[str, ...] = ()


class Result(HasModes):
    """A model of some data. Its `metadata` are the plain values that a store holds by name."""

    _KIND: ClassVar[str]  # in stores and in JSON
    _VERSION: ClassVar[int] = 1  # the first that had its kind
    _FIGURES: ClassVar[tuple[str, ...]]  # the attributes that its JSON has

    def __init__(self, metadata: Any, modes: Mapping[Hashable, Mode], form: MeanForm) -> None:
        self._metadata = metadata
        self._modes = dict(modes)  # of every dim of the data
        self._form = form.kept()
        self._inputs: list[str] = []  # the files behind the data, which `save` must spare
        self._quantity = Quantity()

    @property
    def name(self) -> Hashable | None:
        """That of the data."""
        return self._quantity.name

    @property
    def attrs(self) -> dict[str, str]:
        """The data's `units`, `long_name` and `standard_name`, as far as it had them."""
        return dict(self._quantity.attrs)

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
        """Write one Zarr store, whole or not at all. `load` and plain xarray open it.

        Parameters
        ----------
        path : str or path
            A folder or a URL. It may not overlap the data.
        overwrite : bool, default False
            Whether to replace a store that is there.
        storage_options : dict, optional
            Passed to fsspec for a URL.
        """
        save_tree(
            self._quantity.added_to(self._to_tree()),
            path,
            kind=self._KIND,
            version=self._version,
            overwrite=overwrite,
            inputs=self._inputs,
            storage_options=storage_options,
        )

    def to_dataset(self) -> xr.Dataset:
        """The estimates, with their units and the data's coordinates.

        Returns
        -------
        xarray.Dataset
            `mean`, `scale`, any `noise`, `patterns` or `weights`, and `<parameter>_<dim>` for each
            structured dim. A dim with a matrix has `corr_<dim>`, and `covariance_<dim>`, which is
            `scale` x `cov[dim]` and so is in the square of the data's units. Both leave
            out any noise, patterns or factors. With heavy tails, a variance is df / (df - 2) times
            as large.
        """
        own = {name for dim, mode in self._modes.items() for name in (dim, *mode.coords)}
        arrays = self._estimates(own | set(self._quantity.coords))
        taken = {name for array in arrays.values() for name in (*array.coords, *array.dims)}
        taken |= set(self._quantity.coords)
        dataset = xr.Dataset({unused_name(name, taken): each for name, each in arrays.items()})
        coords = self._quantity.coords.variables
        fitting = {name: each for name, each in coords.items() if {*each.dims} <= {*dataset.dims}}
        structures = ", ".join(f"{dim}: {name}" for dim, name in self.structures.items())
        title = self._overview().heading
        return dataset.assign_coords(fitting).assign_attrs(title=title, structures=structures)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write `to_dataset()` for other programs. Only what `save` writes can be loaded again.

        Parameters
        ----------
        path : str or path
            Ending in ".nc" for NetCDF, or in ".csv" for a tidy table with a row for each number.
        overwrite : bool, default False
            Whether to replace a file that is there.
        storage_options : dict, optional
            Passed to fsspec for a URL.
        """
        export(self.to_dataset(), path, overwrite, self._inputs, storage_options)

    def _estimates(self: Any, own: set[Hashable]) -> dict[str, xr.DataArray]:
        """The variables of `to_dataset`, whose new dims avoid the data's `own` names."""
        described, whole = self._quantity.described, self._cell_covariance()
        part = " of the separable part" * bool(whole.noise or whole.patterns is not None)
        part += " of the noise" * bool(whole.loadings)
        # The scale of a t is not its variance.
        normal = math.isinf(whole.df)
        single, paired = ("variance", "covariance") if normal else ("squared scale", "scale matrix")
        arrays = {"mean": self.mean, "scale": described(xr.DataArray(self.scale), single + part, 2)}
        for dim in self.cov:
            if self._modes[dim].covariance.holds_matrix:
                covariance = described(self.cov[dim] * self.scale, paired + part, 2)
                arrays[f"covariance_{dim}"] = apart(covariance, own)
                correlation = described(self.corr[dim], f"correlation{part}", 0)
                arrays[f"corr_{dim}"] = apart(correlation, own)
        for dim, parameters in self.parameters.items():
            arrays |= parameter_arrays(dim, parameters, own)
        return arrays

    @abstractmethod
    def _to_tree(self) -> xr.DataTree:
        """The content of its store, in its format."""

    @classmethod
    @abstractmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        """The inverse of `_to_tree`, for any version."""

    @property
    def _version(self) -> int:
        """The earliest format that can hold it."""
        return version_for(self._modes, self._VERSION)

    def _restore(self, tree: xr.DataTree) -> None:
        """Read, once it is built, what a store of any kind may have besides."""
        self._quantity = Quantity.read(tree)

    @abstractmethod
    def _text(self) -> str:
        """What the command line prints."""

    def _record(self) -> dict[str, Any]:
        """What it prints as JSON. The keys are kept for ever."""
        indexes = {dim: mode.coords.indexes.get(dim) for dim, mode in self._modes.items()}
        names = (*self._FIGURES, "sizes", "replicates", "structures")
        content = {"kind": self._KIND} | {name: getattr(self, name) for name in names}
        return content | {"labels": {d: list(x) for d, x in indexes.items() if x is not None}}

    def _recorded_estimates(self: Any) -> dict[str, Any]:
        """Only an unstructured dim has a matrix."""
        dense = [dim for dim in self.cov if self._is_free(dim)]
        named = {d: {n: x.values for n, x in each.items()} for d, each in self.parameters.items()}
        return {
            "scale": self.scale,
            "cov": {dim: self.cov[dim].values for dim in dense},
            "corr": {dim: self.corr[dim].values for dim in dense},
            "parameters": named,
        }

    @abstractmethod
    def _diagnostics(self) -> Diagnostics:
        """What shows whether the computation can be trusted."""

    @abstractmethod
    def _assumptions(self) -> str:
        """The model, in a sentence or two for the report."""

    def _cell_covariance(self: Any) -> CellCovariance:
        """That of any two cells, for figures."""
        return CellCovariance({dim: self._covariance(dim) for dim in self.dims}, self.scale)

    def _intervals(self, level: float = 0.95) -> Any:
        """Those of a fit's estimates, or None."""
        return None

    def _effects(self) -> pd.DataFrame | None:
        """Those of any covariates."""
        return None

    def _brief(self, heading: str) -> str:
        rows = [[f"  {dim}", str(self.sizes[dim]), name] for dim, name in self.structures.items()]
        return "\n".join([f"<{type(self).__name__}: {heading}>", *table(rows)])

    def _is_free(self, dim: Hashable) -> bool:
        """Whether a dim's covariance was left unstructured."""
        kind = registry.structures().get(self.structures[dim])
        return kind is not None and kind.is_dense

    def _is_estimated(self, dim: Hashable) -> bool:
        return registry.is_estimated(self.structures[dim]) and self.sizes[dim] > 1

    @property
    def _correlated(self) -> dict[Hashable, Mode]:
        independent = [d for d in self.replicates if registry.is_identity(self.structures[d])]
        return {dim: mode for dim, mode in self._modes.items() if dim not in independent}
