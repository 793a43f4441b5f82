import itertools
import sys
import tracemalloc

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.text import Text

import dask_anorm as an
from dask_anorm._plots import lettering

SITES = [r"$\oops$", "$5 to $6", "_a", "Oslo"]


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def y():
    values = np.random.default_rng(0).normal(size=(60, 4, 5)).cumsum(axis=1).cumsum(axis=2)
    return xr.DataArray(values, {"$site^$": SITES}, ("n", "$site^$", "time"))


@pytest.fixture(scope="module")
def fit(y):
    return an.fit(y, replicates="n", cov={"time": "ar1"})


@pytest.fixture(scope="module")
def post(y):
    return an.sample_posterior(
        y, replicates="n", cov={"time": "ar1"}, draws=20, warmup=5, chains=2, seed=0
    )


def assert_legible(figure, texts):
    figure.draw_without_rendering()  # which fails on a label that is taken for a formula
    boxes = [Text.get_window_extent(text) for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def matrices(figure):
    return [axes.images[0].get_array().data for axes in figure.axes if axes.images]


@pytest.mark.parametrize("kind", ["fit", "post"])
def test_heat_maps_show_the_correlations_under_their_labels(kind, request):
    result = request.getfixturevalue(kind)
    figure = an.plot.correlations(result)
    for shown, dim in zip(matrices(figure), ["$site^$", "time"], strict=True):
        np.testing.assert_allclose(shown, result.corr[dim])
    first = figure.axes[0]
    assert [text.get_text() for text in first.get_yticklabels()] == SITES
    assert_legible(figure, [first.title, *first.get_xticklabels(), *first.get_yticklabels()])


def test_eigen_shows_eigenvectors(fit):
    left, right = an.plot.eigen(fit, 1).axes
    values, vectors = left.lines[-1].get_ydata(), right.lines[0].get_xydata()
    corr = fit.corr[1].values
    np.testing.assert_allclose(values, np.linalg.svd(corr, compute_uv=False))
    np.testing.assert_allclose(corr @ vectors, vectors * values[:2])
    at = {text.get_text(): text.xy for text in right.texts}
    np.testing.assert_array_equal([at[site] for site in SITES], vectors)


def test_eigen_says_when_a_vector_is_arbitrary():
    even = an.ArrayNormal(0, {"a": an.Exchangeable(0.5)}, sizes={"a": 4})
    right = an.plot.eigen(even).axes[1]
    assert "not unique" in right.get_ylabel()
    assert right.get_xlim() == pytest.approx((0, 1))


def test_every_country_is_legible(data_dir):
    fit = an.fit(an.datasets.trade().fillna(0), replicates="year")
    figure = an.plot.eigen(fit, "importer")
    assert len(figure.axes[1].texts) == 30
    assert_legible(figure, figure.axes[1].texts)
    figure = an.plot.correlations(fit, "importer")
    assert len(figure.axes[0].get_xticklabels()) == 30
    assert_legible(figure, figure.axes[0].get_xticklabels() + figure.axes[0].get_yticklabels())


def test_a_factor_fit_shows_its_average_fibre(y):
    fit = an.fit_factor(y, {1: 1, 2: 2}, replicates="n", tol=1e-3)
    loadings = np.kron(*(each.values for each in fit.loadings.values()))
    noise = np.kron(*(each.values for each in fit.noise_variances.values()))
    dense = (loadings @ loadings.T + np.diag(noise)).reshape(4, 5, 4, 5)
    for shown, sums in zip(matrices(an.plot.correlations(fit)), ["ikjk", "kikj"], strict=True):
        cov = np.einsum(sums, dense)
        np.testing.assert_allclose(shown, cov / np.sqrt(np.outer(*[cov.diagonal()] * 2)))


def test_long_structured_dims_stay_small():
    m, random = 100_000, np.random.default_rng(0)
    cov = {"time": an.AR1(0.9), "gene": an.LowRank(random.normal(size=(m, 2)), np.ones(m))}
    long = an.ArrayNormal(0, cov, sizes={"time": pd.date_range("2000", periods=m, freq="h")})
    tracemalloc.start()
    heat = an.plot.correlations(long)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    titles = [axes.get_title() for axes in heat.axes[:2]]
    assert titles == ["time\nfirst 300 of 100,000", "gene\n300 evenly spaced of 100,000"]
    np.testing.assert_allclose(matrices(heat)[0][0], 0.9 ** np.arange(300))
    scatter = an.plot.eigen(long, "gene").axes[1]
    assert scatter.get_title("right") == f"{len(scatter.texts)} of 300 labelled"
    assert_legible(scatter.figure, scatter.texts)


def test_predictive_draws_each_model_and_the_observed_value(post):
    check = post.predictive_check(draws=40)
    other = check.assign(replicated=check.replicated + 100).isel(statistic=0)
    figure = an.plot.predictive({"_full": check, r"$\oops$": other})
    legend = figure.legends[0].get_texts()
    assert [text.get_text() for text in legend] == ["_full", r"$\oops$", "observed"]
    assert_legible(figure, [*legend, *(axes.title for axes in figure.axes)])
    full, shifted, dashes = figure.axes[0].lines[:3]
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in (full, shifted)]
    assert check.lower[0] < peaks[0] < check.upper[0]
    assert peaks[1] == pytest.approx(peaks[0] + 100)
    assert dashes.get_xdata()[0] == check.observed[0]
    assert len(an.plot.predictive(post).axes) == 2


