"""`check` and `predict`, and the departures from the paper's model, against the library."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an

MODEL = "--replicates day --mean constant --cov site=matern:coords=lon+lat:sphere --cov hour=ar:2"
COV = {"site": an.Matern(coords=("lon", "lat"), metric="sphere"), "hour": an.Autoregressive(2)}


@pytest.fixture
def stations(cli):
    rng = np.random.default_rng(0)
    lon, lat = np.array([0.0, 1, 3, 4]), np.array([50.0, 51, 50, 52])
    values = rng.normal(size=(60, 4, 6)).cumsum(1).cumsum(2) + rng.normal(size=(60, 4, 6))
    coords = {
        "site": list("abcd"),
        "hour": np.arange(6),
        "lon": ("site", lon),
        "lat": ("site", lat),
    }
    y = xr.DataArray(values, coords, ("day", "site", "hour"), name="t")
    y.to_netcdf("s.nc")
    return y


def fitted(y, **more):
    return an.fit(y, replicates="day", mean="constant", cov=COV, **more)


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
@pytest.mark.parametrize(
    ("flag", "more"),
    [
        ("", {}),
        ("--noise", {"noise": True}),
        ("--patterns 2", {"patterns": 2}),
        ("--family student", {"family": "student"}),
    ],
)
def test_each_model_goes_through_every_command(cli, stations, flag, more):
    fit = fitted(stations, **more)
    assert cli.json(f"plan s.nc {MODEL} {flag}")["path"] == "memory"
    record = cli.json(f"fit s.nc {MODEL} {flag} --out fit.zarr")
    assert record["loglik"] == pytest.approx(fit.loglik)
    assert cli.json("show fit.zarr") == record
    checked, expected = (
        cli.json("check s.nc --fit fit.zarr --draws 8"),
        fit.check(stations, draws=8),
    )
    assert checked["ok"] == expected.ok
    assert [row["model"] for row in checked["statistics"]] == pytest.approx(
        expected.table.model.tolist()
    )
    stations.where(stations > -3).to_netcdf("holes.nc")
    cli("impute holes.nc --fit fit.zarr --out filled.zarr")
    xr.testing.assert_allclose(
        xr.open_zarr("filled.zarr")["mean"], fit.impute(stations.where(stations > -3))["mean"]
    )
    cli("report fit.zarr --out page.html")


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_predict_takes_labels_and_a_table_of_places(cli, stations):
    places = pd.DataFrame({"site": ["e", "f"], "lon": [2.0, 5], "lat": [51.0, 49]})
    places.to_csv("new.csv", index=False, sep=";")
    cli(f"predict s.nc {MODEL} --at site=new.csv --at hour=6,7 --out new.zarr")
    at = {"site": places.set_index("site").to_xarray(), "hour": [6, 7]}
    xr.testing.assert_allclose(xr.open_zarr("new.zarr"), fitted(stations).predict(stations, at))
    assert "no file 'old.csv'" in cli.error(f"predict s.nc {MODEL} --at site=old.csv --out o.zarr")


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_places_may_have_remarks_or_be_a_grid(cli, stations):
    fit = fitted(stations)
    fit.save("fit.zarr")
    command = "predict s.nc --fit fit.zarr --overwrite --out new.zarr --at"
    grid = xr.Dataset(coords={"lat": [50.5, 51.5], "lon": [0.5, 2, 3.5]})
    xr.DataArray(np.zeros((2, 3)), grid.coords, name="height").to_netcdf("grid.nc")
    cli(command, "site=grid.nc")
    expected = fit.predict(stations, {"site": grid})
    xr.testing.assert_allclose(xr.open_zarr("new.zarr"), expected)
    Path("new.csv").write_text("Site,LON,Lat,note\ne,2,50.5,near\nf,3.5,51.5,far\n")
    cli(command, "site=new.csv")
    found = xr.open_zarr("new.zarr")["mean"].sel(site="f")
    np.testing.assert_allclose(found, expected["mean"].sel(lon=3.5, lat=51.5))
    Path("new.csv").write_text("site,lon,lat\ne,2,50\nf,1,50\ng,(3),51\n")
    assert "line 4" in cli.error(command, "site=new.csv")


def test_a_saved_fit_takes_no_further_model(cli, stations):
    assert "Drop --noise" in cli.error("check s.nc --fit fit.zarr --noise", status=2)
    assert "--patterns does not go" in cli.error("fit s.nc --rank site=1 --patterns 2", status=2)
