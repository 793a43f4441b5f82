"""The directions of greatest variance along some axes, without forming their scatters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Summary
from dask_anorm._kernels.low_rank import Sketch
from dask_anorm._model.factors.scatter import root_of_sketch

_SPARE = 10  # probes beyond the directions that are wanted


class Leading(NamedTuple):
    """Approximate eigenvectors and eigenvalues of a scatter, and its exact trace."""

    vectors: np.ndarray  # (m, count), orthonormal
    values: np.ndarray
    trace: float


def leading(
    engine: Engine, expr: ArrayExpr, counts: Mapping[int, int], seed: int = 0
) -> tuple[dict[int, Leading], int]:
    """Subspace iteration along each axis, and the passes that it took: one if all are short."""
    rng = np.random.default_rng(seed)
    sizes = {axis: expr.shape[axis] for axis in counts}
    products = {
        axis: rng.standard_normal((size, min(size, counts[axis] + _SPARE)))
        for axis, size in sizes.items()
    }
    passes = 1 if all(each.shape[0] == each.shape[1] for each in products.values()) else 2
    for _ in range(passes):
        probes = {axis: np.linalg.qr(each).Q for axis, each in products.items()}
        targets = [Summary(expr, axis, Sketch(each)) for axis, each in probes.items()]
        sketches = dict(zip(probes, engine.compute(*targets, name="directions"), strict=True))
        products = {axis: sketch[:, 1:] for axis, sketch in sketches.items()}
    found = {}
    for axis, count in counts.items():
        root = root_of_sketch(sketches[axis], probes[axis]).root
        padded = np.pad(root, [(0, 0), (0, max(count - root.shape[1], 0))])
        vectors, roots, _ = np.linalg.svd(padded, full_matrices=False)
        found[axis] = Leading(vectors[:, :count], roots[:count] ** 2, sketches[axis][:, 0].sum())
    return found, passes
