"""`fit(..., noise=True)` and its distribution, against dense algebra."""

import pickle
from functools import reduce

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import dask_anorm as an
from dask_anorm._api.distribution.noisy import NoisyArrayNormal
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore:The estimate .* at a boundary")
AR = {1: "ar1", 2: "ar1"}


def ar1(size, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def noisy(shape=(12, 4, 5), holes=None, rho=0.7, noise=0.5):
    rng = np.random.default_rng(1)
    roots = {k: np.linalg.cholesky(ar1(m, rho)) for k, m in enumerate(shape) if k}
    y = 3 + dense.tucker(rng.normal(size=shape), roots) + noise**0.5 * rng.normal(size=shape)
    if holes == "land":
        y[:, [0, 0, 1], [0, 1, 3]] = np.nan
    elif holes == "rows":
        y[[0, 1, 1], [2, 0, 3]] = np.nan
    elif holes == "any":
        y[rng.random(shape) < 0.1] = np.nan
    return y


def covariance(model):
    matrices = [model._modes[dim].covariance.dense() for dim in model.dims]
    product = model.scale * dense.kronecker(matrices)
    return product + model.noise * np.eye(len(product))


def gls(y, x, cov):
    """The log-likelihood, the coefficients and their covariance."""
    seen = ~np.isnan(y.ravel())
    root = np.linalg.cholesky(cov[seen][:, seen])
    x, y = np.linalg.solve(root, x[seen]), np.linalg.solve(root, y.ravel()[seen])
    spread = np.linalg.pinv(x.T @ x, hermitian=True, rtol=1e-12)
    left = y - x @ (b := spread @ x.T @ y)
    return (
        -(len(y) * np.log(2 * np.pi) + left @ left) / 2 - np.log(root.diagonal()).sum(),
        b,
        spread,
    )


TREND = np.column_stack([np.ones(5), np.arange(5.0)])
MEANS = {
    "free": (None, [np.ones((12, 1)), np.eye(4), np.eye(5)]),
    "constant": ("constant", [np.ones((240, 1))]),
    "design": ({2: TREND}, [np.ones((12, 1)), np.eye(4), TREND]),
}


@pytest.mark.filterwarnings("ignore:These standard errors")
@pytest.mark.parametrize(
    ("first", "second", "mean", "holes"),
    [
        ("ar1", "ar1", "free", None),
        ("ar1", "ar1", "free", "land"),
        ("ar1", "ar1", "free", "any"),
        ("unstructured", "ar1", "design", None),
        ("unstructured", "unstructured", "constant", "land"),
        ("exchangeable", "unstructured", "design", "rows"),
        ("diagonal", an.Matern(1.5), "constant", "any"),
        (an.Factor(1), an.Autoregressive(2), "constant", None),
    ],
)
def test_it_is_the_dense_maximum(first, second, mean, holes):
    y, (form, designs) = noisy(holes=holes), MEANS[mean]
    fit = an.fit(y, replicates=0, cov={1: first, 2: second}, mean=form, noise=True)
    x = dense.kronecker(designs)
    loglik, coefficients, spread = gls(y, x, covariance(fit))
    known = fit.coefficients.notnull().values.ravel()
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert fit.distribution.logpdf(y).sum() == pytest.approx(loglik, abs=1e-8)
    assert known.sum() == np.linalg.matrix_rank(spread)
    assert fit.coefficients.values.ravel()[known] == pytest.approx(coefficients[known], abs=1e-6)
    if fit._metadata.balanced:
        errors = fit.standard_errors.values.ravel()[known]
        assert errors == pytest.approx(np.sqrt(spread.diagonal()[known]))

    modes = [fit._modes[dim].covariance for dim in fit.dims[1:]]
    counts = [len(mode.update(mode.expected_statistic()).step) for mode in modes]

    def cost(step):
        steps = np.split(step[2:], counts[:1])
        steps = [
            (s + s.reshape(m.size, -1).T.ravel()) if m.is_dense else s
            for m, s in zip(modes, steps, strict=True)
        ]
        product = np.kron(*(m.moved(s).dense() for m, s in zip(modes, steps, strict=True)))
        one = fit.scale * np.exp(step[0]) * product + abs(fit.noise + step[1]) * np.eye(20)
        return -gls(y, x, np.kron(np.eye(12), one))[0]

    best = optimize.minimize(
        cost, np.zeros(2 + sum(counts)), method="L-BFGS-B", options={"maxiter": 2}
    )
    assert -best.fun < fit.loglik + 1e-6


def test_it_recovers_a_correlation_that_noise_hides():
    y = noisy((100, 20, 20), rho=0.95, noise=0.15)
    plain, fit = (an.fit(y, replicates=0, cov=AR, mean=3, noise=each) for each in (False, True))
    assert plain.parameters["dim_1"].rho < 0.65
    assert float(fit.parameters["dim_1"].rho) == pytest.approx(0.95, abs=0.01)
    assert fit.noise == pytest.approx(0.15, rel=0.05)
    assert fit.n_params == plain.n_params + 1


def test_noise_of_zero_is_on_its_bound():
    white = np.random.default_rng(0).normal(size=(40, 4, 12))
    smooth = white[..., 2:] + 2 * white[..., 1:-1] + white[..., :-2]
    model = {"replicates": 0, "cov": {1: "identity", 2: "ar1"}}
    with pytest.warns(an.AnormWarning, match="noise is at a boundary"):
        fit = an.fit(smooth, noise=True, **model)
    assert fit.noise == 0
    assert fit.loglik == pytest.approx(an.fit(smooth, **model).loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"cov": {1: each}}, "cannot be identified")
            for each in ("unstructured", "diagonal", "exchangeable", an.Factor(2))
        ),
        ({"cov": {1: an.Matern(0.5, nugget=True)}}, "cannot be identified"),
        ({"cov": {1: 2 * np.eye(40)}}, "cannot be told from"),
        ({"cov": {1: "ar1"}, "solver": "cg"}, "does not go with"),
        ({"cov": {1: "ar1"}, "solver": "banded"}, "does not go with"),
        ({"cov": {1: "ar1"}, "method": "flip-flop"}, "does not go with"),
    ],
)
def test_refusals_read_nothing(arguments, message):
    with dense.nothing_computed(), pytest.raises(an.InputError, match=message):
        an.fit(da.ones((99, 40)) * 2, replicates=0, noise=True, **arguments)


