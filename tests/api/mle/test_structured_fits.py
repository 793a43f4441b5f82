"""Structures, factor models and regression means, against dense algebra and other optimisers."""

import math
from functools import cache, reduce

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, optimize
from sklearn.decomposition import FactorAnalysis

import dask_anorm as an

DIMS = ("rep", "a", "b", "c")
SMALL, LARGE = (12, 5, 3, 2), (5, 8, 22, 20)


def trend(size):
    return np.column_stack([np.ones(size), np.linspace(-1, 1, size)])


# By name: the ranks, the covariances, and the mean ("trend" stands for a design).
MODELS = {
    "diagonal": ({}, {"a": "diagonal"}, {}),
    "ar1": ({}, {"a": "ar1"}, {}),
    "exchangeable": ({}, {"a": "exchangeable"}, {}),
    "factor": ({}, {"a": an.Factor(1)}, {}),
    "trend of replicates": ({}, {}, {"rep": "trend"}),
    "trend of a correlated dim": ({}, {}, {"a": "trend", "c": "constant"}),
    "ar1 with its trend": ({}, {"rep": "ar1", "a": "diagonal"}, {"rep": "trend", "b": "constant"}),
    "mixed structures": (
        {},
        {"rep": "ar1", "a": an.Factor(1), "b": "exchangeable"},
        {"rep": "trend", "a": "trend"},
    ),
    "one rank": ({"a": 1}, {}, {"a": "trend"}),
    "two ranks": ({"a": 2, "b": 1}, {"c": "identity"}, {}),
    "three ranks": ({"a": 2, "b": 2, "c": 1}, {}, {}),
    "ranks and a matrix": ({"a": 2, "b": 1}, {}, {"rep": "trend"}),
    "ranks and their trend": ({"a": 2, "b": 1}, {"rep": "ar1"}, {"a": "trend", "b": "constant"}),
    "ranks above the mean's": ({"a": 2, "b": 2}, {}, {"a": "constant", "b": "trend"}),
    "ranks beside two matrices": ({"rep": 1, "a": 1}, {}, {"a": "trend", "c": "constant"}),
}
QUICK = ("mixed structures", "ranks and their trend")


@cache
def data(shape):
    """A trend, a core of factors and correlated noise, so that no model is exactly right."""
    rng = np.random.default_rng(3)
    signal, noise = rng.normal(size=(shape[0], 2, 2, shape[3])), rng.normal(size=shape)
    for axis in (1, 2):
        loadings = rng.uniform(0.5, 1, (shape[axis], 2)) * rng.choice([-1, 1], (shape[axis], 2))
        signal = np.moveaxis(np.tensordot(loadings * [1, 0.5], signal, (1, axis)), 0, axis)
    y = signal + noise * rng.uniform(0.7, 1.4, (shape[1], 1, 1))
    y[1:] += 0.4 * y[:-1]
    y[..., 1:] += 0.5 * y[..., :-1]
    y += 10 + np.arange(shape[1])[:, None, None] / 4
    return xr.DataArray(y, {d: np.arange(m) for d, m in zip(DIMS, shape, strict=True)}, DIMS)


def fitted(name, y, **options):
    ranks, cov, mean = MODELS[name]
    mean = {dim: trend(y.sizes[dim]) if kind == "trend" else kind for dim, kind in mean.items()}
    options |= {"replicates": "rep", "cov": cov, "mean": mean}
    return an.fit_factor(y, ranks, **options) if ranks else an.fit(y, **options)


def designs(name, y):
    kinds = {"rep": "constant"} | MODELS[name][2]
    build = {"trend": trend, "constant": lambda size: np.ones((size, 1)), "free": np.eye}
    return {dim: build[kinds.get(dim, "free")](y.sizes[dim]) for dim in DIMS}


def kron(matrices):
    return reduce(np.kron, matrices)


def free_values(fit):
    """The published estimates, by (dim, name), in coordinates that have no constraints."""
    values = {(None, "scale"): np.log(fit.scale)}
    for dim, structure in fit.structures.items():
        if structure == "unstructured":
            values[dim, "root"] = np.linalg.cholesky(fit.cov[dim].values)
        for name, each in fit.parameters.get(dim, {}).items():
            values[dim, name] = np.sqrt(each.values) if "variances" in name else each.values
    return values


