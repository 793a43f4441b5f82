"""The form of the mean as users give it, and its estimate with labels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import (
    aligned_with,
    finite_numbers,
    listing,
    only_counts,
    resolve_keys,
)
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.ownership import kept
from dask_anorm._api.model.operands import rows_along
from dask_anorm._engine.lazy import lazy
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._engine.stored import as_source
from dask_anorm._errors import InputError
from dask_anorm._inference.means import expand
from dask_anorm._inference.regression.components import spans_constant
from dask_anorm._io.arrays.coordinates import along

_EAGER_CELLS = 2**22


def term_name(dim: Hashable) -> str:
    """The dim along which a design's columns run."""
    return f"{dim}_term"


@dataclass(frozen=True)
class MeanForm:
    """A mean that is known, or else free, constant or a regression along each dim."""

    known: xr.DataArray | None
    constant: tuple[Hashable, ...]
    designs: Mapping[Hashable, xr.DataArray]  # with dims (dim, term_name(dim))
    whole: "MeanForm | None" = None  # with the values and rows of labels that a fit left out

    def kind(self, dim: Hashable) -> str:
        """One word for the mean along a dim."""
        if self.known is not None:
            return "known"
        return "constant" if dim in self.constant else "design" if dim in self.designs else "free"

    def design(self, dim: Hashable, size: int) -> np.ndarray:
        """The design matrix along a dim that is not free: for a constant, a column of ones."""
        return self.designs[dim].values if dim in self.designs else np.ones((size, 1))

    def by_axis(self, sizes: Mapping[Hashable, int]) -> dict[int, np.ndarray]:
        """The design matrices of those dims that have one, by their position in `sizes`."""
        return {
            axis: self.design(dim, size)
            for axis, (dim, size) in enumerate(sizes.items())
            if self.kind(dim) in ("constant", "design")
        }

    @property
    def has_constant(self) -> bool:
        """Whether adding a constant to the mean leaves its form alone."""
        return self.known is None and all(spans_constant(x.values) for x in self.designs.values())

    def kept(self) -> "MeanForm":
        """The same form for a result, which must outlive the arrays that it was given."""
        known = None if self.known is None else kept(self.known)
        designs = {dim: kept(x) for dim, x in self.designs.items()}
        return MeanForm(known, self.constant, designs, self.whole and self.whole.kept())

    def expanded(self, coefficients: xr.DataArray) -> xr.DataArray:
        """The mean for these coefficients. It is lazy if they are, or if it is large."""
        if not self.designs:
            return coefficients.rename("mean")
        dims = list(coefficients.dims)
        designs = {dims.index(term_name(dim)): x.values for dim, x in self.designs.items()}
        expr = expand(as_source(coefficients.data), designs)
        small = coefficients.chunks is None and expr.size <= _EAGER_CELLS
        values = evaluate_whole(expr, {}) if small else lazy(expr, name="mean")[0]
        renamed: dict[Hashable, Hashable] = {term_name(dim): dim for dim in self.designs}
        sizes = zip(dims, expr.shape, strict=True)
        shape = [self.designs[renamed[d]].shape[0] if d in renamed else size for d, size in sizes]
        if tuple(shape) != expr.shape:  # a design that is one column of ones
            values = np.broadcast_to(values, shape)
        coords = coefficients.drop_vars(list(renamed), errors="ignore").coords
        mean = xr.DataArray(values, coords, [renamed.get(dim, dim) for dim in dims], "mean")
        for dim, design in self.designs.items():
            mean = mean.assign_coords(along(design, dim))
        return mean


def mean_form(mean: Any, y: xr.DataArray, replicates: tuple[Hashable, ...]) -> MeanForm:
    """Read the argument `mean`."""
    if mean is None or (isinstance(mean, Mapping) and not isinstance(mean, xr.Dataset)):
        forms: dict[Hashable, Any] = dict.fromkeys(replicates or y.dims, "constant")
        forms |= resolve_keys(y.dims, mean, "mean")
        for dim, form in forms.items():
            if isinstance(form, str) and form not in ("free", "constant"):
                raise InputError(
                    f"The mean along {dim!r} is 'free', 'constant' or a design, not {form!r}."
                )
        words = {dim: form for dim, form in forms.items() if isinstance(form, str)}
        designs = {dim: _design(form, y, dim) for dim, form in forms.items() if dim not in words}
        return MeanForm(None, tuple(dim for dim in y.dims if words.get(dim) == "constant"), designs)
    if isinstance(mean, str):
        if mean == "constant":
            return MeanForm(None, y.dims, {})
        if mean != "zero":
            raise InputError(
                f"mean={mean!r} is not known. Give 'zero', 'constant', an array, or a dict such as "
                f"{{{y.dims[-1]!r}: 'constant'}}; leave it out for a mean that is free but for the "
                "replicates."
            )
        mean = 0.0
    return MeanForm(known_mean(mean, y, replicates, "The known mean"), (), {})


