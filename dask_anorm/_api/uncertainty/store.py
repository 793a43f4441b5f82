"""An `Uncertainty` as groups of its fit's store. Names here are a stored format."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.results.stored_model import read_fields
from dask_anorm._api.uncertainty.result import Basis, Uncertainty
from dask_anorm._inference.uncertainty.spread import ModeErrors
from dask_anorm._model.structures.covariance import Covariance

_GROUP = "uncertainty"


def add_uncertainty(tree: xr.DataTree, uncertainty: Uncertainty) -> None:
    """A group with its plain values, and one below for each estimated dim."""
    attrs = dataclasses.asdict(uncertainty._basis)
    scalars = {f"_{name}": error for name, error in attrs.pop("scalars").items()}
    tree[_GROUP] = xr.Dataset(scalars, attrs=attrs)
    for axis, dim in enumerate(uncertainty._fitted):
        if dim in uncertainty._errors:
            tree[f"{_GROUP}/{axis}"] = _group(uncertainty._errors[dim])


def read_uncertainty(tree: xr.DataTree, fit: Any) -> Uncertainty | None:
    """The inverse of `add_uncertainty`."""
    if _GROUP not in tree.children:
        return None
    node = tree.children[_GROUP]
    scalars = {name: float(error) for name, error in _arrays(node, "_").items()}
    scalars = dict(sorted(scalars.items(), key=lambda item: item[0] != "scale"))
    errors = {
        dim: _errors(node.children[str(axis)], fit._covariance(dim))
        for axis, dim in enumerate(fit.dims)
        if str(axis) in node.children
    }
    return Uncertainty(fit, read_fields(Basis, node.attrs | {"scalars": scalars}), errors)


def _group(errors: ModeErrors) -> xr.Dataset:
    arrays = {f"_parameter_{name}": values for name, values in errors.parameters.items()}
    if errors.matrices is not None:
        arrays["_matrices"] = errors.matrices
    if errors.members:
        members = [each.to_arrays() for each in errors.members]
        arrays["_weights"] = np.array(errors.weights)
        arrays |= {f"_member_{name}": np.array([x[name] for x in members]) for name in members[0]}
    named = {n: ([f"{n}_{k}" for k in range(np.ndim(x))], x) for n, x in arrays.items()}
    return xr.Dataset(named, attrs={"factor": errors.factor})


def _errors(node: xr.DataTree, estimate: Covariance) -> ModeErrors:
    own, stacked = _arrays(node, "_"), _arrays(node, "_member_")
    weights = tuple(own.get("weights", np.zeros(0)).tolist())
    members = tuple(
        estimate.from_arrays(estimate.size, {name: x[number] for name, x in stacked.items()})
        for number in range(len(weights))
    )
    parameters = _arrays(node, "_parameter_")
    return ModeErrors(parameters, own.get("matrices"), members, weights, node.attrs["factor"])


def _arrays(node: xr.DataTree, prefix: str) -> dict[str, np.ndarray]:
    found = ((str(name), each) for name, each in node.data_vars.items())
    return {name.removeprefix(prefix): x.values for name, x in found if name.startswith(prefix)}
