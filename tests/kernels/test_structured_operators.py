"""Banded and low-rank kernels against the matrices that they stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._kernels.banded import Banded, Increments, Recursion, Reordered, Squares
from dask_anorm._kernels.low_rank import MeanScaling, MeanSquares, Sketch, Stretch

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)
dtypes = st.sampled_from([np.float32, np.float64])


def operators(size, rng):
    a, b, c = rng.uniform(0.5, 1, (3, size))
    bands = np.diag(a) + np.diag(b[1:], -1) + np.diag(c[1:], 1)
    ranks = rng.permutation(size)
    directions = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    factors = np.array([0.01, 3.0])[:size]
    stretch = np.eye(size) + directions * (factors - 1) @ directions.T
    return [
        (Banded(a), np.diag(a)),
        (Banded(a, b[1:]), np.tril(bands)),
        (Banded(a, b[1:], c[1:]), bands),
        (Recursion(a, b[1:]), np.linalg.inv(np.eye(size) - np.diag(b[1:], -1)) * a),
        (Reordered(Banded(a, b[1:], c[1:]), ranks), bands[np.ix_(ranks, ranks)]),
        (MeanScaling(size, 2.0, 0.5), 2 * np.eye(size) - 1.5 / size),
        (Stretch(directions, factors, a, b), b[:, None] * stretch * a),
        (Stretch(directions, factors), stretch),
    ]


@given(shapes, st.integers(0, 3), dtypes, st.booleans(), st.sampled_from("CF"))
def test_operators(shape, axis, dtype, overwrite, order):
    rng, axis = np.random.default_rng(0), axis % len(shape)
    original = rng.normal(size=shape).astype(dtype)
    for operator, matrix in operators(shape[axis], rng):
        block = original.copy(order)
        result = operator.apply(block, axis, overwrite=overwrite)
        expected = np.moveaxis(np.tensordot(matrix, original, (1, axis)), 0, axis)
        assert result.dtype == dtype
        np.testing.assert_allclose(result, expected, atol=100 * np.finfo(dtype).eps)
        if not overwrite:
            assert not np.shares_memory(result, block)
            np.testing.assert_array_equal(block, original)


@given(shapes, st.integers(0, 3), dtypes)
def test_statistics(shape, axis, dtype):
    rng, axis = np.random.default_rng(1), axis % len(shape)
    block = rng.normal(size=shape).astype(dtype)
    z = np.moveaxis(block, axis, 0).reshape(shape[axis], -1).astype(float)
    probes, means = rng.normal(size=(len(z), 2)), np.broadcast_to(z.mean(0), z.shape)
    squares = (z**2).sum(1)
    for statistic, columns in [
        (Squares(), [squares]),
        (Increments(), [squares, (np.diff(z, axis=0, prepend=z[:1]) ** 2).sum(1)]),
        (MeanSquares(), [((z - means) ** 2).sum(1), (means**2).sum(1)]),
        (Sketch(probes), [squares, z @ z.T @ probes]),
    ]:
        rows = statistic.of_block(block, axis)
        assert rows.dtype == np.float64
        np.testing.assert_allclose(rows, np.column_stack(columns), atol=2e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 4), (3, 4), (2, 7), (8, 9)])
def test_a_cut_axis_needs_only_the_halo(low, high):
    rng = np.random.default_rng(2)
    block = rng.normal(size=(2, 9, 3))
    for operator, _ in operators(9, rng)[:3]:
        start, stop = max(low - operator.halo[0], 0), high + operator.halo[1]
        part = operator.apply(block[:, start:stop], 1, start)[:, low - start : high - start]
        np.testing.assert_allclose(part, operator.apply(block, 1)[:, low:high])
    for statistic in (Squares(), Increments()):
        start = max(low - statistic.halo[0], 0)
        rows = statistic.of_block(block[:, start:high], 1, start)[low - start :]
        np.testing.assert_allclose(rows, statistic.of_block(block, 1)[low:high])
