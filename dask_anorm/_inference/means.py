"""The mean B x {X_k}: its generalised least squares estimate, and its value at every cell."""

from collections.abc import Mapping

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Contraction
from dask_anorm._engine.regions import Region
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Covariances, Model, projection


def is_constant(design: np.ndarray) -> bool:
    """Whether a design is one column of ones."""
    return design.shape[1] == 1 and bool((design == 1).all())


def depends_on_covariances(model: Model) -> bool:
    """Whether the estimate changes with the estimated covariances."""
    return any(axis in model.estimated for axis in model.designs or ())


def estimate(
    engine: Engine, values: ArrayExpr, model: Model, covariances: Covariances
) -> ArrayExpr | Contraction:
    """The target for B = Y x {(X_k' P_k X_k)^-1 X_k' P_k}."""
    designs = model.designs or {}
    return engine.contraction(
        values, {k: projection(x, covariances[k]) for k, x in designs.items()}
    )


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