def covariances(fit, values):
    """Dense matrices for groups of neighbouring dims, written from the definitions."""
    joint, groups = tuple(getattr(fit, "ranks", ())), {}
    for dim, structure in fit.structures.items():
        size, own = fit.sizes[dim], {name: x for (d, name), x in values.items() if d == dim}
        lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        if structure.startswith("factor"):
            dims = joint if dim in joint else (dim,)
            loadings = kron([values[d, "loadings"] for d in dims])
            noise = kron([values[d, "noise_variances"] for d in dims])
            groups[dims] = loadings @ loadings.T + np.diag(noise**2)
        elif structure == "unstructured":
            groups[dim,] = own["root"] @ own["root"].T
        elif structure == "diagonal":
            groups[dim,] = np.diag(own["variances"] ** 2)
        elif structure == "ar1":
            groups[dim,] = own["rho"] ** lags
        else:
            groups[dim,] = np.where(lags, own.get("rho", 0.0), 1.0)
    first = next(iter(groups))
    groups[first] = groups[first] * np.exp(values[None, "scale"])
    return groups


def generalised_least_squares(y, groups, design):
    """The log-likelihood, coefficients and standard errors, for a product of dense groups."""
    residuals = coefficients = y.values.reshape([len(each) for each in groups.values()])
    mean, variances, log_det, roots = residuals, [], 0.0, []

    def times(matrix, array, axis):
        return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)

    for axis, (dims, covariance) in enumerate(groups.items()):
        x, root = kron([design[dim] for dim in dims]), np.linalg.cholesky(covariance)
        weighted = linalg.cho_solve((root, True), x)
        inverse = np.linalg.inv(x.T @ weighted)
        coefficients = times(inverse @ weighted.T, coefficients, axis)
        mean = times(x @ inverse @ weighted.T, mean, axis)
        variances.append(inverse.diagonal())
        log_det += 2 * np.log(root.diagonal()).sum() * y.size / len(root)
        roots.append(root)
    residuals = residuals - mean
    for axis, root in enumerate(roots):
        residuals = times(np.linalg.inv(root), residuals, axis)
    loglik = -(y.size * math.log(2 * math.pi) + log_det + np.sum(residuals**2)) / 2
    return loglik, coefficients.ravel(), np.sqrt(kron(variances))


def check_against_dense(name, fit, y, whole):
    groups = covariances(fit, free_values(fit))
    groups = {DIMS: kron(groups.values())} if whole else groups
    loglik, coefficients, errors = generalised_least_squares(y, groups, designs(name, y))
    assert fit.converged
    assert fit.passes < 80
    assert fit.loglik == pytest.approx(loglik, abs=1e-8, rel=0)
    np.testing.assert_allclose(fit.coefficients.values.ravel(), coefficients, atol=1e-8)
    np.testing.assert_allclose(fit.standard_errors.values.ravel(), errors, rtol=1e-8)


