"""The exact solver for a mask that every fibre shares: one factorisation for the whole array."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.sources import InMemory, Noise
from dask_anorm._inference.missing.shared.cholesky import Factors, Side, has_two_sides, terms
from dask_anorm._inference.missing.shared.solver import Solver, Terms, folded, multiplied
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated


class Kronecker(Solver):
    """Every fibre has the same `mask`, so Q_mm is A times the other axes' precisions."""

    def __init__(self, covariances: Covariances, coupled: Sequence[int], mask: np.ndarray) -> None:
        super().__init__(covariances, coupled)
        observed = 2 * int(mask.sum()) > mask.size and has_two_sides(self.modes)
        self.side = Side(self.modes, observed)
        self.factors = Factors(self.side, (mask ^ observed).reshape(1, -1))
        self._holes, self._seen = np.nonzero(mask), np.nonzero(~mask) if observed else ()
        self._order = (*self.coupled, *self.others)

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._map(residuals)

    def draw(
        self, engine: Engine, residuals: ArrayExpr, scale: float, seed: int, stream: tuple[int, ...]
    ) -> ArrayExpr:
        if self.side.observed:
            return super().draw(engine, residuals, scale, seed, stream)
        shape = folded(residuals.shape, self.coupled, len(self._holes[0]))  # for the holes alone
        square_roots = {axis: self.covariances[axis].square_root for axis in self.others}
        noise = tucker(Noise(shape, seed, stream), square_roots)
        return self._map(residuals, noise, std=math.sqrt(scale))

    def _map(self, *inputs: ArrayExpr, std: float = 0.0) -> ArrayExpr:
        expr = Map(
            lambda *blocks: self._fill(std, *blocks), *inputs, whole=self.coupled, fresh=True
        )
        expr.held_bytes = self.factors.root.nbytes
        return expr

    def _fill(self, std: float, block: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        out, root = np.array(block, np.float64, order="C"), self.factors.root[0]
        view = out.transpose(self._order)
        if self.side.observed:
            weights = np.zeros(out.shape)
            given = view[self._seen]
            solved = root.T @ (root @ given.reshape(len(root), -1))
            weights.transpose(self._order)[self._seen] = solved.reshape(given.shape)
            kriged = multiplied(weights, self.side.operators, self.coupled)
            view[self._holes] = kriged.transpose(self._order)[self._holes]
            return out
        view[self._holes] = 0.0
        weighted = multiplied(out, self.side.operators, self.coupled).transpose(self._order)
        weighted = weighted[self._holes]
        white = -(root @ weighted.reshape(len(root), -1))
        if noise is not None:
            white += std * noise.transpose(self._order).reshape(-1, white.shape[1])[: len(root)]
        view[self._holes] = (root.T @ white).reshape(weighted.shape)
        return out

    def terms(self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]) -> Terms:
        numbered = self.numbered(estimates)
        sums = self.factors.sums(np.array([data.size // math.prod(self.fibre_shape)]), numbered)
        return terms(self.side, sums, numbered, self.coupled)

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, None]:
        shape = [size if axis in self.coupled else 1 for axis, size in enumerate(data.shape)]
        return InMemory(self.factors.variances().reshape(shape)), None

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, None]:
        share = self.factors.log_det / math.prod(self.fibre_shape)
        return InMemory(share.reshape([1] * len(data.shape))), None
