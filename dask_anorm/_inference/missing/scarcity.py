"""Labels, and pairs of them, that are observed too seldom for an unstructured covariance.

Take a group of g labels that only n fibres have in full. If 0 < n < g, or n = g under a free mean,
some combination of the group is 0 in all of those, and no other fibre minds if its variance goes to
0 too. Most station data has such groups and a sound local maximum nevertheless. The iteration is
led away from that if those fibres are all that is known of a label, or of a pair.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction, Summary
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.existence import unstructured_axes
from dask_anorm._model.model import Model

_NEARLY_ALL = 0.9


class RarePairs(NamedTuple):
    """Pairs of positions (n, 2) along one axis."""

    never: np.ndarray  # no replicate bears on their covariance
    hardly: np.ndarray  # the fibres that have both can be fitted exactly; the rarest first
    counts: np.ndarray  # of those fibres


class Cut(NamedTuple):
    """The `kept` best observed labels, of which any two are in at least `together` fibres."""

    kept: int
    together: int


def check_scarce_labels(
    engine: Engine, data: ArrayExpr, model: Model, pattern: MissingPattern
) -> None:
    """Refuse a label whose cells are no more than the terms of its regression on the others.

    The terms are the labels that are observed wherever it is, and a free mean. That regression
    fits exactly, and its residual variance can go to zero without harm to any other cell.
    """
    for axis in unstructured_axes(model):
        size, intercept = model.shape[axis], _intercept(model, axis)
        counts = data.size // size - pattern.by_label[axis]
        if counts.min() > size - 1 + intercept:
            continue
        together = pair_counts(engine, data, axis)
        terms = np.count_nonzero(together == counts[:, None], axis=1) - 1 + intercept
        if len(scarce := np.flatnonzero(counts <= terms)):
            raise UnboundedError(axis, scarce.tolist(), "are predicted exactly by the others")


def rare_pairs(engine: Engine, model: Model, holes: Holes, axis: int) -> RarePairs:
    """Those of an unstructured axis. Reads the mask only if the counts of holes leave room."""
    data, size, intercept = engine.data, model.shape[axis], _intercept(model, axis)
    never = hardly = np.zeros((0, 2), int)
    least = data.size // size - np.sort(holes.pattern.by_label[axis])[-2:].sum()
    if axis not in holes.coupled or least >= size + intercept:
        return RarePairs(never, hardly, np.zeros(0, int))
    linked = together = pair_counts(engine, data, axis)
    if holes.coupled != (axis,) and together.min() < size + intercept:
        if not engine.fits(holes.coupled):
            return RarePairs(never, hardly, np.zeros(0, int))
        # The other coupled axes link the cells of different fibres, within a replicate.
        fibres = math.prod(model.shape[k] for k in holes.coupled) // size
        linked = fibres * _replicate_counts(engine, axis, holes.coupled)
    never = np.argwhere(np.triu(linked == 0))
    suspects = np.argwhere(np.triu((together > 0) & (linked < size + intercept), 1))
    counts = together[*suspects.T]
    order = np.argsort(counts, kind="stable")[:size]  # so that they cost no more than a Gram matrix
    suspects, counts = suspects[order], counts[order].astype(int)
    if len(suspects):
        groups = np.count_nonzero(_triple_counts(engine, axis, suspects) == counts[:, None], axis=1)
        exact = counts < groups + intercept
        hardly, counts = suspects[exact], counts[exact]
    return RarePairs(never, hardly, counts)


def cuts(engine: Engine, model: Model, axis: int, shares: np.ndarray) -> list[Cut]:
    """How many labels to keep, by their `shares` of observed cells: the boldest choice first.

    The bold one has every pair in more fibres than a regression on all the labels has terms. The
    safe one has as many fibres without any hole, which bounds the likelihood along this axis. There
    is none if every label can stay.
    """
    order = np.argsort(-shares, kind="stable")
    together = pair_counts(engine, engine.data, axis)[np.ix_(order, order)]
    size = len(order)
    least = np.minimum.accumulate([together[k, : k + 1].min() for k in range(size)])
    needed = np.arange(1, size + 1) + _intercept(model, axis)
    if least[-1] >= needed[-1]:
        return []

    def full_runs(block: np.ndarray) -> np.ndarray:
        return np.logical_and.accumulate(_seen(block, axis)[:, order], axis=1).sum(axis=0)

    (complete,) = engine.compute(Reduction(full_runs, engine.data, whole=[axis]), name="overlap")
    parts = np.append(np.diff(shares[order]) < 0, False)  # no threshold parts equal shares
    parts[0] = False
    bold, safe = (np.flatnonzero(parts & (n >= needed)).max(initial=-1) for n in (least, complete))
    ends = [safe] if safe + 1 >= _NEARLY_ALL * (bold + 1) else [bold, safe]
    return [Cut(int(end) + 1, int(least[end])) for end in ends if end > 0]


def pair_counts(engine: Engine, data: ArrayExpr, axis: int) -> np.ndarray:
    """For each pair of labels, the number of fibres in which both are observed."""
    seen = Map(lambda block: 1.0 - np.isnan(block), data, fresh=True)
    return engine.compute(Summary(seen, axis, Gram(data.shape[axis])), name="overlap")[0]


def _replicate_counts(engine: Engine, axis: int, coupled: Sequence[int]) -> np.ndarray:
    """The same for whole replicates, in which a label counts if any of its cells is observed."""
    others = tuple(k for k in coupled if k != axis)

    def of_block(block: np.ndarray) -> np.ndarray:
        absent = np.moveaxis(np.isnan(block).all(others, keepdims=True), axis, -1)
        present = 1.0 - absent.reshape(-1, block.shape[axis])
        return present.T @ present

    held = 16 * engine.data.shape[axis] ** 2
    target = Reduction(of_block, engine.data, whole=coupled, held_bytes=held)
    return engine.compute(target, name="overlap")[0]


def _triple_counts(engine: Engine, axis: int, pairs: np.ndarray) -> np.ndarray:
    """For each pair and each label, the number of fibres in which all three are observed."""

    def of_block(block: np.ndarray) -> np.ndarray:
        seen = _seen(block, axis)
        both = seen[:, pairs[:, 0]] & seen[:, pairs[:, 1]]
        rows = both.any(axis=1)
        return both[rows].T.astype(float) @ seen[rows]

    held = 16 * math.prod((len(pairs), engine.data.shape[axis]))
    target = Reduction(of_block, engine.data, whole=[axis], held_bytes=held)
    return engine.compute(target, name="overlap")[0]


def _seen(block: np.ndarray, axis: int) -> np.ndarray:
    """A row for each fibre along `axis`."""
    return ~np.isnan(np.moveaxis(block, axis, -1)).reshape(-1, block.shape[axis])


def _intercept(model: Model, axis: int) -> bool:
    return model.designs is not None and axis not in model.designs
