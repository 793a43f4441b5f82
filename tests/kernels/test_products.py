import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm._kernels import blas, products
from dask_anorm._kernels.blas_library import one_blas_thread
from dask_anorm._kernels.products import mode_gram, mode_product, triangular_product

DTYPES = [np.float32, np.float64]

# (before, m, after): between them they take every route, with and without a remainder.
STACKS = [
    (1, 1, 300_001),
    (300_001, 1, 1),
    (1, 2, 5000),
    (1, 64, 4200),
    (4200, 64, 1),
    (9, 64, 64),
    (3, 33, 1100),
    (3, 33, 1031),
    (50, 33, 49),
    (100, 30, 6),
    (20_000, 3, 2),
    (500, 4, 18),
    (1, 130, 2049),
    (2049, 130, 1),
    (3, 130, 70),
    (1100, 97, 2),
    (1, 300, 5),
    (1, 1001, 1),
    (0, 130, 70),
    (3000, 0, 2),
    (70, 3, 0),
]


def unaligned(block):
    moved = np.empty(block.nbytes + 1, np.uint8)[1:].view(block.dtype).reshape(block.shape)
    moved[...] = block
    return moved


def read_only(block):
    block = block.copy()
    block.flags.writeable = False
    return block


LAYOUTS = [
    np.copy,
    np.asfortranarray,
    read_only,
    unaligned,
    lambda block: np.flip(np.flip(block).copy()),
    lambda block: np.repeat(block, 2, axis=-1)[..., ::2],
]


@pytest.fixture(autouse=True, scope="module")
def _as_in_a_task():
    with one_blas_thread():
        yield


def as_stack(block, axis):
    shape = block.shape
    stack = block.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
    return np.array(stack, np.float64)


def assert_close(found, expected, dtype):
    assert found.shape == expected.shape
    scale = np.abs(expected).max(initial=1)
    assert np.abs(found - expected).max(initial=0) <= 50 * np.finfo(dtype).eps * scale


def check_all(block, axis, rows, layout=np.copy):
    rng = np.random.default_rng(1)
    size, stack, argument = block.shape[axis], as_stack(block, axis), layout(block)
    matrix = layout(rng.standard_normal((rows, size)))
    lower = layout(np.tril(rng.standard_normal((size, size))))

    for function, factor in [(mode_product, matrix), (triangular_product, lower)]:
        expected = np.einsum("nm,amb->anb", factor, stack, optimize=True)
        expected = expected.reshape(*block.shape[:axis], len(factor), *block.shape[axis + 1 :])
        found = function(argument, factor, axis)
        assert_close(found, expected, block.dtype)
        assert found.dtype == block.dtype
        assert found.flags.carray
        assert not np.shares_memory(found, argument)
    assert_close(triangular_product(layout(block), lower, axis, True), expected, block.dtype)

    gram = mode_gram(argument, axis)
    assert_close(gram, np.einsum("amb,anb->mn", stack, stack, optimize=True), block.dtype)
    assert gram.dtype == np.float64
    assert np.array_equal(gram, gram.T)
    assert np.array_equal(argument, block)


def normal(shape, dtype=np.float64):
    return np.random.default_rng(0).standard_normal(shape, dtype)


@settings(max_examples=150)
@given(st.data(), st.sampled_from(DTYPES), st.sampled_from(LAYOUTS))
def test_any_shape_and_layout_agrees_with_einsum(data, dtype, layout):
    sizes = st.sampled_from([2, 3, 1, 6, 17, 33, 64, 97, 130, 0])
    shapes = st.lists(sizes, min_size=1, max_size=5)
    shape = data.draw(shapes.filter(lambda shape: math.prod(filter(None, shape)) < 150_000))
    axis = data.draw(st.integers(0, len(shape) - 1))
    check_all(normal(shape, dtype), axis, data.draw(sizes.filter(lambda n: n <= 33)), layout)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", STACKS, ids=str)
@pytest.mark.parametrize("unpacked", [False, True])
def test_every_route_agrees_with_einsum(shape, dtype, unpacked, monkeypatch):
    monkeypatch.setattr(products, "gemm_skips_packing", lambda: unpacked)
    check_all(normal(shape, dtype), 1, shape[1] + 1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("axis", [0, 1])
def test_blas_is_given_any_layout_safely(layout, axis):
    check_all(normal((130, 110)), axis, 1, layout)


def test_a_negative_axis_counts_from_the_end():
    block, lower = np.asfortranarray(normal((130, 110))), np.tri(110)
    assert np.allclose(mode_product(block, lower, -1), block @ lower.T)
    assert np.allclose(triangular_product(block, lower, -1), block @ lower.T)
    assert np.allclose(mode_gram(block, -1), block.T @ block)


def test_overwrite_reuses_a_large_block():
    block = normal((130, 110))
    assert triangular_product(block, np.tri(130), 0, overwrite=True) is block


@pytest.mark.parametrize("shape", [(2000, 3, 2), (9, 64, 64), (3, 130, 70), (40, 97, 2)], ids=str)
def test_nan_stays_in_its_fibre(shape):
    block, lower = normal(shape), np.tri(shape[1])
    block[1, 0, 1] = np.nan
    fibre = np.zeros(shape, bool)
    fibre[1, :, 1] = True
    assert np.array_equal(np.isnan(mode_product(block, lower, 1)), fibre)
    assert np.array_equal(np.isnan(triangular_product(block, lower, 1)), fibre)
    first = np.arange(shape[1]) == 0
    assert np.array_equal(np.isnan(mode_gram(block, 1)), first | first[:, None])


@pytest.mark.parametrize("shape", [(1, 4, 9000), (9000, 4, 1), (1, 100, 9000), (900, 100, 10)])
def test_float32_batches_are_added_in_float64(shape):
    # In float32, 2^40 + 1 is 2^40: only the batch with the large fibre may lose its ones.
    block = np.ones(shape, np.float32)
    block[0, :, 0] = 2**20
    assert np.all(mode_gram(block, 1) - 2**40 > 6000)


@pytest.mark.parametrize("shape", [(1, 130, 4100), (4100, 130, 1)], ids=str)
def test_blocks_beyond_the_integers_of_blas(shape, monkeypatch):
    monkeypatch.setattr(blas, "MOST_CELLS", 4000)
    check_all(normal(shape), 1, 2)


def test_blas_refuses_what_it_cannot_address(monkeypatch):
    with pytest.raises(ValueError, match="shape"):
        triangular_product(normal((130, 110)), np.tri(129), 0)
    with pytest.raises(ValueError, match="strides"):
        blas.add_grams(normal((1, 4, 8))[:, :, ::2], np.zeros((4, 4)))
    monkeypatch.setattr(blas, "MOST_CELLS", 7)
    with pytest.raises(OverflowError):
        blas.add_grams(normal((1, 4, 8)), np.zeros((4, 4)))


def test_threads_share_no_state():
    def work(block):
        return mode_gram(triangular_product(block, np.tri(130), 1), 1)

    blocks = normal((8, 2, 130, 70))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(work, blocks)), [work(block) for block in blocks])
