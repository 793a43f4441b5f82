"""Least squares on the observed cells against dense algebra."""

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._engine.engine import Engine
from dask_anorm._inference.cell_regression import CellRegression, NormalEquations
from dask_anorm._inference.scatter import squared_norm


@given(st.integers(1, 3), st.integers(1, 2), st.floats(0, 0.9), st.integers(0, 999))
def test_each_free_cell_has_the_dense_fit_rank_and_open_coefficients(p, q, share, seed):
    rng = np.random.default_rng(seed)
    designs = {0: np.eye(p)[np.arange(5) % p], 2: rng.normal(size=(4, q))}
    y = np.where(rng.random((5, 3, 4)) < share, np.nan, rng.normal(size=(5, 3, 4)))
    regression = CellRegression(designs)
    with Engine(y, lambda data: [squared_norm(data)]) as engine:
        sides = engine.contractions(regression.sums(engine.data), regression.grams(engine.data))
        sums, grams = map(engine.export, engine.compute(*sides))
    equations = NormalEquations(regression.inverse_r, grams)
    found = np.einsum("ai,bj,icj->acb", *regression.inverse_r.values(), equations.solve(sums))

    rank = 0
    for cell in range(3):
        values = y[:, cell].ravel()
        seen = ~np.isnan(values)
        x, values = np.kron(*designs.values()) * seen[:, None], np.nan_to_num(values)
        expected = x @ np.linalg.lstsq(x, values)[0]
        np.testing.assert_allclose(x @ found[:, cell].ravel(), expected, atol=1e-6)
        null = scipy.linalg.null_space(x)
        rank += p * q - null.shape[1]
        open_ = np.linalg.norm(null, axis=1) > 1e-8
        np.testing.assert_array_equal(equations.undetermined()[:, cell].ravel(), open_)
    assert equations.rank == rank
