"""Exact ways to get the scatters of the contrasts, which are the same array for every sweep.

Costs are counted in the time of one flop of a large matrix product.
"""

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.sources import Source
from dask_anorm._inference.gibbs import moments
from dask_anorm._inference.gibbs.whitened import Whitened
from dask_anorm._kernels.operators import Statistic
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.priors.mode_prior import ModePrior
from dask_anorm._model.structures.covariance import Covariance

_READ = 60  # for each cell, to read and centre it
_STEP = 30  # and for a product or a Gram matrix, beyond its flops
_BANDED = 8  # the flops of a structure that holds no matrix
_CONTRACT = 50  # for each entry of a tensor that is read and contracted
_ADD_UP = 90  # and for each entry of a product that is added to its place in one
_CALL = 400_000  # for a few calls of NumPy
_GATHERING = 3  # times a plain pass, for one that copies its pieces into batches
_EIGH = 30  # times m^3
_MOST_JOINED = 256  # cells of the modes that one Gram matrix serves

Modes = Mapping[int, ModePrior]


class Streamed(NamedTuple):
    """Each group of modes takes a pass. Chains in lockstep share its reading."""

    array: ArrayExpr
    groups: Sequence[Sequence[int]]

    def scatters(
        self, engine: Engine, modes: Modes, covariances: Sequence[Covariance]
    ) -> Iterator[np.ndarray]:
        array = copy.copy(self.array)  # a chain that centres for itself can whiten in place
        for group in self.groups:
            if len(group) > 1:
                found = moments.of_short_modes(engine, array, tuple(covariances), group)
                yield from _in_turn(found, group, modes, covariances)
            else:
                white = Whitened(array, range(len(covariances)), modes, resident=False)
                target, finish = white.request(group[0], modes[group[0]], covariances, 1.0, 0, ())
                yield finish(engine.compute(target, name="scatter")[0])


class Summarised(NamedTuple):
    """The moments of all the modes. A sweep goes over them twice, and over the data not at all."""

    axes: tuple[int, ...]
    frames: Covariances
    tensor: Source

    def scatters(
        self, engine: Engine, modes: Modes, covariances: Sequence[Covariance]
    ) -> Iterator[np.ndarray]:
        axes, half = list(modes), len(modes) // 2
        for group in (axes[:half], axes[half:]):
            rows = moments.weights(self.axes, self.frames, covariances, group)
            left = engine.keep(engine.contraction(self.tensor, rows), "contract")
            tensor = np.asarray(engine.export(left)).squeeze(tuple(rows))
            found = moments.Moments(tuple(k for k in self.axes if k in group), self.frames, tensor)
            yield from _in_turn(found, group, modes, covariances)


def _in_turn(
    found: moments.Moments, axes: Sequence[int], modes: Modes, covariances: Sequence[Covariance]
) -> Iterator[np.ndarray]:
    for axis in axes:
        yield found.scatter(covariances, axis, cast(Statistic, modes[axis].statistic))


def groups(model: Model, order: Sequence[int]) -> list[list[int]]:
    """The cheapest cut of the modes, in the `order` of a sweep, into those that share a pass."""

    @functools.cache
    def best(start: int) -> list[list[int]]:
        cuts = [
            [list(order[start:stop]), *best(stop)]
            for stop in range(start + 1, len(order) + 1)
            if stop == start + 1 or _cells(model, order[start:stop]) <= _MOST_JOINED
        ]
        return min(cuts, key=lambda cut: sum(_pass_cost(model, each) for each in cut), default=[])

    return best(0)


def sweep_cost(model: Model) -> float:
    """Of one chain's sweep over all the data, with a pass for each mode."""
    return sum(_pass_cost(model, [axis]) for axis in model.estimated)


def adding_up_cost(model: Model, plan: moments.Batches) -> float:
    """Of the moments of all the modes."""
    (pairs,) = moments.pairs([model.shape[plan.axes[0]]])
    batches = math.ceil(math.prod(model.shape) / _cells(model, plan.axes) / plan.depth)
    product = (2 * plan.depth + _ADD_UP) * plan.width**2 + _CALL
    passes = math.ceil(pairs / plan.pairs)
    return passes * _GATHERING * _pass_cost(model, plan.axes[:1]) + pairs * batches * product


def summarised_cost(model: Model) -> float:
    """Of one chain's sweep over those moments."""
    sizes = [model.shape[axis] for axis in model.estimated]
    return 2 * _CONTRACT * math.prod(moments.pairs(sizes)) + _EIGH * sum(m**3 for m in sizes)


def _cells(model: Model, axes: Sequence[int]) -> int:
    return math.prod(model.shape[axis] for axis in axes)


def _pass_cost(model: Model, group: Sequence[int]) -> float:
    correlated = [each for each in model.covariances if not each.is_identity]
    steps = sum(_STEP + (each.size if each.holds_matrix else _BANDED) for each in correlated)
    joined = _STEP + _cells(model, group) if len(group) > 1 else 0
    return (_READ + steps + joined) * math.prod(model.shape)
