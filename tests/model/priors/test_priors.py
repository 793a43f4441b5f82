import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dask_anorm._model.model import Model
from dask_anorm._model.priors.joint import JointPrior, empirical_gamma, mode_priors
from dask_anorm._model.priors.scalar_draws import generalised_inverse_gaussian, slice_step
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured

MATRIX = np.array([[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 3]])
LOADINGS, NOISE = np.array([[1.0], [-0.5], [0.2]]), np.array([0.5, 1.0, 2.0])
SCALE, GAMMA = 1.7, 2.5


def inverse_gamma(values, squares):
    return stats.invgamma.logpdf(values, 1.5, scale=squares / 2).sum()


DENSITIES = [
    (
        Unstructured.from_matrix(MATRIX),
        stats.invwishart.logpdf(SCALE * MATRIX, 5, GAMMA * np.eye(3) / 3),
    ),
    (Diagonal(NOISE), inverse_gamma(SCALE * NOISE, GAMMA / 3)),
    (AR1(3, 0.4), inverse_gamma(SCALE, GAMMA / 3) - np.log(2)),
    (AR1(3, 0.4, [0, 1, 2.5]), inverse_gamma(SCALE, GAMMA / 3)),
    (Exchangeable(3, 0.4), inverse_gamma(SCALE, GAMMA / 3) - np.log(1.5)),
    (
        FactorCovariance(LOADINGS, NOISE),
        inverse_gamma(SCALE * NOISE, GAMMA / 6)
        + stats.norm.logpdf(SCALE**0.5 * LOADINGS[:, 0], 0, (SCALE * NOISE) ** 0.5).sum(),
    ),
    (Identity(3), inverse_gamma(SCALE, GAMMA)),
]


@pytest.mark.parametrize(("covariance", "expected"), DENSITIES)
def test_log_density_matches_scipy(covariance, expected):
    model = Model((covariance,), () if isinstance(covariance, Identity) else (0,), None)
    prior = JointPrior(mode_priors(model), 0.0, GAMMA)
    assert prior.log_density((covariance,), {0: SCALE}, GAMMA) == pytest.approx(expected)

    mode = prior.modes[0]
    change = mode.log_density(covariance, SCALE, 2 * GAMMA) - expected
    by_shape_and_rate = mode.shape * np.log(2) - GAMMA / SCALE * mode.rate(covariance) / 2
    assert change == pytest.approx(by_shape_and_rate)


def test_empirical_gamma_allows_for_known_modes():
    covariances = (Identity(4), Diagonal(NOISE), Unstructured.start(2), Unstructured.start(5))
    assert empirical_gamma(Model(covariances, (2, 3), None), 9 * 4 * 3.5) == pytest.approx(3)


@pytest.mark.parametrize(
    ("p", "a", "b"), [(0, 1, 1), (0, 1e-6, 1e-3), (-420, 900, 3), (2.5, 1e-4, 7), (40, 5e3, 2e3)]
)
def test_generalised_inverse_gaussian_matches_its_density(p, a, b):
    rng = np.random.default_rng(1)
    logs = np.log([generalised_inverse_gaussian(p, a, b, rng) for _ in range(4000)])
    grid = np.linspace(-30, 30, 400_001)
    heights = p * grid - (a * np.exp(-grid) + b * np.exp(grid)) / 2
    cdf = np.exp(heights - heights.max()).cumsum()
    assert stats.kstest(np.interp(logs, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3


@given(st.floats(-1e7, 1e7), st.floats(-9, 9), st.floats(-9, 9))
def test_generalised_inverse_gaussian_is_finite_at_any_size(p, log_a, log_b):
    draw = generalised_inverse_gaussian(p, 10**log_a, 10**log_b, np.random.default_rng(0))
    assert 0 < draw < np.inf


def test_a_slice_step_keeps_its_target():
    rng = np.random.default_rng(2)
    starts = rng.beta(8, 3, 4000)
    moved = [slice_step(lambda x: 7 * np.log(x) + 2 * np.log1p(-x), x, 0, 1, rng) for x in starts]
    assert stats.kstest(moved, stats.beta(8, 3).cdf).pvalue > 1e-3
    assert np.corrcoef(starts, moved)[0, 1] < 0.5
