"""What the figures show, against dense covariance matrices and plain sums over the data."""

import functools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._api.common.geography import kilometres
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._engine.resources import RunOptions

pytestmark = pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")

FIELD = {"lon": [10.0, 11, 12, 13], "hour": [0, 1, 2], "lat": [52.0, 51, 50]}
DIMS = tuple(FIELD)


@pytest.fixture(scope="module")
def y():
    random = np.random.default_rng(0)
    values = random.normal(size=(40, 4, 3, 3)).cumsum(1).cumsum(3) + random.normal(
        size=(40, 4, 3, 3)
    )
    values += 2 * random.normal(size=(40, 1, 1, 1)) * random.normal(size=(4, 3, 3))
    values /= np.sqrt(random.chisquare(6, (40, 1, 1, 1)) / 6)
    return xr.DataArray(values + 5, {"day": pd.date_range("2000", periods=40)} | FIELD)


@pytest.fixture(scope="module")
def gappy(y):
    land = (y.lon == 13) & (y.lat == 50)
    return y.where(np.random.default_rng(1).random(y.shape) > 0.15).where(~land)


def dense(fit):
    """The covariance of one day, over (lon, hour, lat) twice."""
    kron = functools.partial(functools.reduce, np.kron)
    if hasattr(fit, "ranks"):
        b, d = fit.loadings, fit.noise_variances
        core = kron([b[k].values @ b[k].values.T if k in b else fit.cov[k].values for k in DIMS])
        noise = kron([np.diag(d[k]) if k in d else fit.cov[k].values for k in DIMS])
        return (fit.scale * (core + noise)).reshape((4, 3, 3) * 2)
    matrix = fit.scale * kron([fit.cov[k].values for k in DIMS]) + fit.noise * np.eye(36)
    if fit.patterns is not None:
        rows = fit.patterns.transpose(..., *DIMS).values.reshape(-1, 36)
        matrix += rows.T @ rows
    return (matrix / (1 - 2 / fit.df)).reshape((4, 3, 3) * 2)


def pooled(a, b, dims=None):
    a, b = a.where(b.notnull()), b.where(a.notnull())
    return (a * b).sum(dims) / np.sqrt((a**2).sum(dims) * (b**2).sum(dims))


def by_dims(survey):
    return {pairs.dims: survey.correlogram(k) for k, pairs in enumerate(survey.pairs)}


@pytest.mark.parametrize(
    "model", [{}, {"noise": True}, {"patterns": 2}, {"family": "student"}, {"ranks": {"lon": 1}}]
)
def test_the_model_is_that_of_the_dense_matrix(y, model):
    fit = (an.fit_factor if "ranks" in model else an.fit)(y, replicates="day", tol=1e-2, **model)
    survey, matrix = Survey(fit, None, RunOptions()), dense(fit)
    places = np.einsum("xhyXhY->yxYX", matrix) / 3
    std = np.sqrt(np.einsum("yxyx->yx", places))
    np.testing.assert_allclose(survey.std()["model"], std)
    np.testing.assert_allclose(survey.correlation((2, 1))["model"], places[2, 1] / std / std[2, 1])
    np.testing.assert_allclose(survey.mean, fit.mean.mean("hour").T)

    found, along = by_dims(survey), np.einsum("xhyXhy->xX", matrix)
    variances = along.diagonal()
    expected = [
        np.trace(along, h) / np.sqrt(variances[h:].sum() * variances[:-h].sum()) for h in (1, 2, 3)
    ]
    np.testing.assert_allclose(found["lon",].model, expected)
    assert not found["day",].model.any()
    # The nearest places are neighbours along the northern edge, and the farthest opposite corners.
    corners = places[0, 0, 2, 3] + places[0, 3, 2, 0]
    spread = np.sqrt((std[0, 0] ** 2 + std[2, 0] ** 2) * (std[2, 3] ** 2 + std[0, 3] ** 2))
    assert found["lon", "lat"].model[-1] == pytest.approx(corners / spread)
    assert found["lon", "lat"].apart[-1] == pytest.approx(kilometres(10, 52, 13, 50))


