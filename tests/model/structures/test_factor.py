"""Fitting a factor mode, from its whole scatter and from sketches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.decomposition import FactorAnalysis

from dask_anorm._errors import InputError
from dask_anorm._model.structures import factor
from dask_anorm._model.structures.estimated import SingularScatterError
from dask_anorm._model.structures.factor import FactorCovariance, largest_rank


@pytest.fixture(params=["whole", "sketched"])
def _either_way(request, monkeypatch):
    if request.param == "sketched":
        monkeypatch.setattr(factor, "SHORT", 0)


either_way = pytest.mark.usefixtures("_either_way")


def simulate(size, count, rank, seed=0, first_noise=1.0):
    rng = np.random.default_rng(seed)
    loadings, noise = rng.normal(size=(size, rank)), rng.uniform(0.5, 1.5, (size, 1))
    noise[0] = first_noise
    values = loadings @ rng.normal(size=(rank, count)) + noise * rng.normal(size=(size, count))
    return values, loadings


def fit(values, rank, tol=1e-7):
    """The fitted covariance of the columns, and the number of passes. No step may go downhill."""
    cov, last = FactorCovariance.start(len(values), rank), -np.inf
    for passes in range(1, 60):
        summary = cov.statistic.of_block(cov.whitener.apply(values, 0), 0)
        scale = cov.quadratic(summary) / cov.size
        objective = -cov.log_det / cov.size - np.log(scale)
        assert objective > last - 1e4 * np.finfo(values.dtype).eps
        up, last = cov.update(summary / scale), objective
        if up.score < tol:
            scale /= values.shape[1]
            return FactorCovariance(cov.loadings * scale**0.5, cov.noise_variances * scale), passes
        cov = cov.moved(up.step)
    raise AssertionError(f"The score is still {up.score}.")


def cost(sigma, values):
    scatter = values @ values.T / values.shape[1]
    return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, scatter))


@either_way
@pytest.mark.parametrize(("true_rank", "count"), [(3, 300), (5, 300), (3, 30)])
def test_matches_scikit_learn(true_rank, count):
    values, _ = simulate(70, count, true_rank)
    values -= values.mean(axis=1, keepdims=True)
    cov, passes = fit(values, 3)
    peer = FactorAnalysis(3, tol=1e-10, svd_method="lapack").fit(values.T)
    np.testing.assert_allclose(cov.dense(), peer.get_covariance(), atol=1e-4)
    assert cost(cov.dense(), values) <= cost(peer.get_covariance(), values) + 1e-10
    loadings = cov.parameters()["loadings"][1]
    np.testing.assert_allclose(np.abs(loadings), np.abs(peer.components_.T), atol=1e-4)
    assert passes <= (2 if cov.statistic.width == 70 else 15)


@given(st.integers(0, 1000), st.integers(3, 7), st.integers(0, 2))
def test_a_general_optimiser_cannot_improve(seed, size, true_rank):
    values, _ = simulate(size, 20, true_rank, seed)
    rank = largest_rank(size)
    cov, _ = fit(values, rank)

    def dense_cost(point):
        rows = point.reshape(size, -1)
        return cost(rows[:, 1:] @ rows[:, 1:].T + np.diag(rows[:, 0] ** 2), values)

    point = np.column_stack([cov.noise_variances**0.5 + 1e-3, cov.loadings]).ravel()
    general = minimize(dense_cost, point, options={"maxiter": 25})
    assert cost(cov.dense(), values) <= general.fun + 1e-7


@either_way
def test_units_do_not_matter():
    values, _ = simulate(70, 200, 2)
    units = np.logspace(-6, 6, 70)
    plain, scaled = fit(values, 2)[0], fit(values * units[:, None], 2)[0]
    np.testing.assert_allclose(scaled.dense() / np.outer(units, units), plain.dense(), atol=1e-5)
    loadings = [each.parameters()["loadings"][1] for each in (plain, scaled)]
    np.testing.assert_allclose(loadings[1] / units[:, None], loadings[0], atol=1e-5)


@either_way
def test_standardised_data_do_not_stop_at_the_start():
    values, _ = simulate(70, 200, 2)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    assert fit(values, 2)[0].loadings.any(axis=0).all()


@either_way
def test_a_heywood_case_converges_and_is_reported():
    values, _ = simulate(70, 200, 2, first_noise=0.0)
    assert "position 0 is near 0" in fit(values, 2)[0].boundary()
    assert fit(simulate(70, 200, 2)[0], 2)[0].boundary() is None


@either_way
def test_unbounded_scatters():
    values, _ = simulate(70, 200, 2)
    values[4] = 0
    with pytest.raises(SingularScatterError, match="constant") as caught:
        fit(values, 2)
    assert caught.value.positions == [4]
    values[4] = 3 * values[9]
    with pytest.raises(SingularScatterError, match="combinations") as caught:
        fit(values, 3)
    assert caught.value.positions == [4, 9]
    with pytest.raises(SingularScatterError, match="combinations"):
        fit(values[:, :2], 2)


@either_way
@pytest.mark.parametrize("widest", [2.0, 1e12])
def test_a_diagonal_scatter_gives_no_factors(widest):
    cov, variances = FactorCovariance.start(70, 2), np.geomspace(1, widest, 70)
    summary = cov.summarise(np.diag(variances / variances.mean()))
    there = cov.moved(cov.update(summary).step)
    assert not there.loadings.any()
    np.testing.assert_allclose(there.variances / there.variances[0], variances)


def test_a_long_mode_in_float32():
    values, loadings = simulate(1000, 300, 4)
    cov, passes = fit(values.astype(np.float32), 4, tol=1e-3)
    assert passes <= 8
    assert cov.statistic.width < 40
    bases = np.linalg.qr(loadings).Q, np.linalg.qr(cov.loadings).Q
    assert np.linalg.svd(bases[0].T @ bases[1]).S.min() > 0.99


def test_loadings_are_shown_in_one_rotation():
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(size=(8, 3)), rng.uniform(1, 2, 8)
    rotation = np.linalg.qr(rng.normal(size=(3, 3))).Q
    dims, shown = FactorCovariance(loadings, noise).parameters()["loadings"]
    rotated = FactorCovariance(loadings @ rotation, noise).parameters()["loadings"][1]
    assert dims == ("mode", "factor")
    np.testing.assert_allclose(rotated, shown)
    np.testing.assert_allclose(shown @ shown.T, loadings @ loadings.T)


def test_ledermann_bound():
    for size in range(1, 60):
        rank = largest_rank(size)
        assert (size - rank) ** 2 >= size + rank
        assert (size - rank - 1) ** 2 < size + rank + 1
    assert FactorCovariance.start(6, 3).n_params == 6 * 7 // 2 - 1
    assert FactorCovariance.start(10, 2).n_params == 28


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FactorCovariance.start(5, 3), "at most 2"),
        (lambda: FactorCovariance.start(2, 1), "too large to identify"),
        (lambda: FactorCovariance.start(5, 0), "at least 1"),
        (lambda: FactorCovariance(np.ones(3), np.ones(3)), "matrix"),
        (lambda: FactorCovariance(np.ones((3, 1)), np.ones(2)), "3 rows and 2"),
        (lambda: FactorCovariance(np.ones((2, 1)), [1, 0]), "positive"),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(InputError, match=message):
        build()
