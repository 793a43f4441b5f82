"""Drawing the cut points, whose prior is that of independent normals put in order.

Given Z, a cut point is caught between the nearest cells on its two sides, about 1 / N apart, while
its posterior is 1 / sqrt(N) wide. So the cells move with it: each keeps its relative place in its
interval, and the outer levels keep their distance from their one cut. Z is then linear in the cut
points, and their density is normal but for a Jacobian: each width to the power of its count.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map, difference
from dask_anorm._engine.reductions import Reduction
from dask_anorm._inference.probit.latent import Latent, intervals
from dask_anorm._inference.probit.products import inner_products
from dask_anorm._kernels.levels import extremes, interpolated
from dask_anorm._kernels.truncated import quantile
from dask_anorm._model.priors.scalar_draws import slice_step

PRIOR_STD = 2.0  # on the sampler's scale, where the prior expects a cell to have variance 1
_REACH = 8.0  # standard deviations that a slice step looks over


def draw_cuts(engine: Engine, z: Latent, counts: Sequence[int], rng: np.random.Generator) -> Latent:
    """New cut points and the cells that go with them, from one pass. `counts` are of each level."""
    old = z.cuts
    # The derivative of Z by each cut point.
    slopes = [_carried(z, unit) for unit in np.eye(len(old))]
    whiteners = {axis: each.whitener for axis, each in enumerate(z.covariances)}
    gram, (lowest, highest) = engine.compute(
        inner_products([difference(z.values, z.mean), *slopes], whiteners),
        Reduction(partial(extremes, len(counts)), z.values, z.codes, combine=_widest),
        name="cut-points",
    )
    precision = gram[1:, 1:] / z.scale + np.eye(len(old)) / PRIOR_STD**2
    gradient = gram[0, 1:] / z.scale + old / PRIOR_STD**2
    cuts = _with_their_cells(old, precision, gradient, np.array(counts[1:-1]), rng)

    values = Map(np.add, z.values, _carried(z, cuts - old), fresh=True)
    lowest, highest = (each + np.interp(each, old, cuts - old) for each in (lowest, highest))
    return replace(z, values=values, cuts=_between_their_cells(cuts, lowest, highest, rng))


def _carried(z: Latent, changes: np.ndarray) -> Map:
    """How far each cell moves if the cut points move by `changes`. A missing one stays."""
    return Map(partial(interpolated, z.cuts, changes), z.values, z.codes, fresh=True)


def _widest(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def _with_their_cells(
    cuts: np.ndarray,
    precision: np.ndarray,
    gradient: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Slice steps for each width, and an exact draw of the common shift after each.

    The density of a change d is exp(-g'd - d'Pd / 2), times the widths to the power `counts`.
    """
    cuts, gradient, total = cuts.copy(), gradient.copy(), precision.sum()
    for level in range(len(cuts)):
        direction = np.full(len(cuts), 1.0)
        if level:  # widen one level, and shift all so that the move is independent of the shift
            direction[:level] = 0
            direction -= (precision @ direction).sum() / total
        weighted = precision @ direction
        slope, curvature = float(gradient @ direction), float(weighted @ direction)
        step = -slope / curvature
        if level:
            width = float(cuts[level] - cuts[level - 1])
            step = _width(width, width + step, curvature, int(counts[level - 1]), rng) - width
        else:
            step += rng.standard_normal() / math.sqrt(curvature)
        cuts += step * direction
        gradient += step * weighted
    return cuts


def _width(
    current: float, centre: float, curvature: float, count: int, rng: np.random.Generator
) -> float:
    """A step for the density w^count exp(-curvature (w - centre)^2 / 2) on w > 0."""

    def log_density(width: float) -> float:
        return count * math.log(width) - curvature * (width - centre) ** 2 / 2

    # A window placed at random about the present value keeps the step reversible.
    window = 2 * _REACH / math.sqrt(curvature)
    low = current - window * rng.random()
    return slice_step(log_density, current, max(low, 0.0), low + window, rng)


def _between_their_cells(
    cuts: np.ndarray, lowest: np.ndarray, highest: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The plain draw given Z, which is the quick one beside a level that is rare or absent."""
    cuts = cuts.copy()
    for level in range(len(cuts)):
        bounds = intervals(cuts)
        low = max(bounds[level, 0], highest[level])
        high = min(bounds[level + 1, 1], lowest[level + 1])
        cuts[level] = quantile(0.0, PRIOR_STD, low, high, rng.random())
    return cuts