def quick_and_slow(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_coefficients_and_errors_are_the_dense_ones(name):
    check_against_dense(name, fitted(name, data(SMALL)), data(SMALL), whole=True)


def negative_loglik(name, fit, y):
    """The dense likelihood as a function of one vector, and that vector at the fit."""
    values, design = free_values(fit), designs(name, y)
    cuts = np.cumsum([np.size(each) for each in values.values()])

    def function(vector):
        parts = zip(values.items(), np.split(vector, cuts), strict=False)
        groups = covariances(fit, {key: part.reshape(np.shape(x)) for (key, x), part in parts})
        try:
            return -generalised_least_squares(y, groups, design)[0]
        except np.linalg.LinAlgError:
            return 1e10

    return function, np.concatenate([np.ravel(each) for each in values.values()])


@pytest.mark.parametrize("name", quick_and_slow(MODELS, (*QUICK, "ar1", "three ranks")))
def test_a_general_optimiser_finds_nothing_better(name):
    y = data(SMALL)
    fit = fitted(name, y)
    function, best = negative_loglik(name, fit, y)
    start = best + 0.02 * np.random.default_rng(0).normal(size=len(best))
    found = -optimize.minimize(function, start, method="BFGS", options={"gtol": 1e-3}).fun
    assert fit.loglik - 1e-3 < found < fit.loglik + 1e-8


@pytest.mark.parametrize("name", MODELS)
def test_the_parameters_are_as_many_as_the_ways_the_covariance_can_move(name):
    y = data(SMALL).isel(rep=slice(8))
    fit = fitted(name, y)
    rng = np.random.default_rng(0)
    values = {k: x + 0.01 * rng.normal(size=np.shape(x)) for k, x in free_values(fit).items()}
    probe, slopes = rng.normal(size=y.size), []
    for key, value in values.items():
        for unit in np.eye(np.size(value)):  # exact derivatives, by a complex step
            moved = values | {key: value + 1e-20j * unit.reshape(np.shape(value))}
            slopes.append(kron(covariances(fit, moved).values()).imag @ probe * 1e20)
    assert fit.n_params == np.linalg.matrix_rank(slopes, rtol=1e-10) + fit.coefficients.size


def limit_for(path, name, y):
    """The largest of some memory limits that takes this path."""
    ranks, cov, _ = MODELS[name]
    cov = cov | {d: "diagonal" if len(ranks) > 1 else an.Factor(r) for d, r in ranks.items()}
    for limit in np.geomspace(250_000, 20_000, 25).astype(int).tolist():
        try:
            plan = an.plan(y, replicates="rep", cov=cov, mean="zero", memory_limit=limit)
        except an.MemoryLimitError:
            break
        if plan.path == path:
            # The pass of a core holds more than the one that was planned.
            return limit * 3 // 2 if len(ranks) > 1 and path == "panels" else limit
    raise AssertionError(f"no limit gives {path}")


NEVER_PANELS = (
    "ranks above the mean's",
    "two ranks",
    "three ranks",
    "ranks and a matrix",
    "ranks and their trend",
)
PATHS = [(name, "slabs") for name in MODELS]
PATHS += [(name, "panels") for name in MODELS if name not in NEVER_PANELS]
QUICK_PATHS = [("mixed structures", "panels"), ("ranks above the mean's", "slabs")]


@pytest.mark.parametrize(
    ("name", "path"),
    [
        each if each in QUICK_PATHS else pytest.param(*each, marks=pytest.mark.slow)
        for each in PATHS
    ],
)
def test_out_of_core_fits_are_the_same(name, path, tmp_path):
    y = data(LARGE)
    y.to_dataset(name="y").chunk(rep=1, a=2).to_zarr(tmp_path / "y.zarr", consolidated=False)
    stored = an.open_array(tmp_path / "y.zarr")
    fit = fitted(name, stored, memory_limit=limit_for(path, name, stored), scratch=tmp_path)
    assert fit._metadata.path == path
    check_against_dense(name, fit, y, whole=False)
    assert fit.loglik == pytest.approx(fitted(name, y).loglik, abs=1e-6, rel=0)


@pytest.mark.parametrize("name", quick_and_slow(MODELS, ["ar1"]))
def test_fits_on_a_cluster_are_the_same(name, client):
    y = data(LARGE)
    fit = fitted(name, y.chunk(rep=1), memory_limit=135_000)
    assert fit._metadata.path != "memory"
    check_against_dense(name, fit, y, whole=False)


TIMES = {
    "uneven": np.array([0, 1, 2, 4.5, 5, 6, 9, 10]),
    "dates": pd.to_datetime("2020-02-26") + pd.to_timedelta([0, 1, 2, 4, 5, 6, 9, 10], "D"),
    "unsorted": np.array([6, 1, 10, 4, 5, 0, 9, 2]),
    "falling": np.array([10, 9, 6, 5, 4, 2, 1, 0]),
}


@pytest.mark.parametrize("kind", TIMES)
def test_ar1_follows_its_labels(kind):
    labels = np.asarray(TIMES[kind])
    days = (labels - labels[0]) / (np.timedelta64(1, "D") if kind == "dates" else 1)
    lags = np.abs(np.subtract.outer(days, days))  # the median step is 1
    values = np.random.default_rng(0).normal(size=(40, 8)) @ np.linalg.cholesky(0.7**lags).T
    y = xr.DataArray(values + days, {"time": labels}, ("rep", "time"))
    design = {"rep": np.ones((40, 1)), "time": np.column_stack([np.ones(8), days])}
    fit = an.fit(y, replicates="rep", cov={"time": "ar1"}, mean={"time": design["time"]})

    def dense(rho, scale):
        groups = {("rep",): scale * np.eye(40), ("time",): rho**lags}
        return generalised_least_squares(y, groups, design)

    rho = float(fit.parameters["time"]["rho"])
    loglik, coefficients, errors = dense(rho, fit.scale)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8, rel=0)
    np.testing.assert_allclose(fit.coefficients, coefficients, atol=1e-9)
    np.testing.assert_allclose(fit.standard_errors, errors)
    np.testing.assert_allclose(fit.corr["time"].sel(time=labels, time_bis=labels), rho**lags)
    best = optimize.minimize(lambda x: -dense(*x)[0], [0.5, 1], bounds=[(0.01, 0.99), (0.1, 9)])
    assert fit.loglik - 1e-4 < -best.fun < fit.loglik + 1e-8


