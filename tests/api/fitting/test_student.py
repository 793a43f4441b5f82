"""family="student" against SciPy's multivariate t and a general optimiser."""

import math
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import dask_anorm as an
from dask_anorm._api.selection.bootstrap import simulate
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.student.tails import best_tails, log_kernel
from tests import dense

MODEL = {"replicates": "day", "family": "student"}


def data(shape=(40, 2, 3), df=4, seed=0, holes=None):
    rng = np.random.default_rng(seed)
    roots = {k: np.linalg.cholesky(dense.random_covariance(rng, shape[k])) for k in (1, 2)}
    y = dense.tucker(rng.normal(size=shape), roots)
    y = y * np.sqrt(df / rng.chisquare(df, (shape[0], 1, 1))) + rng.normal(size=shape[1:])
    if holes == "land":
        y[:, 0, 1] = np.nan
    elif holes:
        y[rng.random(shape) < 0.15] = np.nan
    return xr.DataArray(y, dims=("day", "a", "b"), coords={"day": 100 + np.arange(shape[0])})


def parts(fit, y):
    """The mean of each replicate as rows, and the shape matrix."""
    mean = fit.mean.broadcast_like(y).transpose(*y.dims).values
    matrix = fit.scale * dense.kronecker([fit.cov["a"], fit.cov["b"]])
    return mean.reshape(-1, len(matrix)), matrix


def densities(y, mean, matrix, df):
    rows = np.reshape(y.values, mean.shape) - mean
    masks, which = np.unique(~np.isnan(y.values).reshape(mean.shape), axis=0, return_inverse=True)
    out = np.zeros(len(rows))
    for number, seen in enumerate(masks):
        if seen.any():
            t = stats.multivariate_t(shape=matrix[seen][:, seen], df=df)
            out[which == number] = t.logpdf(rows[which == number][:, seen])
    return out


def steepest_slope(fit, y, basis, moves):
    """Of the dense likelihood, along the mean's `basis`, df, the scale and each dim's `moves`."""
    mean, (a, b) = parts(fit, y)[0], (fit.cov[dim].values for dim in "ab")

    def loglik(shift=0.0, df=1.0, scale=1.0, da=0.0, db=0.0):
        matrix = fit.scale * scale * np.kron(a + da, b + db)
        return densities(y, mean + shift, matrix, fit.df * df).sum()

    paths = [lambda h: {"df": 1 + h}, lambda h: {"scale": 1 + h}]
    paths += [lambda h, x=x: {"shift": h * x.reshape(mean.shape)} for x in basis]
    paths += [lambda h, k=k, x=x: {k: h * x} for k, x in moves]
    return max(abs(loglik(**path(1e-5)) - loglik(**path(-1e-5))) / 2e-5 for path in paths)


@given(st.floats(2.1, 1e4), st.integers(1, 80), st.floats(0, 1e3))
def test_the_kernel_is_scipys(df, p, q):
    at = np.sqrt(q / p) * np.ones(p)
    expected = stats.multivariate_t(np.zeros(p), df=df).logpdf(at) + p / 2 * math.log(2 * math.pi)
    assert log_kernel(df, p, q) == pytest.approx(expected, rel=1e-10, abs=1e-9)


def test_the_kernel_and_df_keep_their_digits_for_many_cells():
    assert log_kernel(1e15, 7, 5.0) == pytest.approx(-2.5, abs=1e-13)
    rng, p = np.random.default_rng(0), np.full(4000, 1e8)
    tails = best_tails(p, 3 * p * stats.f(p, 7).rvs(random_state=rng))
    assert (tails.df, tails.scale) == pytest.approx((7, 3), rel=0.07)
    assert tails.weights.mean() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("holes", [None, "land", "scattered"])