def known_mean(
    mean: Any, y: xr.DataArray, replicates: tuple[Hashable, ...], what: str
) -> xr.DataArray:
    """A number or an array over some of the dims of `y`, in their order and with their labels."""
    if isinstance(mean, Real) or getattr(mean, "ndim", None) == 0:
        array = xr.DataArray(finite_numbers(mean, what))
    else:
        array = as_data_array(mean)
        if not isinstance(mean, xr.DataArray | xr.Dataset):
            array = _with_dims_of(y, array, replicates, what)
    array = aligned_with(array, y, what).transpose(*y.dims, missing_dims="ignore")
    return labelled_like(array.data, array.dims, y).rename("mean")


def _with_dims_of(
    y: xr.DataArray, array: xr.DataArray, replicates: tuple[Hashable, ...], what: str
) -> xr.DataArray:
    """An array or a table whose axes without a name take those of `y`. It keeps its labels."""
    unnamed = [dim for k, dim in enumerate(array.dims) if dim == f"dim_{k}"]
    if not unnamed and set(array.dims) <= set(y.dims):
        return array
    dims = y.dims if array.ndim == y.ndim else [d for d in y.dims if d not in replicates]
    if array.ndim != len(dims):
        raise InputError(
            f"{what} has {array.ndim} axes. Give one for each of {listing(dims, 32)}, "
            "or a DataArray that names its dims."
        )
    named = [own for own in array.dims if own not in unnamed and own in dims]
    rest = iter(dim for dim in dims if dim not in named)
    names = {own: own if own in named else next(rest) for own in array.dims}
    labels = {}
    for own, dim in names.items():
        if own in array.indexes:
            index = array.indexes[own].to_flat_index().rename(None if own in unnamed else own)
            if not only_counts(index, y.indexes.get(dim)):
                labels[dim] = index.rename(dim)
    array = xr.DataArray(array.data, labels, list(names.values()))
    # As in NumPy, an axis of size 1 is broadcast.
    return array.squeeze([d for d in dims if array.sizes[d] == 1 and d not in labels])


def labelled_like(values: Any, dims: Any, y: xr.DataArray) -> xr.DataArray:
    """An array with the coordinates of `y` that run along its dims alone."""
    foreign = [name for name, each in y.coords.items() if not each.dims or {*each.dims} - {*dims}]
    return xr.DataArray(values, y.coords.to_dataset().drop_vars(foreign).coords, dims).rename(None)


def _design(given: Any, y: xr.DataArray, dim: Hashable) -> xr.DataArray:
    what = f"The design matrix of {dim!r}"
    if term_name(dim) in (*y.dims, *y.coords):
        raise InputError(
            f"{what} needs the name {term_name(dim)!r} for its columns. "
            "Rename that dim or coordinate of the data."
        )
    values = rows_along(given, y, dim, what, 2)
    terms: Any = getattr(given, "columns", np.arange(values.shape[1]))
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        other = given.dims[0] if given.dims[1] == dim else given.dims[1]
        terms = given[other].values
    lengths = np.linalg.norm(values, axis=0)
    own = np.zeros(values.shape[1])  # what is left of each column by those before it
    diagonal = np.diagonal(np.linalg.qr(values, mode="r"))
    own[: len(diagonal)] = np.abs(diagonal)
    if (redundant := own <= 1e-10 * lengths).any():
        raise InputError(
            f"{what} is rank-deficient: its column {listing(np.asarray(terms)[redundant][:1])} is "
            "zero or a combination of the columns before it. Drop that column."
        )
    design = xr.DataArray(values, along(y, dim), (dim, term_name(dim)))
    return design.assign_coords({term_name(dim): np.asarray(terms)})


def describe_mean(mean: xr.DataArray) -> str:
    """Its value, or what it varies over. Nothing is computed."""
    if mean.chunks is None and not mean.ndim:
        return f"{float(mean):.6g}"
    return f"varies over ({', '.join(map(str, mean.dims))})" + ", lazy" * (mean.chunks is not None)
