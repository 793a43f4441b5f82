import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dask_anorm as an
from tests import dense

seeds = st.integers(0, 10**6)
KINDS = ["dense", "identity", "diagonal", "ar1", "exchangeable", "factor"]


def structure(rng, kind, times):
    """A covariance as a user gives it, and as a matrix."""
    size = len(times)
    variances, loadings = rng.uniform(0.5, 2, size), rng.normal(size=(size, 2))
    matrix, rho = dense.random_covariance(rng, size), rng.choice([-0.1, 0.7])
    step = np.median(np.diff(np.sort(times))) if size > 1 else 1
    return {
        "dense": (matrix, matrix),
        "identity": ("identity", np.eye(size)),
        "diagonal": (an.Diagonal(variances), np.diag(variances)),
        "ar1": (an.AR1(rho), rho ** np.abs((times - times[:, None]) / step)),
        "exchangeable": (an.Exchangeable(rho), rho + (1 - rho) * np.eye(size)),
        "factor": (an.LowRank(loadings, variances), loadings @ loadings.T + np.diag(variances)),
    }[kind]


def model(shape, seed, kinds=None):
    """A distribution with shuffled labels, its dense moments, and two replicates."""
    rng = np.random.default_rng(seed)
    coords = {dim: 10 * rng.permutation(size) for dim, size in zip("abcde", shape, strict=False)}
    kinds = kinds or rng.choice(KINDS, len(shape))
    pairs = [structure(rng, *each) for each in zip(kinds, coords.values(), strict=True)]
    full = xr.DataArray(rng.normal(size=shape), coords)
    mean = full.isel({dim: 0 for dim in coords if rng.random() < 0.3}, drop=True)
    cov = {dim: value for dim, (value, _) in zip(coords, pairs, strict=True)}
    y = xr.DataArray(rng.normal(size=(2, *shape)), {"n": ["p", "q"], **coords})
    flat = mean.variable.set_dims(full.sizes).values.ravel()
    covariance = 1.7 * dense.kronecker([matrix for _, matrix in pairs])
    return an.ArrayNormal(mean, cov, 1.7, sizes=coords), flat, covariance, y


def shuffled(y, rng):
    order = {dim: rng.permutation(size) for dim, size in y.sizes.items()}
    return y.isel(order).transpose(*rng.permutation(y.dims).tolist())


def assert_moments(distribution, mean, covariance):
    found = dense.moments(distribution)
    assert_allclose(found[0], mean, atol=1e-10)
    assert_allclose(found[1], covariance, atol=1e-10)
    y = np.cos(np.arange(len(mean))).reshape(tuple(distribution.sizes.values()))
    assert_allclose(distribution.logpdf(y), dense.logpdf(y, mean, covariance)[0], rtol=1e-7)


@given(dense.shapes, seeds)
def test_density_and_whitening_for_any_order_and_chunks(shape, seed):
    normal, mean, covariance, y = model(shape, seed)
    assert_moments(normal, mean, covariance)
    expected, rng = dense.logpdf(y.values, mean, covariance), np.random.default_rng(seed)
    assert_allclose(normal.logpdf(y.values), expected)
    assert type(normal.logpdf(y[0])) is float
    mixed = shuffled(y, rng)
    with dense.nothing_computed():
        lazy = mixed.chunk(
            dict(zip(mixed.dims, dense.ragged_chunks(rng, mixed.shape), strict=True))
        )
        pairs = [(normal.logpdf(each), normal.whiten(each)) for each in (mixed, lazy)]
    for density, white in pairs:
        assert_allclose(density.compute(scheduler="sync").sel(n=y.n), expected)
        xr.testing.assert_identical(white.coords.to_dataset(), mixed.coords.to_dataset())
        white = white.compute(scheduler="sync").reindex_like(y).transpose(*y.dims)
        assert_allclose(white, normal.whiten(y.values), atol=1e-10)
    unit = normal.whiten((mean + np.eye(len(mean))).reshape(-1, *shape)).reshape(len(mean), -1)
    assert_allclose(unit.T @ covariance @ unit, np.eye(len(mean)), atol=1e-9)


