"""Fisher's step for all the modes and the noise at once."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Node
from dask_anorm._engine.reductions import Contraction, Summary
from dask_anorm._inference.noise.coordinates import Equations, Part
from dask_anorm._inference.noise.precision import Precision
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.structures.estimated import Update

_RIDGE = 1e-11  # on the information, which is singular along the modes' own scales


def expectations(
    engine: Engine, precision: Precision, shape: Sequence[int], axes: Sequence[int]
) -> dict[Any, np.ndarray]:
    """Sums over every cell of functions of d and u = signal / d, by name and the axes left."""
    sizes = [len(each.values) for each in precision.spectra]
    singles, u = [(axis,) for axis in axes], precision.of_signal(np.divide)
    wanted: dict[str, tuple[Any, Any]] = {
        "log d": (precision.of_signal(lambda _, d: np.log(d)), [()]),
        "1/d": (precision.of_signal(lambda _, d: 1 / d), [()]),
        "1/d2": (precision.of_signal(lambda _, d: d**-2), [()]),
        "u": (u, singles),
        "u/d": (precision.of_signal(lambda s, d: s / d**2), singles),
        "u2": (precision.of_signal(lambda s, d: (s / d) ** 2), itertools.combinations(axes, 2)),
    }
    targets: dict[Any, Node] = {("uu", k): Summary(u, k, Gram(sizes[k])) for k in axes}
    for name, (expr, margins) in wanted.items():
        for left in margins:
            ones = {k: np.ones((1, size)) for k, size in enumerate(sizes) if k not in left}
            targets[name, *left] = Contraction(expr, ones)
    copies = math.prod(shape) // math.prod(sizes)
    found = engine.compute(*targets.values(), name="information")
    return {
        key: copies * np.squeeze(getattr(each, "array", each))
        for key, each in zip(targets, found, strict=True)
    }


def fisher_update(
    parts: Mapping[int, Part],
    ratio: float,
    slopes: Mapping[Any, Any],
    sums: Mapping[Any, np.ndarray],
    cells: int,
    seen: float,
) -> Update:
    """For the ratio and then each part, from the `slopes` of twice the log-likelihood.

    The information is that of complete data times the share that is `seen`. The first unknown is
    the log of the scale, which has no slope and is profiled out again by the next pass.
    """
    own: dict[int, Equations] = {
        k: part.equations(slopes[k], seen * sums["uu", k], sums["u", k] * len(slopes[k]) / cells)
        for k, part in parts.items()
    }
    ends = np.cumsum([2, *(len(each.gradient) for each in own.values())])
    at = dict(zip(own, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    upper = np.zeros((ends[-1], ends[-1]))
    upper[:2, :2] = [[cells, sums["1/d",]], [0, sums["1/d2",]]]
    for k, each in own.items():
        upper[:2, at[k]] = np.array([sums["u", k], sums["u/d", k]]) @ each.diagonals
        upper[at[k], at[k]] = (each.diagonals.T * sums["uu", k].diagonal()) @ each.diagonals
        upper[at[k], at[k]] += each.information / seen
    for j, k in itertools.combinations(own, 2):
        upper[at[j], at[k]] = own[j].diagonals.T @ sums["u2", j, k] @ own[k].diagonals
    information = seen * (np.triu(upper) + np.triu(upper, 1).T)
    gradient = np.concatenate([[0, slopes["ratio"]], *(each.gradient for each in own.values())])
    first = [[-np.inf, -ratio], [np.inf, cells / sums["1/d",]]]
    solution = _bounded(
        information, gradient, np.hstack([first, *(e.bounds for e in own.values())])
    )

    by_ratio = slopes["ratio"] if ratio else max(slopes["ratio"], 0)
    slope = np.concatenate([[by_ratio], *(each.slope for each in own.values())]) / cells
    for linear in (False, True):  # the second is sure to go uphill, if only at first
        steps = (each.step(solution[at[k]], linear) for k, each in own.items())
        if (step := np.concatenate([solution[1:2], *steps])) @ slope > 0:
            break
    gain = gradient @ solution + sum(each.gain for each in own.values())
    return Update(slope, step, math.sqrt(max(gain, 0) / cells))


def _bounded(information: np.ndarray, gradient: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The top of the quadratic within `bounds` that hold 0, by a primal active set method."""
    diagonal = information.diagonal()
    units = np.divide(1, np.sqrt(diagonal), out=np.ones(len(diagonal)), where=diagonal > 0)
    matrix = units * information * units[:, None] + _RIDGE * np.eye(len(units))
    gradient, (low, high), x = gradient * units, bounds / units, np.zeros(len(units))
    for _ in range(4 * len(x)):
        slope = gradient - matrix @ x
        free = np.where(slope < 0, x > low, x < high)
        while True:  # those at a bound that the step would push beyond it are held too
            step, factor = np.zeros(len(x)), scipy.linalg.cho_factor(matrix[free][:, free])
            step[free] = scipy.linalg.cho_solve(factor, slope[free])
            if not (held := ((x <= low) & (step < 0)) | ((x >= high) & (step > 0))).any():
                break
            free &= ~held
        if slope @ step <= 1e-6 * (gradient @ x):
            break
        for length in 0.5 ** np.arange(60):
            change = (there := np.clip(x + length * step, low, high)) - x
            if change @ (slope - matrix @ change / 2) > 0:
                x = there
                break
        else:
            break
    return np.where(x <= low, bounds[0], x * units)