@pytest.mark.parametrize("mean", ["free", "constant", "trend", "known"])
def test_the_likelihood_is_scipys_and_has_no_slope(mean, holes):
    y, rng = data(holes=holes), np.random.default_rng(1)
    trend, cells = np.vander(np.linspace(-1, 1, 40), 2), rng.normal(size=(2, 2, 3))
    form, basis = {
        "free": (None, [np.broadcast_to(each, y.shape) for each in cells]),
        "constant": ("constant", [np.ones(y.shape)]),
        "trend": ({"day": trend}, [np.multiply.outer(trend[:, k], cells[k]) for k in (0, 1)]),
        "known": (y.fillna(0).median("day"), []),
    }[mean]
    fit = an.fit(y, **MODEL, mean=form, tol=1e-8)
    centre, matrix = parts(fit, y)
    each = densities(y, centre, matrix, fit.df)
    assert fit.converged
    assert fit.loglik == pytest.approx(each.sum(), abs=1e-9)
    assert np.asarray(fit.distribution.logpdf(y)) == pytest.approx(
        each.sum() if mean == "trend" else each, abs=1e-9
    )
    moves = [("da", dense.random_covariance(rng, 2)), ("db", dense.random_covariance(rng, 3))]
    assert steepest_slope(fit, y, basis, moves) < 1e-4
    assert fit.n_params == an.fit(y, replicates="day", mean=form, tol=1e-2).n_params + 1


@pytest.mark.parametrize("structure", ["ar1", "exchangeable"])
def test_a_general_optimiser_does_no_better(structure):
    y = data()
    fit = an.fit(y, **MODEL, cov={"a": "diagonal", "b": structure}, mean="constant")
    lags = abs(np.arange(3)[:, None] - np.arange(3)).clip(0, 2 if structure == "ar1" else 1)

    def cost(x):
        matrix = np.kron(np.diag(np.exp(x[:2])), x[2] ** lags)
        return (
            -stats.multivariate_t(np.full(6, x[3]), matrix, x[4])
            .logpdf(y.values.reshape(-1, 6))
            .sum()
        )

    bounds = [(-5, 5), (-5, 5), (-0.45, 0.95), (-5, 5), (2.1, 200)]
    best = optimize.minimize(cost, [0, 0, 0.1, 0, 8], bounds=bounds, tol=1e-13)
    assert -1e-8 < fit.loglik + best.fun < 1e-5
    assert fit.df == pytest.approx(best.x[4], rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": {"b": an.Autoregressive(1), "a": "identity"}},
        {"cov": {"b": an.Matern(0.5)}},
        {"cov": {"b": an.Factor(1), "a": np.array([[2, 0.5], [0.5, 1]])}},
        {"method": "flip-flop"},
        {"max_passes": 2},
    ],
)
@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_other_structures_and_an_early_stop_report_their_own_likelihood(options):
    y = data((40, 2, 5), holes="scattered").assign_coords(b=np.arange(5.0))
    fit = an.fit(y, **MODEL, **options)
    assert fit.converged != ("max_passes" in options)
    assert fit.loglik == pytest.approx(densities(y, *parts(fit, y), fit.df).sum(), abs=1e-9)


def test_two_replicate_dims_anywhere_with_a_mean_for_each_group():
    y = data((60, 2, 3))
    y[7] = np.nan
    split = xr.DataArray(y.values.reshape(2, 30, 2, 3), dims=("run", "day", "a", "b"))
    fit = an.fit(
        split.transpose("a", "day", "b", "run"),
        replicates=["run", "day"],
        mean={"run": "free"},
        family="student",
    )
    mean, matrix = parts(fit, split)
    assert fit.loglik == pytest.approx(densities(split, mean, matrix, fit.df).sum(), abs=1e-9)
    rows = split.values.reshape(60, 6) - mean
    weights = (fit.df + 6) / (fit.df + (rows @ np.linalg.inv(matrix) * rows).sum(axis=1))
    assert fit.weights.dims == ("day", "run")
    np.testing.assert_allclose(fit.weights.T.values.ravel(), weights)
    average = split.weighted(fit.weights.fillna(0)).mean("day")
    assert abs(average - fit.mean).max() < 1e-5


@pytest.mark.parametrize("wild", [1e3, 1e20])
@pytest.mark.filterwarnings("ignore:The estimate of df")
def test_wild_replicates_are_named_and_do_not_bend_the_fit(wild):
    y = data((80, 4, 5), df=1e6)
    clean = an.fit(y, replicates="day")
    y[5] += wild
    y[9, 1, 1] = wild
    fit = an.fit(y, **MODEL)
    assert fit.converged
    assert set(fit.weights.sortby(fit.weights).day[:2].values) == {105, 109}
    assert "day=105" in fit.summary()
    assert abs(fit.corr["b"] - clean.corr["b"]).max() < 0.1
    assert abs(fit.mean - clean.mean).max() < 0.25


