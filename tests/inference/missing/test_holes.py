"""Each solver against dense Gaussian conditioning."""

import functools

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.missing.holes import find_holes
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured

KINDS = ["identity", "diagonal", "ar1", "exchangeable", "factor", "unstructured"]


def covariance(kind, size, rng):
    root = rng.normal(size=(size, size + 2))
    return {
        "identity": lambda: Identity(size),
        "diagonal": lambda: Diagonal(rng.uniform(0.5, 3, size)),
        "ar1": lambda: AR1(size, 0.7),
        "exchangeable": lambda: Exchangeable(size, 0.4),
        "factor": lambda: FactorCovariance(root[:, :1], rng.uniform(0.5, 2, size)),
        "unstructured": lambda: Unstructured.from_matrix(root @ root.T / size),
    }[kind]()


def conditional(y, covariances):
    sigma = functools.reduce(np.kron, [each.dense() for each in covariances])
    flat = y.ravel()
    m, o = np.isnan(flat), ~np.isnan(flat)
    gain = np.linalg.solve(sigma[o][:, o], sigma[o][:, m]).T
    return gain @ flat[o], sigma[m][:, m] - gain @ sigma[o][:, m]


def engine_for(y, **options):
    return Engine(y, lambda data: [squared_norm(data)], RunOptions(**options))


def values(engine, field):
    return np.asarray(engine.export(engine.keep(Map(np.copy, field))))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    modes=st.lists(
        st.tuples(st.sampled_from(KINDS), st.integers(1, 6), st.booleans()), min_size=1, max_size=3
    ),
    share=st.sampled_from([0.1, 0.4, 0.8]),
    solver=st.sampled_from(["auto", "direct", "cg"]),
    seed=st.integers(0, 1000),
)
def test_conditional_mean_is_the_dense_one(modes, share, solver, seed):
    rng = np.random.default_rng(seed)
    covariances = tuple(covariance(kind, size, rng) for kind, size, _ in modes)
    mask = rng.random([size if varies else 1 for _, size, varies in modes]) < share
    y = np.where(mask, np.nan, rng.normal(size=[size for _, size, _ in modes]))
    with engine_for(y) as engine:
        holes = find_holes(engine, engine.data, covariances, solver)
        filled = values(engine, holes.solver(covariances).completed(engine, engine.data))
    missing = np.isnan(y)
    assert holes.count == missing.sum()
    assert holes.pattern.varying == tuple(
        k for k in range(y.ndim) if np.diff(missing, axis=k).any()
    )
    np.testing.assert_array_equal(filled[~missing], y[~missing])
    np.testing.assert_allclose(filled[missing], conditional(y, covariances)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "share"), [("kronecker", 0.3), ("kronecker", 0.7), ("direct", 0.3), ("cg", 0.3)]
)
def test_draws_have_the_conditional_distribution_in_any_blocks(solver, share):
    rng = np.random.default_rng(1)
    inner = (covariance("unstructured", 3, rng), AR1(2, 0.6), covariance("unstructured", 4, rng))
    one = np.where(rng.random((3, 1, 4)) < share, np.nan, rng.normal(size=(3, 2, 4)))
    y, covariances = np.tile(one, (20_000, 1, 1, 1)), (Identity(20_000), *inner)
    drawn = []
    for data, limit in [(y, None), (da.from_array(y, (3000, 2, 1, 4)), "6MB")]:
        with engine_for(data, memory_limit=limit) as engine:
            holes = find_holes(engine, engine.data, covariances, solver)
            drawn.append(
                values(engine, holes.solver(covariances).draw(engine, engine.data, 2.0, 5, (1,)))
            )
    np.testing.assert_allclose(*drawn, atol=1e-9)
    np.testing.assert_array_equal(drawn[0][~np.isnan(y)], y[~np.isnan(y)])
    mean, cov = conditional(one, inner)
    white = np.linalg.solve(np.linalg.cholesky(2 * cov), (drawn[0][:, np.isnan(one)] - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(white), np.eye(len(white)), atol=0.04)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("size", [5, 300])
def test_expected_statistic_is_that_of_the_matrix(kind, size):
    mode = covariance(kind, size, np.random.default_rng(0))
    np.testing.assert_allclose(mode.expected_statistic(), mode.summarise(mode.dense()), atol=1e-8)
