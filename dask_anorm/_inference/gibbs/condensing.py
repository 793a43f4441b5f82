"""Many independent replicates as a few that have the same sufficient statistics.

Rotating independent replicates leaves their likelihood as it is, if their design X is rotated too.
With a row of Y for each replicate, the QR decomposition of [X, Y] is a rotation after which all but
as many rows as there are columns are 0. Those add to no scatter, and need only be counted.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, difference
from dask_anorm._engine.plan import SHIPPED_BYTES
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.resources import local_resources
from dask_anorm._inference.gibbs.observations import Complete
from dask_anorm._inference.gibbs.splitting import Rows
from dask_anorm._inference.gibbs.sweep import Sampler
from dask_anorm._model.structures.identity import Identity

_LEAST_CELLS = 2**14  # with fewer, a sweep spends its time elsewhere
_LEAST_GAIN = 2  # replicates for each row that is left
_STACKED = 2  # rows for each column, at which they are decomposed
_COPIES = 4  # of rows while they are decomposed: as given, stacked, NumPy's and LAPACK's
_HELD = 2 * _STACKED * _COPIES  # square matrices, while the rows of two tasks are joined
_COLUMNS_A_SWEEP = 64  # the decomposition takes about as long as one sweep for so many columns


def replicate_axis(sampler: Sampler, sweeps: int) -> int | None:
    """The axis along which the data is worth condensing, for so many sweeps of all chains."""
    engine, model = sampler.engine, sampler.model
    if not isinstance(sampler.observations, Complete) or 8 * model.n_coefficients > SHIPPED_BYTES:
        return None  # the mean has to be in this process too
    if any(prior.draws_scores for prior in sampler.modes.values()):
        return None  # for each fibre, even for one that is 0
    # The rows are sampled in this process, which may be much smaller than the cluster.
    here = local_resources(engine.options)
    room = min(engine.layout.budget.task_bytes, here.process_bytes)
    gain = _LEAST_GAIN * max(engine.resources.slots / here.slots, 1)
    cells, designs = math.prod(model.shape), model.designs
    for axis, covariance in enumerate(model.covariances):
        if not covariance.is_identity or (designs is not None and axis not in designs):
            continue
        columns = cells // covariance.size + (designs[axis].shape[1] if designs else 0)
        worth = cells >= _LEAST_CELLS and columns <= _COLUMNS_A_SWEEP * sweeps
        fits = 8 * _HELD * columns**2 <= room / 2
        if worth and fits and covariance.size >= gain * columns:
            return axis
    return None


def condense(sampler: Sampler, axis: int) -> Rows:
    """The rows that are not 0 and their model, from one pass. A known mean is subtracted."""
    engine, model = sampler.engine, sampler.model
    data: ArrayExpr = engine.data
    if model.designs is None:
        data, design = difference(data, sampler.mean.centre), np.empty((model.shape[axis], 0))
    else:
        design = model.designs[axis]
    others = [k for k in range(len(model.shape)) if k != axis]
    terms, cell = design.shape[1], [model.shape[k] for k in others]
    columns = terms + math.prod(cell)
    target = Reduction(
        partial(_rows, axis, design),
        data,
        whole=others,
        located=True,
        combine=_stacked,
        workspace=_COPIES * columns / math.prod(cell) - 2,
        held_bytes=8 * _HELD * columns**2,
    )
    upper = _triangle(engine.compute(target, name="condense")[0])
    values = np.ascontiguousarray(np.moveaxis(upper[:, terms:].reshape(-1, *cell), 0, axis))
    covariances = (*model.covariances[:axis], Identity(len(upper)), *model.covariances[axis + 1 :])
    designs = model.designs and {**model.designs, axis: upper[:, :terms].copy()}
    return Rows(values, replace(model, covariances=covariances, designs=designs))


def _rows(axis: int, design: np.ndarray, region: Region, block: np.ndarray) -> np.ndarray:
    rows = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    return np.hstack([design[region[axis]], rows], dtype=np.float64)


def _stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Rows with the inner products of both. QR keeps the digits that Y'Y would lose."""
    rows = np.vstack([first, second])
    return rows if len(rows) < _STACKED * rows.shape[1] else _triangle(rows)


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r"))