def assert_shows_the_data(survey, fit, y):
    residuals, places = y - fit.mean, ("lat", "lon")
    std = np.sqrt((residuals**2).mean(["day", "hour"])).transpose(*places)
    np.testing.assert_allclose(survey.std()["data"], std)
    assert np.isnan(survey.std()["model"][2, 3])
    place = survey.nearest((13.1, 50.1))  # which is on land
    assert place == (2, 2)
    expected = pooled(residuals, residuals.isel(lat=2, lon=2, drop=True), ["day", "hour"])
    np.testing.assert_allclose(survey.correlation(place)["data"], expected.transpose(*places))
    days = by_dims(survey)["day",]
    np.testing.assert_allclose(days.apart, np.arange(1, 25))
    assert days.pairs.units == "days"
    np.testing.assert_allclose(days.data[2], pooled(residuals, residuals.shift(day=3)))


def test_the_data_is_that_of_plain_sums_in_any_order(gappy):
    fit = an.fit(gappy, replicates="day", cov={"hour": "ar1"}, tol=1e-2)
    shuffled = gappy.isel(lat=[1, 2, 0]).transpose("lat", "day", "hour", "lon")
    assert_shows_the_data(Survey(fit, shuffled, RunOptions()), fit, gappy)


def test_the_model_is_pooled_over_the_pairs_that_are_observed(y, gappy):
    fit = an.fit(y, replicates="day", patterns=2, tol=1e-2)
    seen, matrix = gappy.notnull().values, dense(fit)
    both = seen[:, :-1] & seen[:, 1:]
    sums = [
        np.sum(both * np.einsum("xhyxhy->xhy", matrix[a, :, :, b]))
        for a, b in [(slice(3), slice(1, 4)), (slice(3), slice(3)), (slice(1, 4), slice(1, 4))]
    ]
    found = by_dims(Survey(fit, gappy, RunOptions()))["lon",]
    assert found.model[0] == pytest.approx(sums[0] / np.sqrt(sums[1] * sums[2]))


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_data_larger_than_the_limit(y, gappy, on_cluster, request):
    fit = an.fit(y, replicates="day")
    days = pd.date_range("2001", periods=60_000)
    long = gappy.isel(day=np.arange(len(days)) % 40).assign_coords(day=days)
    if on_cluster:
        request.getfixturevalue("client")
    survey = Survey(fit, long.chunk(day=5000), RunOptions("16MB"))
    residuals = long - fit.mean
    std = np.sqrt((residuals**2).mean(["day", "hour"]))
    np.testing.assert_allclose(survey.std()["data"], std.T)
    expected = pooled(residuals, residuals.isel(lat=0, lon=1, drop=True), ["day", "hour"])
    np.testing.assert_allclose(survey.correlation((0, 1))["data"], expected.T)


def test_a_long_dim_gets_no_matrix():
    y = an.ArrayNormal(0, {"t": an.AR1(0.98)}, sizes={"t": 100_000}).sample(2, seed=0)
    fit = an.fit(y, replicates="replicate", cov={"t": "ar1"}, mean="zero")
    tracemalloc.start()
    found = by_dims(Survey(fit, y, RunOptions()))["t",]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6
    np.testing.assert_allclose(found.model, float(fit.parameters["t"].rho) ** found.apart)
    assert found.model[-1] < 0.05
    assert found.pairs.is_sample
    np.testing.assert_allclose(found.data, found.model, atol=0.2)


def test_stations_are_as_far_apart_as_on_the_globe():
    assert kilometres(179.5, 0, -179.5, 0) == pytest.approx(2 * np.pi * 6371 / 360)
    assert kilometres(0, 60, 180, 60) == pytest.approx(2 * np.pi * 6371 / 6)


def test_too_few_cells_give_the_data_no_spread_and_no_correlation(y):
    fit = an.fit(y, replicates="day", tol=1e-2)
    assert list(Survey(fit, y[0], RunOptions()).std()) == ["model"]
    survey = Survey(fit, y.where((y.lon > 10) | (y.day == y.day[0])), RunOptions())
    for values in (survey.std()["data"], survey.correlation((1, 1))["data"]):
        assert (np.isnan(values) == (y.lon == 10).values).all()
