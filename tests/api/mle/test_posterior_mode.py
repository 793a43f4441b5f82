import json
from functools import reduce

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from click.testing import CliRunner
from scipy import stats

import dask_anorm as an
from dask_anorm._cli.main import main

Y = np.random.default_rng(0).normal(size=(3, 2, 2)).cumsum(1) + 1
HOLED = np.where(np.arange(12).reshape(Y.shape) % 7 == 3, np.nan, Y)
UNSEEN = np.where([[True, False], [False, False]], np.nan, Y)
TREND = np.c_[np.ones(3), np.arange(3.0)]


def positive_definite(x, size):
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = x
    lower[np.diag_indices(size)] = np.exp(lower.diagonal())
    return lower @ lower.T


def mode_and_prior(structure, x, size, gamma):
    """A covariance from the front of `x`, its log prior density, and the rest of `x`."""
    if structure == "identity":
        return np.eye(size), 0, x
    if structure == "diagonal":
        variances = np.exp(x[:size])
        density = stats.invgamma(1.5, scale=gamma / size / 2).logpdf(variances).sum()
        return np.diag(variances), density, x[size:]
    if structure == "ar1":
        lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        cov = np.exp(x[0]) * np.tanh(x[1]) ** lags
        cost = 5 * np.linalg.slogdet(cov)[1] + gamma / size * np.linalg.inv(cov).trace()
        return cov, -cost / size / 2, x[2:]
    count = size * (size + 1) // 2
    cov = positive_definite(x[:count], size)
    return cov, stats.invwishart(size + 2, gamma * np.eye(size) / size).logpdf(cov), x[count:]


@pytest.mark.parametrize(
    ("y", "structures", "prior", "design"),
    [
        (Y, ("unstructured",) * 3, an.Prior(gamma=2), None),
        (Y, ("unstructured",) * 3, an.Prior(mean=0.3, kappa=2, gamma=2), None),
        (Y, ("identity", "unstructured", "diagonal"), an.Prior(kappa=1, gamma=(3, 2)), None),
        (Y, ("identity", "unstructured", "identity"), an.Prior(kappa=1, gamma=1), TREND),
        (Y, ("ar1", "diagonal", "unstructured"), an.Prior(gamma=0.5), None),
        (HOLED, ("identity", "unstructured", "diagonal"), an.Prior(gamma=2), None),
        (HOLED, ("identity", "unstructured", "identity"), an.Prior(0.3, kappa=2, gamma=2), None),
        (HOLED, ("unstructured",) * 3, an.Prior(mean=0.3, kappa=2, gamma=2), None),
        (UNSEEN, ("identity", "unstructured", "diagonal"), an.Prior(kappa=1, gamma=1), TREND),
    ],
)
def test_a_general_optimiser_finds_the_same_mode(y, structures, prior, design):
    mean = None if design is None else {0: design}
    fit = an.fit(y, replicates=0, cov=dict(enumerate(structures)), mean=mean, prior=prior, tol=1e-8)
    x = np.ones((3, 1)) if design is None else design
    seen = ~np.isnan(y.ravel())

    def unpacked(values):
        random = isinstance(prior.gamma, tuple)
        gamma = np.exp(values[0]) if random else prior.gamma
        density = stats.gamma(3, scale=1 / 2).logpdf(gamma) if random else 0
        count = 4 * x.shape[1]
        coefficients, rest, covs = values[1 : 1 + count], values[1 + count :], []
        for structure, size in zip(structures, y.shape, strict=True):
            cov, own, rest = mode_and_prior(structure, rest, size, gamma)
            covs.append(cov)
            density += own
        if prior.kappa:
            spread = reduce(np.kron, [np.linalg.inv(x.T @ x / 3) / prior.kappa, *covs[1:]])
            density += log_normal(coefficients - prior.mean, spread)
        centre, cov = (x @ coefficients.reshape(-1, 4)).ravel(), reduce(np.kron, covs)
        loglik = log_normal((y.ravel() - centre)[seen], cov[np.ix_(seen, seen)])
        return -(loglik + density), loglik, centre, cov

    best = scipy.optimize.minimize(lambda v: unpacked(v)[0], np.zeros(17), tol=1e-7).x
    _, loglik, centre, cov = unpacked(best)
    covs = [fit.cov[k].values if k or structures[0] != "identity" else np.eye(3) for k in range(3)]
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(np.broadcast_to(fit.mean, y.shape).ravel(), centre, atol=1e-4)
    np.testing.assert_allclose(fit.scale * reduce(np.kron, covs), cov, atol=1e-4)


