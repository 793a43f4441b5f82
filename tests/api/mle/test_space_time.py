"""Matern, Autoregressive and "shrunk", against dense algebra, SciPy and nlme."""

import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, optimize, special

import dask_anorm as an
from tests import dense
from tests.api.mle.test_true_maximum import loglik

RNG = np.random.default_rng(0)
LON, LAT = RNG.uniform(170, 190, 7), RNG.uniform(40, 60, 7)


def chords():
    lon, lat = np.radians(LON), np.radians(LAT)
    halves = np.sin((lat[:, None] - lat) / 2) ** 2
    halves += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    return 2 * 6371 * np.sqrt(halves)


def matern(distances, length, nugget=0.0, nu=0.5):
    u = np.maximum(distances / length, 1e-12)
    f = (
        np.exp(-(u**2))
        if nu == math.inf
        else 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)
    )
    return np.where(np.eye(len(u)), 1, (1 - nugget) * f)


def ar(phi, times):
    """By the Lyapunov equation of the companion form."""
    companion = np.vstack([phi, np.eye(len(phi))[:-1]])
    state = linalg.solve_discrete_lyapunov(companion, np.diag(np.eye(len(phi))[0]))
    acf = np.array([(np.linalg.matrix_power(companion, k) @ state)[0, 0] for k in range(20)])
    return acf[np.abs(times[:, None] - times)] / acf[0]


def scaled(matrix, logs):
    stds = np.exp(np.append(0, logs))
    return matrix * stds * stds[:, None]


EVEN, GAPS = np.arange(7), np.array([0, 1, 2, 4, 5, 6, 9])
SPHERE = {"coords": ("lon", "lat"), "metric": "sphere"}
RING = 360 / np.pi * np.abs(np.sin(np.radians(50 * (EVEN[:, None] - EVEN)) / 2))
LOGS = [0.3, -0.2, 0.5, 0.1, 0, -0.4]
# The structure, the labels, its matrix as a function of free numbers, and their true values.
CASES = {
    "sphere": (
        an.Matern(**SPHERE, nugget=True),
        EVEN,
        lambda x: matern(chords(), 1e3 * x[0], x[1]),
        [1, 0.3],
    ),
    "smooth": (
        an.Matern(1.5),
        GAPS,
        lambda x: matern(abs(GAPS[:, None] - GAPS), x[0], nu=1.5),
        [2],
    ),
    "free": (
        an.Matern(None),
        GAPS,
        lambda x: matern(abs(GAPS[:, None] - GAPS), x[0], 0, x[1]),
        [2, 1],
    ),
    "ring": (
        an.Matern(math.inf, period=360),
        50 * EVEN,
        lambda x: matern(RING, 100 * x[0], nu=math.inf),
        [0.6],
    ),
    "sphere-h": (
        an.Matern(**SPHERE, variances=True),
        EVEN,
        lambda x: scaled(matern(chords(), 1e3 * x[0]), x[1:]),
        [1, *LOGS],
    ),
    "ar2": (an.Autoregressive(2), EVEN, lambda x: ar(x, EVEN), [0.9, -0.4]),
    "ar3-gaps": (an.Autoregressive(3), GAPS, lambda x: ar(x, GAPS), [0.5, -0.3, 0.2]),
    "ar2-h": (
        an.Autoregressive(2, variances=True),
        EVEN,
        lambda x: scaled(ar(x[:2], EVEN), x[2:]),
        [0.9, -0.4, *LOGS],
    ),
}


def simulated(case, share_missing=0.0):
    structure, labels, matrix, truth = CASES[case]
    rng = np.random.default_rng(1)
    values = rng.normal(size=(40, 7)) @ np.linalg.cholesky(matrix(np.array(truth))).T
    values[rng.random(values.shape) < share_missing] = np.nan
    coords = {"x": labels, "lon": ("x", LON), "lat": ("x", LAT)}
    return xr.DataArray(values, coords, ("rep", "x")), {
        "replicates": "rep",
        "cov": {"x": structure},
        "mean": "zero",
    }


@pytest.mark.parametrize("share_missing", [0, 0.2])
@pytest.mark.parametrize("case", CASES)
def test_a_general_optimiser_finds_the_same_maximum(case, share_missing):
    (y, model), (*_, matrix, truth) = simulated(case, share_missing), CASES[case]
    fit = an.fit(y, **model)

    def cost(x):
        return -loglik(y.values, matrix(x))

    box = [(x / 4, 3 * x) if x >= 1 else (x - 0.4, x + 0.4) for x in truth]  # a valid matrix
    best = optimize.minimize(cost, truth, method="SLSQP", tol=1e-10, bounds=box)
    assert fit.converged
    assert fit.n_params == len(truth) + 1
    assert fit.loglik == pytest.approx(loglik(y.values, fit.cov["x"].values), abs=1e-8)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert fit.loglik >= -best.fun - 1e-8


