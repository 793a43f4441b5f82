"""Replicates that lack whole slices, against dense algebra."""

import functools
from unittest import mock

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._inference.missing import cropped
from dask_anorm._inference.missing.direct import Direct
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured


def always(masks, modes):
    return masks.sum(axis=1), masks.any(axis=1) & ~masks.all(axis=1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(sizes=st.lists(st.integers(2, 5), min_size=2, max_size=3), seed=st.integers(0, 1000))
def test_a_block_has_the_dense_means_variances_and_terms(sizes, seed):
    rng, axes = np.random.default_rng(seed), range(1, len(sizes) + 1)
    roots = [rng.normal(size=(m, m + 2)) for m in sizes[1:]]
    modes = [AR1(sizes[0], 0.7), *(Unstructured.from_matrix(root @ root.T) for root in roots)]
    sigma = functools.reduce(np.kron, [each.dense() for each in modes])
    masks = rng.random((4, *sizes)) < rng.choice([0, 0.2])
    for axis in axes:
        masks |= rng.random([m if k in (0, axis) else 1 for k, m in enumerate(masks.shape)]) < 0.3
    masks = masks.reshape(4, -1)[rng.integers(4, size=7)]
    y = np.where(masks, np.nan, rng.normal(size=masks.shape))

    means, variances, log_dets, total = y.copy(), np.zeros(y.shape), np.zeros(7), 0 * sigma
    for row, (m, o) in enumerate(zip(masks, ~masks, strict=True)):
        gain = np.linalg.solve(sigma[o][:, o], sigma[o][:, m]).T
        cov = sigma[m][:, m] - gain @ sigma[o][:, m]
        means[row, m], variances[row, m] = gain @ y[row, o], cov.diagonal()
        log_dets[row] = -np.linalg.slogdet(cov).logabsdet
        total[np.ix_(m, m)] += cov

    solver, block = Direct((Identity(7), *modes), axes, len(sigma), 2**20), y.reshape(7, *sizes)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7)
    with mock.patch.object(cropped, "sizes", always):
        filled, terms = solver.fill(block, dict(zip(axes, modes, strict=True)))
        close(solver.block_variances(block).reshape(y.shape), variances)
        close(solver.block_log_dets(block).reshape(y.shape).sum(axis=1), log_dets)
    close(filled.reshape(y.shape), means)
    close(terms["log_det"], log_dets.sum())
    for axis, mode in zip(axes, modes, strict=True):
        others = [np.ones((x.size,) * 2) if x is mode else np.linalg.inv(x.dense()) for x in modes]
        weighted = (total * functools.reduce(np.kron, others)).reshape(2 * sizes)
        scatter = np.einsum(weighted, range(2 * len(sizes)), [axis - 1, axis - 1 + len(sizes)])
        close(terms.get(axis, 0), mode.summarise(scatter) if masks.any() else 0)


@pytest.mark.parametrize("cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_closed_stations_are_solved_exactly_where_their_matrices_would_not_fit(cluster, request):
    if cluster:
        request.getfixturevalue("client")
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 30, 60)).cumsum(axis=2)
    y[np.broadcast_to(rng.random((6, 1, 60)) < 0.5, y.shape) | (rng.random(y.shape) < 0.01)] = (
        np.nan
    )
    y[0] = np.nan_to_num(y[0])
    options = {"cov": {1: "ar1", 2: "ar1"}, "mean": "zero", "tol": 0.1, "memory_limit": "8MB"}
    fit = an.fit(da.from_array(y, (1, 30, 60)), replicates=0, solver="direct", **options)
    expected = fit.distribution.logpdf(y, solver="banded").sum()
    assert fit.loglik == pytest.approx(float(expected), rel=1e-10)
