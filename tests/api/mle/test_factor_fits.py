import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dask_anorm as an
from tests.dense import kronecker, nothing_computed, tucker

RANKS = {"site": 2, "gene": 2}


def simulated(seed=0, count=40, noise=1.0):
    rng, loadings = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(11, 2))
    y = tucker(rng.normal(size=(count, 2, 2, 3)), {1: loadings[:6], 2: loadings[6:]})
    y = y + noise * rng.normal(size=y.shape)
    y[..., 1:] += 0.5 * y[..., :-1]
    coords = {"site": list("uvwxyz"), "gene": np.arange(5) * 10}
    return xr.DataArray(y + 4, coords, ("rep", "site", "gene", "hour"))


@pytest.fixture(scope="module")
def fit():
    return an.fit_factor(simulated(), RANKS, replicates="rep")


def dense(fit):
    """The loadings and the covariance over site and gene."""
    loadings = kronecker(fit.loadings.values()) * np.sqrt(fit.scale)
    noise = kronecker(np.diag(each) for each in fit.noise_variances.values()) * fit.scale
    return loadings, loadings @ loadings.T + noise


def test_the_density_of_new_data_is_the_dense_one(fit):
    new = simulated(1, 7)
    normal = stats.multivariate_normal(
        fit.mean.values.ravel(), np.kron(dense(fit)[1], fit.cov["hour"])
    )
    expected = normal.logpdf(new.values.reshape(7, -1))
    shuffled = new.isel(site=[3, 1, 0, 2, 5, 4]).transpose("gene", "hour", "rep", "site")
    for y in (new, new.values, shuffled, shuffled.chunk(rep=3, site=4)):
        np.testing.assert_allclose(fit.logpdf(y), expected, rtol=1e-12)
    assert fit.logpdf(new.values[0]) == pytest.approx(expected[0], rel=1e-12)
    assert float(fit.logpdf(simulated()).sum()) == pytest.approx(fit.loglik, abs=1e-8)


def test_scores_are_conditional_means_and_lazy(fit):
    y = simulated()
    loadings, covariance = dense(fit)
    expected = np.linalg.solve(covariance, loadings).T @ (y - fit.mean).values.reshape(40, 30, 3)
    with nothing_computed():
        scores = fit.scores(y.chunk(rep=7, gene=2))
        fit.logpdf(y.chunk(rep=7, gene=2))
    assert scores.dims == ("rep", "site_factor", "gene_factor", "hour")
    np.testing.assert_allclose(scores.values.reshape(40, 4, 3), expected, atol=1e-12)


@pytest.mark.slow
def test_scores_and_density_on_a_cluster(fit, client):
    y = simulated()
    xr.testing.assert_allclose(fit.scores(y.chunk(rep=20, gene=3)).compute(), fit.scores(y))
    assert float(fit.logpdf(y.chunk(rep=20)).sum()) == pytest.approx(fit.loglik, abs=1e-8)


def test_the_loadings_follow_the_stated_conventions(fit):
    powers = []
    for dim, loadings in fit.loadings.items():
        assert float(fit.noise_variances[dim].mean()) == pytest.approx(1)
        scaled = (loadings / np.sqrt(fit.noise_variances[dim])).values
        (first, off), (_, second) = scaled.T @ scaled
        assert first > second
        assert off == pytest.approx(0, abs=1e-10)
        assert (scaled.max(axis=0) == np.abs(scaled).max(axis=0)).all()
        powers.append((first + second) / len(scaled))
    assert powers[0] == pytest.approx(powers[1])
    loadings, covariance = dense(fit)
    assert fit.explained == pytest.approx(np.sum(loadings**2) / covariance.trace())
    assert list(fit.cov) == ["hour"]
    assert "factor:2" in fit.summary()