@pytest.mark.parametrize("case", ["sphere", "sphere-h", "ar2", "ar2-h", "ar3-gaps"])
def test_the_distribution_is_the_dense_one_after_a_round_trip(case, tmp_path):
    y, model = simulated(case)
    (fit := an.fit(y, **model)).save(tmp_path / "fit")
    again = an.load(tmp_path / "fit")
    assert again.summary() == fit.summary()
    whole, seen = again.distribution, np.isin(np.arange(7), [0, 1, 2, 4])
    mean, sigma = dense.moments(whole)
    np.testing.assert_allclose(whole.logpdf(y), dense.logpdf(y.values, mean, sigma))
    np.testing.assert_allclose(
        whole.whiten(whole.sample(4000, seed=0)).std("replicate"), 1, atol=0.05
    )
    expected = dense.conditional(mean, sigma, y.values[0], seen)
    for found, wanted in zip(dense.moments(whole.condition(y[0, seen])), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)
    rows = np.tri(2, 7, 3)
    np.testing.assert_allclose(
        dense.moments(whole.transform({"x": rows}))[1], rows @ sigma @ rows.T
    )


@pytest.mark.parametrize("variances", [False, True])
def test_a_long_dim_is_cut_into_blocks_on_a_cluster(variances, client):
    count = 20 if variances else 2
    y = an.ArrayNormal(1, {"t": an.AR1(0.7)}, sizes={"t": 6000}).sample(count, seed=0)
    model = {
        "replicates": 0,
        "cov": {"t": an.Autoregressive(2, variances=variances)},
        "mean": "constant",
        "tol": 1e-3,
    }
    cut = an.fit(y.chunk(t=1000), memory_limit="2MB", **model)
    assert cut.loglik == pytest.approx(an.fit(y, **model).loglik)
    np.testing.assert_allclose(cut.parameters["t"].phi, [0.7, 0], atol=0.03)


def test_a_long_series_keeps_its_missing_steps():
    y = an.ArrayNormal(1, {"t": an.AR1(0.7)}, sizes={"t": 8000}).sample(seed=0)
    y[np.random.default_rng(0).integers(8000, size=40)] = np.nan
    fit = an.fit(y, cov={"t": an.Autoregressive(1)})
    with pytest.warns(an.AnormWarning, match="no cell is observed"):
        assert fit.loglik == pytest.approx(an.fit(y, cov={"t": "ar1"}).loglik)
    assert fit.impute(y)["mean"].notnull().all()


def test_nested_structures_are_tested():
    y, model = simulated("ar2")
    kinds = ["ar1", an.Autoregressive(2), an.Autoregressive(2, variances=True)]
    table = an.compare(
        [an.fit(y, **model | {"cov": {"x": each}}) for each in kinds], bootstrap=False
    )
    assert (list(table["against"]), list(table["df"][1:])) == ([None, 0, 1], [1, 6])
    y, model = simulated("sphere")
    fits = an.fit(y, **model | {"cov": {"x": an.Matern(**SPHERE)}}), an.fit(y, **model)
    assert an.compare(fits, draws=2).loc[1, "test"] == "bootstrap of 2"


@pytest.mark.parametrize(
    ("change", "structure", "message"),
    [
        (
            {"lon": LON[[0, 0, 2, 3, 4, 5, 6]] + 360 * (EVEN == 1), "lat": np.zeros(7)},
            an.Matern(**SPHERE),
            "0 and 1 are at one place.*nugget=True",
        ),
        ({"lat": LON}, an.Matern(**SPHERE), "latitude 'lat' is 1.*outside -90 to 90"),
        (
            {"lat": np.where(EVEN == 3, np.nan, LAT)},
            an.Matern(**SPHERE),
            "'lat' of 'x' is NaN .* at 3",
        ),
        ({}, an.Matern(coords="east"), "no coordinate 'east'"),
        ({"x": list("gfedcba")}, an.Matern(), "no numbers.*'lon', 'lat'"),
        ({"x": EVEN**1.5}, an.Autoregressive(2), "whole steps"),
        ({}, an.Autoregressive(7), "at most 6"),
    ],
)
def test_bad_coordinates(change, structure, message):
    y = simulated("sphere")[0].assign_coords({name: ("x", each) for name, each in change.items()})
    with pytest.raises(an.InputError, match=message):
        an.fit(y, replicates="rep", cov={"x": structure})


def test_an_estimate_on_its_bound_is_reported():
    y, _ = simulated("smooth")
    with pytest.warns(an.AnormWarning, match="'x' is at a boundary: nugget is near 0"):
        assert an.fit(y, replicates="rep", cov={"x": an.Matern(0.5, nugget=True)}).converged


def reference(data_dir, name, key):
    table = pd.read_csv(data_dir / f"{name}.csv")
    return table, json.loads((data_dir / f"../reference/gls_{name}.json").read_text())[key]