@given(dense.shapes, seeds)
def test_draws_are_coloured_noise(shape, seed):
    normal, *_ = model(shape, seed)
    noise = an.ArrayNormal(np.zeros(shape)).sample(3, seed)
    assert_allclose(normal.whiten(normal.sample(3, seed)), noise, atol=1e-10)


def test_draws_have_the_right_moments_and_labels():
    normal, mean, covariance, _ = model((2, 3), 0, ["dense", "ar1"])
    draws = normal.sample({"chain": ("x", "y"), "draw": 100_000}, seed=1)
    assert draws.dims == ("chain", "draw", "a", "b")
    assert list(draws.chain) == ["x", "y"]
    rows = draws.values.reshape(-1, 6)
    assert_allclose(rows.mean(axis=0), mean, atol=0.02)
    assert_allclose(np.cov(rows.T), covariance, atol=0.05)
    rng = np.random.default_rng(0)
    assert not normal.sample(seed=rng).equals(normal.sample(seed=rng))
    assert not normal.sample().equals(normal.sample())


def test_two_modes_agree_with_scipy():
    rng = np.random.default_rng(0)
    mean, rows, columns = (
        rng.normal(size=(3, 5)),
        *(dense.random_covariance(rng, m) for m in (3, 5)),
    )
    normal = an.ArrayNormal(mean, {0: rows, 1: columns})
    y = rng.integers(-3, 3, size=(4, 3000, 3, 5)).astype(np.int8)
    expected = stats.matrix_normal(mean, rows, columns).logpdf(y)
    for array in (y, y.astype(np.float32), da.from_array(y, (3, 2000, 2, 5))):
        assert_allclose(normal.logpdf(array), expected, strict=True)
        assert_allclose(normal.logpdf(array, memory_limit="1MB"), expected)
    assert_array_equal(normal.cov[0], (rows + rows.T) / 2)


@given(dense.shapes, seeds)
def test_transforms_and_marginals(shape, seed):
    normal, mean, covariance, y = model(shape, seed)
    rng = np.random.default_rng(seed)
    matrices = [np.linalg.qr(rng.normal(size=(m, m))).Q[: rng.integers(1, m + 1)] for m in shape]
    product = dense.kronecker(matrices)
    assert_moments(normal.transform(matrices), product @ mean, product @ covariance @ product.T)

    chosen = {dim: rng.permutation(y[dim].values)[: rng.integers(1, 5)] for dim in normal.dims}
    chosen |= {dim: chosen[dim][0] for dim in normal.dims[1:2]}
    cells = y[0].copy(data=np.arange(len(mean)).reshape(shape)).sel(chosen).values.ravel()
    assert_moments(normal.marginal(**chosen), mean[cells], covariance[np.ix_(cells, cells)])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_conditionals_match_dense_conditioning_and_stay_structured(kind, seed):
    normal, mean, covariance, y = model((2, 9, 3), seed, ["dense", kind, "ar1"])
    rng, y = np.random.default_rng(seed), y[0]
    for count in (1 + seed, 2):  # a conditional can be conditioned again
        labels = rng.permutation(y.b.values)[:count]
        seen = y.b.isin(labels).broadcast_like(y).values.ravel()
        mean, covariance = dense.conditional(mean, covariance, y.values.ravel(), seen)
        observed = shuffled(y.sel(b=labels), rng)
        with dense.nothing_computed():
            lazy = normal.condition(observed.chunk(2))
        normal, y = normal.condition(observed), y.drop_sel(b=labels)
        assert_moments(normal, mean, covariance)
        assert_allclose(dense.moments(lazy)[0], mean, atol=1e-10)
        assert ("unstructured" in repr(normal).splitlines()[4]) == (kind == "dense")
    assert_array_equal(normal.cov["b"].b, y.b)
    matrix = rng.normal(size=(2, y.sizes["b"]))
    expected = matrix @ normal.cov["b"].values @ matrix.T
    assert_allclose(normal.transform({"b": matrix}).cov["b"], expected, atol=1e-10)
    part = normal.marginal(b=y.b.values[[2, 0]]).cov["b"]
    assert_allclose(part, normal.cov["b"][[2, 0], [2, 0]], atol=1e-12)
    noise = an.ArrayNormal(np.zeros(y.shape)).sample(seed=1)
    assert_allclose(normal.whiten(normal.sample(seed=1)), noise, atol=1e-10)
    mode = normal._modes["b"].covariance
    positions = np.arange(mode.size)
    inverse = np.linalg.inv(mode.dense())
    assert_allclose(mode.precision_entries(positions[:, None], positions), inverse, atol=1e-9)


