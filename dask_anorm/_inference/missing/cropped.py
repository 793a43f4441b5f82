"""Masks whose holes are mostly whole slices, as when stations are closed for a year.

Leaving out a slice leaves a Kronecker product, of smaller matrices. So the observed cells lie in a
box with the precision Q = (x) P_k and a few holes h, and Sigma_oo^-1 = Q - Q_.h Q_hh^-1 Q_h. needs
no matrix of the size of all the holes, or of all the observed cells.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._inference.missing.shared.batches import Batch, Estimates, Masks
from dask_anorm._inference.missing.shared.cholesky import (
    Factors,
    NearlySingularError,
    Side,
    has_two_sides,
    smaller_side,
)
from dask_anorm._inference.missing.shared.solver import Terms, multiplied
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import log_det
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.unstructured import Unstructured

_LEAST_SIZE = 200  # a smaller matrix is factored in the time that a box takes to set up
_WORTH_A_READ = 512
_STRIP_ENTRIES = 2**18


def sizes(masks: np.ndarray, modes: Sequence[Covariance]) -> tuple[np.ndarray, np.ndarray]:
    """For rows of `masks`, the size of one matrix that costs as much, and which to crop."""
    holes = np.count_nonzero(masks, axis=1)
    plain = smaller_side(holes, modes)
    if len(modes) < 2 or not has_two_sides(modes) or plain.max(initial=0) < _LEAST_SIZE:
        return plain, np.zeros(len(masks), bool)
    lengths = np.array([each.sum(axis=1) for each in _present(masks, modes)])
    left = lengths.prod(axis=0) - (masks.shape[1] - holes)
    boxed = np.ceil(np.sqrt(left**2 + 2 * (lengths**2).sum(axis=0))).astype(plain.dtype)
    pays = (plain >= _LEAST_SIZE) & (1.25 * boxed < plain)
    return np.where(pays, boxed, plain), pays


def surveyed(
    engine: Engine, data: ArrayExpr, coupled: Sequence[int], modes: Sequence[Covariance], most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The `sizes` of the distinct masks and their counts of fibres; None if none is cropped.

    It takes a read, if the `most` that an uncropped mask has on its smaller side is worth that.
    """
    if len(modes) < 2 or not has_two_sides(modes) or most < _WORTH_A_READ:
        return None
    if not engine.fits(coupled):
        return None
    cells = math.prod(each.size for each in modes)

    def of_block(block: np.ndarray) -> tuple[Counter[tuple[int, int]], int]:
        mask = np.moveaxis(np.isnan(block), coupled, range(-len(coupled), 0)).reshape(-1, cells)
        masks = Masks.of(mask)
        found, pays = sizes(mask[masks.first], modes)
        return Counter(zip(found.tolist(), masks.repeats.tolist(), strict=True)), int(pays.sum())

    def joined(first: Any, second: Any) -> Any:
        return first[0] + second[0], first[1] + second[1]

    target = Reduction(of_block, data, whole=coupled, combine=joined)
    kinds, cropped = engine.compute(target, name="boxes")[0]
    return tuple(np.array(sorted(kinds.elements())).T) if cropped else None


def _present(masks: np.ndarray, modes: Sequence[Covariance]) -> list[np.ndarray]:
    """For each mode, which of its labels have an observed cell in each row."""
    seen = ~masks.reshape(len(masks), *(each.size for each in modes))
    axes = range(1, seen.ndim)
    return [np.asarray(seen.any(tuple(k for k in axes if k != axis))) for axis in axes]


class Box:
    """The factors for one `mask` of a fibre, given the `side` of the observed cells."""

    def __init__(self, side: Side, mask: np.ndarray) -> None:
        self.side = side
        self.labels = [np.flatnonzero(each) for each in _present(mask[None], side.modes)]
        self.cells = np.ravel_multi_index(np.ix_(*self.labels), side.shape).ravel()
        self._tables = cast(list[np.ndarray], side.tables)
        try:
            self._modes = [
                Unstructured.from_matrix(table[at][:, at])
                for table, at in zip(self._tables, self.labels, strict=True)
            ]
        except np.linalg.LinAlgError:
            raise NearlySingularError from None
        self._inner = Side(self._modes, observed=False)
        self._factors = Factors(self._inner, mask[None, self.cells])
        self._holes = np.flatnonzero(mask[self.cells])
        self.log_det = log_det(self._modes) + float(self._factors.log_det[0]) - side.log_det
        self.nbytes = self._factors.root.nbytes + sum(16 * each.size**2 for each in self._modes)

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Sigma_oo^-1 times each row of the box's cells. Both are 0 at the holes."""
        weights = self._inner.product(values)
        if len(self._holes):
            fill = np.zeros(values.shape)
            fill[:, self._holes] = self._factors.solve(weights[:, self._holes], np.zeros(0))
            weights = weights - self._inner.product(fill)
            weights[:, self._holes] = 0.0
        return weights

    def sums(self, repeats: int, numbers: Iterable[int]) -> Terms:
        """As `Factors.sums` on the observed side, for the modes with these `numbers`."""
        modes = {number: self._modes[number] for number in numbers}
        sums = self._factors.sums(np.array([repeats]), modes)
        for number, mode in modes.items():
            precision: Any = self._inner.tables[number]
            used = np.unique(self._factors.positions[number])
            own = repeats * (len(self.cells) // mode.size) * precision
            own -= precision[:, used] @ sums[number][used][:, used] @ precision[used]
            sums[number] = np.zeros((self.side.shape[number],) * 2)
            sums[number][np.ix_(*[self.labels[number]] * 2)] = own
        return sums | {"log_det": repeats * self.log_det}

    def variances(self) -> np.ndarray:
        """Of every cell: what the whole box would leave, and what its holes add to that."""
        regressions, explained = [], []
        for table, at, mode in zip(self._tables, self.labels, self._modes, strict=True):
            white = table[:, at] @ mode.lower.T
            explained.append(np.square(white).sum(axis=1))
            regressions.append(Dense(white @ mode.lower))
        whole = math.prod(np.ix_(*(table.diagonal() for table in self._tables)))
        out = np.ravel(whole - math.prod(np.ix_(*explained)))
        out[self.cells] = 0.0
        root, step = self._factors.root[0], max(_STRIP_ENTRIES // len(out), 1)
        for start in range(0, len(self._holes), step):
            spread = np.zeros((len(root[start : start + step]), *self._inner.shape))
            spread.reshape(len(spread), -1)[:, self._holes] = root[start : start + step]
            out += np.square(multiplied(spread, regressions, range(1, spread.ndim))).sum(0).ravel()
        out[np.delete(self.cells, self._holes)] = 0.0
        return out.clip(0)


class Cropped(Batch):
    """The fibres that share the mask of a `box`."""

    def __init__(self, box: Box, masks: Masks) -> None:
        super().__init__(box.side, masks)
        self.box = box

    def solve(self, right: np.ndarray, sign: float, out: np.ndarray, estimates: Estimates) -> Terms:
        at = np.ix_(self.rows, self.box.cells)
        out[at] = sign * self.box.weights(right[at])
        return {} if estimates is None else self.box.sums(len(self.rows), estimates)

    def log_dets(self) -> np.ndarray:
        return np.array([self.box.log_det])

    def write_variances(self, out: np.ndarray) -> None:
        out[self.rows] = self.box.variances()