def log_normal(residuals, cov):
    quadratic = residuals @ np.linalg.solve(cov, residuals)
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + quadratic) / 2


def test_it_exists_for_constant_slices_and_few_replicates_and_ignores_the_unit():
    y = np.random.default_rng(1).normal(size=(3, 30, 4))
    y[:, 7] = 2
    with pytest.raises(an.NoMLEError, match="need 8 independent replicates"):
        an.fit(y, replicates=0)
    fit, other = (an.fit(each, replicates=0, prior=an.Prior()) for each in (y, 1e3 * y + 50))
    assert fit.converged
    assert "posterior mode" in fit.summary()
    np.testing.assert_allclose(other.corr[1], fit.corr[1], atol=1e-5)
    assert other.scale == pytest.approx(1e6 * fit.scale, rel=1e-5)


@pytest.mark.parametrize(
    "cov", [{}, {1: an.Factor(2), 2: "exchangeable"}, {1: "identity", 2: "identity"}]
)
def test_out_of_core_and_resumed(cov, tmp_path):
    y = np.random.default_rng(2).normal(size=(6, 20, 30)).cumsum(1)
    model = {"replicates": 0, "cov": cov, "prior": an.Prior(kappa=1)}
    expected = an.fit(y, **model)
    options = model | {"memory_limit": 60_000, "checkpoint": tmp_path / "state"}
    for _ in range(2):
        fit = an.fit(da.from_array(y, chunks=(2, 10, 30)), **options)
        assert fit.converged
        assert fit.loglik == pytest.approx(expected.loglik, rel=1e-7)
        np.testing.assert_allclose(fit.mean, y.sum(0) / 7, atol=1e-9)
    with pytest.raises(an.InputError, match="differs in its prior"):
        an.fit(y, **options | {"prior": an.Prior(kappa=2)})


@pytest.mark.parametrize(("slope", "message"), [(0, "is 0\\."), (0.1, "only rounding")])
def test_gamma_is_not_chosen_from_an_exact_fit(slope, message):
    design = np.vander(np.arange(9.0), 2)
    y = slope * np.multiply.outer(design[:, 0], np.arange(1.0, 13).reshape(3, 4))
    with pytest.raises(an.InputError, match=message):
        an.fit(y, replicates=0, mean={0: design}, prior=an.Prior())


def test_what_is_not_available_says_so():
    with pytest.raises(an.InputError, match="correlated dim 'dim_0'"):
        an.fit(Y, replicates=0, cov={0: "ar1"}, mean={0: TREND}, prior=an.Prior(kappa=1))


def test_the_papers_trade_model_has_a_mode(data_dir):
    trade = an.open_array(data_dir / "trade.nc")
    fit = an.fit(trade, replicates="year", cov={"year": "unstructured"}, prior=an.Prior())
    assert fit.converged
    assert np.linalg.eigvalsh(fit.cov["year"])[0] > 0


def test_compare_gives_it_no_test():
    y = np.random.default_rng(3).normal(size=(200, 3))
    small = an.fit(y, replicates=0, cov={1: "identity"})
    with pytest.warns(an.AnormWarning, match="posterior mode"):
        table = an.compare(small, an.fit(y, replicates=0, prior=an.Prior()))
    assert table.p_value.isna().all()


def test_from_the_command_line(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    flags = ["--replicates", "0", "--prior", "kappa=1", "--json"]
    printed = CliRunner().invoke(main, ["fit", str(tmp_path / "y.npy"), *flags]).stdout
    expected = an.fit(Y, replicates=0, prior=an.Prior(kappa=1))
    assert json.loads(printed)["loglik"] == pytest.approx(expected.loglik)
