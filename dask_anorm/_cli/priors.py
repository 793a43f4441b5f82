"""From `--prior NAME=VALUE` to a `Prior`."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from dask_anorm._api.model.prior import Prior
from dask_anorm._cli import arguments, flags, matrix_files
from dask_anorm._errors import InputError

_FORMS = (
    "mean=X, mean=FILE, kappa=X, gamma=X, gamma=SHAPE,RATE, df.DIM=X, centre=data, centre.DIM=data "
    "and centre.DIM=FILE"
)


def prior(pairs: Mapping[str, str], y: xr.DataArray, run: flags.Run) -> Prior:
    """The prior that the flags describe. What they leave out keeps its default."""
    given: dict[str, Any] = {}
    for key, text in pairs.items():
        name, _, dim_name = key.partition(".")
        numbers = _numbers(text)
        if key in ("mean", "kappa", "gamma") and len(numbers) == 1:
            given[key] = numbers[0]
        elif key == "gamma" and len(numbers) == 2:
            given[key] = numbers
        elif key == "mean" and matrix_files.is_file(text):
            given[key] = matrix_files.mean(text, y, run.storage_options)
        elif name == "df" and dim_name and len(numbers) == 1:
            given.setdefault(name, {})[arguments.dim_of(y.dims, dim_name, "--prior")] = numbers[0]
        elif (key, text) == ("centre", "data") and sum(k.startswith(key) for k in pairs) == 1:
            given[key] = text
        elif name == "centre" and dim_name and (text == "data" or matrix_files.is_file(text)):
            dim = arguments.dim_of(y.dims, dim_name, "--prior")
            given.setdefault(name, {})[dim] = (
                _centre(text, y, dim, run) if os.path.isfile(text) or text != "data" else text
            )
        else:
            raise InputError(
                f"--prior {key}={text} is not understood. The forms are {_FORMS}, where X is a "
                "number and FILE exists."
            )
    return Prior(**given)


def paths(pairs: Mapping[str, str]) -> list[str]:
    """The files that `--prior` names."""
    files = [text for text in pairs.values() if not _numbers(text) and matrix_files.is_file(text)]
    return [matrix_files.split(text)[0] for text in files]


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(each) for each in text.split(","))
    except ValueError:
        return ()


def _centre(text: str, y: xr.DataArray, dim: Hashable, run: flags.Run) -> Any:
    """A vector of variances if the file has one column, and else a matrix."""
    columns = matrix_files.design(text, y, dim, run.storage_options)
    if columns.ndim == 2 and columns.shape[1] == 1:
        return columns[:, 0]
    return matrix_files.covariance(text, y, dim, run.storage_options)
