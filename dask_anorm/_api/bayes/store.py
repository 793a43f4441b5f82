"""A posterior as a Zarr store.

The group `posterior` holds the draws, `thinned` some draws of larger quantities, and `means` the
running means. `modes` and `form` describe the model. A run that has not ended has the groups
`means_<sweeps>` and `chains_<sweeps>` in place of `means`.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.bayes.draws import Metadata
from dask_anorm._api.common.ownership import watched
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.results import stored_model
from dask_anorm._io.zarr.dataset_codec import for_tree, from_tree


def as_tree(
    metadata: Metadata,
    modes: Mapping[Hashable, Mode],
    form: MeanForm,
    groups: Mapping[str, xr.Dataset],
) -> xr.DataTree:
    """The content of a store, with some of the groups of values."""
    attrs = dataclasses.asdict(metadata)
    if metadata.subsample is None:
        del attrs["subsample"], attrs["subsample_of"]
    nodes = {"/": xr.Dataset(attrs=attrs)}
    nodes |= {name: for_tree(dataset) for name, dataset in groups.items()}
    nodes |= stored_model.mode_groups(modes) | stored_model.form_groups(form, tuple(modes))
    return xr.DataTree.from_dict(nodes)


def read_metadata(tree: xr.DataTree) -> Metadata:
    """The plain values in a store."""
    return stored_model.read_fields(Metadata, tree.attrs)


def latest(tree: xr.DataTree, stem: str) -> xr.Dataset | None:
    """The group `stem` or `stem_<sweeps>`, if there is one."""
    names = [name for name in tree.children if name.partition("_")[0] == stem]
    return from_tree(tree.children[names[0]]) if names else None


def read_parts(tree: xr.DataTree) -> tuple[Any, ...]:
    """What a posterior is made of, with the draws that it has so far."""
    modes = stored_model.read_modes(tree)
    draws, thinned = (from_tree(tree.children[name]) for name in ("posterior", "thinned"))
    groups = (draws, thinned, latest(tree, "means") or xr.Dataset())
    form = stored_model.read_form(tree, tuple(modes))
    return read_metadata(tree), modes, form, *map(_watched, groups)


def _watched(group: xr.Dataset) -> xr.Dataset:
    return group.assign({name: watched(each) for name, each in group.items() if each.chunks})
