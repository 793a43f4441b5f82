"""Public data sets, for trying the package.

Each is downloaded once from a fixed commit of its source, and verified by its checksum. If the
environment variable ``DASK_ANORM_DATA`` names a folder, the file is read from there instead. The
argument `cache` is the folder for downloads, by default the user's cache folder.
"""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.prepare.split_time import split_time
from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.rdata import r_entries

__all__ = ["era5", "ozone", "sst", "trade", "wheat"]

_HOST = "https://raw.githubusercontent.com"

_Cache = str | os.PathLike[str] | None


@dataclass(frozen=True)
class _Source:
    name: str
    repository: str
    commit: str
    path: str
    sha256: str
    table: bool = False  # the checksum is of its fields, whatever stands between them

    @property
    def url(self) -> str:
        return f"{_HOST}/{self.repository}/{self.commit}/{self.path}"


_TRADE = _Source(
    "comtrade.RData",
    "pdhoff/amen",
    "aa6ca84d0452bddda093e7c12f3f6d9374d9aff8",
    "data/comtrade.RData",
    "8a59d1d727c5c57b469c1554f22b2009bbb96e05a8a4ceaf04dc0be99d20ae34",
)
_OZONE = _Source(
    "ozone2.rda",
    "cran/fields",
    "602651dedbd003915c017f87876a523d775892e3",
    "data/ozone2.rda",
    "400742f08af5a0e59127f13982fec1a0e2a9beda1b227b31e65de5bfc205576d",
)
_SST = _Source(
    "sst_ndjfm_anom.nc",
    "ajdawson/eofs",
    "c617dc67495d07ba0f3eba379abcd2e2c8b5fc43",
    "lib/eofs/examples/example_data/sst_ndjfm_anom.nc",
    "7b85c04e272d020d72d35c3eb9c720e03cb030920a779947de810e5d1dc7252c",
)
_ERA5 = _Source(
    "era5-2mt-2019-03-uk.grib",
    "pydata/xarray-data",
    "58de68cb45bcbd1557df11a92827758495481b4e",
    "era5-2mt-2019-03-uk.grib",
    "e5e82609f0e28e84822852e15d20c88dbb4b142a30264a7e6f87b9b5c7501df9",
)
_WHEAT = _Source(
    "stroup_nin.csv",
    "kwstat/agridat",
    "f9c0457b71e7b1a2f34175f84663c25f6a8ddd74",
    "data/stroup.nin.txt",
    "491ac9030cadde0ba7501aa4beb7739064e64ef2fafc8a6a3fea4693579836a2",
    table=True,
)


def trade(*, cache: _Cache = None) -> xr.DataArray:
    """Yearly changes in log trade value from 1996 to 2005: Section 4 of Hoff (2011).

    From UN Comtrade, as prepared by Peter Hoff for the R package amen (``comtrade.RData``, 400 kB).

    Returns
    -------
    xarray.DataArray
        30 x 30 x 6 x 10, with the dims ``exporter, importer, commodity, year``. A country's trade
        with itself is undefined, and NaN.
    """
    dims = ["exporter", "importer", "commodity", "year"]
    y = open_array(_file(_TRADE, cache), "comtrade", dims=dims)
    y.name = "trade"
    y.attrs["long_name"] = "yearly change in log trade value"
    return y


def ozone(*, cache: _Cache = None) -> xr.DataArray:
    """Daily 8-hour means of ozone in the Midwest of the United States, in the summer of 1987.

    From the R package fields (``ozone2.rda``, 23 kB).

    Returns
    -------
    xarray.DataArray
        89 x 153, with the dims ``time, station``, and the coordinates ``lon`` and ``lat``.
    """
    entries = r_entries(File(str(_file(_OZONE, cache))))
    y, places, names, dates = (
        entries[f"ozone2/{name}"].read().values for name in ("y", "lon.lat", "station.id", "dates")
    )
    coords = {
        "time": pd.to_datetime(dates, format="%y%m%d"),
        "station": names.astype(str),
        "lon": ("station", places[:, 0], {"units": "degrees_east"}),
        "lat": ("station", places[:, 1], {"units": "degrees_north"}),
    }
    attrs = {"units": "ppb", "long_name": "ozone"}
    return xr.DataArray(y, coords, ("time", "station"), "o3", attrs)