@pytest.mark.parametrize("structure", ["ar1", an.Autoregressive(2), an.AR1(0.5)])
def test_a_long_dim_is_refused_unread(structure):
    with dense.nothing_computed(), pytest.raises(an.MemoryLimitError):
        an.fit(da.ones((4, 10**5)) * 2, replicates=0, cov={1: structure}, noise=True)


@pytest.mark.parametrize("cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("holes", [None, "land"])
def test_out_of_core(request, cluster, holes):
    if cluster:
        request.getfixturevalue("client")
    y, model = noisy((2000, 4, 5), holes), {"replicates": 0, "cov": AR, "noise": True, "tol": 1e-3}
    lazy = da.from_array(y, (500, 4, 5))
    fit = an.fit(lazy, memory_limit="300kB", **model)
    assert fit._metadata.path != "memory"
    assert fit.loglik == pytest.approx(an.fit(y, **model).loglik, abs=1e-6)
    assert fit.distribution.logpdf(lazy).sum().compute() == pytest.approx(fit.loglik)


def test_it_resumes_saves_and_pickles(tmp_path):
    y, model = noisy(), {"replicates": 0, "cov": {1: "ar1"}, "noise": True}
    with pytest.warns(an.AnormWarning, match="stopped after 8"):
        an.fit(y, checkpoint=tmp_path / "state", max_passes=8, **model)
    fit = an.fit(y, checkpoint=tmp_path / "state", **model)
    assert fit.loglik == pytest.approx(an.fit(y, **model).loglik, abs=1e-8)
    with pytest.raises(an.InputError):
        an.fit(y, checkpoint=tmp_path / "state", **model | {"noise": False})
    fit.save(tmp_path / "fit.zarr")
    for other in (an.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        assert other.distribution.noise == fit.noise == other._record()["noise"]


def distribution(rng, shape):
    kinds = [lambda m: dense.random_covariance(rng, m), lambda m: an.AR1(0.6), lambda m: "identity"]
    kinds.append(lambda m: an.Diagonal(rng.uniform(0.5, 2, m)))
    cov = [kinds[rng.integers(4)](size) for size in shape]
    return NoisyArrayNormal._around(an.ArrayNormal(rng.normal(size=shape), cov, 1.7)._params, 0.4)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(0, 999), st.booleans())
def test_the_distribution_is_the_dense_one(shape, seed, lazy):
    rng = np.random.default_rng(seed)
    law = distribution(rng, shape)
    mean, cov = law.mean.values.ravel(), covariance(law)
    y = rng.normal(size=(2, *shape))
    white = law.whiten(y).reshape(2, -1)
    assert (white**2).sum(1) == pytest.approx(-2 * (law.logpdf(y) - law.logpdf(law.mean)))
    labels = (rng.random(size) < 0.75 for size in shape)
    y[:, ~reduce(np.multiply.outer, labels)] = np.nan  # labels that are never observed
    y[rng.random(y.shape) < rng.choice([0, 0.3])] = np.nan
    data = da.from_array(y, dense.ragged_chunks(rng, y.shape)) if lazy else y
    filled, densities = law.impute(data).compute(), np.asarray(law.logpdf(data))
    for k, values in enumerate(y.reshape(2, -1)):
        seen = ~np.isnan(values)
        centre, left = dense.conditional(mean, cov, values, seen)
        assert filled["mean"].values[k].ravel()[~seen] == pytest.approx(centre, abs=1e-9)
        assert filled["std"].values[k].ravel()[~seen] ** 2 == pytest.approx(left.diagonal())
        density = dense.logpdf(values[seen], mean[seen], cov[seen][:, seen])[0] if seen.any() else 0
        assert densities[k] == pytest.approx(density, abs=1e-9)


def test_draws_have_the_noise():
    fit = an.fit(noisy(), replicates=0, cov=AR, noise=True)
    law = fit.distribution.marginal(dim_1=[0, 1], dim_2=[1, 2, 3])
    y, cov = law.sample(20_000, seed=0), covariance(law)
    assert np.cov(y.values.reshape(-1, 6).T) == pytest.approx(cov, abs=0.06)
    hidden = y.where(xr.DataArray([[True, False, False], [False, True, False]], dims=law.dims))
    drawn = law.impute(hidden, draws=1, seed=1)["draws"]
    assert np.cov(drawn.values.reshape(-1, 6).T) == pytest.approx(cov, abs=0.06)
    with pytest.raises(an.InputError, match="impute"):
        law.condition(y.isel(dim_1=[0]))
    with pytest.raises(an.InputError, match="sample"):
        law.transform({"dim_1": np.ones((1, 2))})
