"""`fit_factor` with missing cells, against the dense likelihood of the observed ones."""

import numpy as np
import pytest
import scipy.optimize
import xarray as xr

import dask_anorm as an
from tests.dense import kronecker, tucker

RANKS = {"site": 2, "gene": 1}
SHAPE = (30, 4, 3, 2)


def simulated(mask_shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    loadings = {1: rng.normal(size=(4, 2)), 2: 1 + rng.random((3, 1))}
    y = tucker(rng.normal(size=(30, 2, 1, 2)), loadings) + rng.normal(size=SHAPE)
    y[..., 1] += 0.5 * y[..., 0]
    y = np.where(rng.random(mask_shape) < 0.25, np.nan, y + 4)
    return xr.DataArray(y, {"site": list("wxyz")}, ("rep", "site", "gene", "hour"))


def parts(fit):
    """The loadings, the noise variances and the covariance of the hours, with the scale."""
    hours = fit.cov["hour"].values if "hour" in fit.cov else np.eye(2)
    loadings = [each.values for each in fit.loadings.values()]
    return loadings, [each.values for each in fit.noise_variances.values()], fit.scale * hours


def covariance(loadings, noise, hours):
    signal = kronecker(loadings)
    return np.kron(signal @ signal.T + np.diag(np.kron(*noise)), hours)


def densities(residuals, sigma):
    rows = residuals.reshape(len(residuals), -1)
    seen = ~np.isnan(rows)
    padded = np.where(seen[:, :, None] & seen[:, None], sigma, np.eye(len(sigma)))
    rows = np.nan_to_num(rows)
    weights = np.linalg.solve(padded, rows[..., None])[..., 0]
    volumes = np.linalg.slogdet(padded).logabsdet + seen.sum(axis=1) * np.log(2 * np.pi)
    return -(volumes + (rows * weights).sum(axis=1)) / 2, weights


@pytest.mark.parametrize(
    ("mask_shape", "hour", "mean"),
    [
        (SHAPE, "unstructured", None),
        (SHAPE, "diagonal", "constant"),
        ((30, 4, 3, 1), "ar1", {"site": "constant"}),
        ((1, 4, 3, 1), "unstructured", None),
    ],
)
def test_a_general_optimiser_cannot_improve_the_fit(mask_shape, hour, mean):
    y = simulated(mask_shape, seed=1)
    fit = an.fit_factor(y, RANKS, replicates="rep", cov={"hour": hour}, mean=mean)
    (first, second), noise, hours = parts(fit)
    residuals = (y - fit.mean).transpose(*y.dims).values
    each, weights = densities(residuals, covariance([first, second], noise, hours))
    assert fit.converged
    assert fit.n_missing == y.isnull().sum()
    assert fit.loglik == pytest.approx(each.sum(), abs=1e-7)
    np.testing.assert_allclose(fit.logpdf(y), each, atol=1e-8)
    factors = weights @ np.kron(np.kron(first, second), hours) / np.sqrt(fit.scale)
    np.testing.assert_allclose(fit.scores(y).values.reshape(30, -1), factors, atol=1e-8)

    free = {"unstructured": np.tri(2), "diagonal": np.eye(2), "ar1": np.zeros((2, 2))}[hour]
    mean_shape = [fit.mean.sizes.get(dim, 1) for dim in y.dims]

    def cost(x):
        a, b, c, d, e, rho, shift = np.split(x, [8, 11, 15, 18, 22, 23])
        root = np.linalg.cholesky(hours) + e.reshape(2, 2) * free
        moved = root @ root.T + (hour == "ar1") * rho * (1 - np.eye(2))
        loadings = [first + a.reshape(4, 2), second + b[:, None]]
        sigma = covariance(loadings, [noise[0] * np.exp(c), noise[1] * np.exp(d)], moved)
        return -densities(residuals - shift.reshape(mean_shape), sigma)[0].sum()

    start = np.zeros(23 + fit.mean.size)
    found = scipy.optimize.minimize(cost, start, method="L-BFGS-B", options={"maxiter": 3})
    assert -found.fun < fit.loglik + 1e-6


def test_one_rank_is_the_separable_fit():
    y = simulated()
    fit = an.fit_factor(y, {"site": 1}, replicates="rep")
    assert fit.loglik == pytest.approx(an.fit(y, replicates="rep", cov={1: an.Factor(1)}).loglik)
    assert fit.logpdf(y).sum() == pytest.approx(fit.loglik)


@pytest.mark.parametrize("cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_out_of_core_with_a_label_left_out_and_stored(cluster, request, tmp_path):
    if cluster:
        request.getfixturevalue("client")
    rng = np.random.default_rng(0)
    y = rng.normal(size=(100, 1, 1, 32)) + rng.normal(size=(100, 10, 6, 32))
    y[rng.random(y.shape[:3]) < 0.1] = y[5:, 0] = np.nan
    y = xr.DataArray(y, {"site": np.arange(10)}, ("rep", "site", "gene", "hour"))
    model = {"replicates": "rep", "cov": {"hour": "ar1"}, "tol": 0.03}
    ranks, lazy = {"site": 1, "gene": 1}, y.chunk(rep=10)
    with pytest.warns(an.AnormWarning, match="leaves out 1 of 10 labels: 0"):
        fit = an.fit_factor(lazy, ranks, min_observed=0.1, memory_limit="1MB", **model)
    assert fit._metadata.path != "memory"
    assert fit.loglik == pytest.approx(an.fit_factor(y[:, 1:], ranks, **model).loglik)
    fit.save(tmp_path / "fit.zarr")
    assert an.load(tmp_path / "fit.zarr").logpdf(lazy).sum() == pytest.approx(fit.loglik)


def test_what_does_not_fit_is_refused():
    y = np.random.default_rng(0).normal(size=(4, 12, 12, 50))
    y[y > 2] = np.nan
    with pytest.raises(an.MemoryLimitError, match="With missing cells, the factor model"):
        an.fit_factor(y, {1: 3, 2: 3}, replicates=0, cov={3: "ar1"}, memory_limit="20MB")