def test_conditioning_on_one_slice_of_several_replicates():
    normal, _, _, y = model((4, 3), 0, ["dense", "factor"])
    given = normal.condition(y.sel(a=10), at=[30, 0])
    assert dict(given.sizes) == {"n": 2, "a": 2, "b": 3}
    one = normal.condition(y.sel(n="q", a=[10])).marginal(a=[30, 0])
    assert_moments(given.marginal(n="q"), *dense.moments(one))


@pytest.mark.parametrize("kind", ["ar1", "exchangeable", "factor"])
def test_a_mode_of_a_million(kind):
    size, rng = 10**6, np.random.default_rng(0)
    value = {
        "ar1": an.AR1(0.9),
        "exchangeable": an.Exchangeable(0.3),
        "factor": an.LowRank(rng.normal(size=size), np.ones(size)),
    }[kind]
    normal = an.ArrayNormal(1.0, {"t": value}, sizes={"t": np.arange(size)})
    y = normal.sample(seed=0)
    seen, rest = y[::3], y[np.arange(size) % 3 > 0]
    chain_rule = normal.marginal(t=seen.t).logpdf(seen) + normal.condition(seen).logpdf(rest)
    assert_allclose(normal.logpdf(y), chain_rule, rtol=1e-10)
    assert normal.transform({"t": np.full((1, size), 1 / size)}).mean.item() == pytest.approx(1)


def large_model():
    rng = np.random.default_rng(0)
    mean = xr.DataArray(rng.normal(size=(30, 28, 26)), {"a": np.arange(30)}, ("a", "b", "c"))
    cov = {dim: dense.random_covariance(rng, mean.sizes[dim]) for dim in "ab"}
    cov["c"] = an.AR1(0.5)
    return an.ArrayNormal(mean, cov, 2), an.ArrayNormal(mean.chunk(a=7) + 0, cov, 2)


def check_out_of_core(**options):
    normal, lazy = large_model()
    y = normal.sample(2, seed=5)
    with dense.nothing_computed():
        draws = lazy.sample(2, seed=5, **options)
    assert draws.chunks
    assert_allclose(draws, y, atol=1e-11)
    assert_allclose(lazy.logpdf(y.chunk(b=15), **options), normal.logpdf(y))
    assert_allclose(lazy.logpdf(y[0].chunk(b=15), **options), normal.logpdf(y[0]))
    assert_allclose(lazy.whiten(y.chunk(b=15), **options), normal.whiten(y), atol=1e-10)
    given = lazy.condition(y[0, :20].chunk(b=15), **options)
    assert_allclose(given.mean, normal.condition(y[0, :20]).mean, atol=1e-10)


@pytest.mark.parametrize("limit", [None, "1MB", "170kB"])
def test_a_lazy_mean_and_any_limit_give_the_same_values(limit, tmp_path):
    check_out_of_core(memory_limit=limit, scratch=tmp_path)


def test_on_a_cluster(client):
    check_out_of_core(memory_limit="1MB")


