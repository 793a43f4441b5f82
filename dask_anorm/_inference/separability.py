"""A test of separability on a few projections of each replicate.

A Tucker product of a separable array is separable. So project each replicate on a few directions
along each axis, and ask whether the small covariance of the result is a Kronecker product. The
directions come from other replicates, which makes them as good as fixed. The statistic does not
change when any axis is multiplied by a matrix, so its null distribution is that for white noise.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._inference.cell_sample import picked
from dask_anorm._inference.leading_vectors import leading
from dask_anorm._kernels.operators import Dense

_BATCH_CELLS = 2**18
_FIRST_CELLS = 2**14  # of the projections, which are kept to judge the assumptions by
_TOLERANCE = 1e-6
_MOST_SWEEPS = 1000


def choosers(count: int) -> np.ndarray:
    """Which of the replicates choose the directions: every third. The others are tested."""
    return np.arange(count) % 3 == 0


def projections(
    engine: Engine, counts: Mapping[int, int], split: int, chosen: np.ndarray, seed: int
) -> ArrayExpr:
    """Each replicate, less the mean of those `chosen` along the axis `split`, on their directions.

    `counts` has the number of directions of each axis but the replicates, which come first.
    """
    data = engine.data
    replicates = [axis for axis in range(len(data.shape)) if axis not in counts]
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
    return cores if engine.fits(counts, workspace=2) else engine.keep(cores, "project")


def scatters(
    engine: Engine, cores: ArrayExpr, axes: Collection[int], split: int, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's scatter about its own mean, as a square matrix; and the first projections.

    `numbers` has the group of each position along `split`, or -1 for none.
    """
    size, count = math.prod(cores.shape[axis] for axis in axes), numbers.max() + 1
    sums = partial(_sums, size, split, numbers, count)
    held = 24 * count * size**2
    total = Reduction(sums, cores, whole=axes, located=True, workspace=2, held_bytes=held)
    at, room = [np.arange(m) for m in cores.shape], _FIRST_CELLS // size
    at[split] = np.flatnonzero(numbers >= 0)
    for axis in sorted(set(range(len(at))) - set(axes), key=lambda axis: len(at[axis])):
        at[axis] = at[axis][: max(room if axis == split else math.isqrt(room), 1)]
        room //= len(at[axis])
    box = np.meshgrid(*at, indexing="ij")
    first = picked(cores, tuple(each.ravel() for each in box))
    (means, products), values = engine.compute(total, first, name="project")
    rows = np.bincount(numbers[numbers >= 0]) * (cores.size // size // len(numbers))
    centred = products - means[:, :, None] * means[:, None] / rows[:, None, None]
    return centred, values.reshape(box[0].shape)


def _only(expr: ArrayExpr, axis: int, kept: np.ndarray) -> ArrayExpr:
    """The field with zeros at the other positions along an axis."""

    def masked(region: Region, block: np.ndarray) -> np.ndarray:
        return block * kept[region[axis]].reshape(-1, *[1] * (block.ndim - axis - 1))

    return Map(masked, expr, located=True, fresh=True)


def _sums(
    size: int, split: int, numbers: np.ndarray, count: int, region: Region, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sums, products = np.zeros((count, size)), np.zeros((count, size, size))
    own = numbers[region[split]]
    for number in np.unique(own[own >= 0]):
        rows = block.compress(own == number, split).reshape(-1, size)
        sums[number], products[number] = rows.sum(axis=0), rows.T @ rows
    return sums, products


def departures(scatters: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Each group's efficient score, as a row. They add up to W S W' - I for the whole scatter S.

    It is the group's whitened scatter, less all that a change of one axis' covariance can give.
    """
    count, size, _ = scatters.shape
    total, whitener = scatters.sum(axis=0), np.eye(size)
    for _ in range(_MOST_SWEEPS):
        error = 0.0
        for axis, length in enumerate(shape):
            gram = _margins(total[None], shape, axis)[0]
            error = max(error, np.abs(gram - np.eye(length)).max())
            step = _along(np.linalg.inv(np.linalg.cholesky(gram)), shape, axis)
            total, whitener = step @ total @ step.T, step @ whitener
        if error < _TOLERANCE:
            break
    found = whitener @ scatters @ whitener.T
    levels = np.trace(found, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
    margins = (_along(_margins(found, shape, k), shape, k) - levels for k in range(len(shape)))
    return (found - levels - sum(margins)).reshape(count, -1)


def _margins(matrices: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """The mean of each matrix' diagonal blocks for one axis."""
    sides = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    blocks = matrices.reshape(-1, *sides, *sides)
    return np.einsum("gaibajb->gij", blocks) / (sides[0] * sides[2])


def _along(matrices: np.ndarray, shape: Sequence[int], axis: int) -> np.ndarray:
    """Their Kronecker products with the identity along every other axis."""
    before, after = np.eye(math.prod(shape[:axis])), np.eye(math.prod(shape[axis + 1 :]))
    return np.kron(np.kron(before, matrices), after)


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
