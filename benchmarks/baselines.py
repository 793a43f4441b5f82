"""Flip-flop as a competent user would write it, for replicates along the first axis.

Both stop by `fit`'s rule: every mode's whitened covariance is within `tol` of the identity.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from dask_anorm._engine.working_copy import WorkingCopy


def score(whitened_gram: np.ndarray) -> float:
    """What `tol` bounds."""
    size = len(whitened_gram)
    return np.linalg.norm(whitened_gram * size / whitened_gram.trace() - np.eye(size)) / size**0.5


def _loglik(cells: int, whiteners: dict[int, np.ndarray]) -> float:
    """Just after an update, the whitened residuals have mean square 1."""
    log_det = sum(np.linalg.slogdet(each)[1] / len(each) for each in whiteners.values())
    return float(cells * (log_det - (np.log(2 * np.pi) + 1) / 2))


def textbook_dask(y: da.Array, tol: float = 1e-6) -> tuple[float, int]:
    """With `dask.array.tensordot` and one `compute` a mode. Gives the loglik and passes."""
    _, *logliks = textbook_steps(y, tol)
    return logliks[-1], len(logliks)


def textbook_steps(y: da.Array, tol: float = 1e-6) -> Iterator[float]:
    """NaN once the mean is known, and then the log-likelihood after each pass."""
    axes = range(1, y.ndim)
    whiteners = {axis: np.eye(y.shape[axis]) for axis in axes}
    passes = settled = 0
    with threadpool_limits(1):  # Dask's threads use the cores
        residuals = y - y.mean(axis=0, dtype=np.float64).compute()
        yield math.nan
        while settled < len(axes):
            axis, z = axes[passes % len(axes)], residuals
            for other in axes:
                if other != axis:
                    z = da.moveaxis(da.tensordot(z, whiteners[other], ([other], [1])), -1, other)
            rest = [k for k in range(y.ndim) if k != axis]
            cov = da.tensordot(z, z, (rest, rest)).compute() * y.shape[axis] / y.size
            settled = settled + 1 if score(whiteners[axis] @ cov @ whiteners[axis].T) <= tol else 0
            whiteners[axis] = np.linalg.inv(np.linalg.cholesky(cov))
            passes += 1
            yield _loglik(y.size, whiteners)


def rehearsed(y: np.ndarray, tol: float = 1e-6) -> tuple[list[float], dict[int, np.ndarray]]:
    """The textbook's log-likelihoods and its last whiteners, in a small part of its time.

    It takes the same steps on a float32 copy that stays whitened, so it is no contender.
    """
    residuals = np.subtract(y, y.mean(axis=0, dtype=np.float64), np.empty(y.shape, np.float32))
    axes = range(1, y.ndim)
    whiteners = {axis: np.eye(y.shape[axis]) for axis in axes}
    logliks, owed, settled = [], {}, 0
    with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as pool:
        copy = WorkingCopy(residuals, axes, CPU_COUNT, pool)
        while settled < len(axes):
            axis = axes[len(logliks) % len(axes)]
            cov = copy.gram_after(owed, axis) * y.shape[axis] / y.size
            settled = settled + 1 if score(cov) <= tol else 0
            owed = {axis: np.tril(np.linalg.inv(np.linalg.cholesky(cov))).astype(np.float32)}
            whiteners[axis] = owed[axis] @ whiteners[axis]
            logliks.append(_loglik(y.size, whiteners))
            assert len(logliks) < 1000, "float32 does not resolve this tol."
    return logliks, whiteners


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
        settled = settled + 1 if score(cov) <= tol else 0
        step = np.linalg.inv(np.linalg.cholesky(cov))
        whiteners[axis] = step @ whiteners[axis]
        np.matmul(rows.T, step.T, out=spare.reshape(rows.shape[::-1]))
        if axis == axes[-1]:  # the replicates have come first
            z.reshape(-1, len(y))[:] = spare.reshape(len(y), -1).T
        else:
            z, spare = spare, z
        passes += 1
    return _loglik(y.size, whiteners), passes
