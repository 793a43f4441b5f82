"""From labelled data and the arguments `replicates`, `cov` and `mean` to a model, and back."""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from dask_anorm._api.common.alignment import Dims, resolve_dims, resolve_keys
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.ownership import with_own_labels
from dask_anorm._api.covariates.covariates import Covariates, read_covariates
from dask_anorm._api.model import structures
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm, labelled_like, mean_form, term_name
from dask_anorm._api.model.time_coordinate import time_order, warn_if_alphabetical
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.memory.account import Held, megabytes, round_limit
from dask_anorm._engine.plan import Pass
from dask_anorm._engine.resources import RunOptions, available
from dask_anorm._engine.sources import Source
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference.mle.footprint import limit_for_matrix
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures import registry
from dask_anorm._model.structures.covariance import Covariance

_MATRICES_A_TASK = 3  # a whitener, a block's Gram matrix and the running sum


@dataclass(frozen=True)
class Specification:
    """A model of one labelled array. The model's axes are `dims`, not those of `y`."""

    y: xr.DataArray  # sorted along the dims that are times
    dims: tuple[Hashable, ...]  # independent ones first, so that a slab is contiguous
    replicates: tuple[Hashable, ...]
    structures: Mapping[Hashable, str]  # as summaries name them, in the order of `y`
    mean: MeanForm
    model: Model
    whole: Mapping[Hashable, Mode] = field(default_factory=dict)  # of dims that lost labels
    covariates: Covariates | None = None

    @property
    def independent(self) -> list[Hashable]:
        """The replicates that have no covariance."""
        return [dim for dim in self.replicates if registry.is_identity(self.structures[dim])]

    def engine(
        self, typical: Pass, options: RunOptions, resident: float = 0.0, held: Sequence[Held] = ()
    ) -> Engine:
        """An engine for the data. Nothing is read until it is entered."""
        order = [self.y.dims.index(dim) for dim in self.dims]
        return Engine(self.y.data, typical, options, order, resident, held)

    def source(self, engine: Engine, array: xr.DataArray) -> Source:
        """An aligned array over some of the dims, with size 1 along the others."""
        full = array.variable.set_dims(self.dims)
        return engine.source(full.data)

    def labelled(self, values: Any, dropped: tuple[Hashable, ...] = ()) -> xr.DataArray:
        """An array along the model's axes, of size 1 along `dropped`, in the layout of `y`."""
        values = values[(*(0 if dim in dropped else slice(None) for dim in self.dims), ...)]
        dims = [dim for dim in self.dims if dim not in dropped]
        return labelled_like(values, dims, self.y).transpose(*self.y.dims, missing_dims="ignore")

    def coefficients(self, values: Any) -> xr.DataArray:
        """The coefficients of the mean, labelled. Constant dims are dropped."""
        constant, designs = self.mean.constant, self.mean.designs
        values = values[(*(0 if dim in constant else slice(None) for dim in self.dims), ...)]
        names = {d: term_name(d) if d in designs else d for d in self.y.dims if d not in constant}
        array = labelled_like(values, [names[dim] for dim in self.dims if dim in names], self.y)
        terms = {term_name(dim): x[term_name(dim)].values for dim, x in designs.items()}
        array = with_own_labels(array).assign_coords(terms)
        return array.transpose(*names.values()).rename("coefficients")

    def modes(self, covariances: Covariances) -> tuple[dict[Hashable, Mode], float]:
        """Each dim's covariance with mean diagonal 1, and the scale that was taken out of them."""
        modes, scale = {}, 1.0
        for dim in self.y.dims:
            covariance, factor = covariances[self.dims.index(dim)].normalised()
            labels = with_own_labels(along(self.y, dim).to_dataset())
            modes[dim] = Mode(dim, covariance, labels.coords, self.whole.get(dim))
            scale *= factor
        return modes, scale

    def labels(self, axis: int, positions: Any) -> list[Any]:
        """The labels at some positions along an axis of the model, or else the positions."""
        index = self.y.indexes.get(self.dims[axis])
        return (
            list(positions)
            if index is None
            else list(
                index[positions].to_numpy() if index.dtype == np.float32 else index[positions]
            )
        )

    def identity(self) -> str:
        """A digest of the model, for telling whether a checkpoint belongs to it."""
        digest = hashlib.sha256(repr([self.dims, self.model.shape, dict(self.structures)]).encode())
        digest.update(repr([self.mean.kind(dim) for dim in self.dims]).encode())
        arrays = [design.values for design in self.mean.designs.values()]
        for axis, covariance in enumerate(self.model.covariances):
            if axis in self.model.estimated and not covariance.follows_labels:
                continue
            if covariance.is_dense:  # as given: its whitener depends on the BLAS
                arrays.append(covariance.dense())
            else:
                arrays += covariance.to_arrays().values()
        for array in arrays:
            digest.update(np.ascontiguousarray(array, np.float64).data)
        return digest.hexdigest()