@given(seed=st.integers(0, 1000), spread=st.floats(0, 8), order=st.permutations(range(4)))
def test_units_and_the_order_of_dims_do_not_matter(fit, seed, spread, order):
    y = simulated()
    logs = xr.DataArray(spread * np.random.default_rng(seed).normal(size=6), dims="site")
    other = (y * np.exp(logs)).transpose(*(y.dims[axis] for axis in order))
    found = an.fit_factor(other, RANKS, replicates="rep").loglik
    assert found + float(logs.mean()) * y.size == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize("mean", [None, "zero", "constant", {"gene": np.vander(range(5), 2)}])
def test_saving_and_loading_loses_nothing(mean, tmp_path):
    y = simulated() - 4
    fit = an.fit_factor(y, RANKS, replicates="rep", cov={"hour": "ar1"}, mean=mean)
    fit.save(tmp_path / "fit.zarr")
    loaded = an.load(tmp_path / "fit.zarr")
    assert isinstance(loaded, an.FactorFit)
    assert loaded.summary() == fit.summary()
    xr.testing.assert_identical(loaded.parameters["site"], fit.parameters["site"])
    xr.testing.assert_allclose(loaded.scores(y).compute(), fit.scores(y))
    assert float(loaded.logpdf(y).sum()) == pytest.approx(fit.loglik, abs=1e-8)
    plain = xr.open_zarr(tmp_path / "fit.zarr", consolidated=False)
    np.testing.assert_array_equal(plain["loadings_gene"], fit.loadings["gene"])


def test_a_checkpoint_resumes_where_it_stopped(fit, tmp_path):
    options = {"replicates": "rep", "checkpoint": tmp_path / "state"}
    with pytest.warns(an.AnormWarning, match="max_passes is 8"):
        assert not an.fit_factor(simulated(), RANKS, max_passes=8, **options).converged
    xr.testing.assert_allclose(an.fit_factor(simulated(), RANKS, **options).history, fit.history)
    with pytest.raises(an.InputError):
        an.fit_factor(simulated(), {"site": 1, "gene": 2}, **options)


@pytest.mark.parametrize(
    ("ranks", "options", "message"),
    [
        ({}, {}, "empty"),
        (2, {}, "must map dims"),
        ({"nowhere": 1}, {}, "not a dim"),
        ({"site": 0}, {}, "whole number"),
        ({"site": 6, "gene": 1}, {}, "too large to identify along 'site'"),
        ({"site": 4}, {}, "too large to identify"),
        (RANKS, {"cov": {"site": "ar1"}}, "both"),
        (RANKS, {"tol": 0}, "tol"),
    ],
)
def test_bad_arguments_are_refused(ranks, options, message):
    with pytest.raises(an.InputError, match=message):
        an.fit_factor(simulated(), ranks, replicates="rep", **options)


def test_bad_data_is_refused(fit):
    y = simulated()
    with pytest.raises(an.InputError, match="only 2 observations"):
        an.fit_factor(y[0, :, :, 0], {"site": 3, "gene": 2})
    with pytest.raises(an.NoMLEError, match="'w' are constant"):
        an.fit_factor(y.where(y.site != "w", 1), RANKS, replicates="rep")
    with pytest.raises(an.NoMLEError, match="fitted exactly by the factors"):
        an.fit_factor(simulated(noise=0), RANKS, replicates="rep")
    with pytest.raises(an.InputError, match="lacks the dim 'gene'"):
        fit.scores(y.isel(gene=0))
    with pytest.raises(an.InputError, match="lacks 'u'"):
        fit.logpdf(y.isel(site=slice(1, None)))


def test_noise_near_zero_is_reported_by_label():
    noise = np.array([1, 1, 1e-4, 1, 1, 1])[:, None, None]
    with pytest.warns(an.AnormWarning, match="noise variance at 'w' is near 0"):
        fit = an.fit_factor(simulated(noise=noise), RANKS, replicates="rep")
    assert fit.converged
    assert "near 0" in fit.summary()
