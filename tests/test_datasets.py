import functools
import http.server
import shutil
import threading

import pytest
import xarray as xr

from dask_anorm import datasets
from dask_anorm._errors import InputError


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for the data's home."""
    pytest.importorskip("pooch")
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_TRADE_URL", f"http://127.0.0.1:{server.server_port}/data")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DASK_ANORM_DATA", raising=False)
        yield folder
        server.shutdown()


def test_trade_from_the_data_folder(data_dir):
    with xr.open_dataarray(data_dir / "trade.nc") as expected:
        xr.testing.assert_identical(datasets.trade(), expected)


def test_trade_is_downloaded_once(data_dir, served, tmp_path):
    shutil.copyfile(data_dir / "comtrade.RData", served / "data")
    first = datasets.trade(cache=tmp_path / "cache")
    (served / "data").unlink()
    xr.testing.assert_identical(datasets.trade(cache=tmp_path / "cache"), first)
    assert first.shape == (30, 30, 6, 10)


def test_a_failed_download_keeps_nothing(served, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"404.*DASK_ANORM_DATA"):
        datasets.trade(cache=tmp_path / "cache")
    (served / "data").write_text("something else")
    with pytest.raises(InputError, match="SHA256"):
        datasets.trade(cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())
    monkeypatch.setenv("DASK_ANORM_DATA", str(served))
    with pytest.raises(InputError, match=r"has no comtrade\.RData"):
        datasets.trade()
