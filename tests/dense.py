"""Dense Kronecker algebra, against which the package is tested. Cells are in NumPy's order."""

import contextlib
from functools import reduce

import dask
import numpy as np
from hypothesis import strategies as st
from scipy import stats

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=5).filter(lambda s: np.prod(s) <= 200)


def kronecker(matrices):
    """The matrix that acts on `y.ravel()` as the Tucker product with `matrices` does on `y`."""
    return reduce(np.kron, [np.asarray(matrix) for matrix in matrices], np.ones((1, 1)))


def tucker(y, matrices):
    """The Tucker product with `{axis: matrix}`, for arrays too large for `kronecker`."""
    for axis, matrix in matrices.items():
        y = np.moveaxis(np.tensordot(matrix, y, (1, axis)), 0, axis)
    return y


def random_covariance(rng, size):
    """A well-conditioned matrix with unequal variances."""
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / (size + 2) + 0.3 * np.eye(size)


def moments(distribution):
    """The mean vector and the covariance matrix of an `ArrayNormal`."""
    mean = distribution.mean.variable.compute().set_dims(dict(distribution.sizes))
    matrices = [distribution.cov[dim] for dim in distribution.dims]
    return mean.values.ravel(), distribution.scale * kronecker(matrices)


def logpdf(y, mean, covariance):
    """The log density of each replicate of `y`, whose last axes hold one draw."""
    rows = np.reshape(y, (-1, len(covariance)))
    return np.atleast_1d(stats.multivariate_normal(np.ravel(mean), covariance).logpdf(rows))


def conditional(mean, covariance, values, seen):
    """The mean and covariance of the cells where the flat mask `seen` is false, given the rest."""
    weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    left = covariance[~seen][:, ~seen] - weights @ covariance[seen][:, ~seen]
    return mean[~seen] + weights @ (values[seen] - mean[seen]), left


def ragged_chunks(rng, shape, most=2):
    """Up to `most` chunks of random sizes along each axis."""
    cuts = (np.unique([0, *rng.integers(0, size, most - 1), size]) for size in shape)
    return tuple(tuple(np.diff(each).tolist()) for each in cuts)


@contextlib.contextmanager
def nothing_computed():
    """Fail if Dask computes anything."""

    def refuse(*args, **kwargs):
        raise AssertionError("A lazy array was computed.")

    with dask.config.set(scheduler=refuse):
        yield
