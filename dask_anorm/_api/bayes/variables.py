"""Which quantities a run keeps, and the dims and labels of each."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_anorm._api.bayes.families import Levels, cut_labels
from dask_anorm._api.common.alignment import listing
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results.stored_model import apart, unused_name
from dask_anorm._errors import InputError
from dask_anorm._inference.gibbs.chains import Quantities
from dask_anorm._inference.probit.identification import CUTS, needs_dependence
from dask_anorm._io.arrays.coordinates import along, matrix_coords, twin_name

SAMPLE_DIMS = ("chain", "draw")

# The most entries of a quantity of which all draws are kept unasked, or else the thinned draws.
_KEPT_ENTRIES = 2**12
_THINNED_ENTRIES = 2**16
_THINNED_ENTRIES_ON_DISK = 2**20
_PROBABILITY_ENTRIES = 2**22  # the most for which the levels' probabilities are averaged unasked


class Variables:
    """The quantities of a run. Each has a template: an array with its labels and no values."""

    def __init__(
        self,
        spec: Specification,
        random_gamma: bool,
        keep: str | Iterable[str],
        stored: bool,
        levels: Levels | None = None,
    ) -> None:
        self._spec, self._levels, model = spec, levels, spec.model
        if not isinstance(keep, Iterable):
            raise InputError(f"`keep` must name quantities, such as ['mean'], not {keep!r}.")
        asked = {keep} if isinstance(keep, str) else set(keep)
        known = [each for k, each in enumerate(model.covariances) if k not in model.estimated]
        mean = "coefficients" if spec.mean.designs else "mean"
        of_cells = "imputed" if levels is None else "probabilities"
        latent: tuple[str, ...] = (of_cells,) if of_cells in asked else ()
        if levels and (latent or spec.y.size * len(levels.labels) <= _PROBABILITY_ENTRIES):
            latent = probability_names(len(levels.labels))
        self.quantities = Quantities(
            names=tuple(map(str, spec.dims)),
            estimated=model.estimated,
            known_scale=math.prod(float(each.variances.mean()) for each in known),
            cells=math.prod(
                size for dim, size in spec.y.sizes.items() if dim not in spec.independent
            ),
            random_gamma=random_gamma,
            mean=None if model.designs is None else mean,
            latent=latent,
            loadings=frozenset(
                f"{name}_{spec.dims[axis]}"
                for axis in model.estimated
                for name, (dims, _) in model.covariances[axis].parameters().items()
                if len(dims) == 2
            ),
        )
        self.templates = self._templates()
        asked = {mean if name == "mean" else name for name in asked}
        choices = [*(name for name in self.templates if name not in latent), of_cells]
        if unknown := asked - {*choices}:
            raise InputError(
                f"`keep` names {listing(unknown)}, which this model has not. Choose from "
                f"{listing(choices, 64)}."
            )
        averaged = {*latent, *self._unidentified(), *(f"corr_{dim}" for dim in spec.dims)}
        sizes = {name: each.size for name, each in self.templates.items() if name not in averaged}
        kept = {name for name, size in sizes.items() if size <= _KEPT_ENTRIES}
        kept |= asked - {of_cells}
        most = _THINNED_ENTRIES_ON_DISK if stored else _THINNED_ENTRIES
        thinned = {name for name, size in sizes.items() if size <= most} - kept
        self.quantities = replace(self.quantities, kept=frozenset(kept), thinned=frozenset(thinned))
        self.groups = {
            "posterior": [name for name in self.templates if name in kept],
            "thinned": [name for name in self.templates if name in thinned],
        }

    def _templates(self) -> dict[str, xr.DataArray]:
        spec, quantities, scalar = self._spec, self.quantities, xr.DataArray(0.0)
        arrays = dict.fromkeys(["scale", "total_variance"], scalar)
        if quantities.random_gamma:
            arrays["gamma"] = scalar
        estimated = [dim for dim in spec.y.dims if spec.dims.index(dim) in quantities.estimated]
        used = {*spec.y.dims, *spec.y.coords}
        if (levels := self._levels) is None:
            arrays |= {f"trace_{dim}": scalar for dim in estimated}
        else:
            for dim in estimated:
                if needs_dependence(spec.model.covariances[spec.dims.index(dim)]):
                    arrays[f"dependence_{dim}"] = scalar
            if levels.identification.cuts:
                cuts = cut_labels(levels.labels)
                arrays[CUTS] = xr.DataArray(_blank((len(cuts),)), {"cut": cuts})
        for dim in estimated:
            covariance = spec.model.covariances[spec.dims.index(dim)]
            if covariance.is_dense:
                blank, dims = _blank((covariance.size,) * 2), (dim, twin_name(dim))
                matrix = apart(xr.DataArray(blank, matrix_coords(spec.y, dim), dims), used)
                arrays |= {f"cov_{dim}": matrix, f"corr_{dim}": matrix}
            for name, (own, values) in covariance.parameters().items():
                names = [
                    dim if each == "mode" else unused_name(f"{dim}_{each}", used) for each in own
                ]
                coords = along(spec.y, dim) if own else None
                arrays[f"{name}_{dim}"] = xr.DataArray(_blank(values.shape), coords, names)
        if quantities.mean is not None:
            arrays[quantities.mean] = spec.coefficients(_blank(spec.model.coefficient_shape))
        arrays |= {name: spec.labelled(_blank(spec.model.shape)) for name in quantities.latent}
        taken: set[Hashable] = {*SAMPLE_DIMS, *arrays}
        clashes = taken & {dim for array in arrays.values() for dim in array.dims}
        if CUTS in arrays:
            clashes |= {"cut"} & {*spec.y.dims, *spec.y.coords}
        if clashes:
            raise InputError(
                f"A posterior needs the name {listing(clashes)} for itself, but the data has such "
                "a dim. Rename it, with `y.rename`."
            )
        return {name: array.drop_vars(taken & {*array.coords}) for name, array in arrays.items()}

    def _unidentified(self) -> set[str]:
        """The scalars of which levels say nothing. One stays if no other would be left to trace."""
        if self._levels is None or not self._levels.identification.unit:
            return set() if self._levels is None else {"gamma"}
        names = {"scale", "total_variance", "gamma"}
        others = any(not each.ndim for name, each in self.templates.items() if name not in names)
        return names if others else names - {"scale"}

    def arranged(self, name: str, values: Any) -> Any:
        """Values whose last axes are the sampler's, with those axes as the template has them."""
        if name not in (self.quantities.mean, *self.quantities.latent):
            return values
        spec, lead = self._spec, values.ndim - len(self._spec.dims)
        order = [lead + spec.dims.index(dim) for dim in spec.y.dims]
        dropped = spec.mean.constant if name == self.quantities.mean else ()
        index = (0 if dim in dropped else slice(None) for dim in spec.y.dims)
        return values.transpose(*range(lead), *order)[(..., *index)]

    def stacked(self, name: str, draws: list[list[Any]]) -> Any:
        """One array, from the NumPy or Dask draws of each chain."""
        if any(isinstance(draw, da.Array) for chain in draws for draw in chain):
            return self.arranged(name, da.stack([da.stack(chain) for chain in draws]))
        return self.arranged(name, np.array(draws))

    def dataset(self, values: Mapping[str, Any], **leading: np.ndarray) -> xr.Dataset:
        """Arranged values with their labels, and with the `leading` dims before their own."""
        variables, coords = {}, xr.Coordinates(leading)
        for name, template in self.templates.items():
            if name in values:
                variables[name] = xr.Variable((*leading, *template.dims), values[name])
                coords = coords.assign(template.coords)
        return xr.Dataset(variables, coords)


def probability_names(levels: int) -> tuple[str, ...]:
    """The quantities that hold each level's predictive probability."""
    return tuple(f"probability_{code}" for code in range(levels))


def _blank(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.float64(0), shape)
