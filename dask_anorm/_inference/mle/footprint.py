"""The memory that the maximiser takes. A test holds these counts against what is allocated."""

from dask_anorm._engine.resources import RunOptions, local_resources
from dask_anorm._inference.mle import lbfgs
from dask_anorm._model.model import Model

# In m x m matrices: those that each dim keeps, and more while it is the one that is updated.
_DENSE = 17, 7  # start, best and trial; their gradients and steps; an eigendecomposition
_PARAMETRIC = 12, 8  # those three, each with its factor and inverse; differences for the slopes
_KNOWN = 2, 0
_IN_A_TASK = 5  # a whitener, a Gram matrix and their sum; and blocks of about 2 m fibres


def matrix_bytes(model: Model) -> dict[int, int]:
    """The most that each axis with a matrix takes, if the longest is being updated."""
    counts = {
        axis: (_DENSE if each.is_dense else _PARAMETRIC) if axis in model.estimated else _KNOWN
        for axis, each in enumerate(model.covariances)
        if each.holds_matrix
    }
    busiest = max(counts, key=lambda k: counts[k][1] * model.shape[k] ** 2, default=None)
    return {
        axis: 8 * model.shape[axis] ** 2 * (kept + passing * (axis == busiest))
        for axis, (kept, passing) in counts.items()
    }


def limit_for_matrix(size: int) -> int:
    """About the limit within which a fit with one long unstructured dim stays."""
    threads = local_resources(RunOptions()).slots
    return 8 * size**2 * (sum(_DENSE) + _IN_A_TASK * threads)


def history(model: Model) -> tuple[int, int]:
    """The bytes of a vector that L-BFGS remembers, and how many there are."""
    estimates = (each for each in model.estimates(model.covariances).values() if each.accelerated)
    length = sum(each.size**2 if each.is_dense else each.n_params for each in estimates)
    return 8 * length, len(lbfgs.Pair._fields) * lbfgs.MEMORY
