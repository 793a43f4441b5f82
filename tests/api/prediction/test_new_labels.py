"""Labels that a fit never saw: their times, their mean, and `impute` there."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dask_anorm as an
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:.*no cell is observed")
MONTHS = pd.date_range("2001-01-01", periods=12, freq="MS")
DAYS = pd.date_range("2001-03-10", periods=12)


def series(labels):
    y = xr.DataArray(np.random.default_rng(0).normal(size=len(labels)), {"t": labels}, "t")
    return y, an.fit(y, cov={"t": an.AR1(0.5)}, mean="zero")


@pytest.mark.parametrize(
    ("labels", "new", "steps"),
    [
        (np.arange(12), np.arange(11.25, 20, 0.25), np.arange(0.25, 9, 0.25)),
        (np.arange(12)[::-1] * 10, [-10, -35], [1, 3.5]),
        (np.arange(12, dtype="f4") / 10 + 1000, [1001.1, 1001.2, 1001.5], [0, 1, 4]),
        (DAYS, ["2001-03-22", "2001-03-24 12:00"], [1, 3.5]),
        (DAYS, "2001-03-23", [2]),
        (DAYS.tz_localize("Europe/Paris"), ["2001-03-27"], [6]),
        (DAYS.date, ["2001-03-23"], [2]),
        (DAYS - DAYS[0], ["13 days"], [2]),
        (MONTHS, ["2002-01", "2002-03"], [1, 3]),
        (MONTHS.to_period(), ["2002-01", "2002-03"], [1, 3]),
        (xr.date_range("2001-02-19", periods=12, calendar="360_day"), ["2001-03-02"], [2]),
    ],
)
def test_rho_stays_that_of_the_fitted_step(labels, new, steps):
    y, fit = series(labels)
    assert_allclose(fit.predict(y, {"t": new})["mean"], float(y[-1]) * 0.5 ** np.array(steps))


def test_shifted_labels_count_by_their_values():
    y, fit = series(DAYS)
    found = fit.predict(y, {"t": y.t[-2:] + np.timedelta64(2, "D")})
    assert_allclose(found["mean"], float(y[-1]) * np.array([0.5, 0.25]))


@pytest.mark.parametrize(
    ("labels", "new", "message"),
    [(MONTHS, "2002-01-10", "whole months"), (DAYS, 13, "are times"), (DAYS, "soon", "are times")],
)
def test_times_of_another_kind_are_refused(labels, new, message):
    y, fit = series(labels)
    with pytest.raises(an.InputError, match=message):
        fit.predict(y, {"t": new})


def test_later_data_and_a_design_with_new_rows():
    t = np.arange(40)
    y = an.ArrayNormal(0, {"t": an.AR1(0.6)}, sizes={"t": t, "site": 3}).sample(seed=0)
    design = pd.DataFrame({"level": 1.0, "trend": t / 10})
    fit = an.fit(y[:30], cov={"t": "ar1"}, mean={"t": design[:30], "site": "free"})
    mean, rho = design.values @ fit.coefficients.values, float(fit.parameters["t"].rho)
    found = fit.predict(y[:30], {"t": design[31:33]})
    assert_allclose(found["mean"], mean[31:33] + np.outer([rho**2, rho**3], y[29] - mean[29]))
    later = y.assign_coords({name: ("t", design[name].values) for name in design})
    found = fit.predict(later[32:38], {"t": design[39:]})
    assert_allclose(found["mean"][0], mean[39] + rho**2 * (y[37] - mean[37]))


def stored(fit, path):
    fit.save(path / "fit.zarr")
    return an.load(path / "fit.zarr")


@pytest.mark.parametrize("labels", ["names", "none", "stacked"])
@pytest.mark.parametrize("mean", ["constant", "design", "known"])
def test_impute_fills_a_label_that_the_model_determines(tmp_path, labels, mean):
    rng = np.random.default_rng(0)
    known, design = dense.random_covariance(rng, 4), rng.normal(size=(4, 2))
    y = xr.DataArray(rng.normal(size=(6, 4)), dims=("run", "site"))
    pairs = pd.MultiIndex.from_product([[0, 1], [2, 3]], names=["i", "j"])
    stacked = xr.Coordinates.from_pandas_multiindex(pairs, "site")
    y = y.assign_coords({"names": {"site": list("abcd")}, "none": {}, "stacked": stacked}[labels])
    y[:, 1] = y[0, 2] = np.nan
    form = {"constant": "constant", "design": {"site": design}, "known": design[:, 0]}[mean]
    fit = an.fit(y, replicates="run", cov={"site": known}, mean=form)
    centre = design[:, 0]
    if mean != "known":
        centre = design @ fit.coefficients.values if mean == "design" else [float(fit.mean)] * 4
    covariance, row = known * fit.scale / known.diagonal()[[0, 2, 3]].mean(), y.values[0]
    filled, left = dense.conditional(np.array(centre), covariance, row, ~np.isnan(row))
    for each in (pickle.loads(pickle.dumps(fit)), stored(fit, tmp_path)):
        at = {"site": y.get_index("site")[1:3]}
        for found in (each.impute(y).isel(site=[1, 2]), each.predict(y, at)):
            assert_allclose(found["mean"][0], filled)
            assert_allclose(found["std"][0], left.diagonal() ** 0.5)


def test_the_step_is_that_of_all_the_labels_even_in_a_store_that_lacks_them(tmp_path):
    y = an.ArrayNormal(0, {"t": an.AR1(0.8)}, sizes={"run": 9, "t": range(12)}).sample(seed=0)
    y[:, [1, 3, 5, 7, 9]] = np.nan
    fit = an.fit(y, replicates="run", cov={"t": "ar1"}, mean="zero")
    ahead = y[:, -1:] * float(fit.parameters["t"].rho)
    assert_allclose(stored(fit, tmp_path).predict(y.dropna("t"), {"t": 12})["mean"], ahead)
    tree = xr.open_datatree(tmp_path / "fit.zarr", engine="zarr")
    assert "whole" in tree.children
    older = type(fit)._from_tree(fit._to_tree().drop_nodes("whole"))
    xr.testing.assert_allclose(older.impute(y), fit.impute(y))
    assert_allclose(older.predict(y, {"t": 12})["mean"], ahead)
    with pytest.raises(an.InputError, match="unit of time"):
        older.predict(y.dropna("t"), {"t": 12})


def test_a_forecast_is_nan_where_the_fit_knows_nothing():
    y = an.ArrayNormal(0, {"t": an.AR1(0.8)}, sizes={"t": 30, "a": 3, "b": 2}).sample(seed=0)
    y[:, 1] = y[:, 0, 0] = np.nan
    fit = an.fit(y, replicates="t", cov={"t": "ar1", "a": "diagonal", "b": "diagonal"})
    found = fit.predict(y.chunk(t=10), {"t": [30]}, draws=1).isel(t=0, draw=0)
    rho, mean = float(fit.parameters["t"].rho), fit.mean.reindex(a=range(3)).values
    assert_allclose(found["mean"], mean + rho * (y[-1] - mean))
    assert all((each.isnull() == y[0].isnull()).all() for each in found.values())


def test_impute_reaches_later_labels_and_condition_says_that_it_cannot():
    y, fit = series(np.arange(12))
    filled = fit.impute(y.reindex(t=range(14)))
    xr.testing.assert_allclose(filled.sel(t=[12, 13]), fit.predict(y, {"t": [12, 13]}))
    with pytest.raises(an.InputError, match=r"names 12, 13.*predict"):
        fit.distribution.condition(y, at=[12, 13])


def test_a_variant_predicts_by_imputing(monkeypatch):
    y = an.ArrayNormal(0, {"t": an.AR1(0.8)}, sizes={"run": 4, "t": 9, "g": 3}).sample(seed=0)
    fit = an.fit(y, replicates="run", cov={"t": "ar1", "g": "exchangeable"}, mean="constant")
    y, at = y.where(y < 1), {"t": [11, 2], "g": {"name": ["p", "q"]}, "run": [3, 8]}
    closed = fit.predict(y, at)
    monkeypatch.setattr(type(fit), "_variant", {"noise": True})
    xr.testing.assert_allclose(fit.predict(y.chunk(), at).compute(), closed)


def test_patterns_reach_no_new_label(monkeypatch):
    y = an.ArrayNormal(0, {"t": an.AR1(0.8)}, sizes={"run": 4, "t": 9}).sample(seed=0)
    y[:, 3] = np.nan
    fit = an.fit(y, replicates="run", cov={"t": "ar1"}, mean="constant")
    monkeypatch.setattr(
        type(fit), "patterns", xr.DataArray(np.zeros((1, 8)), dims=("pattern", "t"))
    )
    with pytest.warns(an.AnormWarning, match="stay NaN"):
        assert fit.impute(y)["mean"].isnull().equals(y.isnull())
    with pytest.raises(an.InputError, match="no label 9 along 't', and its patterns"):
        fit.predict(y, {"t": 9})
