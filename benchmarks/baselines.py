"""Flip-flop as a competent user would write it, for replicates along the first axis.

Both stop by `fit`'s rule: every mode's whitened covariance is within `tol` of the identity.
"""

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits


def _score(whitened_gram: np.ndarray) -> float:
    size = len(whitened_gram)
    return np.linalg.norm(whitened_gram * size / whitened_gram.trace() - np.eye(size)) / size**0.5


def _loglik(cells: int, whiteners: dict[int, np.ndarray]) -> float:
    """Just after an update, the whitened residuals have mean square 1."""
    log_det = sum(np.linalg.slogdet(each)[1] / len(each) for each in whiteners.values())
    return float(cells * (log_det - (np.log(2 * np.pi) + 1) / 2))


def textbook_dask(y: da.Array, tol: float = 1e-6) -> tuple[float, int]:
    """With `dask.array.tensordot` and one `compute` a mode. Gives the loglik and passes."""
    axes = range(1, y.ndim)
    whiteners = {axis: np.eye(y.shape[axis]) for axis in axes}
    passes = settled = 0
    with threadpool_limits(1):  # Dask's threads use the cores
        residuals = y - y.mean(axis=0, dtype=np.float64).compute()
        while settled < len(axes):
            axis, z = axes[passes % len(axes)], residuals
            for other in axes:
                if other != axis:
                    z = da.moveaxis(da.tensordot(z, whiteners[other], ([other], [1])), -1, other)
            rest = [k for k in range(y.ndim) if k != axis]
            cov = da.tensordot(z, z, (rest, rest)).compute() * y.shape[axis] / y.size
            settled = settled + 1 if _score(whiteners[axis] @ cov @ whiteners[axis].T) <= tol else 0
            whiteners[axis] = np.linalg.inv(np.linalg.cholesky(cov))
            passes += 1
    return _loglik(y.size, whiteners), passes


def careful_numpy(y: np.ndarray, tol: float = 1e-6) -> tuple[float, int]:
    """Keeps the whitened array, so an update is one Gram matrix and one product, on all cores.

    The axes rotate so that the next mode is always first, and nothing is ever transposed in a copy.
    """
    z = np.ascontiguousarray(np.moveaxis(y - y.mean(axis=0, dtype=np.float64), 0, -1)).ravel()
    spare = np.empty_like(z)
    axes = range(1, y.ndim)
    whiteners = {axis: np.eye(y.shape[axis]) for axis in axes}
    passes = settled = 0
    while settled < len(axes):
        axis = axes[passes % len(axes)]
        rows = z.reshape(y.shape[axis], -1)
        cov = rows @ rows.T / rows.shape[1]
        settled = settled + 1 if _score(cov) <= tol else 0
        step = np.linalg.inv(np.linalg.cholesky(cov))
        whiteners[axis] = step @ whiteners[axis]
        np.matmul(rows.T, step.T, out=spare.reshape(rows.shape[::-1]))
        if axis == axes[-1]:  # the replicates have come first
            z.reshape(-1, len(y))[:] = spare.reshape(len(y), -1).T
        else:
            z, spare = spare, z
        passes += 1
    return _loglik(y.size, whiteners), passes
