import numpy as np
import pytest
import xarray as xr

import dask_anorm as an

COV = {"t": "ar1", "g": an.Factor(1), "d": "diagonal", "e": "exchangeable"}


def data(**sizes):
    values = np.random.default_rng(0).normal(size=tuple(sizes.values())).cumsum(axis=0)
    return xr.DataArray(values, dims=tuple(sizes))


@pytest.fixture(scope="module")
def y():
    y = data(a=4, r=30, b=3).assign_coords(a=list("wxyz"))
    y[0, 0, 0] = y[2, 5, 1] = np.nan
    return y


@pytest.fixture(scope="module")
def post(y):
    return an.sample_posterior(y, replicates="r", draws=60, warmup=10, chains=2, seed=1)


def correlation(cov):
    spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    return cov / spread[..., None] / spread[..., None, :]


def test_results_are_the_means_of_the_draws(post):
    draws = post.tree["posterior"].to_dataset()
    assert draws["cov_a"].dims == ("chain", "draw", "a", "a_bis")
    assert draws["mean"].dims == ("chain", "draw", "a", "b")
    averaged = draws.mean(["chain", "draw"])
    xr.testing.assert_allclose(post.cov["a"], averaged["cov_a"])
    xr.testing.assert_allclose(post.mean, averaged["mean"])
    np.testing.assert_allclose(post.corr[0], correlation(draws["cov_a"].values).mean(axis=(0, 1)))
    np.testing.assert_allclose(np.trace(draws["cov_a"], axis1=2, axis2=3), 4)
    np.testing.assert_allclose(draws["total_variance"], draws["trace_a"] * draws["trace_b"])
    assert post.scale == pytest.approx(float(averaged["scale"]))
    assert list(post.cov) == ["a", "b"]


def test_structured_matrices_are_averaged_over_the_draws():
    y = data(t=5, g=4, d=2, e=3, k=2)
    cov = COV | {"k": np.array([[4.0, 1], [1, 2]])}
    post = an.sample_posterior(y, cov=cov, draws=6, warmup=0, chains=1, seed=1)
    draws = {name: each.values[0] for name, each in post.tree["posterior"].items()}
    lags = np.abs(np.arange(5) - np.arange(5)[:, None])
    common = draws["loadings_g"] @ draws["loadings_g"].mT
    dense = {
        "t": draws["rho_t"][:, None, None] ** lags,
        "g": common + draws["noise_variances_g"][:, None] * np.eye(4),
        "d": draws["variances_d"][:, None] * np.eye(2),
        "e": draws["rho_e"][:, None, None] ** (1 - np.eye(3)),
        "k": cov["k"][None] / 3,
    }
    for dim, matrices in dense.items():
        np.testing.assert_allclose(post.cov[dim], matrices.mean(axis=0))
        np.testing.assert_allclose(post.corr[dim], correlation(matrices).mean(axis=0))
    traces = np.prod([draws[f"trace_{dim}"] for dim in COV], axis=0)
    np.testing.assert_allclose(draws["total_variance"], 6 * traces)
    assert float(post.parameters["t"]["rho"]) == pytest.approx(draws["rho_t"].mean())


def test_large_quantities_are_only_averaged_unless_they_are_asked_for():
    y = data(r=3, a=70, b=950)
    options = {"replicates": "r", "cov": {"b": "identity"}, "draws": 2, "warmup": 0, "seed": 1}
    brief = an.sample_posterior(y, chains=1, **options)
    whole = an.sample_posterior(y, chains=1, keep=["mean", "cov_a"], **options)
    assert set(brief.tree["posterior"]) == {"scale", "total_variance", "trace_a"}
    xr.testing.assert_allclose(brief.mean, whole.tree["posterior/mean"].mean(["chain", "draw"]))
    xr.testing.assert_identical(brief.predictive_check(dims="a"), whole.predictive_check(dims="a"))
    with pytest.raises(an.InputError, match=r"keep=\['mean'\]"):
        brief.predictive_check(np.max)


