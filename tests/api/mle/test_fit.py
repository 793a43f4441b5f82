import gc
import json
import warnings
from functools import reduce

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import xarray as xr
import zarr
from dask.callbacks import Callback
from hypothesis import assume, given
from hypothesis import strategies as st

import dask_anorm as an

# The limits that force each path on an array of this shape.
SHAPE = (4, 20, 17, 18)
LIMITS = {"memory": "100MB", "slabs": 400_000, "panels": 120_000}


def correlated(shape, seed=0, first=1):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape)
    for axis in range(first, len(shape)):
        factor = np.eye(shape[axis]) + rng.normal(size=(shape[axis],) * 2) / (
            2 * shape[axis] ** 0.5
        )
        y = np.moveaxis(np.tensordot(factor, y, (1, axis)), 0, axis)
    return y + 3


def assert_same_fit(found, expected, tol):
    assert found.loglik == pytest.approx(expected.loglik, rel=tol)
    assert found.scale == pytest.approx(expected.scale, rel=tol)
    np.testing.assert_allclose(found.mean, expected.mean, atol=tol)
    for dim in expected.cov:
        np.testing.assert_allclose(found.cov[dim], expected.cov[dim], atol=tol)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.data())
def test_the_fit_solves_the_dense_likelihood_equations(shape, data):
    assume(np.prod(shape) <= 100)
    y = correlated((12, *shape), data.draw(st.integers(0, 99)))
    chunks = tuple(data.draw(st.integers(-(-size // 2), size)) for size in y.shape)
    fit = an.fit(da.from_array(y, chunks=chunks), replicates=0, tol=1e-9)

    covs = [fit.cov[axis].values for axis in range(1, y.ndim)]
    rows = y.reshape(12, -1)
    dense = scipy.stats.multivariate_normal(rows.mean(0), fit.scale * reduce(np.kron, covs))
    assert fit.converged
    assert fit.loglik == pytest.approx(dense.logpdf(rows).sum(), rel=1e-10)
    residuals = y - y.mean(0)
    for k, cov in enumerate(covs):
        others = reduce(np.kron, [np.eye(12), *covs[:k], *covs[k + 1 :]])
        unfolded = np.moveaxis(residuals, k + 1, 0).reshape(len(cov), -1)
        best = unfolded @ np.linalg.solve(others, unfolded.T) / len(others)
        np.testing.assert_allclose(fit.scale * cov, best, atol=1e-7 * best.max())
        assert cov.diagonal().mean() == pytest.approx(1)


KNOWN = np.array([[2.0, 0.6, 0.1], [0.6, 1.0, 0.3], [0.1, 0.3, 1.5]])


@pytest.mark.parametrize("mean", [None, "constant", "zero", {2: "constant"}, "known"])
def test_a_general_optimiser_agrees_for_each_mean_with_a_known_mode(mean):
    y = correlated((7, 3, 2), 1)
    known = np.arange(6.0).reshape(3, 2)
    fit = an.fit(y, replicates=0, cov={1: KNOWN}, mean=known if mean == "known" else mean, tol=1e-9)
    free = {None: (3, 2), "constant": (1, 1), "zero": (0,), "known": (0,)}
    shape = (3, 1) if isinstance(mean, dict) else free[mean]

    def negative(x):
        lower = np.array([[np.exp(x[0]), 0], [x[1], np.exp(x[2])]])
        centre = x[3:].reshape(shape) if len(x) > 3 else known * (mean == "known")
        factor = scipy.stats.Covariance.from_cholesky(np.kron(np.linalg.cholesky(KNOWN), lower))
        normal = scipy.stats.multivariate_normal(np.zeros(6), factor)
        return -normal.logpdf((y - centre).reshape(7, 6)).sum()

    best = scipy.optimize.minimize(negative, np.zeros(3 + np.prod(shape)))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert fit.n_params == len(best.x)
    assert fit.bic == pytest.approx(2 * best.fun + np.log(42) * len(best.x))
    np.testing.assert_allclose(fit.cov[1], KNOWN / 1.5)


def test_identity_modes_give_the_plain_variance():
    y = correlated((5, 4))
    fit = an.fit(y, cov={0: "identity", 1: "identity"})
    assert (fit.passes, fit.converged) == (1, True)
    assert (float(fit.mean), fit.scale) == pytest.approx((y.mean(), y.var()))


@pytest.mark.parametrize("method", ["lbfgs", "flip-flop"])
@given(st.integers(0, 999))
def test_the_likelihood_never_falls(method, seed):
    y = correlated((3, 6, 5, 4), seed) ** 3  # far from normal, and far from the start
    history = an.fit(y, replicates=0, method=method).history
    assert (history.loglik.diff("pass") > -1e-9).all()
    assert history.score[-1] <= 1e-6


@pytest.mark.parametrize("replicates", [0, None])
@given(st.integers(0, 999), st.tuples(*(st.integers(-(-m // 2), m) for m in SHAPE)))
@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_the_three_paths_agree(replicates, seed, chunks):
    assume(seed % 5 == 0 or seed < 3)
    y = da.from_array(correlated(SHAPE, seed), chunks=chunks)
    model = {"replicates": replicates, "cov": {0: "identity"}}
    fits = {}
    for path, limit in LIMITS.items():
        assert an.plan(y, memory_limit=limit, **model).path == path
        fits[path] = an.fit(y, memory_limit=limit, max_passes=2, **model)
        assert_same_fit(fits[path], fits["memory"], 1e-10)


def test_a_mean_larger_than_the_limit_stays_lazy(tmp_path):
    y = correlated((3, 30, 31, 32))
    stored = zarr.create_array(tmp_path / "y.zarr", data=y, chunks=(1, 15, 31, 32))
    fit = an.fit(stored, replicates=0, memory_limit=y[0].nbytes - 1, scratch=tmp_path / "s")
    assert fit.mean.chunks
    assert_same_fit(fit, an.fit(y, replicates=0), 1e-10)
    fit.save(tmp_path / "fit.zarr")
    del fit
    gc.collect()
    assert not list((tmp_path / "s").iterdir())
    np.testing.assert_allclose(an.load(tmp_path / "fit.zarr").mean, y.mean(0))


@pytest.mark.parametrize("path", ["slabs", "panels"])
def test_a_pass_has_the_tasks_that_the_plan_states(path, tmp_path):
    y = zarr.create_array(tmp_path / "y", data=correlated(SHAPE), chunks=(1, *SHAPE[1:]))
    counts = []

    def count(graph):
        if any("scatter" in str(key) for key in graph):
            counts.append(sum("parameters" not in str(k) and "result" not in str(k) for k in graph))

    with Callback(start=count):
        fit = an.fit(y, replicates=0, memory_limit=LIMITS[path])
    plan = an.plan(y, replicates=0, memory_limit=LIMITS[path])
    stages = len(plan.blocks)
    later = np.reshape(counts[-stages * (fit.passes - 1) :], (-1, stages)).sum(axis=1)
    assert set(later) == {plan.tasks}


def test_a_plan_reads_nothing_and_an_expensive_input_is_computed_once():
    calls = []

    def expensive(block):
        calls.append(block.shape)
        return block

    y = da.from_array(correlated(SHAPE), chunks=(1, -1, -1, -1))
    y = y.map_blocks(expensive, meta=np.empty((0,) * 4))
    assert "Dask graph" in an.plan(y, replicates=0, memory_limit=LIMITS["slabs"]).staging
    assert not calls
    assert an.fit(y, replicates=0, memory_limit=LIMITS["slabs"]).passes > 3
    assert len(calls) == 4


CHANGES = {
    "unit": lambda y: y * 1e-30,
    "offset": lambda y: y + 1e9,
    "units of the slices": lambda y: y * xr.DataArray(np.logspace(-9, 9, 6), dims="a"),
    "units along two dims": lambda y: (
        y
        * xr.DataArray(np.logspace(-7, 7, 6), dims="a")
        * xr.DataArray(np.logspace(8, -8, 5), dims="b")
    ),
    "int16": lambda y: y.astype(np.int16),
    "float32": lambda y: y.astype(np.float32) + np.float32(2**22),
    "big-endian": lambda y: y.astype(">f4"),
    "dim order": lambda y: y.transpose("c", "a", "n", "b"),
    "chunks": lambda y: y.chunk({"n": (1, 3), "a": 4, "c": 1}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_correlations_do_not_depend_on_how_the_data_is_given(change):
    y = xr.DataArray(np.round(100 * correlated((4, 6, 5, 3))), dims=["n", "a", "b", "c"])
    changed = CHANGES[change](y)
    before = changed.copy(deep=True)
    expected, found = (an.fit(each, replicates="n", tol=1e-9) for each in (y, changed))
    for dim in "abc":
        np.testing.assert_allclose(found.corr[dim], expected.corr[dim], atol=1e-7)
    xr.testing.assert_identical(changed, before)


def test_known_operands_align_by_label():
    y = xr.DataArray(correlated((9, 3, 2)), {"a": ["x", "y", "z"]}, ["n", "a", "b"])
    cov = xr.DataArray(KNOWN, {"a": y.a.values, "a_bis": y.a.values}, ["a", "a_bis"])
    mean = y.isel(n=0) / 2
    expected = an.fit(y, replicates="n", cov={"a": KNOWN}, mean=mean.values)
    shuffled = {"cov": {"a": cov[[2, 0, 1], [1, 2, 0]]}, "mean": mean[::-1].T}
    assert_same_fit(an.fit(y, replicates="n", **shuffled), expected, 1e-12)
    one_sided = {"a": cov[[2, 0, 1], [2, 0, 1]].drop_vars("a_bis")}
    assert_same_fit(an.fit(y, replicates="n", cov=one_sided, mean=mean), expected, 1e-12)


def test_the_accessor_and_the_progress_bar(capsys):
    y = xr.DataArray(correlated((9, 3, 2)))
    fit = y.anorm.fit(replicates=0, progress=True)
    printed = capsys.readouterr()
    assert fit.loglik == an.fit(y, replicates=0).loglik
    assert (printed.out, f"pass {fit.passes}" in printed.err) == ("", True)
    assert f"{fit.loglik:.5f}" in fit.summary()
    assert "unstructured" in repr(fit)


@pytest.mark.parametrize("where", ["memory", "slabs", "workers"])
@pytest.mark.parametrize(
    ("name", "file", "replicates", "passes", "limit"),
    [("trade", "trade.nc", "year", 16, 400_000), ("era5", "era5_uk.nc", "day", 23, 4_000_000)],
)
def test_real_data_gives_the_reference_answer(
    name, file, replicates, passes, limit, where, data_dir, tmp_path, request
):
    y = an.open_array(data_dir / file).fillna(0)
    if where != "memory":
        with warnings.catch_warnings(action="ignore"):
            y.drop_encoding().chunk({replicates: 1}).to_zarr(tmp_path / "y.zarr")
        y = tmp_path / "y.zarr"
    if where == "workers":
        request.getfixturevalue("client")
    options = {"replicates": replicates, "memory_limit": None if where == "memory" else limit}
    assert an.plan(y, **options).path == ("memory" if where == "memory" else "slabs")
    fit = an.fit(y, **options)

    expected = json.loads((data_dir.parent / "reference" / f"{name}_mle.json").read_text())
    assert fit.converged
    assert fit.passes <= passes
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-8)
    assert fit.scale == pytest.approx(expected["scale"], rel=1e-4)
    assert set(fit.cov) == set(expected["cov"])
    for dim, matrix in expected["cov"].items():
        np.testing.assert_allclose(fit.cov[dim], matrix, atol=1e-4)
