"""The values of a statistic that agree with a model: by chance, or by differing too little."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, stdtrit

from dask_anorm._inference.diagnostics.statistics import Kind, Statistic

_EDGE = 1 - 1e-12


class _Scale(NamedTuple):
    """On which a statistic is nearly normal, and the difference from which it matters."""

    forward: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    limits: tuple[float, float]
    factor: float = 1.0
    margin: float = 0.0


_VARIANCE = _Scale(np.cbrt, lambda x: x**3, (0, math.inf), factor=1.5)  # Wilson and Hilferty
_CORRELATION = _Scale(lambda x: np.arctanh(x * _EDGE), np.tanh, (-1, 1), margin=0.1)
_SCALES: dict[Kind, _Scale] = {
    "cell": _VARIANCE,
    "mean": _VARIANCE,
    "field": _VARIANCE,
    "eofs": _Scale(lambda x: logit(x * _EDGE), expit, (0, 1), margin=0.1),
    "lag": _CORRELATION,
    "distance": _CORRELATION,
    "replicates": _CORRELATION,
    "tails": _Scale(np.log, np.exp, (1, math.inf), factor=4 / 3),
    "coverage": _Scale(np.asarray, np.asarray, (0, 1), margin=0.03),
}


def agreeing(
    statistic: Statistic, drawn: np.ndarray, chance: float, heavy: bool
) -> tuple[float, float, float]:
    """The model's typical value, and a range that one more draw leaves with this `chance`.

    Under `heavy` tails one replicate can multiply a variance, so its logarithm is taken.
    """
    scale = _SCALES[statistic.kind]
    forward, back = (np.log, np.exp) if heavy and scale is _VARIANCE else scale[:2]
    values, count = forward(drawn), len(drawn)
    reach = stdtrit(count - 1, 1 - chance / 2) * values.std(ddof=1) * math.sqrt(1 + 1 / count)
    low, high = back(values.mean() + np.array([-reach, reach]))
    typical = float(drawn.mean())
    low = min(low, drawn.min(), typical / scale.factor - scale.margin)
    high = max(high, drawn.max(), typical * scale.factor + scale.margin)

    # Residuals from a fitted mean lack a part of the variance that the draws have.
    left = 1 - min(statistic.taken, 0.9)
    if scale is _VARIANCE:
        low *= left
    elif scale is _CORRELATION:
        low = 1 - (1 - low) / left
    elif statistic.kind == "eofs":
        high /= left
    return typical, float(max(low, scale.limits[0])), float(min(high, scale.limits[1]))