def specify(
    y: Any,
    replicates: Dims,
    cov: Mapping[Any, Any] | None,
    mean: Any,
    options: RunOptions,
    covariates: Any = None,
) -> Specification:
    """Check the arguments that describe a model. Reads no data."""
    y = as_data_array(y, storage_options=options.storage_options)
    shared = resolve_dims(y.dims, replicates, "replicates")
    chosen = structures.with_defaults(y.dims, shared, resolve_keys(y.dims, cov, "cov"))
    form = mean_form(mean, y, shared)
    terms = None if covariates is None else read_covariates(covariates, y, form.has_constant)

    # Unlabelled operands follow the order in which the data was given, so they are read first.
    covariances: dict[Hashable, Covariance] = {}
    for dim, structure in chosen.items():
        kind = structure._kind
        if kind.ordered:
            warn_if_alphabetical(y, dim, kind.name)
        if structures.is_estimated(structure, dim):
            if kind.ordered and (order := time_order(y, dim)) is not None:
                y, form = y.isel({dim: order}), _reordered(form, dim, order)
                terms = terms and terms.changed(partial(_ordered, dim, order))
            if kind.holds_matrix:
                check_matrix_fits(dim, y.sizes[dim], structure._label, options)
        covariances[dim] = structures.DimLabels(y, dim).built(structure._build, kind.ordered)

    names = {dim: structure._label for dim, structure in chosen.items()}
    return replace(assembled(y, shared, names, form, covariances), covariates=terms)


def assembled(
    y: xr.DataArray,
    replicates: tuple[Hashable, ...],
    names: Mapping[Hashable, str],
    form: MeanForm,
    covariances: Mapping[Hashable, Covariance],
) -> Specification:
    """The specification with these checked parts, which are all in the order of `y`."""
    dims = tuple(sorted(y.dims, key=lambda dim: not covariances[dim].is_identity))
    estimated = [d for d in dims if registry.is_estimated(names[d]) and y.sizes[d] > 1]
    model = Model(
        tuple(covariances[dim] for dim in dims),
        tuple(dims.index(dim) for dim in estimated),
        form.by_axis({dim: y.sizes[dim] for dim in dims}) if form.known is None else None,
    )
    return Specification(y, dims, replicates, names, form, model)


def _ordered(dim: Hashable, order: np.ndarray, array: xr.DataArray) -> xr.DataArray:
    return array.isel({dim: order}, missing_dims="ignore")


def _reordered(form: MeanForm, dim: Hashable, order: np.ndarray) -> MeanForm:
    ordered = partial(_ordered, dim, order)
    known = None if form.known is None else ordered(form.known)
    return MeanForm(known, form.constant, {d: ordered(x) for d, x in form.designs.items()})


def check_matrix_fits(dim: Hashable, size: int, label: str, options: RunOptions) -> None:
    """Refuse a dim that is too long for a structure that holds its matrix."""
    room, need = available(options).task_bytes, _MATRICES_A_TASK * 8 * size**2
    if need > room:
        enough = round_limit(limit_for_matrix(size))
        raise MemoryLimitError(
            f"The {label} covariance of {dim!r} is a {size:,} x {size:,} matrix. A task needs "
            f"{format_bytes(need)} for it, but the memory limit leaves {format_bytes(room)}. "
            f"Raise memory_limit to about {megabytes(enough)}, or give {dim!r} a structure that "
            "needs no matrix: 'identity', 'diagonal', 'ar1', 'exchangeable' or Factor(rank)."
        )
