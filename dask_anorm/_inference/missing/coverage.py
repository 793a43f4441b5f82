"""Which coefficients of the mean the observed cells determine, and a first estimate of them.

At each position of the free axes the coefficients meet only that position's cells, so this is one
small least squares problem for each. Its rank does not depend on the covariances.
"""

import math
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._inference.missing.solver import zero_filled
from dask_anorm._model.model import Model

_NULL = 1e-11  # of a Gram matrix's largest eigenvalue


class Coverage:
    """One pass over the data gives these.

    Attributes
    ----------
    start
        The ordinary least squares coefficients; of many solutions, one that is finite.
    rank
        How many parameters the mean has on the observed cells.
    rarity
        For each coefficient, (1 / s - s) / 2, where s is the share of its cells that are observed.
    """

    def __init__(self, engine: Engine, data: ArrayExpr, model: Model) -> None:
        designs = model.designs or {}
        self._axes = tuple(designs)
        self._terms = tuple(x.shape[1] for x in designs.values())
        bases, uppers = zip(*map(np.linalg.qr, designs.values()), strict=True)
        self._inverse: np.ndarray = np.ones((1, 1))
        for upper in uppers:
            self._inverse = np.kron(self._inverse, np.linalg.inv(upper))
        pairs = [(q[:, :, None] * q[:, None, :]).reshape(len(q), -1).T for q in bases]
        seen = Map(lambda block: 1.0 - np.isnan(block), data, fresh=True)
        sums, grams = engine.compute(
            engine.contraction(
                Map(zero_filled, data),
                {k: q.T for k, q in zip(designs, bases, strict=True)},
                one_of=2,
            ),
            engine.contraction(seen, dict(zip(designs, pairs, strict=True)), one_of=2),
            name="coverage",
        )
        solved = Map(self._solve, sums, grams, shape=sums.shape, whole=self._axes, workspace=14)
        self.start: Source
        self.rarity: Source
        self.start, self._undetermined, self.rank, self.rarity = engine.compute(
            Map(lambda parts: parts[0], solved, whole=self._axes),
            Map(lambda parts: parts[1], solved, whole=self._axes, dtype=bool),
            Reduction(lambda parts: parts[2], solved, whole=self._axes),
            Map(lambda parts: parts[3], solved, whole=self._axes),
            name="least-squares",
        )

    def marked(self, coefficients: ArrayExpr) -> ArrayExpr:
        """The coefficients with NaN for those that the data leaves open."""
        return Map(lambda b, open_: np.where(open_, np.nan, b), coefficients, self._undetermined)

    def _solve(self, sums: np.ndarray, grams: np.ndarray) -> tuple[Any, ...]:
        count, size = len(self._axes), math.prod(self._terms)
        last = range(-count, 0)
        moved = np.moveaxis(sums, self._axes, last)
        grams = np.moveaxis(grams, self._axes, last).reshape(-1, *np.repeat(self._terms, 2))
        grams = grams.transpose(0, *range(1, 2 * count, 2), *range(2, 2 * count + 1, 2))
        grams = grams.reshape(-1, size, size)
        values, vectors = np.linalg.eigh(grams) if size > 1 else (grams[:, 0], np.ones(grams.shape))
        kept = values > _NULL * values[:, -1:]
        rotated = np.einsum("fij,fi->fj", vectors, moved.reshape(-1, size))
        rotated = np.divide(rotated, values, out=np.zeros(values.shape), where=kept)
        directions = self._inverse @ vectors
        solution = np.einsum("fij,fj->fi", directions, rotated)
        loose = np.einsum("fij,fj->fi", directions**2, ~kept)
        undetermined = loose > _NULL * np.square(self._inverse).sum(axis=1)
        seen = values.mean(axis=1, keepdims=True).repeat(size, axis=1)  # the bases are orthonormal
        rarity = np.divide(1 - seen**2, 2 * seen, out=np.zeros(seen.shape), where=seen > 0)

        def restored(flat: np.ndarray) -> np.ndarray:
            return np.moveaxis(flat.reshape(moved.shape), last, self._axes)

        return restored(solution), restored(undetermined), int(kept.sum()), restored(rarity)
