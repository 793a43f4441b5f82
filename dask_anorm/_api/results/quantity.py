"""What the data measured, which its results keep: the name, the units, the other coordinates."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Self

import xarray as xr

from dask_anorm._api.common.ownership import KEPT_CELLS, with_own_labels
from dask_anorm._api.results.stored_model import aside, from_aside

_KEPT = ("units", "long_name", "standard_name")
_GROUP = "quantity"


@dataclass(frozen=True)
class Quantity:
    """`coords` are those that run along no dim, or along several; each mode has its own."""

    name: Hashable | None = None
    attrs: Mapping[str, str] = field(default_factory=dict)
    coords: xr.Coordinates = field(default_factory=xr.Coordinates)

    @classmethod
    def of(cls, y: xr.DataArray, latent: bool = False) -> Self:
        """A `latent` array behind the data is not in its units."""
        attrs = {key: y.attrs[key] for key in _KEPT if isinstance(y.attrs.get(key), str)}
        coords = {
            name: each
            for name, each in y.coords.variables.items()
            if each.ndim != 1 and each.size <= KEPT_CELLS
        }
        if latent:
            attrs.pop("units", None)
        return cls(y.name, attrs, with_own_labels(xr.Dataset(coords=coords)).coords)

    def described(self, array: xr.DataArray, what: str, power: int = 1) -> xr.DataArray:
        """With the attributes of `what` of this quantity, which is in its units to a `power`."""
        attrs = {}
        if "long_name" in self.attrs:
            attrs["long_name"] = f"{what} of {self.attrs['long_name']}"
        if units := self.attrs.get("units"):
            attrs["units"] = ("1", units, squared(units))[power]
        return array.assign_attrs(attrs)

    def added_to(self, tree: xr.DataTree) -> xr.DataTree:
        """With a group that any release without it passes over."""
        if self.name is not None or self.attrs or self.coords:
            named = {} if self.name is None else {"name": self.name}
            tree[_GROUP] = aside(xr.Dataset(coords=self.coords)).assign_attrs(self.attrs, **named)
        return tree

    @classmethod
    def read(cls, tree: xr.DataTree) -> Self:
        """The inverse of `added_to`."""
        if _GROUP not in tree.children:
            return cls()
        group = from_aside(tree[_GROUP])
        attrs = {key: group.attrs[key] for key in _KEPT if key in group.attrs}
        return cls(group.attrs.get("name"), attrs, with_own_labels(group).coords)


def squared(units: str) -> str:
    """As UDUNITS, and so CF, writes it."""
    if units == "1":
        return units
    return f"{units}^2" if re.fullmatch(r"[^\W\d]+", units) else f"({units})^2"
