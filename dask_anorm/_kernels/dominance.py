"""A diagonal matrix that bounds a mode's precision, and a root of the gap between them."""

from typing import NamedTuple

import numpy as np

from dask_anorm._kernels.banded import Banded, Reordered
from dask_anorm._kernels.low_rank import MeanScaling, Stretch
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._kernels.regression import ThinProduct

_MARGIN = 1.001  # any bound is exact; this one keeps the root clear of the square root of rounding


class Dominance(NamedTuple):
    """For the precision W'W: a diagonal A, `back` = A^(-1/2) W', and `gap`.

    They satisfy back back' + gap gap' = I, and are as structured as W is.
    """

    diagonal: np.ndarray
    back: Operator
    gap: Operator


def dominance(whitener: Operator) -> Dominance:
    """The bound for the whitener of a correlated mode."""
    size = whitener.shape[0]
    if isinstance(whitener, Dense):
        lengths = np.linalg.norm(whitener.matrix, axis=0)
        back = (whitener.matrix / lengths).T
        values, vectors = np.linalg.eigh(back @ back.T)
        largest = _MARGIN * values[-1]
        gap = (vectors * np.sqrt(1 - values / largest)) @ vectors.T
        return Dominance(largest * lengths**2, Dense(back / np.sqrt(largest)), Dense(gap))
    if isinstance(whitener, Reordered):
        (diagonal, *operators), ranks = dominance(whitener.operator), whitener.ranks
        return Dominance(diagonal[ranks], *(Reordered(each, ranks) for each in operators))
    if isinstance(whitener, Banded):
        return _of_a_chain(whitener)
    if isinstance(whitener, MeanScaling):
        largest = max(whitener.contrast, whitener.mean)
        shares = np.array([whitener.contrast, whitener.mean]) / largest
        rest = np.sqrt(1 - shares**2)
        return Dominance(
            np.full(size, largest**2), MeanScaling(size, *shares), MeanScaling(size, *rest)
        )
    assert isinstance(whitener, Stretch)
    assert whitener.before is not None
    directions, factors = whitener.directions, whitener.factors
    thin = ThinProduct(directions * np.sqrt(1 - factors**2), directions.T)
    return Dominance(whitener.before**2, Stretch(directions, factors), thin)


def _of_a_chain(whitener: Banded) -> Dominance:
    """A holds the precision's absolute row sums, which leaves one square for each link."""
    assert whitener.below is not None
    own, below = whitener.diagonal, whitener.below
    links = np.abs(own[1:] * below)
    diagonal = own**2 + np.append(below**2 + links, 0) + np.append(0, links)
    root, links = np.sqrt(diagonal), np.sqrt(links)
    gap = Banded(np.append(links, 0) / root, -np.sign(below) * links / root[1:])
    return Dominance(diagonal, Banded(own / root, above=below / root[:-1]), gap)
