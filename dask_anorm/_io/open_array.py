"""From a path to a labelled array, whatever the format."""

import codecs
import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd
import xarray as xr

from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.arrays.validation import checked, coded, default_dims, listing, repeated
from dask_anorm._io.paths.locations import PathLike
from dask_anorm._io.readers.detection import File, find_files, format_of
from dask_anorm._io.readers.grib import grib_entries
from dask_anorm._io.readers.joining import combined, stacked
from dask_anorm._io.readers.matlab import matlab_entries
from dask_anorm._io.readers.missing import Decoder
from dask_anorm._io.readers.netcdf import netcdf_entries
from dask_anorm._io.readers.npy import npy_entries, npz_entries
from dask_anorm._io.readers.rdata import r_entries
from dask_anorm._io.readers.variables import Entry, choose
from dask_anorm._io.readers.zarr import pickled, zarr_entries
from dask_anorm._io.table_files import TABLES, arrays_of, with_coordinates
from dask_anorm._io.tables.columns import IfPresent, Request, Table, from_frame
from dask_anorm._io.tables.forms import STATION

_CONTAINERS = {
    "zarr": zarr_entries,
    "netcdf": netcdf_entries,
    "grib": grib_entries,
    "npy": npy_entries,
    "npz": npz_entries,
    "matlab": matlab_entries,
    "r": r_entries,
}

Arrays = dict[str, xr.DataArray]


