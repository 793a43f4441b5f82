"""Fitting incomplete data."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import dask_anorm as an


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with threadpool_limits(1):  # the dense algebra is too small for more
        yield


def simulated(shape=(14, 3, 4), mask_shape=None, share=0.25, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=shape)
    for axis in range(1, len(shape)):
        mixing = np.eye(shape[axis]) + rng.normal(size=(shape[axis],) * 2) / (
            2 * shape[axis] ** 0.5
        )
        values = an.mode_product(values, mixing, axis)
    values = values + rng.normal(size=shape[1:])
    values[np.broadcast_to(rng.random(mask_shape or shape) < share, shape)] = np.nan
    return xr.DataArray(values, dims=["t", *"abc"[: len(shape) - 1]])


def family(name, fit, dim):
    """The fitted parameters of one dim, and the matrix for any parameters."""
    matrix = fit.cov[dim].values if dim in fit.cov else np.eye(fit.sizes[dim])
    size, lags = len(matrix), np.abs(np.subtract(*np.indices(matrix.shape)))
    if name == "identity":
        return np.zeros(0), lambda _: matrix
    if name == "diagonal":
        return np.log(matrix.diagonal()), lambda p: np.diag(np.exp(p))
    if name in ("ar1", "exchangeable"):
        return matrix[0, 1:2], lambda p: p[0] ** (lags if name == "ar1" else lags.clip(0, 1))
    if name == "factor:1":
        named = fit.parameters[dim]
        start = np.append(named["loadings"], np.sqrt(named["noise_variances"]))
        return start, lambda p: np.outer(p[:size], p[:size]) + np.diag(p[size:] ** 2)
    return np.linalg.cholesky(matrix).ravel(), lambda p: p.reshape(size, -1) @ p.reshape(size, -1).T


def dense_profile(y, fit, designs):
    """The observed cells' log-likelihood at the best mean and scale, and the fit's parameters."""
    starts, builders = zip(*(family(fit.structures[d], fit, d) for d in y.dims), strict=True)
    seen = y.notnull().values.ravel()
    x = functools.reduce(np.kron, designs)[seen]

    def loglik(parameters):
        parts = np.split(parameters, np.cumsum([len(each) for each in starts])[:-1])
        sigma = functools.reduce(np.kron, [f(p) for f, p in zip(builders, parts, strict=True)])
        try:
            lower = np.linalg.cholesky(sigma[seen][:, seen])
        except np.linalg.LinAlgError:
            return -1e9, None
        white = np.linalg.solve(lower, np.column_stack([x, y.values.ravel()[seen]]))
        b = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        scale = np.mean((white[:, -1] - white[:, :-1] @ b) ** 2)
        return -seen.sum() * (np.log(2 * np.pi * scale) + 1) / 2 - np.log(np.diag(lower)).sum(), b

    return loglik, np.concatenate(starts), np.linalg.matrix_rank(x)


TREND = np.column_stack([np.ones(14), np.arange(14.0)])
ONES, FREE = np.ones((14, 1)), [np.eye(3), np.eye(4)]


@pytest.mark.parametrize("mask_shape", [(14, 3, 4), (1, 3, 4), (14, 1, 4), "most"])
@pytest.mark.parametrize(
    ("cov", "mean", "designs"),
    [
        ({}, None, [ONES, *FREE]),
        ({"t": "ar1", "a": "exchangeable"}, {"t": TREND}, [TREND, *FREE]),
        ({"a": "diagonal", "b": "ar1"}, {"b": "constant"}, [ONES, np.eye(3), np.ones((4, 1))]),
        (
            {"t": "diagonal", "a": an.Factor(1), "b": "exchangeable"},
            "constant",
            [ONES, np.ones((3, 1)), np.ones((4, 1))],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimate for")
def test_a_general_optimiser_cannot_improve_the_fit(mask_shape, cov, mean, designs):
    if mask_shape == "most":  # so that the observed side is the smaller one in some replicates
        y = simulated(share=0.1, seed=2)
        y[:4, 1:] = np.nan
    else:
        y = simulated(mask_shape=mask_shape, seed=2)
    fit = an.fit(y, replicates="t", cov=cov, mean=mean)
    assert fit.converged
    assert (fit.n_missing, fit.loglik_error) == (y.isnull().sum(), 0)
    loglik, start, rank = dense_profile(y, fit, designs)
    value, b = loglik(start)
    assert fit.loglik == pytest.approx(value, abs=1e-8)
    assert np.sum(fit.distribution.logpdf(y)) == pytest.approx(value, abs=1e-8)
    own = fit.coefficients.values.ravel()
    assert np.isfinite(own).sum() == rank
    np.testing.assert_allclose(own[np.isfinite(own)], b[np.isfinite(own)], atol=1e-5)
    best = minimize(lambda p: -loglik(p)[0], start, method="L-BFGS-B", options={"maxfun": 30})
    assert -best.fun < fit.loglik + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_general_optimiser_finds_the_same_maximum_from_the_identity(seed):
    y = simulated(seed=seed)
    fit = an.fit(y, replicates="t")
    loglik, _, _ = dense_profile(y, fit, [ONES, *FREE])
    best = minimize(lambda p: -loglik(p)[0], np.append(*FREE))
    assert -best.fun == pytest.approx(fit.loglik, abs=1e-7)


def test_the_trade_array_is_fitted_with_its_diagonal_missing(data_dir, tmp_path):
    y = an.open_array(data_dir / "trade.nc")
    fit = an.fit(y, replicates="year")
    assert (fit.converged, fit.solver, fit.n_missing) == (True, "kronecker", 1800)
    assert fit.mean.isnull().equals(y.isnull().all("year").compute())
    assert fit.n_params == 870 * 6 + 2 * 464 + 20 + 1
    assert fit.bic == pytest.approx(np.log(52_200) * fit.n_params - 2 * fit.loglik)
    assert fit.distribution.logpdf(y).sum().values == pytest.approx(fit.loglik, abs=1e-7)
    assert an.plan(y, replicates="year").solver is None
    assert "kronecker" in repr(an.plan(y, replicates="year", survey=True))
    fit.save(tmp_path / "fit.zarr")
    assert an.load(tmp_path / "fit.zarr").summary() == fit.summary()


def test_an_estimated_likelihood_converges_and_states_its_error():
    y = simulated((60, 5, 6), share=0.2)
    exact, fit = (an.fit(y, replicates="t", solver=each, probes=4) for each in ("direct", "cg"))
    assert fit.converged
    assert "standard error" in fit.summary()
    there = fit.distribution.logpdf(y).sum()
    assert abs(fit.loglik - there) < 3 * fit.loglik_error
    assert 0 < exact.loglik - there < 1
    assert an.fit(y, replicates="t", solver="cg", probes=4, seed=1).loglik != fit.loglik


@pytest.mark.parametrize("solver", ["kronecker", "direct", "cg"])
@pytest.mark.parametrize("cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_slabs_give_the_fit_of_memory(solver, cluster, request):
    shape = (4000, 2, 8, 9)
    y = simulated(shape, (1, 1, 8, 9) if solver == "kronecker" else (4000, 1, 8, 9), 0.02)
    options = {"replicates": "t", "cov": {"a": "ar1"}, "solver": solver, "probes": 1}
    with pytest.warns(an.AnormWarning, match="max_passes"):
        whole = an.fit(y, max_passes=2, **options)
    if cluster:
        request.getfixturevalue("client")
    with pytest.warns(an.AnormWarning, match="max_passes"):
        cut = an.fit(y.chunk(t=500), max_passes=2, memory_limit="4MB", **options)
    assert cut._metadata.path == "slabs"
    assert cut.loglik == pytest.approx(whole.loglik, rel=1e-4)  # the mean is not settled yet
    xr.testing.assert_allclose(cut.cov["c"], whole.cov["c"], atol=1e-6)


@pytest.mark.parametrize("mask_shape", [(40, 40, 30), (1, 40, 30)])
def test_panels_give_the_fit_of_memory(mask_shape):
    y = simulated((40, 40, 30), mask_shape, 0.01)
    options = {"mean": "zero", "probes": 1, "max_passes": 2, "tol": 1e-3}
    with pytest.warns(an.AnormWarning, match="max_passes"):
        cut = an.fit(y.chunk(20), memory_limit="1.5MB", **options)
    with pytest.warns(an.AnormWarning, match="max_passes"):
        whole = an.fit(y, solver=cut.solver, **options)
    assert cut._metadata.path == "panels"
    assert cut.loglik == pytest.approx(whole.loglik, rel=1e-9)
    xr.testing.assert_allclose(cut.cov["b"], whole.cov["b"], atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_a_checkpoint_resumes(solver, tmp_path):
    y, options = simulated(), {"replicates": "t", "solver": solver, "probes": 4}
    with pytest.warns(an.AnormWarning, match="max_passes"):
        first = an.fit(y, max_passes=5, checkpoint=tmp_path / "state", **options)
    straight = an.fit(y, **options)
    for _ in range(2):  # the second time, nothing is left to do
        resumed = an.fit(y, checkpoint=tmp_path / "state", **options)
        assert resumed.history.isel({"pass": slice(5)}).equals(first.history)
        assert resumed.loglik == pytest.approx(straight.loglik, abs=1e-4)
        assert resumed.loglik_error == pytest.approx(straight.loglik_error, rel=1e-4)
        xr.testing.assert_allclose(resumed.mean, straight.mean, atol=1e-4)


@pytest.mark.parametrize("form", ["labelled", "bare", "lazy"])
def test_a_label_that_is_never_observed_is_left_out(form):
    y = simulated((30, 3, 4), share=0.1).assign_coords(b=list("wxyz"))
    y[:, :, 1] = np.nan
    given = {"labelled": y, "bare": y.values, "lazy": y.chunk(t=7)}[form]
    named = "'dim_2'.* at 1" if form == "bare" else "'b'.* at 'x'"
    with pytest.warns(an.AnormWarning, match=named):
        fit = an.fit(given, replicates=0)
    rest = y.drop_sel(b="x")
    expected = an.fit(rest, replicates="t")
    assert (fit.loglik, fit.bic) == pytest.approx((expected.loglik, expected.bic))
    assert (fit.n_missing, fit.n_observed) == (y.isnull().sum(), y.notnull().sum())
    with pytest.warns(an.AnormWarning, match="stay NaN"):
        filled = fit.impute(given, draws=2, seed=0)
    for name in ("mean", "std"):
        assert filled[name][:, :, 1].isnull().all()
        np.testing.assert_allclose(filled[name][:, :, [0, 2, 3]], expected.impute(rest)[name])


@pytest.mark.parametrize("rho", [0.8, -0.6])
def test_missing_steps_of_an_ar1_dim_are_bridged(rho):
    y = an.ArrayNormal(5, {"t": an.AR1(rho)}, sizes={"site": 40, "t": 50}).sample(seed=0)
    y[:, [3, 20, 21]] = np.nan
    with pytest.warns(an.AnormWarning, match="3, 20, 21"):
        fit = an.fit(y, replicates="site", cov={"t": "ar1"}, mean="constant")
    found = float(fit.parameters["t"]["rho"])
    assert found == pytest.approx(rho, abs=0.05)
    bridge = fit.mean + found / (1 + found**2) * (y[:, 2] + y[:, 4] - 2 * fit.mean)
    np.testing.assert_allclose(fit.impute(y)["mean"][:, 3], bridge)


def test_impute_takes_bare_data_in_the_order_of_the_fit():
    y = simulated((3, 3, 40), share=0.1).values
    fit = an.fit(y, replicates=2)
    xr.testing.assert_equal(fit.impute(y), fit.distribution.impute(xr.DataArray(y)))


def test_coefficients_that_the_cells_leave_open_are_nan():
    y = simulated(share=0.05)
    y[1:, 0, 0] = np.nan
    fit = an.fit(y, replicates="t", mean={"t": TREND})
    assert np.argwhere(fit.coefficients.isnull().values).tolist() == [[1, 0, 0]]
    assert fit.n_params == 23 + 5 + 9 + 1
    with pytest.warns(an.AnormWarning, match="lower bounds"):
        assert fit.standard_errors.isnull().equals(fit.coefficients.isnull())


@pytest.mark.parametrize("seen", [1, 2, 5])
def test_a_label_that_is_observed_too_seldom_is_named(seen):
    y = simulated((40, 5), share=0).assign_coords(a=list("vwxyz"))
    y[seen:, 2] = np.nan
    with pytest.raises(an.NoMLEError, match=r"along 'a', the slices at 'x' are"):
        an.fit(y, replicates="t")


def test_labels_that_are_never_observed_together_are_named():
    y = simulated((40, 4), share=0).assign_coords(a=list("wxyz"))
    y[:20, 0] = y[20:, 2] = np.nan
    with pytest.warns(an.AnormWarning, match="'w', 'y' are never observed together"):
        an.fit(y, replicates="t")


def test_bad_input():
    y = simulated()
    with pytest.raises(an.InputError, match=r"Every cell.*'t', 'a', 'b'"):
        an.fit(y * np.nan, replicates="t")
    with pytest.raises(an.InputError, match="known mean is NaN"):
        an.fit(y, replicates="t", mean=y[0])
    with pytest.raises(an.InputError, match="probes"):
        an.fit(y, replicates="t", probes=0)
