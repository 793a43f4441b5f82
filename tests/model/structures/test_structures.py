"""Every estimated structure against dense algebra."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

from dask_anorm._errors import InputError
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance

TIMES = np.array([0.0, 0.3, 1.3, 2.0, 5.5, 6.5])
SHUFFLE = np.array([4, 0, 5, 2])
VARIANCES = np.array([0.5, 2.0, 1.0, 7.0, 0.1])


def decaying(rho, times):
    return rho ** np.abs(np.subtract.outer(times, times))


def equal(rho, size):
    return rho + (1 - rho) * np.eye(size)


def factors(size, rank):
    rng = np.random.default_rng(size)
    loadings, noise = rng.normal(size=(size, rank)), rng.uniform(0.5, 2, size)
    return FactorCovariance(loadings, noise), loadings @ loadings.T + np.diag(noise)


CASES = {
    "factor": factors(6, 2),
    "factor-long": factors(260, 2),
    "factor-zero": (FactorCovariance.start(5, 2), np.eye(5)),
    "factor-1": factors(1, 2),
    "factor-2": factors(2, 1),
    "diagonal": (Diagonal(VARIANCES), np.diag(VARIANCES)),
    "diagonal-1": (Diagonal([3.0]), np.array([[3.0]])),
    "diagonal-2": (Diagonal([3.0, 1.0]), np.diag([3.0, 1.0])),
    "exchangeable": (Exchangeable(5, 0.6), equal(0.6, 5)),
    "exchangeable-negative": (Exchangeable(5, -0.2), equal(-0.2, 5)),
    "exchangeable-1": (Exchangeable(1, 0.5), np.eye(1)),
    "exchangeable-2": (Exchangeable(2, -0.7), equal(-0.7, 2)),
    "ar1": (AR1(6, 0.8), decaying(0.8, np.arange(6))),
    "ar1-zero": (AR1.start(4), np.eye(4)),
    "ar1-negative": (AR1(6, -0.6), decaying(-0.6, np.arange(6))),
    "ar1-uneven": (AR1(6, 0.7, TIMES), decaying(0.7, TIMES)),
    "ar1-shuffled": (AR1(6, -0.6).subset(SHUFFLE), decaying(-0.6, SHUFFLE)),
    "ar1-1": (AR1(1, 0.5), np.eye(1)),
    "ar1-2": (AR1(2, 0.5), equal(0.5, 2)),
}
each_case = pytest.mark.parametrize(("cov", "sigma"), CASES.values(), ids=CASES)


def scatter_of(size, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(size, 40)).cumsum(axis=0) * rng.uniform(1, 2, (size, 1))
    return values @ values.T / 40


def objective(sigma, scatter):
    quadratic = np.trace(np.linalg.solve(sigma, scatter))
    return -np.linalg.slogdet(sigma)[1] / len(sigma) - np.log(quadratic)


def update(cov, scatter):
    summary = cov.summarise(scatter)
    return cov.update(summary * cov.size / cov.quadratic(summary))


@each_case
def test_algebra(cov, sigma):
    positions = np.arange(cov.size)
    inverse = np.linalg.inv(sigma)
    whitener = cov.whitener.dense()
    np.testing.assert_allclose(cov.dense(), sigma, atol=1e-13)
    np.testing.assert_allclose(cov.variances, np.diag(sigma))
    np.testing.assert_allclose(whitener.T @ whitener, inverse, atol=1e-12)
    np.testing.assert_allclose(cov.square_root.dense() @ whitener, np.eye(cov.size), atol=1e-12)
    np.testing.assert_allclose(cov.precision.dense(), inverse, atol=1e-12)
    entries = cov.precision_entries(positions[:, None], positions)
    np.testing.assert_allclose(entries, inverse, atol=1e-12)
    assert cov.log_det == pytest.approx(np.linalg.slogdet(sigma)[1], abs=1e-12)
    unit, scale = cov.normalised()
    assert unit.variances.mean() == pytest.approx(1)
    np.testing.assert_allclose(scale * unit.dense(), sigma, atol=1e-13)


@each_case
def test_subsets_and_storage(cov, sigma):
    rng = np.random.default_rng(1)
    for count in range(1, min(cov.size, 6) + 1):
        positions = rng.permutation(cov.size)[:count]
        part, expected = cov.subset(positions), sigma[np.ix_(positions, positions)]
        rebuilt = type(cov).from_arrays(count, part.to_arrays())
        for each in (part, rebuilt, pickle.loads(pickle.dumps(part))):
            assert type(each) is type(cov)
            np.testing.assert_allclose(each.dense(), expected, atol=1e-13)
            np.testing.assert_allclose(each.precision.dense() @ expected, np.eye(count), atol=1e-11)


@each_case
def test_summaries_agree(cov, sigma):
    block = np.random.default_rng(2).normal(size=(3, cov.size, 4))
    scatter = np.einsum("aib,ajb->ij", block, block)
    seen = cov.whitener.apply(block, 1) if cov.statistic.whitened else block
    summary = cov.statistic.of_block(seen, 1)
    assert summary.shape == (cov.size, cov.statistic.width)
    assert cov.quadratic(summary) == pytest.approx(np.trace(np.linalg.solve(sigma, scatter)))
    np.testing.assert_allclose(cov.summarise(scatter), summary, atol=1e-10)
    rows, columns = np.tile(np.indices(scatter.shape).reshape(2, -1), 2)
    listed = cov.summarise_entries(rows, columns, scatter[rows, columns] / 2)
    np.testing.assert_allclose(listed, summary, atol=1e-10)
    assert not cov.summarise_entries(rows[:0], columns[:0], np.zeros(0)).any()


def test_default_summary_is_the_whitened_gram():
    cov, scatter = AR1(4, 0.5), scatter_of(4)
    whitener = cov.whitener.dense()
    np.testing.assert_allclose(Estimated.summarise(cov, scatter), whitener @ scatter @ whitener.T)
    rows, columns = np.indices((4, 4)).reshape(2, -1)
    listed = Estimated.summarise_entries(cov, rows, columns, scatter.ravel())
    np.testing.assert_allclose(listed, cov.summarise(scatter))


@each_case
def test_gradient_matches_differences(cov, sigma):
    scatter = scatter_of(cov.size)
    gradient = update(cov, scatter).gradient
    for direction in np.random.default_rng(3).normal(size=(3, len(gradient))):
        up, down = (objective(cov.moved(h * direction).dense(), scatter) for h in (1e-6, -1e-6))
        assert (up - down) / 2e-6 == pytest.approx(gradient @ direction, abs=1e-7)


@each_case
def test_any_step_is_valid(cov, sigma):
    shape = update(cov, scatter_of(cov.size)).step.shape
    for length in (-1e9, 1e9):
        far = cov.moved(np.full(shape, length))
        assert np.isfinite(far.log_det)
        assert np.isfinite(far.whitener.dense()).all()


@pytest.mark.parametrize(
    ("start", "build", "guess"),
    [
        (Diagonal.start(6), lambda x: np.diag(np.exp(x)), np.zeros(6)),
        (Exchangeable.start(6), lambda x: equal(0.4 + 0.6 * np.tanh(x[0]), 6), [0.0]),
        (AR1.start(6), lambda x: decaying(np.tanh(x[0]), np.arange(6)), [0.0]),
        (AR1.start(2), lambda x: decaying(np.tanh(x[0]), np.arange(2)), [0.0]),
        (AR1.start(6, TIMES), lambda x: decaying(1 / (1 + np.exp(x[0])), TIMES), [0.0]),
    ],
)
@pytest.mark.parametrize("alternate", [False, True])
def test_one_step_reaches_the_optimum(start, build, guess, alternate):
    signs = (-1.0) ** (np.arange(start.size) * alternate)
    scatter = scatter_of(start.size) * np.outer(signs, signs)
    first = update(start, scatter)
    best = start.moved(first.step)
    general = minimize(lambda x: -objective(build(x), scatter), guess, tol=1e-10)
    assert objective(best.dense(), scatter) == pytest.approx(-general.fun, abs=1e-4)
    assert objective(best.dense(), scatter) >= -general.fun - 1e-12
    assert update(best, scatter).score < 1e-10


@pytest.mark.parametrize("cov", [Diagonal(VARIANCES), Exchangeable(9, 0.5), AR1(6, 0.9, TIMES)])
def test_score_is_the_whitened_distance(cov):
    length = len(update(cov, cov.dense()).step)
    scatter = cov.moved(1e-3 * np.arange(1, length + 1)).dense()
    whitened = cov.whitener.dense() @ scatter @ cov.whitener.dense().T
    error = whitened * cov.size / np.trace(whitened) - np.eye(cov.size)
    expected = np.linalg.norm(error) / np.sqrt(cov.size)
    assert update(cov, 1e12 * scatter).score == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("rho", "even"), [(0.9, False), (-0.5, True), (1 - 1e-7, True)])
def test_long_ar1_is_recovered(rho, even):
    rng = np.random.default_rng(4)
    size = 200_000 if even else 20_000
    times = None if even else rng.exponential(size=size).cumsum()
    values = AR1(size, rho, times).square_root.apply(rng.normal(size=(size, 4)), 0)
    cov = AR1.start(size, times)
    summary = cov.statistic.of_block(values, 0)
    for _ in range(2):
        up = cov.update(summary * size / cov.quadratic(summary))
        cov = cov.moved(up.step)
    assert up.score < 1e-9
    assert cov.rho == pytest.approx(rho, abs=0.005)
    assert (cov.boundary() is not None) == (rho > 0.999)


def test_decay_outlives_an_underflowing_rho():
    times = np.array([0, 1e-5, 1, 2.5])
    scatter = np.eye(4)
    scatter[0, 1] = scatter[1, 0] = 0.5
    start = AR1.start(4, times)
    best = start.moved(update(start, scatter).step)
    assert best.rho == 0
    assert "near 0" in best.boundary()
    np.testing.assert_allclose(AR1.from_arrays(4, best.to_arrays()).dense(), scatter, atol=1e-12)


@pytest.mark.parametrize(
    ("cov", "scatter", "positions", "reason"),
    [
        (Diagonal.start(3), np.diag([1.0, 0, 1]), [1], "constant"),
        (Exchangeable.start(3), np.ones((3, 3)), [0, 1, 2], "copies"),
        (Exchangeable.start(3), np.eye(3) - 1 / 3, [0, 1, 2], "add up"),
        (AR1.start(3), np.ones((3, 3)), [0, 1, 2], "copies"),
        (AR1.start(3), decaying(-1.0, np.arange(3)), [0, 1, 2], "sign"),
    ],
)
def test_unbounded_scatters(cov, scatter, positions, reason):
    with pytest.raises(SingularScatterError, match=reason) as caught:
        update(cov, scatter)
    assert caught.value.positions == positions


@pytest.mark.parametrize("cov", [Exchangeable.start(3), AR1.start(3)])
def test_a_constant_slice_is_harmless_with_a_shared_variance(cov):
    assert update(cov, np.diag([1.0, 0, 1])).score < 1e-10


def test_boundaries():
    assert Diagonal([1e-12, 1e12, 1e12]).boundary() is None
    assert "position 1" in Diagonal([1, 1e-33, 1]).boundary()
    assert Exchangeable(3, 0.9).boundary() is None
    assert "near 1" in Exchangeable(3, 0.99999).boundary()
    assert "-0.5" in Exchangeable(3, -0.499999).boundary()
    assert AR1.start(3).boundary() is None
    assert "near -1" in AR1(3, -0.99999).boundary()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Diagonal([1, 0]), "positive"),
        (lambda: Diagonal([1, np.nan]), "finite"),
        (lambda: Diagonal(np.eye(2)), "vector"),
        (lambda: Diagonal(["a"]), "real numbers"),
        (lambda: Diagonal.start(0), "at least 1"),
        (lambda: Exchangeable(3, -0.5), "between -0.5 and 1"),
        (lambda: Exchangeable(2.5, 0), "whole number"),
        (lambda: AR1(3, 1.0), "between -1 and 1"),
        (lambda: AR1(3, None), "one real number"),
        (lambda: AR1(3, 0.5, [0, 1]), "needs 3 times"),
        (lambda: AR1(3, 0.5, [0, 1, 1]), "duplicates"),
        (lambda: AR1(3, -0.5, [0, 1, 2.5]), "cannot be negative"),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(InputError, match=message):
        build()
