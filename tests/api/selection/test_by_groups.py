"""Tests that are calibrated by groups of replicates, and the warnings that lead to them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import dask_anorm as an
from dask_anorm._inference import separability
from dask_anorm._inference.uncertainty.scores import Scores
from tests import dense
from tests.api.selection.test_separability import separable


def errors(kind, shape=(400, 4, 3), seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape)
    if kind == "heavy":
        y /= np.sqrt(rng.chisquare(4, (len(y), 1, 1)))
    if kind == "serial":
        y = signal.lfilter([1], [1, -0.7], y, axis=0)
    return xr.DataArray(
        y.cumsum(2), {"batch": ("day", np.arange(len(y)) * 8 // len(y))}, ("day", "a", "b")
    )


def pair(y, **more):
    return [an.fit(y, replicates="day", cov={"a": a}, **more) for a in ("identity", "exchangeable")]


def test_a_slope_has_the_cluster_robust_t_test():
    y = errors("serial", (800, 2, 1)).isel(b=0)
    x = np.random.default_rng(1).normal(size=800).repeat(4)[:800]
    y, line = y + 0.1 * x[:, None], np.c_[np.ones(800), x]
    model = {"replicates": ["day", "a"]}
    row = an.compare(
        [an.fit(y, **model), an.fit(y, **model, mean={"day": line})], data=y, groups="batch"
    ).iloc[1]
    x, values = x - x.mean(), y.values.mean(axis=1)
    slope = x @ values / (x @ x)
    scores = np.bincount(y.batch, x * (values - values.mean() - slope * x))
    t = slope * (x @ x) / np.sqrt(scores @ scores * 8 / 7)
    assert stats.t.isf(row["p_value"] / 2, 7) == pytest.approx(abs(t), rel=0.05)
    assert row["test"] == "8 groups by 'batch'"


@pytest.mark.parametrize("holes", [False, True])
def test_a_correlation_is_tested_as_its_interval_would(holes):
    y = errors("serial")
    y = y + 0.04 * y.sum("a")
    y = y.where(np.random.default_rng(0).uniform(size=y.shape) > 0.1 * holes)
    small, large = pair(y)
    t = large.parameters["a"].rho / large.uncertainty(y, groups="batch").parameters["a"].rho
    lazy = y[::-1].transpose("b", "day", "a")[:, ::-1].chunk(day=100)
    p_value = an.compare(small, large, data=lazy, groups="batch")["p_value"][1]
    assert stats.t.isf(p_value / 2, 7) == pytest.approx(float(t), rel=0.15)


def test_what_groups_cannot_do():
    y = errors("normal", (60, 4, 3))
    fits = pair(y)
    series = an.fit(y, replicates="day", cov={"day": "ar1"})
    for models, arguments, message in [
        (fits, {"groups": 4}, "needs `data`"),
        (fits, {"groups": 4, "data": y, "bootstrap": True}, "takes the place"),
        (fits, {"groups": 3, "data": y}, "too few groups"),
        (fits, {"groups": "a", "data": y}, "run along 'a'"),
        (fits, {"groups": 4, "data": y + 0.1}, "`data` is not the data that was fitted"),
        ([*fits, series], {"groups": 4, "data": y}, "with the covariance 'identity'"),
    ]:
        with pytest.raises(an.InputError, match=message):
            an.compare(models, **arguments)
    with warnings.catch_warnings(action="ignore"):
        factor = an.fit(y, replicates="day", cov={"a": an.Factor(1)}, tol=1e-3)
    row = an.compare(fits[0], factor, data=y, groups=4).iloc[1]
    assert np.isnan(row["p_value"])
    assert "number of factors" in row["note"]


@given(st.integers(0, 2**32), st.sampled_from([(2, 3), (3, 2, 2)]))
def test_departures_are_what_no_separable_change_gives(seed, shape):
    rng, size = np.random.default_rng(seed), np.prod(shape)
    scatters = np.array([dense.random_covariance(rng, size) for _ in range(4)])
    rows = separability.departures(scatters, shape)
    assert np.sum(rows.sum(0) ** 2) / size == pytest.approx(
        separability.distance(scatters.sum(0), shape), 1e-4
    )
    for axis, length in enumerate(shape):
        change = [rng.normal(size=(m, m)) if k == axis else np.eye(m) for k, m in enumerate(shape)]
        np.testing.assert_allclose(rows @ dense.kronecker(change).ravel(), 0, atol=1e-12 * length)


def test_the_dimension_of_scores_ignores_their_mean():
    spreads = np.array([3, 1, 1, 1, 0.5])
    rows = np.random.default_rng(0).normal(size=(1000, 5)) * spreads + 40
    found = Scores.of(rows @ rows.T)
    assert found.expected == pytest.approx(1000 * np.trace(np.cov(rows.T)))
    assert found.dimension == pytest.approx(np.sum(spreads**2) ** 2 / np.sum(spreads**4), rel=0.1)


@pytest.mark.parametrize("kind", ["heavy", "serial"])
def test_separability_by_groups_holds_where_the_default_warns(kind):
    y = errors(kind, (300, 8, 3))
    with pytest.warns(an.AnormWarning, match="kurtosis" if kind == "heavy" else "along 'day'"):
        assert an.separability_test(y, "day", draws=99).p_value == 0.01
    found = an.separability_test(y, "day", groups=15)
    assert found.p_value > 0.05
    assert found.n_tested == 200
    lazy = an.separability_test(y.chunk(day=70), "day", groups=15, memory_limit="2MB")
    assert lazy.p_value == pytest.approx(found.p_value, 1e-4)
    y[:, 0, 0] *= 5
    assert an.separability_test(y, "day", groups=15).p_value < 0.001


def test_separability_needs_enough_groups():
    y = separable((40, 8, 3))
    for groups, message in [
        (4, "too few groups"),
        (30, "needs two replicates"),
        ("dim_1", "not in"),
    ]:
        with pytest.raises(an.InputError, match=message):
            an.separability_test(y, 0, groups=groups)
    assert an.separability_test(y[:, :4], 0, groups=4).n_tested == 40


@pytest.mark.parametrize("kind", ["heavy", "serial"])
def test_what_a_check_rejects_is_warned_of(kind, tmp_path):
    y, word = errors(kind), "kurtosis" if kind == "heavy" else "replicates along"
    small, large = pair(y)
    table = large.check(y, draws=8).table
    (row,) = table[table.index.str.contains(word)].itertuples()
    assert not row.ok
    large.save(tmp_path / "fit.zarr")
    figure = f"{row.data:.3g}" if kind == "heavy" else f"{row.data:.2f}"
    with pytest.warns(an.AnormWarning, match=f"{word}.* of {figure}.*groups=20"):
        an.compare(small, an.load(tmp_path / "fit.zarr"))
    post = an.sample_posterior(y, replicates="day", draws=4, warmup=1, chains=1, seed=0)
    assert word in post._overview().notes[-1]


@pytest.mark.filterwarnings("error::dask_anorm.AnormWarning")
def test_a_true_model_is_not_doubted():
    for seed, count in enumerate([2, 3, 6, 12, 50, 400, 3000]):
        y = errors("normal", (count, 8, 3), seed)
        assert not an.fit(y, replicates="day", cov={"a": "identity"})._metadata.doubts
        if count >= 6:
            an.separability_test(y, "day", draws=1)
    assert not an.fit(errors("heavy"), replicates="day", family="student")._metadata.doubts
    assert not an.fit(errors("serial"), replicates="day", cov={"day": "ar1"})._metadata.doubts


def test_a_covariate_is_tested_as_its_design_is():
    y, x = errors("heavy", (80, 2, 2)), np.random.default_rng(1).normal(size=80)
    model = {"replicates": "day", "mean": "constant"}
    designed = {"day": np.c_[np.ones(80), x], "a": "constant", "b": "constant"}
    covariates = {"x": xr.DataArray(x, dims="day")}
    first, second = (
        an.compare(an.fit(y, **model), an.fit(y, **model | more), data=y, groups=4)["p_value"][1]
        for more in ({"mean": designed}, {"covariates": covariates})
    )
    assert first == pytest.approx(second, rel=0.01)
    assert "reml=False" in an.compare(pair(y, reml=True), data=y, groups=4)["note"][1]
