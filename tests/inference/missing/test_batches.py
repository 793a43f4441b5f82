"""The compiled solver against dense algebra."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm._inference.missing.direct import Direct
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    sizes=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    compiled=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_block_has_the_dense_means_variances_and_terms(sizes, compiled, seed):
    rng, axes = np.random.default_rng(seed), range(1, len(sizes) + 1)
    roots = [rng.normal(size=(m, m + 2)) for m in sizes]
    modes = [Unstructured.from_matrix(root @ root.T) for root in roots]
    sigma = functools.reduce(np.kron, [each.dense() for each in modes])
    whitener = functools.reduce(np.kron, [each.lower for each in modes])
    shares = np.array([0, 0.1, 0.3, 0.5, 0.8, 1])[:, None]
    masks = (rng.random((6, len(sigma))) < shares)[rng.integers(6, size=12)]
    y = np.where(masks, np.nan, rng.normal(size=masks.shape))

    means, variances, log_dets, total = y.copy(), np.zeros(y.shape), np.zeros(12), 0 * sigma
    for row, (m, o) in enumerate(zip(masks, ~masks, strict=True)):
        gain = np.linalg.solve(sigma[o][:, o], sigma[o][:, m]).T
        cov = sigma[m][:, m] - gain @ sigma[o][:, m]
        means[row, m], variances[row, m] = gain @ y[row, o], cov.diagonal()
        log_dets[row] = -np.linalg.slogdet(cov).logabsdet
        total += whitener[:, m] @ cov @ whitener[:, m].T

    solver = Direct((Identity(12), *modes), axes, len(sigma), compiled=compiled)
    block = y.reshape(12, *sizes)
    filled, terms = solver.fill(block, dict(zip(axes, modes, strict=True)))
    close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7)
    close(filled.reshape(y.shape), means)
    close(solver.block_variances(block).reshape(y.shape), variances)
    close(solver.block_log_dets(block).reshape(y.shape).sum(axis=1), log_dets)
    close(terms["log_det"], log_dets.sum())
    for axis in axes:
        others = [9 if k == axis else k for k in axes]
        close(terms[axis], np.einsum(total.reshape(2 * sizes), [*axes, *others], [axis, 9]))


def test_a_matrix_without_a_factor_is_refused():
    mode = Unstructured(np.array([[1e-20, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]]))
    for compiled in (False, True):
        with pytest.raises(NearlySingularError, match="too close to singular"):
            Direct((mode,), [0], 2, compiled=compiled).fill(np.array([np.nan, np.nan, 1, 2]))
