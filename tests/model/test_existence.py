import itertools

import numpy as np
import pytest

from dask_anorm._model.existence import is_unique, least_replicates


def flip_flop_is_bounded(sizes, replicates):
    """Whether a plain flip-flop settles, on the whitened array."""
    z = np.random.default_rng(0).normal(size=(replicates, *sizes))
    for _ in range(150):
        gain = 0
        for axis, size in enumerate(sizes, 1):
            rows = np.moveaxis(z, axis, 0).reshape(size, -1)
            values, vectors = np.linalg.eigh(rows @ rows.T / rows.shape[1])
            if values[0] < 1e-12:
                return False
            gain -= np.log(values).mean()
            z = np.moveaxis(np.tensordot((vectors / values**0.5).T, z, (1, axis)), 0, axis)
    return gain < 1e-3


@pytest.mark.parametrize(
    "sizes", [(4,), *itertools.combinations_with_replacement([2, 3, 5], 2), (2, 2, 5), (2, 3, 4)]
)
def test_the_least_replicates_are_where_flip_flop_starts_to_settle(sizes):
    least = least_replicates(sizes)
    assert flip_flop_is_bounded(sizes, least)
    assert least == 1 or not flip_flop_is_bounded(sizes, least - 1)


def test_uniqueness_for_square_matrices():
    # One or two matrices can be diagonalised together, which leaves a ridge; three cannot.
    assert [is_unique((3, 3), n) for n in (1, 2, 3)] == [False, False, True]
