import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dask_anorm._engine.regions import everything, overlapping, regular_edges
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference.cell_sample import picked, scattered_cells
from dask_anorm._inference.diagnostics import hidden_cells
from dask_anorm._inference.diagnostics.cell_variance import variance_misfit
from dask_anorm._inference.diagnostics.fitted_model import FittedModel
from dask_anorm._inference.diagnostics.views import View, Views, thinned
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.identity import Identity


def by_blocks(target, values, block):
    total = None
    for _, region in overlapping(regular_edges(values.shape, block), everything(values.shape)):
        total = target.accumulate(total, region, target.evaluate(region, [values[region]], False))
    return total


@given(
    st.lists(st.tuples(st.integers(1, 7), st.integers(1, 7), st.booleans()), min_size=1, max_size=3)
)
def test_views_and_samples_do_not_depend_on_the_blocks(axes):
    shape, block, summed = zip(*axes, strict=True)
    values = np.random.default_rng(0).normal(size=shape)
    chosen = thinned(shape, [k for k, each in enumerate(summed) if not each], 12)
    assert math.prod(map(len, chosen.values())) <= 12
    view = View(tuple(chosen.get(k) for k in range(len(shape))))
    sums = values.sum(tuple(np.flatnonzero(summed)), keepdims=True)
    expected = sums[np.ix_(*(chosen.get(k, [0]) for k in range(len(shape))))]
    np.testing.assert_allclose(
        by_blocks(Views(InMemory(values), [view]), values, block)[0], expected
    )
    target = picked(InMemory(values), scattered_cells(shape))
    np.testing.assert_array_equal(by_blocks(target, values, block), values.ravel())


def variant(noise, rank, df, count=40):
    """A model, the dense scatter of a replicate, and draws from it."""
    random, covariances = np.random.default_rng(0), (Identity(count), AR1(3, 0.6), AR1(4, -0.4))
    patterns = 3 * random.normal(size=(rank, 1, 3, 4))
    dense = 2 * np.kron(*(each.dense() for each in covariances[1:])) + noise * np.eye(12)
    dense += patterns.reshape(rank, 12).T @ patterns.reshape(rank, 12)
    model = FittedModel(covariances, 2.0, noise, patterns if rank else None, df, (0,), None)
    draw = stats.multivariate_t(shape=dense, df=df, seed=random).rvs
    return model, dense, functools.partial(draw, count)


VARIANTS = [(0, 0, math.inf), (3.0, 0, math.inf), (0, 2, math.inf), (0, 0, 3.0)]


@pytest.mark.parametrize("settings", VARIANTS)
def test_coverage_is_that_of_dense_conditioning(settings):
    model, dense, draw = variant(*settings)
    y, df, inside = 1.3 * draw(), model.df, []
    seen = np.random.default_rng(1).random(y.shape) > 0.2
    for row, cell in zip(*np.nonzero(seen), strict=True):
        rest = np.flatnonzero(seen[row] & (np.arange(12) != cell))
        inverse = np.linalg.inv(dense[np.ix_(rest, rest)])
        weights, given_ = dense[cell, rest] @ inverse, y[row, rest]
        variance = dense[cell, cell] - weights @ dense[rest, cell]
        if math.isfinite(df):
            variance *= (df + given_ @ inverse @ given_) / (df + len(rest))
        low, high = stats.t.interval(0.95, df + len(rest), weights @ given_, variance**0.5)
        inside.append(low <= y[row, cell] <= high)
    values, seen = (y * seen).reshape(40, 3, 4, 1), seen.reshape(40, 3, 4)
    found = hidden_cells.coverage(model, hidden_cells.boxes(model), [values], [seen])
    assert found == pytest.approx([np.mean(inside)])


@pytest.mark.parametrize("settings", VARIANTS)
def test_each_variant_has_its_own_variance_and_chance(settings):
    model, dense, draw = variant(*settings, count=6)
    cells = scattered_cells(model.shape)
    assert not any(variance_misfit(model, cells, draw().ravel()) for _ in range(100))
    found = variance_misfit(model, cells, np.full(72, 1e4))
    assert found.model == pytest.approx(dense.diagonal().mean() / (1 - 2 / model.df))
