"""The compiled kernels against einsum. They run on any processor, however slowly."""

import numpy as np
import pytest
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import tucker
from dask_anorm._engine.reductions import summaries
from dask_anorm._engine.resources import RunOptions
from dask_anorm._kernels import machine_code, tiles, tiling
from dask_anorm._kernels.operators import Gram, LowerTriangular
from dask_anorm._kernels.products import centred, mode_gram, triangular_product

STACKS = st.tuples(st.integers(0, 70), st.integers(1, 70), st.just(1) | st.integers(0, 70))


@pytest.fixture
def calls(monkeypatch):
    """Has arrays of any size use the kernels, and lists their calls."""
    monkeypatch.setattr(tiling, "_LEAST_CELLS", 0)
    monkeypatch.setattr(machine_code, "register_bytes", lambda: 32)
    names = []
    for name in ("multiply", "gram"):
        kernel = getattr(tiles, name)
        monkeypatch.setattr(tiles, name, lambda *a, f=kernel: names.append(f.__name__) or f(*a))
    return names


def between_nans(shape, dtype):
    """Random values, and the larger array in which a stray read or write would show."""
    whole = np.full(np.prod(shape) + 2000, np.nan, dtype)
    stack = whole[1000:-1000].reshape(shape)
    stack[...] = np.random.default_rng(0).normal(size=shape)
    return stack, whole


def assert_close(found, expected, dtype):
    bound = 20 * np.finfo(dtype).eps * np.abs(expected).max(initial=1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=bound)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("register_bytes", [32, 64])
@settings(max_examples=60, deadline=None)
@given(shape=STACKS)
@example(shape=(2, 128, 1100))
@example(shape=(1100, 128, 1))
@example(shape=(385, 9, 1))
@example(shape=(3, 5, 97))
def test_products_and_grams(shape, dtype, register_bytes, monkeypatch):
    monkeypatch.setattr(machine_code, "register_bytes", lambda: register_bytes)
    stack, whole = between_nans(shape, dtype)
    exact = stack.astype(float)
    gram = np.tensordot(exact, exact, ((0, 2), (0, 2)))
    assert_close(tiles.gram(stack), gram, dtype)

    lower = np.tril(np.random.default_rng(1).normal(size=gram.shape))
    tiles.multiply(lower, stack, stack)
    assert_close(stack, lower @ exact, dtype)
    assert np.isnan(whole).sum() == 2000


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_an_input_is_left_alone_and_a_nan_stays_in_its_fibre(axis, calls):
    block = np.asfortranarray(np.random.default_rng(0).normal(size=(9, 10, 11)))
    block[2, 2, 2], block.flags.writeable = np.nan, False
    lower = np.tri(block.shape[axis])
    with tiling.pass_over(block.size):
        product = triangular_product(block, lower, axis, overwrite=True)
    assert calls == ["multiply"]
    assert np.isnan(product).any(axis).sum() == 1
    clean = ~np.isnan(product)
    np.testing.assert_allclose(product[clean], block.cumsum(axis)[clean], atol=1e-13)


@pytest.mark.parametrize("shape", [(2**17, 8, 1), (1, 8, 2**17)])
def test_a_long_float32_gram_keeps_its_digits(shape, calls):
    block = np.random.default_rng(0).normal(3, 1, shape).astype(np.float32)
    with tiling.pass_over(block.size):
        gram = mode_gram(block, 1)
    assert calls == ["gram"]
    exact = block.astype(float)
    np.testing.assert_allclose(gram, np.tensordot(exact, exact, ((0, 2), (0, 2))), rtol=3e-6)


@pytest.mark.parametrize(
    ("features", "size"),
    [((), 0), (("avx2", "fma"), 32), (("avx2", "avx512f", "fma"), 64), (("fma",), 0)],
)
def test_the_vectors_follow_the_processor(features, size, monkeypatch):
    found = dict.fromkeys(features, True)
    monkeypatch.setattr(machine_code.binding, "get_host_cpu_features", lambda: found)
    assert machine_code.register_bytes.__wrapped__() == size


@pytest.mark.parametrize("shape", [(60, 3, 4, 5, 2, 3, 40), (30, 5, 7, 2, 2, 2)])
@pytest.mark.parametrize("limit", [None, "400kB"])
def test_tiny_modes_are_taken_as_one(shape, limit, monkeypatch):
    random = np.random.default_rng(0)
    y, axes = random.normal(size=shape), [k for k in range(1, len(shape)) if k != 3]
    lowers = {k: np.tril(random.normal(size=(shape[k],) * 2)) for k in axes}
    monkeypatch.setattr(tiling, "_LEAST_MERGED_CELLS", 0)
    assert tiling.tiny_runs({k: shape[k] for k in axes}, y.size)

    def targets(data):
        product = tucker(data, {k: LowerTriangular(each) for k, each in lowers.items()})
        return [*summaries(product, {k: Gram(shape[k]) for k in axes}).values()]

    with Engine(y, targets, RunOptions(limit)) as engine:
        grams = engine.compute(*targets(engine.data))
    for k, lower in lowers.items():
        y = np.moveaxis(np.tensordot(lower, y, (1, k)), 0, k)
    for k, gram in zip(axes, grams, strict=True):
        fibres = np.moveaxis(y, k, 0).reshape(shape[k], -1)
        np.testing.assert_allclose(gram, fibres @ fibres.T, rtol=1e-10)


def test_unsuitable_arrays_are_refused():
    stack = np.ones((2, 4, 16))
    with pytest.raises(ValueError, match="C order"):
        tiles.gram(stack[..., ::2])
    with pytest.raises(ValueError, match="only floats"):
        tiles.gram(stack.astype(int))
    with pytest.raises(ValueError, match="Cannot multiply"):
        tiles.multiply(np.eye(4), stack, stack[:1])


def test_a_fit_is_the_same_with_them(calls, monkeypatch):
    y = np.random.default_rng(0).normal(size=(240, 12, 10, 9)).cumsum(1).cumsum(3)
    with monkeypatch.context() as patch:
        patch.setattr(tiling, "_LEAST_CELLS", np.inf)
        expected = an.fit(y, replicates=0)
    assert not calls
    fit = an.fit(zarr.array(y, chunks=(20, 12, 10, 9)), replicates=0, memory_limit="1MB")
    assert set(calls) == {"multiply", "gram"}
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-13)
    np.testing.assert_allclose(fit.cov[2], expected.cov[2], atol=1e-12)


@pytest.mark.parametrize("given", [np.float32, np.float64, np.int16])
@pytest.mark.parametrize("wanted", [np.float32, np.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 9), (1, 5, 9), (7, 5, 9), (1, 5, 1), (1, 1, 1), (7, 1, 9)]
)
def test_centring_rounds_once(shape, given, wanted, calls):
    random = np.random.default_rng(0)
    block, mean = random.normal(300, 9, (7, 5, 9)).astype(given), random.normal(300, 1, shape)
    with tiling.pass_over(block.size):
        found = centred(block, mean, np.dtype(wanted))
    np.testing.assert_array_equal(found, (block - mean).astype(wanted), strict=True)