@pytest.mark.parametrize(
    ("key", "smoothness"), [("exp_nugget_ML", 0.5), ("gaus_nugget_ML", math.inf)]
)
def test_the_rats_of_nlme(data_dir, key, smoothness):
    table, wanted = reference(data_dir, "bodyweight", key)
    y = table.pivot(index="Rat", columns="Time", values="weight")
    diets = pd.get_dummies(table.groupby("Rat")["Diet"].first()).astype(float)
    mean = {"Rat": diets, "Time": np.vander(y.columns, 2)}
    fit = an.fit(y, replicates="Rat", cov={"Time": an.Matern(smoothness, nugget=True)}, mean=mean)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)
    for name, value in wanted["cor"].items():
        assert float(fit.parameters["Time"][name]) == pytest.approx(value, rel=2e-3)


def test_the_lake_and_the_trial_of_nlme(data_dir):
    table, wanted = reference(data_dir, "lakehuron", "ar2_ML")
    mean = {"year": np.vander(table["year"] - 1920, 2)}
    fit = an.fit(table.set_index("year")["level"], cov={"year": an.Autoregressive(2)}, mean=mean)
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.parameters["year"].phi, list(wanted["cor"].values()), atol=1e-4)

    table, wanted = reference(data_dir, "fev", "ar1h_const_ML")
    y = table.pivot(index="USUBJID", columns="VISITN", values="FEV1").dropna(how="all")
    fit = an.fit(y, replicates=0, cov={1: an.Autoregressive(1, variances=True)}, mean="constant")
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)


def stations(count, seed=0):
    rng = np.random.default_rng(seed)
    places = np.random.default_rng(0).random((40, 2))
    sigma = matern(np.linalg.norm(places[:, None] - places, axis=2), 0.5, 0.15)
    return xr.DataArray(rng.multivariate_normal(np.zeros(40), sigma, count), dims=("day", "site"))


def test_shrunk_is_the_scatter_drawn_to_its_diagonal_by_the_best_held_out_weight(tmp_path):
    y = stations(25)
    fit = an.fit(y, replicates="day", cov={"site": "shrunk"}, checkpoint=tmp_path / "state")
    weight, scatter = float(fit.parameters["site"].weight), np.cov(y.T, bias=True)

    def shrunk(matrix, weight):
        return (1 - weight) * matrix + weight * np.diag(matrix.diagonal())

    def held_out(weight):
        folds = y.values.reshape(5, 5, 40) - y.values.reshape(5, 5, 40).mean(1, keepdims=True)
        grams = folds.mT @ folds
        trained = (shrunk((grams.sum(0) - each) / 16, weight) for each in grams)
        return sum(
            4 * np.linalg.slogdet(s)[1] + np.linalg.solve(s, g).trace()
            for s, g in zip(trained, grams, strict=True)
        )

    np.testing.assert_allclose(fit.scale * fit.cov["site"], shrunk(scatter, weight), atol=1e-5)
    assert fit.loglik == pytest.approx(dense.logpdf(y, *dense.moments(fit.distribution)).sum())
    assert held_out(weight) < min(held_out(0.9 * weight), held_out(1.1 * weight))
    again = an.fit(y, replicates="day", cov={"site": "shrunk"}, checkpoint=tmp_path / "state")
    assert again.reads == 1 < fit.reads
    assert str(again.summary()) == str(fit.summary()).replace(f"{fit.reads:.1f} reads", "1.0 reads")


def test_shrunk_is_free_of_units_beside_another_dim_on_a_cluster(client, tmp_path):
    y = stations(24).data.reshape(8, 3, 40).cumsum(1)
    model = {"replicates": 0, "cov": {2: "shrunk"}, "tol": 1e-4}
    plain = an.fit(y, **model)
    lazy = xr.DataArray(y * np.geomspace(1e-4, 1e4, 40)).chunk(dim_0=4)
    an.fit(lazy, memory_limit="2MB", **model).save(tmp_path / "fit")
    scaled = an.load(tmp_path / "fit")
    assert scaled.converged
    np.testing.assert_allclose(scaled.corr["dim_2"], plain.corr["dim_2"], atol=1e-3)


def test_with_more_stations_than_days_shrunk_intervals_cover():
    y = stations(30)
    hidden = np.random.default_rng(2).random(y.shape) < 0.15
    with pytest.raises(an.NoMLEError, match=r"'shrunk'.*Matern.*Autoregressive"):
        an.fit(y.where(~hidden), replicates="day")
    with pytest.warns(an.AnormWarning, match="far too narrow"):
        an.fit(y, replicates="day", prior=an.Prior())
    with warnings.catch_warnings():
        warnings.simplefilter("error", an.AnormWarning)
        fit = an.fit(y.where(~hidden), replicates="day", cov={"site": "shrunk"})
    filled = fit.impute(y.where(~hidden))
    assert 0.85 < (abs(filled["mean"] - y) < 1.96 * filled["std"]).values[hidden].mean() < 0.99
