"""The information in the observed cells against dense algebra."""

import functools

import numpy as np
import pytest

from dask_anorm._engine.engine import Engine
from dask_anorm._inference.missing.holes import find_holes
from dask_anorm._inference.missing.information import Information
from dask_anorm._inference.missing.kronecker import Kronecker
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured


def symmetric(size, rng):
    square = rng.normal(size=(size, size)) / 3
    return square + square.T


@pytest.mark.parametrize("share", [0.3, 0.6])  # so that each side is factored
@pytest.mark.parametrize("sizes", [(7, 1, 1), (3, 1, 4), (3, 2, 4)])
def test_the_product_is_the_dense_one(sizes, share):
    rng = np.random.default_rng(0)
    modes = {k: Unstructured.start(sizes[k]).moved(symmetric(sizes[k], rng)) for k in (0, 2)}
    between = AR1(sizes[1], 0.6)
    mask = rng.permutation(np.arange(np.prod(sizes)) < share * np.prod(sizes))
    solver = Kronecker((modes[0], between, modes[2]), range(3), mask.reshape(sizes))
    assert solver.side.observed == (share > 0.5)

    frames = {k: mode.rotation @ mode.lower for k, mode in modes.items()}
    between = np.linalg.inv(np.linalg.cholesky(between.dense()))
    holes = functools.reduce(np.kron, [frames[0], between, frames[2]])[:, mask]
    rest = np.eye(len(mask)) - holes @ np.linalg.pinv(holes)
    steps = {k: symmetric(sizes[k], rng) for k in modes}
    step = np.kron(steps[0], np.eye(sizes[1] * sizes[2]))
    step += np.kron(np.eye(sizes[0] * sizes[1]), steps[2])
    whole = (rest @ step @ rest).reshape(2 * sizes)

    found = Information(solver.factors, modes).product(steps)
    for k, traced in {0: "abcdbc", 2: "bcabcd"}.items():
        expected = np.einsum(f"{traced}->ad", whole) * sizes[k] / len(mask)
        np.testing.assert_allclose(found[k], expected, atol=1e-12)


@pytest.mark.parametrize(("shape", "scoring"), [((2000, 4, 5), True), ((4, 400, 5), False)])
def test_steps_are_corrected_only_if_that_costs_less_than_a_pass(shape, scoring):
    y = np.ones(shape)
    y[:, 0, 0] = np.nan
    covariances = (Identity(shape[0]), *map(Unstructured.start, shape[1:]))
    with Engine(y, lambda data: [squared_norm(data)]) as engine:
        holes = find_holes(engine, engine.data, covariances)
    assert (holes.method, holes.scoring) == ("kronecker", scoring)
