import functools
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_anorm import datasets
from dask_anorm._errors import InputError

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that stands in for the data's home."""
    pytest.importorskip("pooch")
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DASK_ANORM_DATA", raising=False)
        yield folder
        server.shutdown()


def test_trade_from_the_data_folder(data_dir):
    with xr.open_dataarray(data_dir / "trade.nc") as expected:
        xr.testing.assert_identical(datasets.trade(), expected)


@pytest.mark.parametrize(("name", "file"), [("ozone", "ozone.nc"), slow("era5", "era5_uk.nc")])
def test_the_values_and_labels_are_those_of_another_copy(data_dir, name, file):
    with xr.open_dataarray(data_dir / file) as expected:
        xr.testing.assert_allclose(getattr(datasets, name)(), expected, rtol=1e-7)


def test_the_field_trial(data_dir):
    plots = pd.read_csv(data_dir / "stroup_nin.csv").set_index(["row", "col"]).sort_index()
    found = datasets.wheat().to_dataframe()
    assert found["gen"].tolist() == plots["gen"].tolist()
    np.testing.assert_array_equal(found["yield"], plots["yield"])


def serve(served, source, content):
    path = served / source.repository / source.commit / source.path
    path.parent.mkdir(parents=True)
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["ozone", "sst", "trade", "wheat", slow("era5")])
def test_each_is_verified_and_downloaded_once(data_dir, served, tmp_path, name):
    source, load = getattr(datasets, f"_{name.upper()}"), getattr(datasets, name)
    content = (data_dir / source.name).read_bytes()
    if source.table:  # as its source writes it
        content = content.replace(b'"', b"").replace(b",", b"\t").replace(b"\n", b"\r\n")
    path = serve(served, source, content)
    first = load(cache=tmp_path / "cache")
    path.unlink()
    xr.testing.assert_identical(load(cache=tmp_path / "cache"), first)


def test_a_failed_download_keeps_nothing(served, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"404.*DASK_ANORM_DATA"):
        datasets.trade(cache=tmp_path / "cache")
    for source, load in [(datasets._TRADE, datasets.trade), (datasets._WHEAT, datasets.wheat)]:
        serve(served, source, b"something\nelse")
        with pytest.raises(InputError, match="SHA256"):
            load(cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())
    monkeypatch.setenv("DASK_ANORM_DATA", str(served))
    with pytest.raises(InputError, match=r"has no comtrade\.RData"):
        datasets.trade()
