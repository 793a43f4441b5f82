"""`y.anorm`: the package's functions as methods of a DataArray or a Dataset."""

import functools
from typing import Any

import dask_anorm

_METHODS = (
    "convert",
    "fit",
    "fit_factor",
    "mode_gram",
    "mode_product",
    "plan",
    "sample_posterior",
    "separability_test",
    "split_time",
    "tucker_product",
    "unfold",
)


class Accessor:
    """`y.anorm.fit(...)` is `dask_anorm.fit(y, ...)`, and so for every function that takes data."""

    def __init__(self, y: Any) -> None:
        self._y = y

    def __dir__(self) -> list[str]:
        return list(_METHODS)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"`anorm` has no {name!r}. Choose from {', '.join(_METHODS)}.")
        function = getattr(dask_anorm, name)
        method = functools.partial(function, self._y)
        method.__doc__ = function.__doc__
        return method


def register() -> None:
    """Attach the accessor to xarray's classes."""
    import xarray as xr  # not above: importing xarray is what calls this function

    xr.register_dataarray_accessor("anorm")(Accessor)
    xr.register_dataset_accessor("anorm")(Accessor)