def open_array(
    path: PathLike | Sequence[PathLike],
    variable: str | Sequence[str] | None = None,
    *,
    dims: Sequence[str] | None = None,
    wide: str | None = None,
    stations: Sequence[str] | None = None,
    coords: PathLike | Sequence[PathLike] | None = None,
    columns: Sequence[str] = (),
    levels: Sequence[Any] | None = None,
    missing: Sequence[str | float] = (),
    text_dims: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    max_cells: int = 100_000_000,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a file as a labelled array, lazily where its format allows.

    Zarr, NetCDF, HDF5, GRIB, .npy, uncompressed .npz and MATLAB 7.3 stay on disk. R files, older
    MATLAB files and tables (CSV, TSV, Excel, Parquet, R data frames) are read into memory. The
    format is told from the content. Nothing in a file is ever unpickled or run.

    Parameters
    ----------
    path : str, path-like or a list of them
        A file, a store or a URL. Several files, as a list or a pattern such as ``"t2m_*.nc"``,
        are joined by their labels.
    variable : str or list of str, optional
        The variable, as ``"group/name"`` if it is nested, or a table's column of values. Needed if
        there are several. A list makes one more mode, the dim ``"variable"``.
    dims : list of str, optional
        For a table, the columns that label a cell; combinations with no row are missing cells.
        For an array without dim names, a name for each axis. For one with names, their order.
    wide : str, optional
        For a table with a column for each station or visit, a name for the dim that those make.
        They are the columns in `variable`, or else all that are not in `dims`.
    stations : list of str, optional
        For rows at scattered places, the columns of their coordinates, such as ``["lon", "lat"]``.
        The distinct places become the dim ``"station"``.
    coords : str, path-like or a list of them, optional
        A table with a column named as a dim, and a row for each of its labels. Its other columns
        become coordinates along that dim.
    columns : list of str, optional
        Further columns of a table, which become coordinates over the dims along which they vary.
        A formula in `fit` finds them without this, as long as the array keeps its `encoding`.
    levels : list, optional
        The ordered values, lowest first, such as ``["never", "sometimes", "often"]``. They become
        0, 1, 2, ... and are kept in ``attrs["levels"]``.
    missing : list, optional
        Values that mark a missing cell, such as -999, besides those that the file declares and
        the usual spellings in tables. For a packed variable, stored or unpacked values.
    text_dims : list of str, optional
        Columns whose labels stay text, even if they look like numbers or dates.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark and is not UTF-8.
    delimiter : str, optional
        The character between fields, if it is not a comma, semicolon, tab, bar or space.
    decimal : {".", ","}, optional
        The decimal mark, where a table's numbers leave it open, as 1,234 does.
    date_format : str, optional
        The form of a table's dates, such as ``"%d/%m/%Y"``, where they leave it open.
    sheet : str or int, optional
        The name of an Excel sheet, or its position from 0, if several have the columns.
    max_cells : int
        The size of the largest array to build from a table.
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.DataArray
        Real numbers, with NaN in missing cells. ``encoding["source"]`` is the absolute path, and
        ``encoding["sources"]`` lists every file that was opened.

    Raises
    ------
    InputError
        If the file is absent, damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> y = open_array("era5_uk.nc")  # doctest: +SKIP
    >>> y = open_array("trade.csv", "value", dims=["from", "to", "year"])  # doctest: +SKIP
    """
    again = {name: x for name, x in locals().items() if name not in ("path", "coords", "columns")}
    order, places = _names(dims, "dims") or [], _names(stations, "stations") or []
    made = [*(_names(wide, "wide") or ()), *[STATION] * bool(places)]
    if len(made) > 1 and (made[0] == STATION or not places):
        raise InputError(f"`wide` takes one name, and with `stations` another than {STATION!r}.")
    request = Request(
        variables=_names(variable, "variable"),
        dims=[*(dim for dim in order if dim not in (*made, *places)), *places] or None,
        wide=None if wide is None else made[0],
        stations=places,
        columns=columns
        if isinstance(columns, IfPresent)
        else _names(columns or None, "columns") or (),
        levels=None if levels is None else _distinct(levels, "levels"),
        missing=[missing] if isinstance(missing, str | Real) else list(missing),
        text_dims=_names(text_dims or None, "text_dims") or (),
        encoding=encoding,
        delimiter="\t" if delimiter == "\\t" else delimiter,
        decimal=decimal,
        date_format=date_format,
        sheet=sheet,
        max_cells=max_cells,
    )
    _check(request)
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError(f"open_array needs a path or a list of paths, not {type(path).__name__}.")
    files = []
    for each in paths:
        with _reading(each):
            files += find_files(each, storage_options)
    what = str(files[0]) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    decoder = Decoder(request.missing)
    parts = [_read(file, request, decoder) for file in files]
    arrays = _together(parts, files, request, what)
    table = (
        {"table": again | {"path": [x.path for x in files]}} if isinstance(parts[0], Table) else {}
    )
    with _reading(what):
        decoder.report(what)
    several = len(arrays) > 1 or not (isinstance(variable, str | None) or wide)
    y = stacked(arrays, what) if several else next(iter(arrays.values()))
    if made and set(made) <= set(order):
        y = y.transpose(..., *(dim for dim in order if dim not in places))
    for each in [coords] if isinstance(coords, str | os.PathLike) else coords or ():
        with _reading(each):
            for file in find_files(each, storage_options):
                y = with_coordinates(y, file.seekable(), request)
                files.append(file)
    y.encoding = {"source": files[0].path, "sources": [file.path for file in files]} | table
    return y


def _distinct(values: Any, argument: str) -> list[Any]:
    listed = (
        list(values) if hasattr(values, "__iter__") and not isinstance(values, str) else [values]
    )
    if not listed:
        raise InputError(f"`{argument}` is empty. Leave it out, or name at least one.")
    if twice := repeated(listed):
        raise InputError(f"`{argument}` repeats {listing(twice)}. Name each once.")
    return listed


def _names(names: Any, argument: str) -> list[str] | None:
    listed = None if names is None else _distinct(names, argument)
    if not all(isinstance(name, str) for name in listed or ()):
        raise InputError(f"`{argument}` takes names, as text, not {names!r}.")
    return listed


def _check(request: Request) -> None:
    if request.decimal not in (None, ".", ","):
        raise InputError(f"decimal={request.decimal!r} is no decimal mark. Give '.' or ','.")
    if request.delimiter is not None and len(request.delimiter) != 1:
        raise InputError(f"delimiter={request.delimiter!r} is not one character, such as ';'.")
    if not isinstance(request.max_cells, Real) or not request.max_cells >= 1:
        raise InputError(f"max_cells={request.max_cells!r} is not a positive number.")
    if unknown := set(request.text_dims) - {*(request.dims or ()), request.wide, *request.columns}:
        raise InputError(
            f"text_dims names {listing(unknown)}, which `dims` does not. Add it there."
        )
    try:
        codecs.lookup(request.encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f"encoding={request.encoding!r} is unknown. Give one such as 'cp1252' or 'utf-16'."
        ) from error
    try:
        pd.to_datetime(["?"], format=request.date_format or "%Y", errors="coerce")
    except ValueError as error:
        raise InputError(f"date_format={request.date_format!r} is not valid: {error}.") from error


@contextlib.contextmanager
def _reading(file: Any) -> Iterator[None]:
    try:
        yield
    except (AnormError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(
            f"There is no permission to read {file} ({error}). Check its rights or the credentials."
        ) from error
    except RecursionError as error:
        raise InputError(
            f"What {file} holds is nested too deeply to be read. Save the array on its own."
        ) from error
    except (NotImplementedError, ImportError) as error:
        raise InputError(
            f"Reading {file} needs something that is not there: {error}. "
            "Install that, or save the data in another way."
        ) from error
    except Exception as error:  # each format's library has errors of its own
        if "'object_codec_id': 'pickle'" in str(error):  # Zarr's own refusal
            raise pickled(file) from error
        raise InputError(
            f"Cannot read {file}: {type(error).__name__}: {error}. Check that it is within reach "
            "and not truncated. If the program that wrote it can read it, save it in another way."
        ) from error


def _read(file: File, request: Request, decoder: Decoder) -> Table | Arrays:
    with _reading(file):
        file = file.seekable()
        kind = format_of(file)
        if kind not in _CONTAINERS:
            return TABLES[kind](file, request)
        entries = _CONTAINERS[kind](file)
        if (table := _data_frame(entries, request, file)) is not None:
            return table
        if request.wide or request.stations or request.columns:
            own = "`columns` is" if request.columns else "`wide` and `stations` are"
            raise InputError(f"{own} for tables, and {file} holds arrays.")
        arrays = {}
        for name in choose(entries, request.variables, file):
            y = entries[name].read()
            y.name = name.rpartition("/")[2] if y.name is None else y.name
            what = f"{name!r} in {file}"
            arrays[name] = _as_asked(decoder.decode(y, what, raw=entries[name].raw), request, what)
        return arrays


def _data_frame(entries: dict[str, Entry], request: Request, file: File) -> Table | None:
    """The table in an R file, where `variable` names a frame, a column, or `frame/column`."""
    frames = {name: entry for name, entry in entries.items() if entry.is_table}
    if not frames:
        return None
    wanted = request.variables or choose(entries, None, file)
    if any(f"/{name}".endswith(f"/{wanted[0].strip('/')}") for name in entries):
        frame, *others = choose(entries, wanted, file)
        if not frames.keys() & {frame, *others}:
            return None
        if others:
            raise InputError(f"A data frame of {file} is read on its own. Choose one variable.")
        columns = []
    else:
        owner, columns = wanted[0].rpartition("/")[0], [name.rpartition("/")[2] for name in wanted]
        if not owner and len(frames) > 1:
            raise InputError(
                f"{file} holds the data frames {listing(frames)}. Choose one and its column of "
                f"values, as in variable='{next(iter(frames))}/{wanted[0]}'."
            )
        if any(name.rpartition("/")[0] not in (owner, "") for name in wanted):
            raise InputError(f"The columns {listing(wanted)} of {file} must be of one data frame.")
        (frame,) = choose(frames, [owner] if owner else None, file)
    asked = replace(request, variables=columns or None)
    return from_frame(frames[frame].read(), asked, f"{frame!r} in {file}")


def _as_asked(y: xr.DataArray, request: Request, what: str) -> xr.DataArray:
    if request.dims is not None and tuple(request.dims) != y.dims:
        y = _named(y, request.dims, what)
    return checked(y if request.levels is None else coded(y, request.levels, what), what)


def _named(y: xr.DataArray, dims: Sequence[str], what: str) -> xr.DataArray:
    if set(dims) == set(y.dims):
        return y.transpose(*dims)
    if len(dims) != y.ndim:
        raise InputError(
            f"`dims` has {len(dims)} names, but {what} has the {y.ndim} dims {dict(y.sizes)}. "
            "Give one name for each."
        )
    axes = zip(y.dims, dims, default_dims(y.ndim), strict=True)
    if any(old not in (new, unnamed) for old, new, unnamed in axes):
        raise InputError(
            f"The dims of {what} have names already: {listing(y.dims)}. Leave out `dims`, or "
            "list these in the order you want."
        )
    return y.rename({old: new for old, new in zip(y.dims, dims, strict=True) if old != new})


def _together(
    parts: list[Table | Arrays], files: list[File], request: Request, what: str
) -> Arrays:
    held = ["a table" if isinstance(part, Table) else listing(part) for part in parts]
    for file, own in zip(files, held, strict=True):
        if own != held[0]:
            raise InputError(
                f"The files do not all hold the same variables: {files[0]} has {held[0]}, and "
                f"{file} has {own}. Narrow the pattern to the files that do."
            )
    arrays = [part for part in parts if isinstance(part, dict)]
    if not arrays:
        tables = [part for part in parts if isinstance(part, Table)]
        return arrays_of(tables, files, request, what)
    if len(arrays) == 1:
        return arrays[0]
    names = [str(file) for file in files]
    with _reading(what):
        return {name: combined([each[name] for each in arrays], names) for name in arrays[0]}