def sst(*, cache: _Cache = None) -> xr.DataArray:
    """Anomalies of the Pacific's surface temperature, from November to March of 50 winters.

    From the examples of the Python package eofs (``sst_ndjfm_anom.nc``, 220 kB).

    Returns
    -------
    xarray.DataArray
        50 x 18 x 30, with the dims ``time, latitude, longitude``. Land is NaN.
    """
    return open_array(_file(_SST, cache), "sst").load().assign_attrs(units="K")


def era5(*, cache: _Cache = None) -> xr.DataArray:
    """Hourly temperatures at 2 m over the United Kingdom in March 2019. Needs the extra ``grib``.

    From ECMWF's reanalysis ERA5, as distributed with xarray's tutorials
    (``era5-2mt-2019-03-uk.grib``, 2.5 MB).

    Returns
    -------
    xarray.DataArray
        31 x 24 x 33 x 49, with the dims ``day, hour, latitude, longitude``.
    """
    y = open_array(_file(_ERA5, cache)).reset_coords(drop=True).load()
    y.attrs = {key: y.attrs[key] for key in ("units", "long_name")}
    return split_time(y, "time", ("day", "hour"))


def wheat(*, cache: _Cache = None) -> xr.DataArray:
    """The yields of 56 varieties of wheat in a field trial in Nebraska.

    From Stroup, Baenziger and Mulitze (1994), as in the R package agridat (``stroup_nin.csv``,
    6 kB).

    Returns
    -------
    xarray.DataArray
        11 x 22, with the dims ``row, col``. The coordinates ``gen`` and ``rep`` have each plot's
        variety and block. Plots that only filled the field are NaN.
    """
    fields = np.reshape(_fields(_file(_WHEAT, cache)), (-1, 5))
    plots = pd.DataFrame(fields, columns=["gen", "rep", "yield", "col", "row"])
    plots["yield"] = plots["yield"].replace("NA", "nan")
    plots = plots.astype({"gen": object, "rep": object, "yield": float, "col": int, "row": int})
    field = plots.set_index(["row", "col"]).to_xarray()
    y = field["yield"].assign_coords({name: field[name].astype(str) for name in ("gen", "rep")})
    return y.assign_attrs(units="bu/ac", long_name="yield")


def _fields(path: Path) -> list[str]:
    """Those below the header of a table that has no spaces within any."""
    return re.findall(r'[^\s,"]+', path.read_text("latin-1").partition("\n")[2])


def _file(source: _Source, cache: _Cache) -> Path:
    if not (folder := os.environ.get("DASK_ANORM_DATA")):
        return _download(source, cache)
    if not (path := Path(folder).expanduser() / source.name).is_file():
        raise InputError(
            f"DASK_ANORM_DATA names the folder {folder}, which has no {source.name}. Save "
            f"{source.url} there under that name, or unset the variable to have it downloaded."
        )
    return path


def _download(source: _Source, cache: _Cache) -> Path:
    pooch = require("pooch", "datasets", f"Downloading {source.name}")
    folder = pooch.os_cache("dask_anorm") if cache is None else cache
    try:
        known = None if source.table else f"sha256:{source.sha256}"
        path = Path(pooch.retrieve(source.url, known, source.name, folder))
        if source.table and _checksum(_fields(path)) != source.sha256:
            path.unlink()
            raise ValueError("the SHA256 hash of its fields is not the known one.")
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot download {source.url} into {folder}: {error} Fetch the file another way, "
            f"name it {source.name}, and set DASK_ANORM_DATA to its folder."
        ) from error
    return path


def _checksum(fields: list[str]) -> str:
    return hashlib.sha256(" ".join(fields).encode()).hexdigest()
