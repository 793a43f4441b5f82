"""From flags to the library's arguments."""

import dataclasses
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import click
import xarray as xr

from dask_anorm._api.model import structures
from dask_anorm._api.model.space_time import from_text
from dask_anorm._cli import flags, matrix_files
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.atomic_writes import destination, sole_writer
from dask_anorm._io.paths.locations import Location, relation
from dask_anorm._model.structures.registry import words

_MEANS = ("zero", "constant", "free")


def open_data(data: flags.Data, run: flags.Run) -> xr.DataArray:
    """The array that the flags name."""
    options = {name: value for name, value in dataclasses.asdict(data).items() if value}
    paths = list(options.pop("paths"))
    for path in paths[1:]:
        if re.fullmatch(r"[\w=:-]+", path) and not os.path.exists(path):
            raise InputError(
                f"There is no file {path!r}. If it belongs to a flag, join a list with commas, as "
                "in --dims a,b,c, or repeat the flag, as in --cov a=ar1 --cov b=diagonal."
            )
    if len(data.variable) == 1:
        options["variable"] = data.variable[0]
    if data.levels:
        options["levels"] = _numbers_if_all(data.levels)
    return open_array(paths, storage_options=run.storage_options, **options)


def _numbers_if_all(items: list[str]) -> list[Any]:
    values = [flags.json_or_text(item) for item in items]
    return values if all(type(value) in (int, float) for value in values) else items


def dim_of(dims: Iterable[Hashable], text: str, flag: str) -> Hashable:
    """The dim with this name, or else with this axis number."""
    dims = list(dims)
    by_text = {str(axis): dims[axis] for axis in range(-len(dims), len(dims))}
    by_text |= {str(dim): dim for dim in dims}
    if text not in by_text:
        raise InputError(
            f"{flag} names {text!r}, which is not a dim of the data. "
            f"Choose from {listing(dims, 32)}."
        )
    return by_text[text]


def by_dim(y: xr.DataArray, pairs: Mapping[str, Any], flag: str) -> dict[Hashable, Any]:
    """A flag's pairs, with the dims of `y` as keys."""
    resolved = {dim_of(y.dims, text, flag): value for text, value in pairs.items()}
    if len(resolved) < len(pairs):
        raise InputError(f"{flag} names one dim twice, by name and by number. Drop one.")
    return resolved


def model_arguments(model: flags.Model, y: xr.DataArray, run: flags.Run) -> dict[str, Any]:
    """`replicates`, `cov` and `mean`."""
    cov = by_dim(y, model.cov, "--cov")
    return {
        "replicates": [dim_of(y.dims, text, "--replicates") for text in model.replicates] or None,
        "cov": {dim: structure(text, y, dim, run) for dim, text in cov.items()},
        "mean": _mean(model.mean, y, run),
    }


def structure(text: str, y: xr.DataArray, dim: Hashable, run: flags.Run) -> Any:
    """One value of `--cov`."""
    name, _, value = text.partition(":")
    if text in (*words(), *structures.PHRASES):
        return text
    if not os.path.exists(text) and (chosen := from_text(text)) is not None:
        return chosen
    if name in structures.WITH_VALUES:
        kind, convert, example = structures.WITH_VALUES[name]
        try:
            return kind(convert(value))
        except ValueError:
            raise InputError(
                f"--cov {dim}={text} needs a valid number, as in --cov {dim}={example}."
            ) from None
    if not matrix_files.is_file(text):
        raise InputError(
            f"--cov {dim}={text} names neither a structure nor a file. Choose from "
            f"{', '.join(words())}, factor:RANK, matern, ar:ORDER, ar1:RHO and "
            "exchangeable:RHO, or check the path."
        )
    return matrix_files.covariance(text, y, dim, run.storage_options)


def _mean(given: tuple[str, ...], y: xr.DataArray, run: flags.Run) -> Any:
    if len(given) == 1 and given[0] in ("zero", "constant"):
        return given[0]
    if (
        len(given) == 1
        and matrix_files.is_file(given[0])
        and given[0].partition("=")[0] not in y.dims
    ):
        return matrix_files.mean(given[0], y, run.storage_options)
    forms: dict[Hashable, Any] = {}
    for text in given:
        name, _, form = text.partition("=")
        if form not in ("free", "constant") and not matrix_files.is_file(form):
            raise InputError(
                f"--mean {text} names neither a form nor a file. Give one of zero, constant and "
                "FILE; or for each dim one of DIM=free, DIM=constant and DIM=FILE."
            )
        if (dim := dim_of(y.dims, name, "--mean")) in forms:
            raise InputError(f"--mean names {dim!r} twice. Drop one.")
        known = form in ("free", "constant")
        forms[dim] = form if known else matrix_files.design(form, y, dim, run.storage_options)
    return forms or None


def new_labels(
    at: Mapping[str, str], y: xr.DataArray, data: flags.Data, run: flags.Run
) -> dict[Hashable, Any]:
    """`at` of `predict`."""
    found: dict[Hashable, Any] = {}
    for dim, text in by_dim(y, at, "--at").items():
        if matrix_files.is_file(text):
            found[dim] = matrix_files.places(text, y, dim, run.storage_options)
        elif re.search(r"\.[A-Za-z]{2,7}$", text):
            raise InputError(f"There is no file {text!r}, which --at names. Check the path.")
        else:
            texts = [each.strip() for each in text.split(",")]
            found[dim] = matrix_files.new_labels(texts, y.indexes.get(dim), data.date_format)
    return found


def model_paths(model: flags.Model) -> list[str]:
    """The files that `--cov` and `--mean` name."""
    texts = [*model.cov.values(), *model.mean, *(each.partition("=")[2] for each in model.mean)]
    files = [
        text for text in texts if text not in (*words(), *_MEANS) and matrix_files.is_file(text)
    ]
    return [matrix_files.split(text)[0] for text in files]


def claim_outputs(
    out: str | None, overwrite: bool, inputs: list[str], run: flags.Run, **others: str | None
) -> None:
    """Refuse an output that cannot be kept, and be its only writer until the command ends.

    `others` are further flags that name outputs.
    """
    hold, options = click.get_current_context().with_resource, run.storage_options
    if out is not None:
        hold(destination(out, overwrite=overwrite, inputs=inputs, storage_options=options))
    for name, path in others.items():
        for other in [*inputs, *([] if out is None else [out])]:
            if path is not None and (overlap := relation(path, other)):
                raise InputError(f"--{name} {path} {overlap} {other}. Choose another path.")
        if path is not None:
            hold(sole_writer(Location(path, options)))
    if out is not None and run.scratch and relation(run.scratch, out) in ("is", "lies inside"):
        raise InputError(f"--scratch {run.scratch} is part of --out {out}. Choose another path.")
