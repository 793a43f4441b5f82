"""What the shape and the model alone say about the maximum of the likelihood."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

from dask_anorm._model.model import Model


def cancelling_axis(model: Model) -> int | None:
    """An axis along which the mean can make one contrast vanish, whose variance then goes to 0."""
    shared = [axis for axis, x in (model.designs or {}).items() if x.shape[1] < x.shape[0]]
    if len(shared) != 1 or shared[0] not in model.estimated or model.designs is None:
        return None
    axis = shared[0]
    return axis if model.covariances[axis].can_vanish(model.designs[axis]) else None


def unstructured_axes(model: Model) -> list[int]:
    """The axes whose whole covariance is estimated."""
    return [axis for axis in model.estimated if model.covariances[axis].is_dense]


def effective_replicates(model: Model) -> int:
    """The zero-mean replicates that the unstructured modes have, at most.

    Every other structure includes the identity, so its axis gives no more than an independent one.
    """
    unstructured = unstructured_axes(model)
    others = [axis for axis in range(len(model.shape)) if axis not in unstructured]
    count = math.prod(model.shape[axis] for axis in others)
    coefficients = model.coefficient_shape
    if model.designs is None or any(coefficients[k] < model.shape[k] for k in unstructured):
        return count
    return count - math.prod(coefficients[axis] for axis in others)


def _excess(sizes: Sequence[int], replicates: int) -> int:
    """R = n m_1 ... m_K + the sum over non-empty sets S of modes of (-1)^|S| gcd(m_S)^2."""
    signs = Counter({0: 1})
    for size in sizes:
        for divisor, count in list(signs.items()):
            signs[math.gcd(divisor, size)] -= count
    return replicates * math.prod(sizes) + sum(count * g**2 for g, count in signs.items())


def least_replicates(sizes: Sequence[int]) -> int:
    """The fewest zero-mean replicates that bound the likelihood (Derksen, Makam, Walter 2022)."""
    return max(1, -(_excess(sizes, 0) // math.prod(sizes)))


def is_unique(sizes: Sequence[int], replicates: int) -> bool:
    """Whether a maximum that exists is the only one, by the same theorem."""
    divisor = max((math.gcd(*pair) for pair in itertools.combinations(sizes, 2)), default=1)
    excess = _excess(sizes, replicates)
    if excess == 0:
        return divisor == 1
    if replicates == 1:
        return math.prod(sizes) - sum(size**2 - 1 for size in sizes) >= 0
    return excess > divisor**2 or divisor == 1
