"""The density of the observed cells, as a sum over all the cells."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.regions import Region, everything
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference.missing import direct
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.missing.shared.cholesky import smaller_side
from dask_anorm._inference.missing.shared.solver import Solver, multiplied
from dask_anorm._inference.scatter import whitened
from dask_anorm._model.model import Covariances


def deviances(
    engine: Engine, solver: Solver, residuals: ArrayExpr, scale: float, axes: Iterable[int]
) -> tuple[ArrayExpr, ArrayExpr | None]:
    """Shares of -2 (log density - that of a complete array at its mean), and of their variance.

    Only their sums over the `axes` of a replicate mean anything.
    """
    white = whitened(solver.completed(engine, residuals), solver.covariances)
    log_dets, variances = solver.log_dets(engine, residuals)
    if variances is not None and solver.shares_errors:  # at worst all the fibres have one error
        fibres = math.prod(residuals.shape[axis] for axis in axes if axis in solver.others)
        variances = Map(lambda v, r: np.broadcast_to(fibres * v, r.shape), variances, residuals)

    def of_block(region: Region, given: np.ndarray, z: np.ndarray, log_det: np.ndarray) -> Any:
        return z**2 / scale + log_det - np.isnan(given) * _credits(solver, region, scale)

    return Map(of_block, residuals, white, log_dets, located=True, fresh=True), variances


def block_deviances(
    block: np.ndarray, covariances: Covariances, scale: float, most_bytes: float
) -> np.ndarray:
    """The same for a block of whole replicates, exactly, with no knowledge of the other blocks."""
    mask = np.isnan(block)
    coupled = [k for k in correlated_axes(covariances) if (mask != mask.take([0], k)).any()]
    sizes = smaller_side(mask.sum(tuple(coupled)), [covariances[axis] for axis in coupled])
    if direct.working_bytes(largest := int(sizes.max())) > most_bytes:
        raise MemoryLimitError(
            f"The exact density of these missing cells needs a matrix of {largest:,} x "
            f"{largest:,}. Raise memory_limit, or pass solver='cg' for an estimate."
        )
    solver = direct.Direct(covariances, coupled, largest)
    whiteners = [each.whitener for each in covariances]
    white = multiplied(solver.fill(block)[0], whiteners, range(block.ndim))
    credits = _credits(solver, everything(block.shape), scale)
    return white**2 / scale + solver.block_log_dets(block) - mask * credits


def _credits(solver: Solver, region: Region, scale: float) -> Any:
    """What a complete array's normalising constant charged for a cell, beyond the coupled axes."""
    credits: Any = math.log(2 * math.pi * scale)
    for axis in solver.others:
        each = solver.covariances[axis]
        if each.is_diagonal and not each.is_identity:
            logs = np.log(each.variances[region[axis]])
            credits = credits + logs.reshape(-1, *[1] * (len(region) - axis - 1))
        else:
            credits = credits + each.log_det / each.size
    return credits