def test_df_at_either_bound_is_reported(tmp_path):
    with pytest.warns(an.AnormWarning, match="df is at a boundary: it is 2.1"):
        assert an.fit(data((80, 2, 3), df=1), **MODEL).df == 2.1
    light = data().copy(data=np.random.default_rng(0).random((40, 2, 3)))
    with pytest.warns(an.AnormWarning, match="df is at a boundary: it is infinite"):
        fit = an.fit(light, **MODEL)
    assert fit.loglik == pytest.approx(an.fit(light, replicates="day").loglik, abs=1e-8)
    assert fit.distribution.logpdf(light).sum() == pytest.approx(fit.loglik)
    fit.save(tmp_path / "fit.zarr")
    assert an.load(tmp_path / "fit.zarr").df == math.inf


def test_refusals():
    with dense.nothing_computed(), pytest.raises(an.InputError, match="independent replicates"):
        an.fit(data().chunk(), **MODEL, cov={"day": "ar1"})
    few = data((5, 6, 6))
    few[2] = few.mean("day")
    with pytest.raises(an.NoMLEError, match=r"day=102 takes all the weight.*known one"):
        an.fit(few, **MODEL)
    with pytest.raises(an.NoMLEError, match=r"day=101 takes all the weight.*Drop it"):
        an.fit(few, **MODEL, mean=few[1].drop_vars("day"))


