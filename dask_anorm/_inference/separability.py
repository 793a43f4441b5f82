"""A test of separability on a few projections of each replicate.

A Tucker product of a separable array is separable. So project each replicate on a few directions
along each axis, and ask whether the small covariance of the result is a Kronecker product. The
directions come from other replicates, which makes them as good as fixed. The statistic does not
change when any axis is multiplied by a matrix, so its null distribution is that for white noise.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._inference.leading_vectors import leading
from dask_anorm._kernels.operators import Dense

_BATCH_CELLS = 2**18
_TOLERANCE = 1e-6
_MOST_SWEEPS = 1000


def choosers(count: int) -> np.ndarray:
    """Which of the replicates choose the directions: every third. The others are tested."""
    return np.arange(count) % 3 == 0


def projected_scatter(
    engine: Engine, counts: Mapping[int, int], split: int, seed: int
) -> np.ndarray:
    """The centred scatter of the projections of the tested replicates, as a square matrix.

    `counts` has the number of directions of each axis but the replicates, which come first.
    """
    data = engine.data
    replicates = [axis for axis in range(len(data.shape)) if axis not in counts]
    chosen = choosers(data.shape[split])
    weights = {axis: np.full((1, data.shape[axis]), 1 / data.shape[axis]) for axis in replicates}
    weights[split] = chosen[None] / chosen.sum()
    residuals = difference(data, engine.keep(engine.contraction(data, weights), "mean"))

    matrices = {}
    if long := {axis: count for axis, count in counts.items() if count < data.shape[axis]}:
        found, _ = leading(engine, _only(residuals, split, chosen), long, seed)
        rng = np.random.default_rng([seed, 1])
        for axis, count in long.items():
            # A third are random, to set the strongest directions against the ordinary ones.
            strong = found[axis].vectors[:, : count - count // 3]
            ordinary = rng.standard_normal((len(strong), count // 3))
            matrices[axis] = Dense(np.linalg.qr(np.hstack([strong, ordinary])).Q.T)
    cores: ArrayExpr = tucker(residuals, matrices)
    if not engine.fits(counts, workspace=2):
        cores = engine.keep(cores, "project")
    cores = _only(cores, split, ~chosen)
    size = math.prod(counts.values())
    total = Reduction(partial(_sums, size), cores, whole=counts, held_bytes=24 * size**2)
    ((sums, products),) = engine.compute(total, name="project")
    tested = math.prod(data.shape[axis] for axis in replicates) * (1 - chosen.mean())
    return products - np.outer(sums, sums) / tested


def _only(expr: ArrayExpr, axis: int, kept: np.ndarray) -> ArrayExpr:
    """The field with zeros at the other positions along an axis."""

    def masked(region: Region, block: np.ndarray) -> np.ndarray:
        return block * kept[region[axis]].reshape(-1, *[1] * (block.ndim - axis - 1))

    return Map(masked, expr, located=True, fresh=True)


def _sums(size: int, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = block.reshape(-1, size)
    return rows.sum(axis=0), rows.T @ rows


def distance(scatter: np.ndarray, shape: Sequence[int]) -> float:
    """The statistic of one scatter. Raises `LinAlgError` if it has no separable estimate."""
    std = np.sqrt(scatter.diagonal())
    if not (std > 0).any():
        raise np.linalg.LinAlgError("the scatter is zero")
    std[std == 0] = std.max()
    values, vectors = np.linalg.eigh(scatter / std / std[:, None])
    kept = values > 1e-13 * values[-1]
    root = std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    if (found := float(_distances(root[None], shape)[0])) == math.inf:
        raise np.linalg.LinAlgError("the separable estimate does not converge")
    return found


def _distances(roots: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """|W S W' - I|^2 / p for each S = root root', where W whitens its separable estimate.

    It is infinite where that estimate is not reached, which a few scatters of low rank resist.
    """
    _, size, rank = roots.shape
    found, pending = np.full(len(roots), np.inf), np.arange(len(roots))
    for _ in range(_MOST_SWEEPS):  # flip-flop, on every root at once
        errors = np.zeros(len(pending))
        for length in shape:
            rows = roots.reshape(len(pending), length, -1)
            gram = rows @ rows.mT * (length / size)
            errors = np.maximum(errors, np.abs(gram - np.eye(length)).max(axis=(1, 2)))
            lower = np.linalg.cholesky(gram)
            if (lower.diagonal(0, 1, 2) ** 2 < 1e-12 * gram.diagonal(0, 1, 2)).any():
                raise np.linalg.LinAlgError("the scatter of an axis is singular")
            rows = np.linalg.inv(lower) @ rows
            # The axis goes behind the others, and is back in its place after a sweep.
            roots = rows.reshape(-1, length, size // length, rank).swapaxes(1, 2)
        done = errors < _TOLERANCE
        whitened = roots[done].reshape(-1, size, rank)
        found[pending[done]] = np.square(whitened.mT @ whitened).sum(axis=(1, 2)) / size - 1
        roots, pending = roots[~done], pending[~done]
        if not len(pending):
            break
    return found


@lru_cache(maxsize=8)
def null_distances(shape: tuple[int, ...], dof: int, draws: int, seed: int) -> np.ndarray:
    """The statistic for Wishart scatters with `dof` degrees of freedom, by Bartlett's roots."""
    rng, size = np.random.default_rng([seed, 2]), math.prod(shape)
    rank = min(size, dof)
    batch, found, diagonal = max(_BATCH_CELLS // (size * rank), 1), [], np.arange(rank)
    for start in range(0, draws, batch):
        count = min(batch, draws - start)
        roots = np.tril(rng.standard_normal((count, size, rank)))
        roots[:, diagonal, diagonal] = np.sqrt(rng.chisquare(dof - diagonal, (count, rank)))
        found.append(_distances(roots, shape))
    return np.concatenate(found)