def test_the_summary_is_arviz_s_and_warns_of_a_short_run(post):
    arviz = pytest.importorskip("arviz")
    with pytest.warns(an.AnormWarning, match="fewer than 400 effective draws of 'scale'"):
        table = post.summary(["scale", "corr_a", "mean"], interval=0.9)
    scale = post.tree["posterior/scale"]
    row, converted = table.loc["scale"], post.to_arviz()
    assert row["ess_bulk"] == pytest.approx(float(arviz.ess(converted, var_names="scale")["scale"]))
    assert row["r_hat"] == pytest.approx(float(arviz.rhat(converted, var_names="scale")["scale"]))
    np.testing.assert_allclose(row[["lower", "upper"]], scale.quantile([0.05, 0.95]))
    assert table.loc["corr_a[w, y]", "mean"] == pytest.approx(post.corr["a"].values[0, 2])
    assert table.loc["mean[z, 1]", "mean"] == pytest.approx(post.mean.values[3, 1])
    with pytest.raises(an.InputError, match="no draws of 'rho'"):
        post.summary("rho")


def t_by_hand(y, dim):
    rows = (y - y.mean("r")).fillna(0).transpose(dim, ...).values.reshape(y.sizes[dim], -1)
    scatter = rows @ rows.T
    return np.log(np.linalg.det(scatter / scatter.trace())) + len(rows) * np.log(len(rows))


def test_the_statistic_t_is_the_paper_s(post, y):
    check = post.predictive_check(draws=12)
    by_hand = post.predictive_check(lambda y: {dim: t_by_hand(y, dim) for dim in "ab"}, draws=12)
    xr.testing.assert_allclose(check, by_hand)
    assert check["replicated"].shape == (2, 12)
    np.testing.assert_allclose(check["observed"], [t_by_hand(y, "a"), t_by_hand(y, "b")])
    above = (check["replicated"] >= check["observed"]).mean("sample")
    np.testing.assert_array_equal(check["p_above"], above)


def test_a_check_tells_a_wrong_model_from_a_right_one(post, y):
    wrong = an.sample_posterior(
        y, replicates="r", cov={"a": "identity"}, draws=30, warmup=5, seed=1
    )
    assert wrong.predictive_check(draws=60)["p_below"].sel(statistic="a") == 0
    assert 0.05 < post.predictive_check(draws=60)["p_below"].sel(statistic="a") < 0.95
    cell = post.predictive_check(lambda y: [y[3, 0, 1], y.isnull().sum()])["replicated"]
    assert float(cell[0].mean()) == pytest.approx(post.mean.values[3, 1], abs=0.6)
    assert float(cell[0].var()) == pytest.approx(4, rel=0.5)
    assert (cell[1] == 2).all()


def test_checks_run_out_of_core(tmp_path):
    y = data(r=60, a=30, b=40)
    y[3, 4, 5] = np.nan
    trend = {"r": np.vander(range(60), 2)}
    post = an.sample_posterior(y, replicates="r", mean=trend, draws=2, warmup=0, chains=1, seed=1)
    lazily = {"y": y.chunk(r=10).T, "memory_limit": "700kB", "scratch": tmp_path}
    xr.testing.assert_allclose(post.predictive_check(**lazily), post.predictive_check())
    seen = post.predictive_check(lambda y: [y.std(), y.chunks is not None], **lazily)
    assert seen["replicated"][1].all()
    np.testing.assert_allclose(
        seen["replicated"][0], post.predictive_check(lambda y: y.std())["replicated"][0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": lambda y: y}, "must return a number"),
        ({"statistic": "t"}, "must be a function"),
        ({"dims": "z"}, "not a dim"),
        ({"interval": 99}, "probability"),
        ({"y": data(a=4, r=30, b=3)}, "not the data"),
        ({"y": data(a=4, r=30)}, "has the dims"),
    ],
)
def test_a_bad_check_is_explained(post, options, message):
    with pytest.raises(an.InputError, match=message):
        post.predictive_check(**options)


def test_a_saved_posterior_is_the_same(post, y, tmp_path):
    post.save(tmp_path / "post.zarr")
    loaded = an.load(tmp_path / "post.zarr")
    xr.testing.assert_identical(loaded.tree, post.tree)
    xr.testing.assert_identical(loaded.corr["a"], post.corr["a"])
    xr.testing.assert_identical(loaded.mean, post.mean)
    assert repr(loaded) == repr(post)
    check = loaded.predictive_check(y=y.isel(a=[3, 1, 0, 2]), draws=3)
    xr.testing.assert_identical(check, post.predictive_check(draws=3))
    with pytest.raises(an.InputError, match="does not hold the data"):
        loaded.predictive_check()
    with pytest.raises(an.InputError, match="exists"):
        post.save(tmp_path / "post.zarr")
