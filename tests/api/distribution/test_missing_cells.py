"""`impute` and `logpdf` on incomplete data, against dense Gaussian conditioning."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from threadpoolctl import threadpool_limits

import dask_anorm as an
from dask_anorm._inference.missing.shared import krylov

KINDS = ["identity", "diagonal", "ar1", "exchangeable", "factor", "unstructured"]


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with threadpool_limits(1):  # the dense algebra is too small for more
        yield


def structure(kind, size, rng):
    root = rng.normal(size=(size, size + 2))
    return {
        "identity": "identity",
        "diagonal": an.Diagonal(rng.uniform(0.5, 3, size)),
        "ar1": an.AR1(0.7),
        "exchangeable": an.Exchangeable(0.4),
        "factor": an.LowRank(root[:, :1], rng.uniform(0.5, 2, size)),
        "unstructured": root @ root.T / size,
    }[kind]


def example(kinds, sizes, replicates, mask_shape, share, seed=0):
    rng, dims = np.random.default_rng(seed), list("abc"[: len(sizes)])
    labels = {dim: np.arange(size) for dim, size in zip(dims, sizes, strict=True)}
    mean = xr.DataArray(rng.normal(size=sizes), labels, dims)
    cov = {d: structure(k, m, rng) for d, k, m in zip(dims, kinds, sizes, strict=True)}
    normal = an.ArrayNormal(mean, cov, 1.7)
    y = normal.sample(replicates, seed=seed)
    return normal, y.where(np.broadcast_to(rng.random(mask_shape) >= share, y.shape))


def dense(normal, y):
    sigma = normal.scale * functools.reduce(np.kron, [normal.cov[d].values for d in normal.dims])
    centre, rows = normal.mean.values.ravel(), y.values.reshape(len(y), -1)
    mean, std, logpdf = rows.copy(), np.zeros(rows.shape), np.zeros(len(y))
    for number, row in enumerate(rows):
        m, o = np.isnan(row), ~np.isnan(row)
        gain = np.linalg.solve(sigma[o][:, o], sigma[o][:, m]).T
        mean[number, m] = centre[m] + gain @ (row - centre)[o]
        std[number, m] = np.sqrt(np.diag(sigma[m][:, m] - gain @ sigma[o][:, m]))
        if o.any():
            logpdf[number] = multivariate_normal(centre[o], sigma[o][:, o]).logpdf(row[o])
    return mean.reshape(y.shape), std.reshape(y.shape), logpdf


@settings(max_examples=50)
@given(
    modes=st.lists(
        st.tuples(st.sampled_from(KINDS), st.integers(2, 5), st.booleans()), min_size=1, max_size=3
    ),
    shared=st.booleans(),
    share=st.sampled_from([0.1, 0.4, 0.8]),
    lazy=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_mean_std_and_density_are_the_dense_ones(modes, shared, share, lazy, seed):
    kinds, sizes, _ = zip(*modes, strict=True)
    mask_shape = [1 if shared else 7, *(size if varies else 1 for _, size, varies in modes)]
    normal, y = example(kinds, sizes, 7, mask_shape, share, seed)
    mean, std, logpdf = dense(normal, y)
    shuffled = y.isel(a=np.random.default_rng(seed).permutation(sizes[0])).T
    shuffled = shuffled.chunk(replicate=3, a=2) if lazy else shuffled
    filled = normal.impute(shuffled)
    assert dask.is_dask_collection(filled) == lazy
    assert filled["mean"].dims == shuffled.dims
    filled = filled.compute().sortby("a").transpose(*y.dims)
    np.testing.assert_allclose(filled["mean"], mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(filled["std"], std, rtol=0, atol=1e-9)
    np.testing.assert_allclose(normal.logpdf(shuffled), logpdf, rtol=0, atol=1e-9)
    np.testing.assert_allclose(normal.logpdf(shuffled.isel(replicate=0)), logpdf[0], atol=1e-9)
    assert filled["mean"].where(y.notnull()).equals(y)


@pytest.mark.parametrize("kind", ["ar1", "factor", "unstructured"])
@pytest.mark.parametrize("share", [0.4, 0.6])
def test_long_modes_and_large_masks(kind, share):
    normal, y = example([kind, "unstructured"], (200, 3), 2, (2, 200, 3), share)
    filled, (mean, std, logpdf) = normal.impute(y, solver="direct"), dense(normal, y)
    np.testing.assert_allclose(filled["mean"], mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(filled["std"], std, rtol=0, atol=1e-8)
    np.testing.assert_allclose(normal.logpdf(y), logpdf, rtol=0, atol=1e-7)


def test_estimates_are_within_their_stated_errors():
    normal, y = example(["unstructured", "ar1", "diagonal"], (6, 8, 2), 5, (5, 6, 8, 2), 0.3)
    filled, (mean, std, logpdf) = normal.impute(y, solver="cg", probes=200), dense(normal, y)
    np.testing.assert_allclose(filled["mean"], mean, rtol=0, atol=1e-9)
    random = filled["std_error"].values > 1e-6
    scores = (filled["std"].values - std)[random] / filled["std_error"].values[random]
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3
    with pytest.warns(an.AnormWarning, match="standard error") as caught:
        estimate = normal.logpdf(y, solver="cg")
    error = float(str(caught[0].message).split("up to ")[1].split(". ")[0])
    assert error / 10 < np.abs(estimate - logpdf).max() < 3 * error


def test_passes_agree_with_blocks_when_no_block_holds_a_replicate():
    weak = {dim: an.Exchangeable(0.05) for dim in "ab"} | {"c": an.AR1(0.05)}
    normal = an.ArrayNormal(1.0, weak, sizes={"a": 30, "b": 20, "c": 40})
    y = normal.sample(seed=0)
    y = y.where(np.random.default_rng(0).random(y.shape) > 0.1)
    whole = normal.impute(y, 1, 3, solver="cg", probes=2)
    cut = normal.impute(y.chunk(10), 1, 3, probes=2, memory_limit="4MB")
    assert dask.is_dask_collection(cut["mean"])
    xr.testing.assert_allclose(whole, cut.compute(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [False, True])
def test_passes_run_through_scratch_space(cluster, request, tmp_path):
    weak = {dim: an.Exchangeable(0.002) for dim in "abc"}
    y = an.ArrayNormal(1.0, weak, sizes={"a": 90, "b": 80, "c": 80}).sample(seed=0)
    y = y.where(np.random.default_rng(0).random(y.shape) > 0.01)
    options = {"cov": dict.fromkeys("abc", "exchangeable"), "probes": 1, "tol": 1e-2}
    fit = an.fit(y, solver="cg", **options)
    whole = fit.impute(y, solver="cg", probes=2)
    if cluster:
        request.getfixturevalue("client")
    cut = an.fit(y.chunk(30), memory_limit="8MB", **options)
    assert (cut._metadata.path, cut.solver) == ("panels", "cg")
    assert cut.loglik == pytest.approx(fit.loglik, abs=0.01)
    filled = fit.impute(y.chunk(30), probes=2, memory_limit="8MB")
    filled.to_zarr(tmp_path / "a.zarr", consolidated=False)
    written = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).load()
    xr.testing.assert_allclose(written, whole, atol=1e-5)


@pytest.mark.parametrize("solver", ["kronecker", "direct", "cg"])
def test_lazy_results_are_written_on_a_cluster(solver, client, tmp_path):
    normal, y = example(["unstructured", "ar1", "factor"], (4, 6, 5), 50, (1, 4, 1, 5), 0.3)
    options = {"draws": 2, "seed": 1, "solver": solver, "probes": 2}
    normal.impute(y.chunk(replicate=7), **options).to_zarr(tmp_path / "a.zarr", consolidated=False)
    written = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).load()
    xr.testing.assert_allclose(written, normal.impute(y, **options), atol=1e-6)
    assert (written["draws"][0] != written["draws"][1]).equals(y.isnull())
    np.testing.assert_allclose(normal.logpdf(y.chunk(replicate=7)), dense(normal, y)[2])


@pytest.mark.parametrize("share", [0, 0.02])
def test_the_density_of_lazy_replicates_that_exceed_a_block(share):
    normal, y = example(
        ["ar1", "unstructured", "exchangeable"], (30, 20, 20), 2, (2, 1, 20, 20), share
    )
    lazy = normal.logpdf(y.chunk(a=10), memory_limit="4MB")
    assert dask.is_dask_collection(lazy)
    np.testing.assert_allclose(lazy, normal.logpdf(y), rtol=1e-12)


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_ITERATIONS", 2)
    normal, y = example(["unstructured", "ar1"], (6, 8), 2, (2, 6, 8), 0.3)
    with pytest.raises(an.AnormError, match="did not converge"):
        normal.impute(y, solver="cg")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": -1}, "draws"),
        ({"solver": "lu"}, "not known"),
        ({"solver": "kronecker"}, "same in every replicate"),
        ({"probes": 1}, "probes"),
    ],
)
def test_bad_options(options, message):
    normal, y = example(["unstructured"], (6,), 5, (5, 6), 0.3)
    with pytest.raises(an.InputError, match=message):
        normal.impute(y, **options)


def test_infinities_are_not_taken_for_holes():
    normal, y = example(["unstructured"], (6,), 5, (5, 6), 0.3)
    y[0, 0] = np.inf
    for method in (normal.impute, normal.logpdf):
        with pytest.raises(an.InputError, match="infinities"):
            method(y)