def test_large_draws_are_lazy():
    normal, _ = large_model()
    with dense.nothing_computed():
        assert normal.sample(10**5).chunks
        assert normal.sample(memory_limit="400kB").chunks


def test_the_constructor_takes_labels_from_matrices_and_keeps_its_own_copy():
    table = pd.DataFrame([[1.0, 0.5], [0.5, 4.0]], list("xy"), list("xy"))
    mean = xr.DataArray([1.0, 2.0], {"site": list("yx")})
    normal = an.ArrayNormal(mean, {"site": table, "other": table})
    mean[:] = 0
    assert_array_equal(normal.mean, [1, 2])
    assert_array_equal(normal.cov["site"], [[4, 0.5], [0.5, 1]])
    assert list(normal.sample().other) == list("xy")
    assert_moments(an.ArrayNormal(normal.mean, normal.cov), *dense.moments(normal))
    assert_moments(pickle.loads(pickle.dumps(normal)), *dense.moments(normal))
    assert an.ArrayNormal(0, {1: np.eye(3), 0: np.eye(2)}).sample().shape == (2, 3)
    assert repr(normal).startswith("<ArrayNormal (site: 2, other: 2)>")


@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinities"), (np.nan, "2 missing")])
def test_cells_that_are_not_finite(value, message):
    normal, _, _, y = model((3, 2), 0)
    y[0, 0] = value
    lazy = normal.whiten(y.chunk())
    for call in (lazy.compute, lambda: normal.whiten(y), lambda: normal.condition(y[0, :1])):
        with pytest.raises(an.InputError, match=message):
            call()
    if value == np.inf:
        with pytest.raises(an.InputError, match=message):
            normal.logpdf(y.chunk()).compute()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, y: an.ArrayNormal(0), "no dims"),
        (lambda d, y: an.ArrayNormal(0, {"t": an.AR1(0.5)}), "sizes="),
        (lambda d, y: an.ArrayNormal(0, {"t": "ar1"}), "must have values"),
        (lambda d, y: an.ArrayNormal(y.values, {"a": np.eye(3)}), "no dim names"),
        (lambda d, y: an.ArrayNormal(y, {"a": np.ones((3, 3))}), "positive definite"),
        (lambda d, y: an.ArrayNormal(y, {"a": np.eye(2)}), "3 x 3"),
        (lambda d, y: an.ArrayNormal(y, {5: np.eye(2)}), "not a dim"),
        (lambda d, y: an.ArrayNormal(y, scale=0), "above 0"),
        (lambda d, y: an.ArrayNormal(y * np.inf), "infinities"),
        (lambda d, y: d.logpdf(y.rename(a="z")), "lacks the dim 'a'"),
        (lambda d, y: d.logpdf(y.assign_coords(a=[0, 10, 99])), "99"),
        (lambda d, y: d.logpdf(y.values.mT), "last axes"),
        (lambda d, y: d.sample(0), "whole number"),
        (lambda d, y: d.sample({"a": 2}), "already"),
        (lambda d, y: d.sample(seed=-1), "not a seed"),
        (lambda d, y: d.transform({"a": np.ones((2, 3))}), "linearly dependent"),
        (lambda d, y: d.marginal(a=[0, 5]), "no label 5"),
        (lambda d, y: d.marginal(a=[0, 0]), "repeats"),
        (lambda d, y: d.marginal(a=[]), "empty"),
        (lambda d, y: d.condition(y), "none to predict"),
        (lambda d, y: d.condition(y[:, :1, :1]), "impute"),
        (lambda d, y: d.condition(y[:, :1].drop_vars("a")), "no labels"),
        (lambda d, y: d.condition(y.sel(a=[0]), at=0), "are observed"),
    ],
)
def test_bad_input(call, message):
    normal, _, _, y = model((3, 2), 0)
    with pytest.raises(an.InputError, match=message):
        call(normal, y)