MONTHS = pd.date_range("2019-11", periods=6, freq="MS")
CALENDARS = {
    "month starts": MONTHS,
    "month ends": MONTHS + pd.offsets.MonthEnd(),
    "mid-months": MONTHS + pd.to_timedelta(MONTHS.days_in_month * 12, "h"),
    "quarters": pd.date_range("2019", periods=6, freq="QS"),
    "years, falling": pd.date_range("2019", periods=6, freq="YS")[::-1],
    "date objects": MONTHS.date,
    "no leap years": xr.date_range("2000", periods=6, freq="MS", calendar="noleap"),
    "days as the clocks change": pd.date_range("2020-03-26", periods=6, tz="Europe/Paris"),
    "hours as they do": pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Paris"),
    "four weeks": pd.date_range("2021-02", periods=6, freq="28D"),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_steps_of_the_calendar_are_even(kind):
    y = xr.DataArray(np.diff(np.random.default_rng(0).normal(size=(40, 7))), dims=("rep", "time"))
    plain, dated = (
        an.fit(each, replicates="rep", cov={"time": "ar1"})
        for each in (y, y.assign_coords(time=CALENDARS[kind]))
    )
    assert dated.parameters["time"]["rho"] < -0.3
    np.testing.assert_allclose(dated.corr["time"], plain.corr["time"])


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (MONTHS[[0, 1, 2, 5]], [0, 1, 2, 5]),
        (pd.to_datetime(["2021-01-03", "2021-02-02", "2021-03-04", "2021-04-18"]), [0, 1, 2, 3.5]),
        (np.float32([0, 1, 2, 4]) + np.float32(2_460_000), [0, 1, 2, 4]),  # Julian days
    ],
)
def test_uneven_steps_stay_uneven(labels, times):
    normal = an.ArrayNormal(0, {"time": an.AR1(0.5)}, sizes={"time": labels})
    np.testing.assert_allclose(normal.corr["time"][0], 0.5 ** np.array(times))


@pytest.mark.parametrize(("size", "rank"), [(9, 2), (300, 3)])
def test_one_mode_is_scikit_learns_factor_analysis(size, rank):
    rng = np.random.default_rng(1)
    y = rng.normal(size=(200, rank)) @ rng.normal(size=(rank, size))
    y += rng.normal(size=y.shape) * rng.uniform(0.7, 1.5, size)
    theirs = FactorAnalysis(rank, tol=1e-10, svd_method="lapack", max_iter=10_000).fit(y)
    fit = an.fit(y, replicates=0, cov={1: an.Factor(rank)}, tol=1e-8)
    assert fit.loglik == pytest.approx(200 * theirs.score(y), abs=1e-6, rel=0)
    np.testing.assert_allclose(fit.scale * fit.cov[1], theirs.get_covariance(), atol=1e-4)
    factors = an.fit_factor(y, {1: rank}, replicates=0, tol=1e-8)
    assert (factors.loglik, factors.n_params) == (fit.loglik, fit.n_params)
    noise = factors.scale * factors.noise_variances["dim_1"]
    np.testing.assert_allclose(noise, theirs.noise_variance_, rtol=1e-4)
    np.testing.assert_allclose(abs(factors.scores(y)), abs(theirs.transform(y)), atol=1e-3)


def test_a_rank_too_large_to_identify_is_refused():
    with pytest.raises(an.InputError, match=r"'a'.*too large to identify.*at most 2"):
        an.fit(data(SMALL), replicates="rep", cov={"a": an.Factor(3)})


def test_a_rank_deficient_design_is_refused():
    design = pd.DataFrame({"level": 1.0, "early": [1.0, 1, 0, 0, 0], "late": [0.0, 0, 1, 1, 1]})
    with pytest.raises(an.InputError, match=r"'a' is rank-deficient.*'late'"):
        an.fit(data(SMALL), replicates="rep", mean={"a": design})


def test_duplicate_times_are_refused():
    with pytest.raises(an.InputError, match=r"'a'.*3 occur more than once"):
        an.fit(data(SMALL).assign_coords(a=[1, 2, 3, 3, 4]), replicates="rep", cov={"a": "ar1"})


@pytest.mark.parametrize("structure", ["ar1", "exchangeable"])
def test_a_rho_near_one_is_reported(structure):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) + 1e-3 * rng.normal(size=(30, 6))
    with pytest.warns(an.AnormWarning, match="rho is near 1"):
        fit = an.fit(y, replicates=0, cov={1: structure})
    assert "rho is near 1" in fit.summary()


def test_a_noise_variance_near_zero_is_reported():
    # No single factor gives these correlations unless the first variable has no noise.
    correlations = np.array([[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]])
    y = np.random.default_rng(0).normal(size=(500, 3)) @ np.linalg.cholesky(correlations).T
    with pytest.warns(an.AnormWarning, match="noise variance at .*0 is near 0"):
        an.fit(y, replicates=0, cov={1: an.Factor(1)})
    with pytest.warns(an.AnormWarning, match="noise variance at 0 is near 0"):
        an.fit_factor(y, {1: 1}, replicates=0)
