"""Coordinates, names and attributes that survive a Zarr store.

What Zarr cannot hold is stored as a readable stand-in. The attribute `RECIPE` of its variable or
group says, in JSON, how to get the original back.
"""

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._io.zarr.label_codec import Recipe, decode_values, encode_values, is_numeric
from dask_anorm._io.zarr.typed_json import from_json, is_plain, to_json

RECIPE = "dask_anorm_recipe"
_OWN_NAMES = "dask_anorm_names"

# A CF reader would change the values or the layout on seeing these.
_INSTRUCTIONS = frozenset(
    {"_ARRAY_DIMENSIONS", "_Encoding", "_FillValue", "_Unsigned", "add_offset", "bounds"}
    | {"calendar", "coordinates", "dtype", "missing_value", "scale_factor", RECIPE}
)
_AWKWARD = re.compile(r'^$|^\.|^__|^zarr\.json$|[/\\%:*?"<>|\x00-\x1f]')


def for_tree(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with names that a DataTree accepts: strings with no slash. See `from_tree`."""
    names = {
        name: _plain_name(name)
        for name in (*dataset.variables, *dataset.dims)
        if not isinstance(name, str) or "/" in name
    }
    if not names:
        return dataset
    own = json.dumps({plain: to_json(name) for name, plain in names.items()})
    return dataset.rename(names).assign_attrs({_OWN_NAMES: own})


def from_tree(node: xr.DataTree | xr.Dataset) -> xr.Dataset:
    """A node's dataset, with the names that it had before `for_tree`."""
    dataset = node.to_dataset() if isinstance(node, xr.DataTree) else node.copy()
    dataset.attrs = dict(dataset.attrs)
    return _with_own_names(dataset, json.loads(dataset.attrs.pop(_OWN_NAMES, "{}")))


def _with_own_names(dataset: xr.Dataset, own: Mapping[str, Any]) -> xr.Dataset:
    present = {*dataset.variables, *dataset.dims}
    return dataset.rename({name: from_json(own[name]) for name in own if name in present})


def encode_dataset(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset of numbers and text under plain names, without encodings. Numbers stay lazy."""
    names = {name: _plain_name(name) for name in (*dataset.variables, *dataset.dims)}
    for name in set(dataset.coords) - set(dataset.dims):  # CF lists these, separated by spaces
        names[name] = re.sub(r"\s", lambda space: quote(space[0]), names[name])
    stacked = {
        dim: list(index.names)
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims
    }
    variables = {
        name: _encode_variable(variable, names)
        for name, variable in dataset.variables.items()
        if name not in stacked
    }
    levels = {level for each in stacked.values() for level in each}
    attrs, recipe = _encode_attrs(dataset.attrs, {})
    recipe |= {
        "names": {plain: to_json(name) for name, plain in names.items() if plain != name},
        "stacked": {names[dim]: [names[level] for level in stacked[dim]] for dim in stacked},
        "indexed": [
            names[name]
            for name in dataset.indexes
            if name not in dataset.dims and name not in levels
        ],
    }
    return xr.Dataset(
        {names[name]: variables[name] for name in dataset.data_vars},
        xr.Coordinates(
            {names[name]: each for name, each in variables.items() if name in dataset.coords},
            indexes={},
        ),
        _with_recipe(attrs, recipe),
    )


def decode_dataset(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `encode_dataset`. A dataset that others wrote comes back as it is."""
    described = (RECIPE in each.attrs for each in stored.variables.values())
    if RECIPE not in stored.attrs and not any(described):
        return stored
    attrs, recipe = _decode_attrs(stored.attrs)
    variables = {name: _decode_variable(each) for name, each in stored.variables.items()}
    dataset = xr.Dataset(
        {name: variables[name] for name in stored.data_vars},
        {name: variables[name] for name in stored.coords},
        attrs,
    )
    for dim, levels in recipe.get("stacked", {}).items():
        if all(level in dataset.coords for level in levels):
            dataset = _stack(dataset, dim, levels)
    for name in recipe.get("indexed", []):
        if name in dataset.coords:
            dataset = dataset.set_xindex(name)
    dataset.encoding = dict(stored.encoding)
    return _with_own_names(dataset, recipe.get("names", {}))


def _stack(dataset: xr.Dataset, dim: str, levels: list[str]) -> xr.Dataset:
    index = pd.MultiIndex.from_arrays([dataset[name].to_index() for name in levels], names=levels)
    stacked = dataset.drop_vars(levels).assign_coords(
        xr.Coordinates.from_pandas_multiindex(index, dim)
    )
    for name in levels:
        stacked[name].attrs = dataset[name].attrs
    return stacked


def _plain_name(name: Hashable) -> str:
    if not isinstance(name, str):
        return f"%{quote(repr(name), safe='')}%"
    return _AWKWARD.sub(lambda found: "".join(f"%{ord(c):02X}" for c in found[0]) or "%", str(name))


def _encode_variable(variable: xr.Variable, names: Mapping[Hashable, str]) -> xr.Variable:
    added: dict[str, Any] = {}
    recipe: Recipe = {}
    if is_numeric(variable):
        encoded = variable.to_base_variable()
    else:
        values, added, recipe = encode_values(variable)
        encoded = xr.Variable(variable.dims, values)
    attrs, hidden = _encode_attrs(variable.attrs, added)
    encoded.dims = tuple(names[dim] for dim in variable.dims)
    encoded.attrs = _with_recipe(attrs, recipe | hidden)
    encoded.encoding = {}
    return encoded


def _decode_variable(stored: xr.Variable) -> xr.Variable:
    attrs, recipe = _decode_attrs(stored.attrs)
    if "type" in recipe:
        return xr.Variable(stored.dims, decode_values(stored.values, recipe), attrs)
    variable = stored.to_base_variable()
    variable.attrs = attrs
    return variable


def _encode_attrs(attrs: Mapping[Any, Any], added: dict[str, Any]) -> tuple[dict[str, Any], Recipe]:
    """The attributes that every reader sees, and a recipe with those that only ours can."""
    shown, exact = {}, []
    for key, value in attrs.items():
        says_time = key == "units" and " since " in str(value)
        visible = type(key) is str and not (key in _INSTRUCTIONS or key in added or says_time)
        numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU"
        if visible and is_plain(simple := value.tolist() if numeric else value):
            shown[key] = simple
        if key not in shown or numeric:
            exact.append(to_json([key, value]))
    return shown | added, {"attrs": exact, "added": list(added)}


def _decode_attrs(stored: Mapping[Any, Any]) -> tuple[dict[Any, Any], Recipe]:
    recipe = json.loads(stored.get(RECIPE, "{}"))
    ours = {RECIPE, *recipe.get("added", [])}
    attrs = {key: value for key, value in stored.items() if key not in ours}
    return attrs | dict(from_json(recipe.get("attrs", []))), recipe


def _with_recipe(attrs: dict[str, Any], recipe: Recipe) -> dict[str, Any]:
    optional = ("attrs", "added", "names", "stacked", "indexed")
    needed = {key: value for key, value in recipe.items() if value or key not in optional}
    return attrs | {RECIPE: json.dumps(needed, allow_nan=False)} if needed else attrs