def test_traces(post):
    left, _ = an.plot.traces(post, "rho_time").axes
    drawn = [line.get_ydata() for line in left.lines]
    np.testing.assert_array_equal(drawn, post.tree["posterior/rho_time"])
    with pytest.raises(an.InputError, match="36 entries"):
        an.plot.traces(post, ["mean", "cov_$site^$"])


def test_convergence(fit, post):
    score = an.plot.convergence(fit).axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(score, fit.history.score)
    with pytest.warns(an.AnormWarning, match="may not have converged"):
        figure, summary = an.plot.convergence(post), post.summary()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), summary.r_hat)
    assert_legible(figure, figure.axes[0].get_yticklabels())


@pytest.mark.filterwarnings("error")
def test_a_fit_of_one_pass_has_a_convergence_plot(y):
    figure = an.plot.convergence(an.fit(y, replicates=y.dims))
    figure.draw_without_rendering()
    assert [axes.get_yscale() for axes in figure.axes] == ["log", "log"]


def test_bad_input_leaves_no_figure(y, fit, monkeypatch):
    independent = an.ArrayNormal(0, sizes={"a": 3})
    for call, words in [
        (lambda: an.plot.correlations(y), "DataArray cannot be plotted"),
        (lambda: an.plot.eigen(fit, "depth"), "not a dim"),
        (lambda: an.plot.eigen(independent), "No dim has correlations"),
        (lambda: an.plot.traces(fit), "no draws"),
        (lambda: an.plot.predictive(fit), "no predictive check"),
        (lambda: an.plot.predictive({}), "0 statistics"),
    ]:
        with pytest.raises(an.InputError, match=words):
            call()
    assert not pyplot.get_fignums()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(an.AnormError, match=r"dask-anorm\[plot\]"):
        an.plot.correlations(fit)


@given(st.lists(st.text(max_size=60), min_size=1))
def test_labels_become_short_printable_lines(labels):
    short = lettering.shortened(lettering.texts(pd.Index(labels, object), np.arange(len(labels))))
    assert len(short) == len(labels)
    assert all(len(each) <= 28 and each.isprintable() for each in short)


def test_labels_stay_apart():
    assert len(set(lettering.shortened(["x" * 40 + "1", "x" * 40 + "2"]))) == 2
    assert lettering.texts(pd.Index([1e6 + 0.1, 1e6 + 0.2]), [0, 1]) == ["1000000.1", "1000000.2"]
    assert lettering.texts(pd.MultiIndex.from_tuples([("a", 1)]), [0]) == ["a, 1"]
    assert lettering.texts(pd.date_range("2020", periods=2), [1]) == ["2020-01-02"]


def test_labels_that_are_bytes_are_drawn_as_text():
    values = np.random.default_rng(0).normal(size=(9, 2))
    y = xr.DataArray(values, {"site": [b"Oslo", b"Bern"]}, ["n", "site"])
    axes = an.plot.correlations(an.fit(y, replicates="n")).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Oslo", "Bern"]


def bars(axes):
    return np.array(axes.collections[0].get_segments())[:, :, 0]


def test_intervals_are_the_quantiles_of_the_draws(post):
    scale, pairs, rho = an.plot.intervals(post).axes
    draws = post.tree["posterior"]
    np.testing.assert_allclose(bars(scale), [draws["scale"].quantile([0.025, 0.975])])
    np.testing.assert_allclose(bars(rho), [draws["rho_time"].quantile([0.025, 0.975])])
    cov = draws["cov_$site^$"].values
    strongest = cov[..., 2, 3] / np.sqrt(cov[..., 2, 2] * cov[..., 3, 3])
    assert pairs.get_yticklabels()[0].get_text() == "_a with Oslo"
    np.testing.assert_allclose(bars(pairs)[0], np.quantile(strongest, [0.025, 0.975]))


def test_a_fit_has_the_intervals_of_its_uncertainty(y):
    fit = an.fit(y, replicates="n", cov={"time": "ar1"})
    expected = fit.uncertainty(y, method="model").interval(0.95)
    scale, pairs, rho = an.plot.intervals(fit).axes
    np.testing.assert_allclose(bars(scale), [expected.scale])
    np.testing.assert_allclose(bars(rho), [expected.parameters["time"].rho])
    np.testing.assert_allclose(bars(pairs)[0], expected.corr["$site^$"][2, 3])


def test_a_plain_fit_has_no_intervals_and_no_effects(fit):
    with pytest.raises(an.InputError, match="no intervals"):
        an.plot.intervals(fit)
    with pytest.raises(an.InputError, match="no effects"):
        an.plot.effects(fit)
