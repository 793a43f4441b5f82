"""The mean B x {X_k}: its generalised least squares estimate, and its value at every cell."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Contraction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Source
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Covariances, Model, projection

_OUTSIDE_SPAN = 1e-10  # of a row's length; it moves the mean by that share of its standard error
_LEAST_REDUCTION = 4


class Reduced(NamedTuple):
    """The data times the `bases`: all that the estimate needs of it, at any covariances."""

    bases: Mapping[int, np.ndarray]
    values: Source


def is_constant(design: np.ndarray) -> bool:
    """Whether a design is one column of ones."""
    return design.shape[1] == 1 and bool((design == 1).all())


def depends_on_covariances(model: Model) -> bool:
    """Whether the estimate changes with the estimated covariances."""
    return any(axis in model.estimated for axis in model.designs or ())


def estimate(
    engine: Engine,
    values: ArrayExpr,
    model: Model,
    covariances: Covariances,
    reduced: Reduced | None = None,
) -> ArrayExpr | Contraction:
    """The target for B = Y x {(X_k' P_k X_k)^-1 X_k' P_k}, from the `reduced` Y if that serves."""
    rows = {k: projection(x, covariances[k]) for k, x in (model.designs or {}).items()}
    if reduced is not None and all(_spans(basis, rows[k]) for k, basis in reduced.bases.items()):
        values = reduced.values
        rows |= {axis: rows[axis] @ basis.T for axis, basis in reduced.bases.items()}
    return engine.contraction(values, rows)


def bases(model: Model) -> dict[int, np.ndarray]:
    """For some axes, a few orthonormal rows that span the projection whatever the covariance.

    A banded precision with few parameters has them. For a constant under AR(1) they are the sum of
    all the entries, and the sum of the first and the last. Empty unless they shrink the data well.
    """
    found, estimates = {}, model.estimates(model.covariances)
    for axis, design in (model.designs or {}).items():
        covariances = [model.covariances[axis]]
        if axis in estimates:
            if (whitener := estimates[axis].whitener) is None or whitener.halo is None:
                continue
            covariances += estimates[axis].candidates()
        rows = np.vstack([projection(design, each) for each in covariances])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        _, values, vectors = np.linalg.svd(rows, full_matrices=False)
        basis = vectors[values > _OUTSIDE_SPAN]
        if axis not in estimates or 2 * len(basis) <= len(rows):  # so more values would add none
            found[axis] = basis
    reduction = math.prod(basis.shape[1] / len(basis) for basis in found.values())
    return found if reduction >= _LEAST_REDUCTION else {}


def _spans(basis: np.ndarray, rows: np.ndarray) -> bool:
    outside = np.linalg.norm(rows - rows @ basis.T @ basis, axis=1)
    return bool((outside <= _OUTSIDE_SPAN * np.linalg.norm(rows, axis=1)).all())


def rereads(model: Model) -> bool:
    """Whether each pass must first read the data again, to move the mean."""
    return depends_on_covariances(model) and not bases(model)


def expand(coefficients: ArrayExpr, designs: Mapping[int, np.ndarray] | None) -> ArrayExpr:
    """B x {X_k}, with size 1 along constant axes. No axis need be whole, however long it is."""
    varying = {axis: x for axis, x in (designs or {}).items() if not is_constant(x)}
    if not varying:
        return coefficients

    def product(region: Region, block: np.ndarray) -> np.ndarray:
        for axis, design in varying.items():
            block = mode_product(block, design[region[axis]], axis)
        return block

    shape = tuple(len(varying[k]) if k in varying else p for k, p in enumerate(coefficients.shape))
    square = [axis for axis, design in varying.items() if design.shape[0] == design.shape[1]]
    return Map(product, coefficients, shape=shape, whole=square, located=True, fresh=True)
