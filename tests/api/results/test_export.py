"""Results keep what the data measured, and other programs can read them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._api.results.quantity import squared
from dask_anorm._cli.main import main
from dask_anorm._io import export

ATTRS = {"units": "m s-1", "long_name": "wind speed"}


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 3, 4)).cumsum(axis=2) + rng.normal(size=(60, 1, 1))
    coords = {
        "day": pd.date_range("2020-01-01", periods=60),
        "site": ["NA", "007", "Oslo"],
        "lat": ("site", [50.0, 51.0, 59.9], {"units": "degrees_north"}),
        "hour": [0, 6, 12, 18],
        "sun": (("site", "hour"), rng.random((3, 4))),
        "height": ((), 10.0, {"units": "m"}),
    }
    return xr.DataArray(values, coords, ("day", "site", "hour"), "wind", ATTRS | {"history": "x"})


@pytest.fixture(scope="module")
def fit(y):
    return an.fit(y, replicates="day", cov={"hour": "ar1"})


def test_the_estimates_have_units_and_coordinates(y, fit):
    found = fit.to_dataset()
    assert (fit.name, fit.attrs) == ("wind", ATTRS)
    assert fit.mean.attrs == {"units": "m s-1", "long_name": "mean of wind speed"}
    units = {name: each.attrs.get("units") for name, each in found.data_vars.items()}
    assert units == {
        "mean": "m s-1",
        "scale": "(m s-1)^2",
        "covariance_site": "(m s-1)^2",
        "corr_site": "1",
        "rho_hour": None,
    }
    np.testing.assert_allclose(found["covariance_site"], fit.scale * fit.cov["site"])
    for name in ("lat", "sun", "height"):
        xr.testing.assert_identical(found[name].variable, y[name].variable)


@pytest.mark.parametrize(("units", "square"), [("K", "K^2"), ("1", "1"), ("m2", "(m2)^2")])
def test_squared_units(units, square):
    assert squared(units) == square


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
@pytest.mark.parametrize(
    ("make", "own"),
    [
        (lambda y: an.fit(y, replicates="day", mean="constant"), "corr_hour"),
        (lambda y: an.fit(y, replicates="day", patterns=1), "patterns"),
        (lambda y: an.fit(y, replicates="day", family="student"), "weights"),
        (lambda y: an.fit_factor(y, {"hour": 1}, replicates="day"), "loadings_hour"),
        (lambda y: an.sample_posterior(y, replicates="day", draws=4, warmup=2), "corr_site"),
    ],
)
def test_every_result_keeps_them_in_its_store_and_in_netcdf(y, make, own, tmp_path):
    result = make(y)
    result.save(tmp_path / "result.zarr")
    loaded = an.load(tmp_path / "result.zarr")
    expected = result.to_dataset()
    xr.testing.assert_identical(loaded.to_dataset(), expected)
    loaded.export(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as written:
        xr.testing.assert_equal(written, expected)
        assert own in written
        partial = own in ("patterns", "weights", "loadings_hour")
        assert (written["scale"].long_name == "variance of wind speed") != partial
        assert written["mean"].attrs["units"] == "m s-1"


def test_a_streamed_posterior_keeps_them(y, tmp_path):
    an.sample_posterior(y, replicates="day", draws=2, warmup=1, store=tmp_path / "post.zarr")
    assert an.load(tmp_path / "post.zarr").attrs == ATTRS


def test_a_latent_array_has_no_units(y):
    binary = (y > 0).astype(float).assign_attrs(ATTRS)
    post = an.sample_posterior(binary, replicates="day", family="probit", draws=2, warmup=1)
    assert "units" not in post.mean.attrs


def test_the_tidy_table_has_each_number_once(fit, tmp_path):
    fit.export(tmp_path / "fit.csv")
    table = pd.read_csv(tmp_path / "fit.csv", keep_default_na=False, dtype={"site": str})
    assert len(table) == sum(each.size for each in fit.to_dataset().data_vars.values())
    row = table.query("quantity == 'covariance_site' and site == '007' and site_bis == 'NA'")
    assert row["value"].item() == pytest.approx(fit.scale * fit.cov["site"].values[1, 0])
    assert (row["units"].item(), row["lat"].item()) == ("(m s-1)^2", "51.0")


def test_a_file_is_replaced_only_on_request(fit, tmp_path):
    (path := tmp_path / "fit.csv").write_text("mine")
    with pytest.raises(an.InputError, match="overwrite=True"):
        fit.export(path)
    with pytest.raises(an.InputError, match=r"\.nc or \.csv"):
        fit.export(tmp_path / "fit.txt")
    assert path.read_text() == "mine"
    fit.export(path, overwrite=True)
    assert [each.name for each in tmp_path.iterdir()] == ["fit.csv"]
    assert path.read_text().startswith("quantity,")


@pytest.mark.parametrize("ending", ["nc", "csv"])
def test_a_lazy_store_is_exported_in_parts(y, fit, ending, tmp_path, monkeypatch, client):
    monkeypatch.setattr(export, "_ROWS", 250)
    filled = fit.impute(y.where(y < 2))
    filled.chunk(day=25).to_zarr(tmp_path / "filled.zarr", consolidated=False)
    out = tmp_path / f"filled.{ending}"
    run = CliRunner().invoke(main, ["export", str(tmp_path / "filled.zarr"), "--out", str(out)])
    assert run.exit_code == 0, run.output
    found = an.open_array(out, "std", dims=["day", "site", "hour"]).sel(site=y["site"].values)
    np.testing.assert_allclose(found, filled["std"])
    np.testing.assert_array_equal(found["day"], y["day"])


def test_times_have_one_form_in_all_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_ROWS", 1)
    times = pd.DatetimeIndex(["2020-01-01", "2020-01-01 12:00", None])
    export.export(xr.Dataset({"v": ("t", [1, 2, 3])}, {"t": times}), tmp_path / "y.csv")
    rows = (tmp_path / "y.csv").read_text().splitlines()
    assert rows == ["t,v", "2020-01-01 00:00:00,1", "2020-01-01 12:00:00,2", ",3"]


def test_a_store_with_only_groups_is_refused(tmp_path):
    store, out = tmp_path / "tree.zarr", tmp_path / "y.csv"
    xr.DataTree.from_dict({"g": xr.Dataset({"v": ("t", [1.0])})}).to_zarr(store, consolidated=False)
    run = CliRunner().invoke(main, ["export", str(store), "--out", str(out)])
    assert "no arrays at its top" in run.output
    assert not out.exists()


def test_the_credentials_of_a_table_are_written_nowhere(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["v", "x"])
    frame.to_csv(path := tmp_path / "y.csv", index_label="t")
    y = an.open_array(path, "v", dims=["t"], storage_options={"secret": "sesame"})
    y.to_netcdf(tmp_path / "y.nc")
    y.to_zarr(tmp_path / "y.zarr", consolidated=False)
    fit = an.fit(y, replicates="t", covariates="x")
    fit.save(tmp_path / "fit.zarr")
    fit.export(tmp_path / "fit.nc")
    assert not [x for x in tmp_path.rglob("*") if x.is_file() and b"sesame" in x.read_bytes()]
