"""Data replicated from a draw, and the statistic t of Section 4."""

from collections.abc import Sequence

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Summary
from dask_anorm._engine.sources import Noise
from dask_anorm._inference.cell_regression import masked_like
from dask_anorm._inference.gibbs.least_squares import LeastSquares, residuals
from dask_anorm._inference.scatter import coloured
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.model import Covariances


def replicate(
    data: ArrayExpr,
    missing: bool,
    mean: ArrayExpr,
    covariances: Covariances,
    scale: float,
    seed: int,
    stream: tuple[int, ...],
) -> ArrayExpr:
    """An array from the model, with NaN where `data` has, if it has any."""
    values = coloured(Noise(data.shape, seed, stream), covariances, scale, mean)
    return masked_like(data, values) if missing else values


def sphericity(
    engine: Engine,
    values: ArrayExpr,
    missing: bool,
    mean: LeastSquares | ArrayExpr,
    axes: Sequence[int],
) -> np.ndarray:
    """For each axis, t = log det(S / tr S) + m log m: 0 for a scaled identity, and else below.

    S is the scatter about the known or the least squares `mean`. A missing residual counts as 0.
    """
    if isinstance(mean, LeastSquares):
        values = engine.keep(values) if engine.layout.path == "memory" else values
        centred = mean.residuals(values, mean.fit(engine, values))
    else:
        centred = residuals(values, mean, missing)
    targets = (Summary(centred, axis, Gram(values.shape[axis])) for axis in axes)
    grams = engine.compute(*targets, name="statistic")
    signs, logs = np.array([np.linalg.slogdet(s * (len(s) / s.trace())) for s in grams]).T
    return np.where(signs > 0, logs, -np.inf)
