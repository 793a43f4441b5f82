"""The latent updates, against dense algebra and rejection sampling."""

import functools

import numpy as np
import pytest
from scipy import stats

from dask_anorm._engine.sources import InMemory, Noise
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._inference.probit.latent import UPDATES, Latent, by_cells, intervals
from dask_anorm._kernels.dominance import dominance
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured

CUTS, SCALE = np.array([-0.4, 0.7]), 1.7
CORRELATED = {
    "unstructured": Unstructured.from_matrix(np.array([[2, 1, -0.5], [1, 1, 0], [-0.5, 0, 0.7]])),
    "ar1": AR1(3, -0.7),
    "uneven": AR1(4, 0.8, [0, 1, 1.5, 4]),
    "shuffled": AR1(5, 0.8).subset(np.array([3, 0, 4, 1])),
    "exchangeable": Exchangeable(3, 0.6),
    "repelling": Exchangeable(2, -0.6),
    "factor": FactorCovariance([[1, 0], [0.5, 1], [-1, 0.3], [0.2, 0.2]], [0.5, 1, 0.3, 2]),
}
MODES = CORRELATED | {"diagonal": Diagonal([0.5, 3.0]), "identity": Identity(2)}
NAMES = list(MODES)
TRIPLES = [(NAMES[k - 4], NAMES[k], NAMES[k - 2]) for k in range(len(NAMES))]


def simulate(names, count):
    """Independent draws of Z along a first axis, with their codes; a fifth are missing."""
    rng, modes = np.random.default_rng(1), [MODES[name] for name in names]
    shape = (count, *(each.size for each in modes))
    sigma = SCALE * functools.reduce(np.kron, [each.dense() for each in modes])
    mean = rng.normal(size=len(sigma))
    values = rng.multivariate_normal(mean, sigma, count).reshape(shape)
    codes = np.where(rng.random(shape) < 0.2, 3, np.searchsorted(CUTS, values)).astype(np.int8)
    centre, covariances = InMemory(mean.reshape(1, *shape[1:])), (Identity(count), *modes)
    return Latent(InMemory(values), centre, covariances, SCALE, InMemory(codes), CUTS), mean, sigma


@pytest.mark.parametrize("name", CORRELATED)
def test_the_bound_and_its_gap_add_up(name):
    covariance = MODES[name]
    diagonal, back, gap = dominance(covariance.whitener)
    back, gap = back.dense(), gap.dense()
    np.testing.assert_allclose(back @ back.T + gap @ gap.T, np.eye(len(back)), atol=1e-12)
    expected = covariance.whitener.dense().T / np.sqrt(diagonal)[:, None]
    np.testing.assert_allclose(back, expected, atol=1e-12)


@pytest.mark.parametrize("count", [2, 19], ids=["in turn", "in lanes"])
@pytest.mark.parametrize("names", TRIPLES, ids="-".join)
def test_a_scan_is_gibbs_with_the_dense_precision(names, count):
    z, mean, sigma = simulate(names, count)
    precision, shape = np.linalg.inv(sigma), z.codes.shape
    values, codes = z.values.array.reshape(count, -1).copy(), z.codes.array.reshape(count, -1)
    uniforms = evaluate_whole(Noise(shape, 3, (1,), "random"), {}).reshape(count, -1)
    for cell, row in enumerate(precision):
        centre, spread = values[:, cell] - (values - mean) @ row / row[cell], row[cell] ** -0.5
        ends = (intervals(CUTS)[codes[:, cell]].T - centre) / spread
        values[:, cell] = stats.truncnorm.ppf(uniforms[:, cell], *ends, centre, spread)
    scanned = evaluate_whole(by_cells(z, 3, (1,)), {})
    np.testing.assert_allclose(scanned, values.reshape(shape), atol=1e-9)


@pytest.mark.parametrize("method", UPDATES)
@pytest.mark.parametrize("names", TRIPLES, ids="-".join)
def test_an_update_keeps_the_joint_distribution(names, method):
    z, mean, sigma = simulate(names, count := 4000)
    before, after = z.values.array, evaluate_whole(UPDATES[method](z, 3, (1,)), {})
    low, high = np.moveaxis(intervals(CUTS)[z.codes.array], -1, 0)
    assert ((low <= after) & (after <= high) & (after != before)).all()
    lower = np.linalg.cholesky(sigma)
    old, new = (np.linalg.solve(lower, (e.reshape(count, -1) - mean).T) for e in (before, after))
    changes = np.vstack([new - old, new**2 - old**2, (new**2 - old**2).sum(axis=0)])
    assert np.abs(changes.mean(axis=1) / changes.std(axis=1)).max() * np.sqrt(count) < 4.2


@pytest.mark.parametrize("names", TRIPLES[::3], ids="-".join)
def test_probabilities_are_those_given_the_other_cells(names):
    z, mean, sigma = simulate(names, 1)
    precision, values = np.linalg.inv(sigma), z.values.array.ravel()
    centres = values - precision @ (values - mean) / precision.diagonal()
    edges = np.array([-np.inf, *CUTS, np.inf])[:, None]
    expected = np.diff(stats.norm.cdf(edges, centres, precision.diagonal() ** -0.5), axis=0)
    found = [evaluate_whole(each, {}).ravel() for each in z.probabilities()]
    np.testing.assert_allclose(found, expected, atol=1e-12)
