"""The data of Hoff (2011)."""

import os
from pathlib import Path

import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.open_array import open_array

__all__ = ["trade"]

_TRADE_FILE = "comtrade.RData"
_TRADE_URL = (
    "https://raw.githubusercontent.com/pdhoff/amen/"
    "aa6ca84d0452bddda093e7c12f3f6d9374d9aff8/data/comtrade.RData"
)
_TRADE_SHA256 = "8a59d1d727c5c57b469c1554f22b2009bbb96e05a8a4ceaf04dc0be99d20ae34"


def trade(*, cache: str | os.PathLike[str] | None = None) -> xr.DataArray:
    """The trade array of Section 4: yearly changes in log trade value, from 1996 to 2005.

    The data are from UN Comtrade, as prepared by Peter Hoff for the R package amen. They are read
    from ``comtrade.RData`` in the folder that the environment variable ``DASK_ANORM_DATA`` names.
    If it is not set, that file (400 kB) is downloaded once and verified by its checksum.

    Parameters
    ----------
    cache : str or path-like, optional
        The folder for the download. The default is the user's cache folder.

    Returns
    -------
    xarray.DataArray
        30 x 30 x 6 x 10, with the dims ``exporter, importer, commodity, year``. A country's trade
        with itself is undefined, and NaN.
    """
    if folder := os.environ.get("DASK_ANORM_DATA"):
        path = Path(folder).expanduser() / _TRADE_FILE
        if not path.is_file():
            raise InputError(
                f"DASK_ANORM_DATA names the folder {folder}, which has no {_TRADE_FILE}. "
                f"Put {_TRADE_URL} there, or unset the variable to have it downloaded."
            )
    else:
        path = _download(cache)
    y = open_array(path, "comtrade", dims=["exporter", "importer", "commodity", "year"])
    y.name = "trade"
    y.attrs["long_name"] = "yearly change in log trade value"
    return y


def _download(cache: str | os.PathLike[str] | None) -> Path:
    pooch = require("pooch", "datasets", "Downloading the trade data")
    folder = pooch.os_cache("dask_anorm") if cache is None else cache
    try:
        return Path(pooch.retrieve(_TRADE_URL, f"sha256:{_TRADE_SHA256}", _TRADE_FILE, folder))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot download {_TRADE_URL} into {folder}: {error} Fetch the file another way, "
            "and set DASK_ANORM_DATA to its folder."
        ) from error
