"""The exact solver for masks that differ: one factorisation for each distinct mask of a fibre."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.progress.steps import step
from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._inference.missing import cropped
from dask_anorm._inference.missing.shared.batches import Batch, Compiled, Masks, Stacked, stacks
from dask_anorm._inference.missing.shared.cholesky import Factors, Side, smaller_side, terms
from dask_anorm._inference.missing.shared.solver import Solver, Terms, zero_filled
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated

WORKSPACE = 3.0
WORTH_KEEPING = 200  # cells; a smaller mask is factored again rather than looked up
# Entries of a matrix times the fibres that share it. Beyond this, whole products win.
_MOST_COMPILED = 2**18


def working_bytes(size: int) -> int:
    """The memory that factoring a mask with `size` cells on its smaller side takes."""
    return 8 * size**2 + 64 * min(size**2, 2**18)


class Direct(Solver):
    """Each block factors the distinct masks of its fibres, of at most `largest` cells.

    Large factors are kept for other blocks and passes, up to `kept_bytes` in a process. Small
    ones are left to Numba if `compiled`.
    """

    def __init__(
        self,
        covariances: Covariances,
        coupled: Sequence[int],
        largest: int,
        kept_bytes: int = 0,
        compiled: bool = False,
    ) -> None:
        super().__init__(covariances, coupled)
        self._held_bytes = working_bytes(largest) + kept_bytes
        self._kept_bytes, self._compiled = kept_bytes, compiled
        self._kept: dict[bytes, tuple[Any, int]] = {}
        self._missing_side = Side(self.modes, observed=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    @cached_property
    def _observed_side(self) -> Side:
        return Side(self.modes, observed=True)

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._map(lambda block: self.fill(block)[0], residuals)

    def terms(
        self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> Reduction:
        return Reduction(
            lambda block: self.fill(block, estimates)[1],
            data,
            whole=self.coupled,
            workspace=WORKSPACE,
            held_bytes=self._held_bytes,
        )

    def completed_with_terms(
        self, engine: Engine, residuals: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> tuple[ArrayExpr, Terms | Reduction]:
        whiteners = (self.covariances[axis].whitener for axis in self.others)
        if any(each and any(each.halo or ()) for each in whiteners):
            # Blocks then overlap, and a fibre's terms would be counted twice.
            apart = self.terms(engine, residuals, estimates)
            apart.held_bytes = 0  # the two take turns with one workspace
            return self.completed(engine, residuals), apart
        both = self._map(lambda block: self.fill(block, estimates), residuals)
        return (
            Map(operator.itemgetter(0), both, whole=self.coupled, fresh=True),
            Reduction(operator.itemgetter(1), both, whole=self.coupled),
        )

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, None]:
        return self._map(self.block_variances, data), None

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, None]:
        return self._map(self.block_log_dets, data), None

    def _map(self, function: Callable[[np.ndarray], object], expr: ArrayExpr) -> ArrayExpr:
        mapped = Map(function, expr, whole=self.coupled, workspace=WORKSPACE)
        mapped.held_bytes = self._held_bytes
        return mapped

    def fill(
        self, block: np.ndarray, estimates: Mapping[int, Estimated] | None = None
    ) -> tuple[np.ndarray, Terms]:
        """A block completed, and its terms if `estimates` is given."""
        fibres = self.as_fibres(block)
        mask, out = np.isnan(fibres), zero_filled(fibres)
        numbered = None if estimates is None else self.numbered(estimates)
        found: Terms = {"log_det": 0.0}
        for side, masks in self._sides(mask):
            # The holes are -A^-1 Q_mo r_o, or else Sigma_mo times the weights Sigma_oo^-1 r_o.
            if side.observed:
                right, sign, solved = out, 1.0, np.zeros(out.shape)
            else:
                right, sign, solved = side.product(out), -1.0, out
            sums: Terms = {}
            for batch in self._batches(side, masks, mask, self._compiled):
                sums = add(sums, batch.solve(right, sign, solved, numbered))
            if side.observed:
                rows = masks.rows
                out[rows] = np.where(mask[rows], side.product(solved[rows]), out[rows])
            if numbered is not None:
                found = add(found, terms(side, sums, numbered, self.coupled))
        return self.as_block(out, block.shape), found

    def block_log_dets(self, block: np.ndarray) -> np.ndarray:
        """Each fibre's log det A, shared among its cells."""
        mask = self.as_fibres(np.isnan(block))
        out = np.zeros(mask.shape)
        for side, masks in self._sides(mask):
            for batch in self._batches(side, masks, mask, self._compiled):
                out[batch.rows] = batch.log_dets().repeat(batch.repeats)[:, None] / mask.shape[1]
        return self.as_block(out, block.shape)

    def block_variances(self, block: np.ndarray) -> np.ndarray:
        """The diagonal of A^-1, with 0 at the observed cells."""
        mask = self.as_fibres(np.isnan(block))
        out = np.zeros(mask.shape)
        for side, masks in self._sides(mask):
            for batch in self._batches(side, masks, mask, self._compiled and not side.observed):
                batch.write_variances(out)
        return self.as_block(out, block.shape)

    def _sides(self, mask: np.ndarray) -> Iterator[tuple[Side, Masks]]:
        """The distinct masks that have holes, by the side that is cheaper to factor."""
        masks = Masks.of(mask)
        observed = smaller_side(masks.holes, self.modes) < masks.holes
        observed |= cropped.sizes(mask[masks.first], self.modes)[1]
        if (missing := (masks.holes > 0) & ~observed).any():
            yield self._missing_side, masks.take(missing)
        if observed.any():
            yield self._observed_side, masks.take(observed)

    def _batches(
        self, side: Side, masks: Masks, mask: np.ndarray, compiled: bool
    ) -> Iterator[Batch]:
        if side.observed and (boxed := cropped.sizes(mask[masks.first], self.modes)[1]).any():
            for one in map(masks.take, np.flatnonzero(boxed)[:, None]):
                own = mask[one.first[0]]
                yield cropped.Cropped(self._recalled(own, partial(cropped.Box, side, own)), one)
            masks = masks.take(~boxed)
        sizes = smaller_side(masks.holes, self.modes).clip(1)
        if compiled and all(table is not None for table in side.tables):
            small = masks.repeats * sizes**2 <= _MOST_COMPILED
            if self._kept_bytes:
                small &= sizes < WORTH_KEEPING
            if small.any():
                yield Compiled(side, masks.take(small), mask)
            masks, sizes = masks.take(~small), sizes[~small]
        groups = list(stacks(sizes, masks.repeats, WORTH_KEEPING, mask.size))
        for number, stack in enumerate(groups):
            step("factoring", number, of=len(groups))
            some = masks.take(stack)
            yield Stacked(self._factors(side, mask[some.first], sizes[stack[0]]), some)

    def _factors(self, side: Side, masks: np.ndarray, size: int) -> Factors:
        make = partial(Factors, side, masks ^ side.observed)
        return make() if size < WORTH_KEEPING else self._recalled(masks, make)

    def _recalled(self, mask: np.ndarray, make: Callable[[], Any]) -> Any:
        """The factors of a mask, which are kept once made while there is room."""
        if kept := self._kept.get(key := np.packbits(mask).tobytes()):
            return kept[0]
        made = make()
        nbytes = (made.root if isinstance(made, Factors) else made).nbytes
        if nbytes + sum(each[1] for each in list(self._kept.values())) <= self._kept_bytes:
            self._kept[key] = made, nbytes
        return made
