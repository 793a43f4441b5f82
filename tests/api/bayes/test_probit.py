"""Binary and ordinal data through the public interface."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an
from tests.api.bayes.test_sampling_store import assert_identical, interrupted

SHORT = {"replicates": "r", "draws": 3, "warmup": 1, "chains": 2, "seed": 1}
CUTS = {"probit": [0.3], "ordinal": [-1, 0.3, 1.5]}
FEW_DRAWS = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def data(family, shape=(5, 8, 4), missing=0.1):
    rng = np.random.default_rng(0)
    z = rng.normal(size=shape) + rng.normal(size=(1, *shape[1:]))
    values = np.where(rng.random(shape) < missing, np.nan, np.searchsorted(CUTS[family], z))
    coords = {dim: 10 * np.arange(size) for dim, size in zip("arb", shape, strict=True)}
    return xr.DataArray(values, coords, ("a", "r", "b"), "y")


def assert_same(post, other):
    for name in ("_draws", "_means"):
        xr.testing.assert_allclose(getattr(post, name), getattr(other, name), 1e-7, 1e-9)


@FEW_DRAWS
@pytest.mark.parametrize("family", CUTS)
def test_results_are_on_the_standard_scale(family):
    post = an.sample_posterior(y := data(family), family=family, **SHORT)
    draws = post.tree["posterior"]
    names = {"dependence_a", "dependence_b", "cov_a", "cov_b", "mean"}
    assert set(draws) == names | ({"cut_points"} if family == "ordinal" else set())
    assert (post.family, post.scale, float(post.cut_points[0])) == (family, 1, 0)
    assert list(post.cut_points["cut"]) == ["0|1", "1|2", "2|3"][: len(CUTS[family])]
    variances = draws["cov_a"].values.diagonal(axis1=2, axis2=3)
    np.testing.assert_allclose(variances.mean(axis=2), 1)
    assert np.allclose(variances, 1) == (family == "probit")
    corr = draws["cov_a"].values / np.sqrt(variances[..., None] * variances[..., None, :])
    np.testing.assert_allclose(draws["dependence_a"], 1 - np.linalg.det(corr) ** (1 / 5))
    assert post.probabilities.dims == (*y.dims, "level")
    np.testing.assert_allclose(post.probabilities.sum("level"), 1)
    assert (post.summary()["sd"] > 1e-6).all()
    assert family in post._repr_html_()


def test_only_the_order_of_the_levels_counts():
    y = data("ordinal", missing=0)
    words = np.array(["none", "low", "high", "all"])
    cells = pd.Categorical(words[y.values.astype(int)].ravel(), words, ordered=True)
    named = pd.Series(cells, y.to_series().index)
    posts = [an.sample_posterior(e, family="ordinal", **SHORT) for e in (y, np.exp(y) - 9, named)]
    for other in posts[1:]:
        np.testing.assert_array_equal(other.probabilities, posts[0].probabilities)
    assert list(posts[2].probabilities["level"]) == list(words)
    binary = [an.sample_posterior(e, family="probit", **SHORT) for e in (y > 1, 5 - 3 * (y <= 1))]
    np.testing.assert_array_equal(binary[0].mean, binary[1].mean)
    assert binary[0].probabilities["level"].values.tolist() == [False, True]


STRUCTURED = {"a": an.Factor(1), "b": "ar1", "r": "exchangeable"}
LARGE = [
    ("probit", "cells", {"cov": {"b": "ar1"}}, "3MB"),
    ("ordinal", "blocks", {"cov": STRUCTURED, "mean": {"r": np.vander(range(30), 2)}}, "1500kB"),
]


@pytest.mark.parametrize(("family", "method", "model", "limit"), LARGE)
def test_draws_do_not_depend_on_how_the_data_is_held(family, method, model, limit, tmp_path):
    y, options = data(family, (12, 30, 150)), SHORT | model | {"draws": 1, "family": family}
    lazy = an.sample_posterior(y.chunk(r=7), memory_limit=limit, scratch=tmp_path, **options)
    assert lazy._metadata.method == method
    assert lazy.probabilities.chunks is not None
    assert_same(an.sample_posterior(y, method=method, **options), lazy)


def test_a_long_structured_mode_needs_no_matrix():
    y = data("ordinal", (2, 1, 60_000)).squeeze("r")
    options = {"family": "ordinal", "cov": {"b": "ar1"}, "draws": 1, "warmup": 0, "chains": 1}
    post = an.sample_posterior(y, memory_limit="12MB", **options)
    assert (post._metadata.method, post.probabilities.shape) == ("blocks", (2, 60_000, 4))
    with pytest.raises(an.MemoryLimitError, match=r"'a', 'b'.*method='blocks'"):
        an.sample_posterior(y, memory_limit="12MB", method="cells", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "method"),
    [((5, 8, 4), "cells"), ((30, 20, 1000), "cells"), ((30, 20, 1000), "blocks")],
)
def test_a_cluster_gives_the_same_draws(shape, method, client, tmp_path):
    y = data("ordinal", shape)
    options = SHORT | {"draws": 1, "family": "ordinal", "cov": {"b": "ar1"}, "method": method}
    chunked = an.sample_posterior(y.chunk(r=5), store=tmp_path / "run.zarr", **options)
    with dask.config.set(scheduler="threads"):
        assert_same(an.sample_posterior(y, **options), chunked)


@pytest.mark.parametrize("family", CUTS)
def test_a_run_resumes_exactly_and_is_saved(family, tmp_path, monkeypatch):
    y, store, options = data(family), tmp_path / "run.zarr", SHORT | {"family": family}
    y.attrs["levels"] = ["no", "yes"] if family == "probit" else ["w", "x", "y", "z", "never"]
    whole = an.sample_posterior(y, **options)
    interrupted(monkeypatch, 2, y, store=store, **options)
    assert an.load(store).draws == 1
    with pytest.raises(an.InputError, match="differs in its method"):
        an.sample_posterior(y, store=store, method="blocks", **options)
    assert_identical(an.sample_posterior(y, store=store, **options), whole)
    whole.save(tmp_path / "saved.zarr")
    loaded = an.load(tmp_path / "saved.zarr")
    xr.testing.assert_identical(loaded.probabilities, whole.probabilities)
    xr.testing.assert_identical(loaded.cut_points, whole.cut_points)
    xr.testing.assert_identical(loaded.predictive_check(y=y), whole.predictive_check())


def test_a_latent_array_in_scratch_resumes_exactly(tmp_path, monkeypatch):
    y, store = data("probit", (12, 30, 150)).chunk(r=7), tmp_path / "run.zarr"
    options = SHORT | {"draws": 1, "family": "probit", "cov": {"b": "ar1"}, "chains": 1}
    interrupted(monkeypatch, 1, y, store=store, memory_limit="1500kB", method="blocks", **options)
    # With more memory, the run still goes on by the update with which it began.
    resumed = an.sample_posterior(y, store=store, **options)
    assert_same(resumed, an.sample_posterior(y, method="blocks", **options))


@pytest.mark.parametrize("family", CUTS)
def test_a_predictive_check_replicates_levels_and_finds_dependence(family):
    y, options = 2 * data(family, (6, 60, 4)) + 1, SHORT | {"draws": 20, "warmup": 30, "chains": 1}
    full = an.sample_posterior(y, family=family, **options)
    levels = 2 * np.arange(len(CUTS[family]) + 1) + 1
    shares = full.predictive_check(lambda e: [(e == level).sum() / e.count() for level in levels])
    np.testing.assert_allclose(shares["replicated"].sum("statistic"), 1)
    np.testing.assert_allclose(shares["replicated"].mean("sample"), shares["observed"], atol=0.04)
    reduced = an.sample_posterior(y, family=family, cov={"a": "identity"}, **options)
    assert reduced.predictive_check()["p_below"].sel(statistic="a") == 0


def test_absent_levels_and_uniform_slices_still_sample():
    y = (data("ordinal") + 1).assign_attrs(levels=list("uvwxyz"))
    y = y.where(y != 2, 3).where(y["a"] > 0, 1).where(y["b"] > 0)
    post = an.sample_posterior(y, family="ordinal", **SHORT | {"draws": 50, "chains": 1})
    assert (post.tree["posterior/cut_points"].diff("cut") > 0).all()
    assert all(np.isfinite(each).all() for each in post._means.values())
    assert (post.probabilities.sel(level=["u", "w", "z"]).mean(y.dims) < 0.05).all()


def test_a_known_mean_sets_the_unit():
    rng, x = np.random.default_rng(0), xr.DataArray(np.linspace(-4, 4, 3000), dims="r")
    options = SHORT | {"draws": 150, "warmup": 100, "chains": 1, "family": "probit", "mean": x}
    post = an.sample_posterior(x + rng.normal(0, 2, 3000) > 0, **options)
    assert post.scale == pytest.approx(4, rel=0.2)


def test_large_probabilities_are_kept_on_request(monkeypatch):
    monkeypatch.setattr("dask_anorm._api.bayes.variables._PROBABILITY_ENTRIES", 10)
    y, options = data("probit").rename(b="level"), SHORT | {"family": "probit"}
    with pytest.raises(an.InputError, match="keep='probabilities'"):
        _ = an.sample_posterior(y, **options).probabilities
    kept = an.sample_posterior(y, keep="probabilities", **options).probabilities
    assert kept.dims == ("a", "r", "level", "level_bis")


ORDINAL = data("ordinal")
REAL = ORDINAL + np.random.default_rng(1).random(ORDINAL.shape)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (ORDINAL, {"family": "probit"}, "two values, but the data has 4: 0, 1, 2, 3.*'ordinal'"),
        (REAL, {"family": "probit"}, "more than 64"),
        (ORDINAL > 9, {"family": "probit"}, "single level"),
        (0 * ORDINAL, {}, "single level"),
        (np.nan * ORDINAL, {}, "Every cell"),
        (REAL, {}, "looks continuous"),
        (REAL[:2, :3], {}, "looks continuous"),
        (ORDINAL.fillna(np.inf), {}, "infinite"),
        (ORDINAL.astype(str), {}, "order"),
        (ORDINAL.assign_attrs(levels=["a", "b"]), {}, "codes 0 to 1, but it has 2, 3"),
        (ORDINAL, {"prior": an.Prior(kappa=0)}, "improper"),
        (ORDINAL, {"mean": 2.0}, "mean='zero'"),
        (ORDINAL, {"keep": "imputed"}, "'probabilities'"),
        (ORDINAL.rename(a="cut"), {}, "name 'cut'"),
        (ORDINAL, {"method": "slices"}, "'cells', 'blocks'"),
        (ORDINAL, {"family": "logit"}, "'probit', 'ordinal'"),
        (ORDINAL, {"family": "normal", "method": "cells"}, "normal data has none"),
    ],
)
def test_bad_input_is_explained(y, options, message):
    with pytest.raises(an.InputError, match=message):
        an.sample_posterior(y, **SHORT | {"family": "ordinal"} | options)


def test_binary_data_taken_for_normal_gets_a_hint():
    with pytest.warns(an.AnormWarning, match="only the values 0, 1.*family='probit'"):
        post = an.sample_posterior(data("probit"), **SHORT)
    with pytest.raises(an.InputError, match="Normal data has no cut points"):
        _ = post.cut_points
