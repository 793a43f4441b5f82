"""Truncated normal draws by inversion, which is exact to rounding however far out the interval is.

One uniform number gives one draw, smoothly, so a seed gives the same draws for any blocks.
"""

import math

import numba
import numpy as np

from dask_anorm._kernels.compiling import compiled, flat, from_scipy

_ndtri = from_scipy("special.cython_special", "ndtri", numba.float64(numba.float64, numba.intc))

_FAR = 30.0  # standard deviations; the normal distribution function underflows at 37
_LEAST_UNIFORM = 2.0**-53


@compiled()
def _below(x: float) -> float:
    return 0.0 if x == -math.inf else 0.5 * math.erfc(-x * math.sqrt(0.5))


@compiled()
def _mills(x: float) -> float:
    """P(Z > x) over the density at x, by a continued fraction that is exact beyond `_FAR`."""
    fraction = x
    for term in range(8, 0, -1):
        fraction = x + term / fraction
    return 1 / fraction


@compiled()
def _log_beyond(edge: float, excess: float) -> float:
    """log P(Z > edge + excess | Z > edge)."""
    return math.log(_mills(edge + excess) / _mills(edge)) - excess * (edge + excess / 2)


@compiled()
def _lower_quantile(low: float, high: float, share: float) -> float:
    """For an interval that lies mostly below 0, where probabilities keep their digits."""
    if high > -_FAR:
        start = _below(low)
        return _ndtri(start + share * (_below(high) - start), 0)
    rest = 0.0 if low == -math.inf else math.exp(_log_beyond(-high, high - low))
    target, excess = math.log(share + (1 - share) * rest), 0.0
    for _ in range(5):  # Newton's method, on a function that is all but linear
        excess += (_log_beyond(-high, excess) - target) * _mills(excess - high)
    return high - excess


@compiled()
def quantile(mean: float, std: float, low: float, high: float, share: float) -> float:
    """The value below which lies `share` of N(mean, std^2) within [low, high]."""
    share = max(share, _LEAST_UNIFORM)
    start, end = (low - mean) / std, (high - mean) / std
    if start + end > 0:
        value = mean - std * _lower_quantile(-end, -start, 1 - share)
    else:
        value = mean + std * _lower_quantile(start, end, share)
    return min(max(value, low), high)


@compiled()
def _draw_each(
    means: np.ndarray, stds: np.ndarray, codes: np.ndarray, bounds: np.ndarray, u: np.ndarray
) -> None:
    for cell in range(len(means)):
        low, high = bounds[codes[cell], 0], bounds[codes[cell], 1]
        means[cell] = quantile(means[cell], stds[cell], low, high, u[cell])


def draw_truncated(
    means: np.ndarray,
    stds: np.ndarray | float,
    codes: np.ndarray,
    bounds: np.ndarray,
    uniforms: np.ndarray,
) -> np.ndarray:
    """Independent normal draws, each within the row of `bounds` (n, 2) that its code names."""
    shape = codes.shape
    values = np.array(np.broadcast_to(means, shape), np.float64, order="C")
    _draw_each(values.ravel(), flat(stds, shape), flat(codes, shape), bounds, flat(uniforms, shape))
    return values


@compiled()
def _each_within(means: np.ndarray, stds: np.ndarray, low: float, high: float) -> np.ndarray:
    shares = np.empty(len(means))
    for cell in range(len(means)):
        start, end = (low - means[cell]) / stds[cell], (high - means[cell]) / stds[cell]
        if start + end > 0:
            start, end = -end, -start
        shares[cell] = _below(end) - _below(start)
    return shares


def probability_within(low: float, high: float, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """P(low < Z < high) for normal cells, with its digits in both tails."""
    shape = means.shape
    return _each_within(flat(means, shape), flat(stds, shape), low, high).reshape(shape)
