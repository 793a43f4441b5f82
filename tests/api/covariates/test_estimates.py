"""Covariates and REML against dense algebra, for each form of mean, mask and covariance."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dask_anorm as an
from dask_anorm._api.fitting import design as designing
from dask_anorm._inference.regression import least_squares, satterthwaite
from tests import dense
from tests.api.covariates.dense_gls import FORMULA, covariance_of, design, gls, matrices, simulated

pytestmark = pytest.mark.filterwarnings("ignore:The fitted model gives", "ignore:.*at a boundary")

LINE = np.c_[np.ones(5), np.arange(5.0)]
ONES = [np.ones((m, 1)) for m in (9, 5, 3)]
MEANS = {
    "free": (None, [ONES[0], np.eye(5), np.eye(3)]),
    "constant": ("constant", ONES),
    "design": ({"time": LINE}, [ONES[0], LINE, np.eye(3)]),
    "known": (5.0, None),
}
MASKS = {
    "complete": lambda y: y,
    "balanced": lambda y: y.where((y.time != 1) | (y.site != 2)),
    "scattered": lambda y: y.where(np.random.default_rng(1).random(y.shape) > 0.12),
}


def assert_maximum(y, mean, noise, reml, formula=FORMULA, **options):
    """The figures are those of dense algebra, and no small change of the covariance is better."""
    form, parts = MEANS[mean]
    options = {"cov": {"time": "ar1"}, "tol": 1e-8} | options
    fit = an.fit(
        y, replicates="rep", mean=form, covariates=formula, noise=noise, reml=reml, **options
    )
    y = y.compute()
    values = y.values.ravel() - (0 if parts else form)
    own = dense.kronecker(parts) if parts else np.zeros((y.size, 0))
    if formula and not parts:  # without an intercept, the first level has a column too
        own = 1 - design(y)[:, :2].sum(axis=1, keepdims=True)
    seen = own[~np.isnan(values)].any(axis=0)
    x = np.hstack([own[:, seen], design(y)[:, : 5 * bool(formula)]])
    want = gls(values, x, covariance_of(fit), reml)
    errors, count = np.sqrt(want.covariance.diagonal()), int(seen.sum())
    assert fit.converged
    assert fit.loglik == pytest.approx(want.loglik, abs=1e-7)
    found = fit.mean.broadcast_like(y).transpose(*y.dims).values.ravel() - (0 if parts else form)
    np.testing.assert_allclose(found[~np.isnan(values)], want.mean[~np.isnan(values)], atol=1e-6)
    if formula:
        np.testing.assert_allclose(fit.effects.estimate[-5:], want.beta[-5:], atol=1e-6)
        np.testing.assert_allclose(fit.effects.std_error[-5:], errors[-5:], rtol=1e-6)
    if parts:
        np.testing.assert_allclose(
            fit.coefficients.values.ravel()[seen], want.beta[:count], atol=1e-6
        )
        assert np.isnan(fit.coefficients.values.ravel()[~seen]).all()
        if fit._regressed.exact or fit._metadata.balanced:
            np.testing.assert_allclose(
                fit.standard_errors.values.ravel()[seen], errors[:count], rtol=1e-6
            )

    modes, lags = matrices(fit), abs(np.subtract.outer(range(5), range(5)))
    rho, turn = (
        float(fit.parameters["time"].rho),
        dense.random_covariance(np.random.default_rng(0), 3),
    )
    changes = [
        lambda h: covariance_of(fit) * (1 + h),
        lambda h: covariance_of(fit, [modes[0], (rho + h) ** lags, modes[2]]),
    ]
    if fit.structures["site"] == "unstructured":
        moved = lambda h: (np.eye(3) + h * turn) @ modes[2] @ (np.eye(3) + h * turn)  # noqa: E731
        changes.append(lambda h: covariance_of(fit, [*modes[:2], moved(h)]))
    if noise:
        changes.append(lambda h: covariance_of(fit, noise=fit.noise * (1 + h)))
    for change in changes:
        above, below = (gls(values, x, change(h), reml).loglik for h in (1e-5, -1e-5))
        assert abs(above - below) / 2e-5 < 1e-3
    return fit


QUICK = [
    ("free", "complete", False, True),
    ("design", "complete", False, True),
    ("known", "complete", False, False),
    ("free", "balanced", False, True),
    ("design", "scattered", False, True),
    ("free", "balanced", True, True),
    ("constant", "scattered", True, True),
]
ALL = [
    each if each in QUICK else pytest.param(*each, marks=pytest.mark.slow)
    for each in itertools.product(MEANS, MASKS, [False, True], [False, True])
]


@pytest.mark.parametrize(("mean", "mask", "noise", "reml"), ALL)
def test_the_maximum(mean, mask, noise, reml):
    assert_maximum(MASKS[mask](simulated(noise=0.7 * noise)), mean, noise, reml)


@pytest.mark.parametrize("noise", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("mean", "mask"), [("design", "complete"), ("free", "scattered"), ("known", "balanced")]
)
def test_reml_without_covariates(mean, mask, noise):
    assert_maximum(MASKS[mask](simulated(noise=0.7 * noise)), mean, noise, True, None)


@pytest.mark.parametrize("noise", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_mean_too_large_to_fold_is_iterated(noise, monkeypatch):
    monkeypatch.setattr(designing, "_FEW", 1)
    assert_maximum(
        MASKS["scattered"](simulated(noise=0.7 * noise)), "design", noise, False, tol=1e-7
    )


def test_held_and_streamed_columns_together(monkeypatch):
    monkeypatch.setattr(least_squares, "_held", lambda *_: [0, 3])
    assert_maximum(simulated(), "design", False, True)


@pytest.mark.parametrize(
    "structure", ["diagonal", "exchangeable", an.Factor(1), an.Matern(1.5)], ids=str
)
@pytest.mark.slow
def test_other_structures(structure):
    assert_maximum(
        simulated(), "design", False, True, cov={"time": "ar1", "site": structure}, tol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["direct", "banded"])
def test_other_solvers(solver):
    assert_maximum(MASKS["scattered"](simulated()), "constant", False, True, solver=solver)


@settings(max_examples=8)
@given(
    st.integers(0, 99),
    st.sets(st.sampled_from(["rep", "time", "site"]), min_size=1),
    st.floats(-6, 6),
)
def test_a_covariate_over_any_dims_in_any_unit(seed, dims, unit):
    y, rng = simulated(seed), np.random.default_rng(seed)
    x = y.mean([dim for dim in y.dims if dim not in dims])
    x = x.copy(data=10**unit * (30 + rng.normal(size=x.shape)))
    known = {d: dense.random_covariance(rng, y.sizes[d]) for d in y.dims}
    slope = {"rep": "constant", "time": LINE[:, 1], "site": "constant"}  # it spans no constant
    fit = an.fit(y, cov=known, mean=slope, covariates={"x": x.T}, reml=True)
    columns = [z.broadcast_like(y).transpose(*y.dims).values.ravel() for z in (y.time, x)]
    want = gls(y.values.ravel(), np.column_stack(columns), covariance_of(fit), True)
    assert fit.loglik == pytest.approx(want.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.effects.estimate, want.beta, rtol=1e-7)
    np.testing.assert_allclose(fit.effects.df, y.size - 2)


@pytest.mark.parametrize("observed", [True, False])
def test_a_split_plot_has_the_exact_tests(observed, monkeypatch):
    """Of the analysis of variance, between replicates and within them."""
    if not observed:
        monkeypatch.setattr(satterthwaite, "_MOST_COORDINATES", 0)
    y = simulated().isel(site=0)
    model = {"replicates": "rep", "cov": {"time": "exchangeable"}, "mean": "constant"}
    fit = an.fit(y, covariates="arm + C(time)", reml=True, tol=1e-9, **model)
    between = stats.f_oneway(*(y.mean("time")[y.arm == arm] for arm in "abc"))
    table = fit.test("arm", "C(time)")
    assert table.F["arm"] == pytest.approx(between.statistic)
    assert not observed or table.p_value["arm"] == pytest.approx(between.pvalue, rel=1e-3)
    assert table.num_df.tolist() == [2, 4]
    # The expected information shares the 38 that the mean leaves evenly among the 5 directions.
    want, close = ([6, 32], 1e-4) if observed else ([38 / 5, 38 * 4 / 5], 0.01)
    np.testing.assert_allclose(table.df, want, rtol=close)
    assert ("expected information" in fit.summary()) != observed


@pytest.mark.parametrize("noise", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_two_kinds_of_information_agree_on_ample_data(noise, monkeypatch):
    y = simulated(shape=(150, 5, 3), noise=0.7 * noise)
    model = {"replicates": "rep", "cov": {"time": "ar1"}, "covariates": FORMULA, "noise": noise}
    observed = an.fit(y, reml=True, **model).effects.df
    monkeypatch.setattr(satterthwaite, "_MOST_COORDINATES", 0)
    np.testing.assert_allclose(an.fit(y, reml=True, **model).effects.df, observed, rtol=0.15)


def test_an_unstructured_dim_gives_students_two_sample_test():
    y = simulated().isel(site=0, rep=[0, 1, 3, 4, 6, 7, 0, 1]).assign_coords(rep=range(8))[:, :3]
    y = y + np.random.default_rng(0).normal(size=y.shape)
    row = an.fit(
        y, replicates="rep", covariates="C(time) / arm", mean="constant", reml=True
    ).effects.iloc[-1]
    want = stats.ttest_ind(y[y.arm == "b", 2], y[y.arm == "a", 2])
    np.testing.assert_allclose([row.df, row.p_value], [want.df, want.pvalue], rtol=1e-3)
    np.testing.assert_allclose([row.lower, row.upper], want.confidence_interval(), rtol=1e-3)


def test_degrees_of_freedom_and_adjusted_errors_by_dense_algebra():
    """The delta method, with the Hessian of the restricted likelihood in rho and the scale."""
    y = MASKS["scattered"](simulated()).isel(site=[1])
    cov = {"time": "ar1", "site": "identity"}
    fit = an.fit(y, replicates="rep", cov=cov, mean="zero", covariates="1 + wave + full", reml=True)
    x, lags = np.c_[np.ones(y.size), design(y)[:, 2:4]], abs(np.subtract.outer(range(5), range(5)))

    def at(step):
        rho, scale = step + np.array([float(fit.parameters["time"].rho), fit.scale])
        return gls(y.values.ravel(), x, scale * np.kron(np.eye(9), rho**lags), True)

    def slope(function):
        return np.array([(function(h) - function(-h)) / 2e-4 for h in 1e-4 * np.eye(2)])

    spread = np.linalg.inv(-slope(lambda a: slope(lambda b: at(a + b).loglik)))
    moves, changes = slope(lambda h: at(h).beta), slope(lambda h: at(h).covariance.diagonal())
    variances = at(0).covariance.diagonal()
    df = 2 * variances**2 / np.diag(changes.T @ spread @ changes)
    adjusted = variances + 2 * np.diag(moves.T @ spread @ moves)
    np.testing.assert_allclose(fit.effects.df, df, rtol=1e-3)
    np.testing.assert_allclose(fit.effects.adjusted_error**2, adjusted, rtol=1e-4)
    row = fit.test("wave", adjusted=True).iloc[0]
    assert row.p_value == pytest.approx(
        2 * stats.t.sf(abs(row.estimate) / row.adjusted_error, row.df)
    )
    assert row.upper - row.estimate == pytest.approx(
        stats.t.ppf(0.975, row.df) * row.adjusted_error
    )


@pytest.mark.slow
def test_intervals_cover_with_ten_replicates():
    from benchmarks.covariates import covered

    assert np.mean([covered("unstructured", True, seed) for seed in range(300)]) >= 0.93
