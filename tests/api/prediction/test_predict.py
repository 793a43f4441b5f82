"""`Fit.predict` against dense conditioning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.spatial.distance import cdist

import dask_anorm as an
from tests import dense

DIMS = ("run", "time", "site")
TIMES = np.array([0.0, 2, 4, 6, 10, 12, 14])  # the median step is 2
PLACES = np.random.default_rng(0).uniform(size=(8, 2))
NAMES = np.array(list("abcdevwx"))  # the first five are fitted


def sites(positions):
    x, z = PLACES[positions].T
    return xr.Dataset(coords={"site": NAMES[positions], "x": ("site", x), "z": ("site", z)})


@pytest.fixture(scope="module")
def y():
    space = np.exp(-cdist(PLACES[:5], PLACES[:5])) + 0.3 * np.eye(5)
    sizes = {"run": 12, "time": TIMES, "site": 5}
    drawn = an.ArrayNormal(3, {"time": an.AR1(0.7), "site": space}, sizes=sizes).sample(seed=0)
    return drawn.assign_coords(sites(range(5)).coords).assign_attrs(units="K")


@pytest.fixture(scope="module")
def fit(y):
    cov = {"time": "ar1", "site": an.Matern(0.5, coords=("x", "z"), nugget=True)}
    return an.fit(y, replicates="run", cov=cov, mean="constant")


def expected(fit, y, times, names):
    """The mean and the covariance of the cells at these labels, from the parameters alone."""
    every = {"time": np.union1d(y.time, times), "site": NAMES}
    space = fit.parameters["site"]
    near = (1 - float(space.nugget)) * np.exp(-cdist(PLACES, PLACES) / float(space.range))
    np.fill_diagonal(near, 1)
    lags = np.abs(every["time"][:, None] - every["time"]) / 2
    matrices = [np.eye(y.sizes["run"]), float(fit.parameters["time"].rho) ** lags, near]
    whole = y.reindex(every).transpose(*DIMS)
    covariance, values = fit.scale * dense.kronecker(matrices), whole.values.ravel()
    seen, left = ~np.isnan(values), np.zeros(covariance.shape)
    mean = values.copy()
    prior = np.full(len(values), float(fit.mean))
    mean[~seen], left[np.ix_(~seen, ~seen)] = dense.conditional(prior, covariance, values, seen)
    cells = whole.copy(data=np.arange(whole.size).reshape(whole.shape))
    cells = cells.sel(time=times, site=names).values
    return mean[cells], left[np.ix_(cells.ravel(), cells.ravel())]


def assert_exact(found, fit, y):
    mean, left = expected(fit, y, found.time.values, found.site.values)
    assert_allclose(found["mean"].transpose(*DIMS), mean, atol=1e-9)
    assert_allclose(found["std"].transpose(*DIMS).values.ravel(), left.diagonal() ** 0.5, atol=1e-9)


def with_holes(y, kind, rng):
    shapes = {"none": (1, 1, 1), "shared": (1, 7, 5), "sites": (2, 1, 5), "times": (2, 7, 1)}
    share = {"none": 0, "most": 0.7}.get(kind, 0.25)
    return y.where(np.broadcast_to(rng.random(shapes.get(kind, y.shape)) >= share, y.shape))


@settings(max_examples=40)
@given(
    st.sampled_from(["none", "shared", "sites", "times", "some", "most"]),
    st.lists(st.sampled_from([-3.0, 0, 4, 5, 5.5, 8, 14, 16, 23]), unique=True, max_size=4),
    st.lists(st.integers(0, 7), unique=True, max_size=4),
    st.permutations(DIMS),
    st.integers(0, 99),
)
def test_predictions_are_dense_conditioning(fit, y, holes, times, places, dims, seed):
    rng = np.random.default_rng(seed)
    known = with_holes(y[:2], holes, rng).transpose(*dims)
    if seed % 2:
        known = known.isel(site=rng.permutation(5)[:4], time=rng.permutation(7)[:6])
    at = {"time": times} if times else {}
    at |= {"site": sites(places or [5])} if places or not times else {}
    found = fit.predict(known, at)
    assert found["mean"].dims == known.dims
    assert_exact(found, fit, known)


@pytest.mark.parametrize("holes", ["none", "shared", "some"])
def test_draws_have_the_conditional_covariance(fit, y, holes):
    one = with_holes(y[:2], holes, np.random.default_rng(1))[:1]
    many, at = one[[0] * 4000], {"time": [17, 4, 5], "site": sites([6, 1, 5])}
    drawn = fit.predict(many, at, draws=2, seed=0)["draws"].values.reshape(8000, -1)
    mean, left = expected(fit, one, at["time"], at["site"].site.values)
    assert_allclose(drawn.mean(axis=0), mean.ravel(), atol=0.05)
    assert_allclose(np.cov(drawn.T), left, atol=0.06)


@pytest.mark.parametrize("holes", ["none", "shared", "some"])
def test_lazy_data_gives_the_same_lazily(fit, y, holes):
    known = with_holes(y[:2], holes, np.random.default_rng(2))
    at = {"time": [16, 3], "site": sites([7, 0])}
    lazy = fit.predict(known.chunk(run=1, time=3), at, draws=2, seed=1)
    assert all(each.chunks and each.units == "K" for each in lazy.values())
    xr.testing.assert_allclose(lazy.compute(), fit.predict(known, at, draws=2, seed=1))


@pytest.mark.slow
def test_on_a_cluster(fit, y, client):
    known = with_holes(y[:2], "some", np.random.default_rng(2))
    at = {"time": [16, 3], "site": sites([7, 0])}
    assert_exact(fit.predict(known.chunk(run=1, time=3), at, draws=1).compute(), fit, known)


def test_cg_has_the_exact_mean_and_says_how_far_its_std_may_be(fit, y):
    known, at = with_holes(y[:2], "most", np.random.default_rng(3)), {"time": [16, 3, 4]}
    exact, found = fit.predict(known, at), fit.predict(known, at, solver="cg", probes=64)
    assert_allclose(found["mean"], exact["mean"], atol=1e-8)
    assert (abs(found["std"] - exact["std"]) <= 5 * found["std_error"] + 1e-9).all()
    assert (found["std_error"] <= 0.1 * found["std"]).all()


@pytest.mark.slow
def test_data_whose_replicate_exceeds_the_memory_limit():
    sizes = {"t": range(400), "x": range(100)}
    cov = {"t": an.AR1(0.6), "x": an.AR1(0.5)}
    y = an.ArrayNormal(0, cov, sizes=sizes).sample(seed=0)
    fit, at = an.fit(y, cov=cov, mean="zero"), {"t": [400], "x": [0.5, 3]}
    y = y.where(np.random.default_rng(0).random(y.shape) > 0.02)
    found = fit.predict(y.chunk(t=100), at, draws=1, probes=2, memory_limit="4MB")
    assert found.solver == "cg"
    assert_allclose(found["mean"], fit.predict(y, at)["mean"], atol=1e-8)
    assert np.isfinite(found["std"] + found["draws"]).all()


def test_a_new_replicate_has_the_fitted_distribution(fit, y):
    found = fit.predict(y[:2].where(y[:2] < 4), {"run": [1, 30], "site": sites([5])})
    assert_allclose(found["mean"][1], float(fit.mean))
    assert_allclose(found["std"][1], fit.scale**0.5)
    assert_exact(found.isel(run=[0]).drop_vars("run"), fit, y[1:2].where(y[1:2] < 4))


def test_the_ways_to_give_sites(fit, y):
    x, z = [0.1, 0.5, 0.9], [0.2, 0.4]
    grid = fit.predict(y, {"site": xr.Dataset(coords={"x": x, "z": z})})
    assert grid["mean"].dims == ("run", "time", "x", "z")
    table = pd.DataFrame({"x": x, "z": 0.4})
    points = xr.Dataset({"x": ("point", x), "z": ("point", [0.4] * 3)})
    for form in (table, table.set_axis([4, 7, 9]), table.to_dict("list"), points):
        found = fit.predict(y, {"site": form})
        assert_allclose(found["mean"], grid["mean"].sel(z=0.4))
        assert list(found.x) == x
    for form in ("b", ["b"], y.site[1], y.site[1:2], y.isel(site=[1])):
        found = fit.predict(y.drop_sel(site="b"), {"site": form})
        assert (found.site.item(), found.x.item()) == ("b", PLACES[1, 0])
        assert_exact(found.isel(run=[0]), fit, y[:1].drop_sel(site="b"))


def test_a_smooth_field_is_drawn_on_a_map_whose_matrix_is_singular():
    x = np.arange(6.0)
    y = an.ArrayNormal(0, {"x": np.exp(-((x[:, None] - x) ** 2) / 4)}, sizes={"x": x})
    y = y.sample(50, seed=0)
    fit = an.fit(y, replicates="replicate", cov={"x": an.Matern(np.inf)}, mean="zero")
    found = fit.predict(y, {"x": np.linspace(5.1, 8, 600)}, draws=4, seed=0)
    errors = (found["draws"] - found["mean"]) / found["std"]
    assert_allclose(errors.std(["draw", "replicate"]), 1, atol=0.2)


def test_a_long_series_needs_no_matrix():
    y = an.ArrayNormal(0, {"t": an.AR1(0.9)}, sizes={"t": range(100_000)}).sample(seed=0)
    fit = an.fit(y, cov={"t": an.AR1(0.9)}, mean="zero")
    y[-1] = np.nan
    found = fit.predict(y, {"t": range(100_000, 200_000)}, draws=1)
    decay = 0.9 ** np.arange(2.0, 100_002)
    assert_allclose(found["mean"], decay * float(y[-2]), atol=1e-12)
    assert_allclose(found["std"] ** 2, fit.scale * (1 - decay**2))


@pytest.mark.parametrize("holes", [[], [3, 28], [29]])
@pytest.mark.parametrize("ahead", [[30, 31], [35, -2]])
def test_ar2_forecasts(holes, ahead):
    y = an.ArrayNormal(0, {"t": an.AR1(0.6)}, sizes={"t": range(30)}).sample(seed=0)
    fit = an.fit(y, cov={"t": an.Autoregressive(2)}, mean="zero")
    first, second = fit.parameters["t"].phi.values
    lags = [1, first / (1 - second)]
    for _ in range(36):
        lags.append(first * lags[-1] + second * lags[-2])
    y[holes] = np.nan
    values = y.reindex(t=range(-2, 36)).values
    seen = ~np.isnan(values)
    mean, left = dense.conditional(np.zeros(38), fit.scale * linalg.toeplitz(lags), values, seen)
    at = np.searchsorted(np.arange(-2, 36)[~seen], ahead)
    found = fit.predict(y, {"t": ahead}, draws=1)
    assert_allclose(found["mean"], mean[at], atol=1e-10)
    assert_allclose(found["std"], left.diagonal()[at] ** 0.5)


def test_an_exchangeable_dim():
    y = an.ArrayNormal(0, {"g": an.Exchangeable(0.5)}, sizes={"g": 4}).sample(30, seed=0)
    fit = an.fit(y.values, replicates=0, cov={1: "exchangeable"}, mean="zero")
    rho = float(fit.parameters["dim_1"].rho)
    found = fit.predict(y.values, {1: [4]})
    assert_allclose(found["mean"][:, 0], y.sum("g") * rho / (1 + 3 * rho))


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({}, "names no dim"),
        ([16], "must map dims"),
        ({"day": [1]}, "not a dim"),
        ({"time": []}, "nothing for 'time'"),
        ({"time": [16, 16]}, "repeats"),
        ({"time": [np.nan]}, "lacks labels"),
        ({"time": slice(16, 20)}, "List the labels"),
        ({"time": ["soon"]}, "Both must be numbers"),
        ({"time": {"x": [1.0]}}, "Both must be numbers"),
        ({"site": ["v"]}, "no label 'v'.*no coordinate 'x'"),
        ({"site": {"x": [np.nan], "z": [0]}}, "NaN"),
        ({"site": {"site": ["a"], "x": [5], "z": [0]}}, "gives 'a' another 'x'"),
        ({"site": {"x": [5], "z": [0], "std": [1]}}, "needs the name 'std'"),
    ],
)
def test_bad_input(fit, y, at, message):
    with pytest.raises(an.InputError, match=message):
        fit.predict(y, at)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"mean": "constant"}, r"'v' along 'site'.*\(unstructured\).*Matern"),
        ({"mean": "constant", "cov": {"site": "diagonal"}}, r"\(diagonal\)"),
        ({"mean": "constant", "cov": {"site": np.eye(5)}}, r"\(known\)"),
        ({"cov": {"site": "exchangeable"}}, "mean is free.*'constant'"),
        ({"cov": {"site": "identity"}, "mean": {"site": np.ones(5)}}, "design has no row"),
        ({"cov": {"site": "identity"}, "mean": np.ones(5)}, "known mean has no value"),
    ],
)
def test_a_label_out_of_reach_is_refused_with_the_cause(y, model, message):
    fit = an.fit(y[:, 0], replicates="run", **model)
    with pytest.raises(an.InputError, match=message):
        fit.predict(y[:, 0], {"site": ["v"]})
    with pytest.raises(an.InputError, match=message):
        fit.predict(y[:, 0].assign_coords(site=list("abcdv")), {"site": ["a"]})


@pytest.mark.slow
def test_each_ozone_station_is_predicted_from_the_others(data_dir):
    ozone = an.open_array(data_dir / "ozone.nc").load()
    matern = an.Matern(0.5, coords=("lon", "lat"), metric="sphere", nugget=True)
    fit = an.fit(ozone, replicates="time", cov={"station": matern}, mean="constant")
    each = [fit.predict(ozone.drop_sel(station=s), {"station": s}) for s in ozone.station.values]
    found = xr.concat(each, "station")
    errors = found["mean"] - ozone
    covered = (abs(errors) < 1.96 * found["std"]).sum() / errors.count()
    assert (errors**2).mean() ** 0.5 <= 9.2
    assert 0.92 <= covered <= 0.98