@pytest.mark.parametrize("holes", [None, "land"])
def test_out_of_core_and_on_a_cluster(holes, client, tmp_path):
    y = data((900, 16, 16), holes=holes)
    expected = an.fit(y, **MODEL, tol=1e-3)
    fit = an.fit(y.chunk(day=300), **MODEL, tol=1e-3, memory_limit="1MB", scratch=tmp_path)
    assert "memory" not in fit.summary().splitlines()[0]
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-10)
    xr.testing.assert_allclose(fit.weights, expected.weights)
    lazy = fit.distribution.logpdf(y.chunk(day=300))
    assert lazy.chunks
    assert float(lazy.sum()) == pytest.approx(fit.loglik, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("holes", [None, "land"])
def test_a_wild_replicate_does_not_spoil_the_warm_start(holes):
    y = data((2200, 32, 32), holes=holes)
    y[1000] += 1e8
    fit = an.fit(y.chunk(day=200), **MODEL, memory_limit="16MB")
    assert fit.converged
    assert fit.history.score[0] < 0.3
    assert fit.weights.idxmin() == 1100
    assert float(fit.distribution.logpdf(y).sum()) == pytest.approx(fit.loglik, rel=1e-11)


@pytest.mark.slow
def test_a_trend_out_of_core():
    y, options = data((2000, 12, 12), df=30), MODEL | {"cov": {"a": "ar1"}, "tol": 1e-4}
    options["mean"] = {"day": np.vander(np.linspace(0, 1, 2000), 2), "a": "constant"}
    fit = an.fit(y.chunk(day=400), **options, memory_limit="2MB")
    assert "slabs" in fit.summary().splitlines()[0]
    assert fit.loglik == pytest.approx(an.fit(y, **options).loglik, rel=1e-10)


@pytest.mark.parametrize("passes", [3, 500])
@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_it_resumes(passes, tmp_path):
    y, options = data(), MODEL | {"checkpoint": tmp_path / "state"}
    whole, first = an.fit(y, **MODEL), an.fit(y, **options, max_passes=passes)
    fit = an.fit(y, **options)
    xr.testing.assert_equal(fit.history.isel({"pass": slice(first.passes)}), first.history)
    assert fit.converged
    assert fit.passes <= whole.passes + 2
    xr.testing.assert_allclose(fit.weights, whole.weights, rtol=1e-4)
    with pytest.raises(an.InputError, match="differs in its family"):
        an.fit(y, replicates="day", checkpoint=tmp_path / "state")


@pytest.fixture(scope="module")
def fit():
    return an.fit(data(df=6), **MODEL, cov={"b": "ar1"})


def test_it_is_saved_and_pickled(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    for again in (an.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        xr.testing.assert_identical(again.weights, fit.weights)
        assert pickle.loads(pickle.dumps(again.distribution)).df == fit.df
        assert again._record()["df"] == fit.df


def test_standard_errors_are_those_of_the_information(fit):
    draws = fit.distribution.sample(40_000, seed=0).values.reshape(-1, 6) - fit.mean.values.ravel()
    solved = draws @ np.linalg.inv(parts(fit, data())[1])
    scores = solved * ((fit.df + 6) / (fit.df + (solved * draws).sum(axis=1)))[:, None]
    expected = np.sqrt(np.linalg.inv(np.cov(scores.T)).diagonal() / 40)
    np.testing.assert_allclose(fit.standard_errors.values.ravel(), expected, rtol=0.02)


def test_draws_are_t(fit):
    inverse = np.linalg.inv(parts(fit, data())[1])
    simulated = xr.concat([simulate(fit, 0, k, RunOptions()) for k in range(50)], "day")
    for draws in (fit.distribution.sample(2000, seed=0), simulated):
        rows = (draws - fit.mean).values.reshape(-1, 6)
        assert (
            stats.kstest((rows @ inverse * rows).sum(1) / 6, stats.f(6, fit.df).cdf).pvalue > 0.01
        )


@pytest.mark.parametrize("lazy", [False, True])
def test_impute_is_the_conditional_t(fit, lazy):
    y = 2 * data(seed=1, holes="scattered")[:12]
    y[3] = np.nan
    filled = fit.impute(y.chunk(day=5) if lazy else y, draws=2, seed=0)
    assert bool(filled["std"].chunks) == lazy
    xr.testing.assert_allclose(filled, fit.impute(y, draws=2, seed=0))
    means, matrix = parts(fit, y)
    found = (filled[name].values.reshape(-1, 6) for name in ("mean", "std"))
    for row, centre, mean, std in zip(y.values.reshape(-1, 6), means, *found, strict=True):
        seen = ~np.isnan(row)
        expected, left = dense.conditional(centre, matrix, row, seen)
        q = (row - centre)[seen] @ np.linalg.solve(matrix[seen][:, seen], (row - centre)[seen])
        factor = (fit.df + q) / (fit.df + seen.sum() - 2)
        np.testing.assert_allclose(mean[~seen], expected, atol=1e-10)
        np.testing.assert_allclose(std[~seen], np.sqrt(factor * left.diagonal()), atol=1e-10)


def test_imputed_draws_complete_a_draw_of_the_t(fit):
    y = fit.distribution.sample(4000, seed=1)
    y[:, :, 1:] = np.nan
    draws = fit.impute(y, draws=1, seed=1)["draws"][0]
    xr.testing.assert_equal(draws[:, :, 0].rename(None), y[:, :, 0])
    rows, inverse = (draws - fit.mean).values.reshape(-1, 6), np.linalg.inv(parts(fit, data())[1])
    assert stats.kstest((rows @ inverse * rows).sum(1) / 6, stats.f(6, fit.df).cdf).pvalue > 0.01


def test_a_label_that_was_left_out_is_filled_as_a_t():
    y = data((40, 2, 4)).assign_coords(b=np.arange(4))
    y[:, :, 3] = np.nan
    with pytest.warns(an.AnormWarning, match="leaves that label out"):
        fit = an.fit(y, **MODEL, cov={"b": "ar1"}, mean="constant")
    normal = fit.scale * fit.cov["a"].values[0, 0] * (1 - float(fit.parameters["b"].rho) ** 2)
    expected = normal * (fit.df + 6) / fit.weights / (fit.df + 4)
    np.testing.assert_allclose(fit.impute(y)["std"][:, 0, 3] ** 2, expected)


def test_what_follows_from_the_distribution_is_t_or_refused(fit):
    d, y = fit.distribution, data()
    expected = d.logpdf(y.where(y.b < 2))
    xr.testing.assert_allclose(d.marginal(b=[0, 1]).logpdf(y[:, :, :2]), expected)
    doubled = d.transform({"a": 2 * np.eye(2)}).logpdf(2 * y)
    xr.testing.assert_allclose(doubled, d.logpdf(y) - 6 * math.log(2))
    assert isinstance(d.logpdf(y[0]), float)
    np.testing.assert_allclose(d.logpdf(y.values), d.logpdf(y.transpose("b", "day", "a")))
    assert f"df {fit.df:.4g}" in repr(d)
    with pytest.raises(an.InputError, match="use `impute`"):
        d.condition(y[:, :1])
    with pytest.raises(an.InputError, match="uncorrelated"):
        d.whiten(y)


@pytest.mark.slow
def test_it_predicts_held_out_days_better_than_the_normal(data_dir):
    y = an.open_array(data_dir / "era5_uk.nc").load()[:, :, ::2, ::2]
    fits = [an.fit(y[:23], replicates="day", family=each) for each in ("normal", "student")]
    normal, student = (float(each.distribution.logpdf(y[23:]).sum()) for each in fits)
    assert student > normal
