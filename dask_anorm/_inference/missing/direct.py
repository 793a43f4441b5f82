"""The exact solvers: one factorisation for the whole array, or one for each distinct mask."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Map, tucker
from dask_anorm._engine.sources import InMemory, Noise
from dask_anorm._engine.totals import Total, add
from dask_anorm._inference.missing.factors import Factors, Side, terms
from dask_anorm._inference.missing.solver import Solver, Terms, multiplied, zero_filled
from dask_anorm._model.covariance import Covariance, Estimated
from dask_anorm._model.model import Covariances

WORKSPACE = 3.0
_STACK_ENTRIES = 2**13  # or a share of the block, if that is more
WORTH_KEEPING = 200  # cells; a smaller mask is factored again rather than looked up
_LONGEST_DENSE = 1024


def has_two_sides(modes: Sequence[Covariance]) -> bool:
    """Whether the observed side may be used, for which every mode must be a matrix."""
    return all(each.size <= _LONGEST_DENSE or each.name == "unstructured" for each in modes)


def working_bytes(size: int) -> int:
    """The memory that factoring a mask with `size` cells on its smaller side takes."""
    return 8 * size**2 + 64 * min(size**2, 2**18)


class Kronecker(Solver):
    """Every fibre has the same `mask`, so Q_mm is A times the other axes' precisions."""

    def __init__(self, covariances: Covariances, coupled: Sequence[int], mask: np.ndarray) -> None:
        super().__init__(covariances, coupled)
        observed = 2 * int(mask.sum()) > mask.size and has_two_sides(self.modes)
        self.side = Side(self.modes, observed)
        self.factors = Factors(self.side, (mask ^ observed).reshape(1, -1))
        self._holes, self._seen = np.nonzero(mask), np.nonzero(~mask) if observed else ()
        self._order = (*self.coupled, *self.others)

    def completed(self, engine: Engine, residuals: Field) -> Field:
        return self._map(residuals)

    def draw(
        self, engine: Engine, residuals: Field, scale: float, seed: int, stream: tuple[int, ...]
    ) -> Field:
        if self.side.observed:
            return super().draw(engine, residuals, scale, seed, stream)
        # Noise for the holes alone, folded into a box that is no longer than a fibre on any axis.
        shape, left = list(residuals.shape), len(self._holes[0])
        for axis in reversed(self.coupled):
            shape[axis] = min(shape[axis], left)
            left = -(-left // shape[axis])
        colourers = {axis: self.covariances[axis].colourer for axis in self.others}
        noise = tucker(Noise(tuple(shape), seed, stream), colourers)
        return self._map(residuals, noise, spread=math.sqrt(scale))

    def _map(self, *inputs: Field, spread: float = 0.0) -> Field:
        field = Map(
            lambda *blocks: self._fill(spread, *blocks), *inputs, whole=self.coupled, fresh=True
        )
        field.held_bytes = self.factors.root.nbytes
        return field

    def _fill(
        self, spread: float, block: np.ndarray, noise: np.ndarray | None = None
    ) -> np.ndarray:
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
        pull = multiplied(out, self.side.operators, self.coupled).transpose(self._order)
        pull = pull[self._holes]
        white = -(root @ pull.reshape(len(root), -1))
        if noise is not None:
            white += spread * noise.transpose(self._order).reshape(-1, white.shape[1])[: len(root)]
        view[self._holes] = (root.T @ white).reshape(pull.shape)
        return out

    def terms(self, engine: Engine, data: Field, learnt: Mapping[int, Estimated]) -> Terms:
        numbered = _numbered(learnt, self.coupled)
        sums = self.factors.sums(np.array([data.size // math.prod(self.fibre_shape)]), numbered)
        return terms(self.side, sums, numbered, self.coupled)

    def variances(self, engine: Engine, data: Field) -> tuple[Field, None]:
        shape = [size if axis in self.coupled else 1 for axis, size in enumerate(data.shape)]
        return InMemory(self.factors.variances().reshape(shape)), None

    def log_dets(self, engine: Engine, data: Field) -> tuple[Field, None]:
        share = self.factors.log_det / math.prod(self.fibre_shape)
        return InMemory(share.reshape([1] * len(data.shape))), None


class Direct(Solver):
    """Each block factors the distinct masks of its fibres, of at most `largest` cells.

    Large factors are kept for other blocks and passes, up to `kept_bytes` in a process.
    """

    def __init__(
        self, covariances: Covariances, coupled: Sequence[int], largest: int, kept_bytes: int
    ) -> None:
        super().__init__(covariances, coupled)
        self._held_bytes = working_bytes(largest) + kept_bytes
        self._kept_bytes = kept_bytes
        self._kept: dict[bytes, Factors] = {}
        self._missing_side = Side(self.modes, observed=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kept": {}}

    @cached_property
    def _observed_side(self) -> Side:
        return Side(self.modes, observed=True)

    def completed(self, engine: Engine, residuals: Field) -> Field:
        return self._map(lambda block: self.fill(block)[0], residuals)

    def terms(self, engine: Engine, data: Field, learnt: Mapping[int, Estimated]) -> Total:
        return Total(
            lambda block: self.fill(block, learnt)[1],
            data,
            whole=self.coupled,
            workspace=WORKSPACE,
            held_bytes=self._held_bytes,
        )

    def completed_with_terms(
        self, engine: Engine, residuals: Field, learnt: Mapping[int, Estimated]
    ) -> tuple[Field, Terms | Total]:
        if any(self.covariances[axis].name == "ar1" for axis in self.others):
            # Blocks then overlap, and a fibre's terms would be counted twice.
            apart = self.terms(engine, residuals, learnt)
            apart.held_bytes = 0  # the two take turns with one workspace
            return self.completed(engine, residuals), apart
        both = self._map(lambda block: self.fill(block, learnt), residuals)
        return (
            Map(operator.itemgetter(0), both, whole=self.coupled, fresh=True),
            Total(operator.itemgetter(1), both, whole=self.coupled),
        )

    def variances(self, engine: Engine, data: Field) -> tuple[Field, None]:
        return self._map(self._variances, data), None

    def log_dets(self, engine: Engine, data: Field) -> tuple[Field, None]:
        return self._map(self.block_log_dets, data), None

    def _map(self, function: Callable[[np.ndarray], object], field: Field) -> Field:
        mapped = Map(function, field, whole=self.coupled, workspace=WORKSPACE)
        mapped.held_bytes = self._held_bytes
        return mapped

    def fill(
        self, block: np.ndarray, learnt: Mapping[int, Estimated] | None = None
    ) -> tuple[np.ndarray, Terms]:
        """A block completed, and its terms if `learnt` is given."""
        fibres = self.as_fibres(block)
        mask, out = np.isnan(fibres), zero_filled(fibres)
        numbered = _numbered(learnt or {}, self.coupled)
        sums: dict[Side, Terms] = {}
        pull = None
        for factors, rows, which in self._stacks(mask):
            side, real = factors.side, factors.real[which]
            at = (rows * mask.shape[1])[:, None] + factors.cells[which]
            if side.observed:
                weights = np.zeros((len(rows), mask.shape[1]))
                solved = factors.solve(out.take(at), which)
                weights[np.nonzero(real)[0], factors.cells[which][real]] = solved[real]
                out[rows] = np.where(mask[rows], side.product(weights), out[rows])
            else:
                pull = side.product(out) if pull is None else pull
                out.put(at[real], -factors.solve(pull.take(at), which)[real])
            if learnt is not None:
                sums[side] = add(sums.get(side, {}), factors.sums(np.bincount(which), numbered))
        found: Terms = {"log_det": 0.0}
        for side, total in sums.items():
            found = add(found, terms(side, total, numbered, self.coupled))
        return self.as_block(out, block.shape), found

    def block_log_dets(self, block: np.ndarray) -> np.ndarray:
        """Each fibre's log det A, shared among its cells."""
        mask = self.as_fibres(np.isnan(block))
        out = np.zeros(mask.shape)
        for factors, rows, which in self._stacks(mask):
            out[rows] = factors.log_det[which, None] / mask.shape[1]
        return self.as_block(out, block.shape)

    def _variances(self, block: np.ndarray) -> np.ndarray:
        mask = self.as_fibres(np.isnan(block))
        out = np.zeros(mask.shape)
        for factors, rows, which in self._stacks(mask):
            out[rows] = factors.variances()[which]
        return self.as_block(out, block.shape)

    def _stacks(self, mask: np.ndarray) -> Iterator[tuple[Factors, np.ndarray, np.ndarray]]:
        """Factors, the rows of `mask` that they serve, and each row's place in the stack."""
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, kinds, repeats = np.unique(keys, True, True, True)
        holes = np.count_nonzero(mask[first], axis=1)
        observed = (2 * holes > mask.shape[1]) & has_two_sides(self.modes)
        sizes = np.where(observed, mask.shape[1] - holes, holes).clip(1)
        members = np.argsort(kinds, kind="stable")
        starts = np.cumsum(repeats) - repeats

        # Masks within a factor of 1.5 in size are padded and stacked, unless they are large or
        # so common that one product for all their fibres is cheaper.
        alone = (sizes >= WORTH_KEEPING) | (repeats > 1) & (repeats * sizes**2 > 2**13)
        bands = 2 * np.ceil(np.log(sizes.clip(4)) / math.log(1.5)).astype(int) + observed
        bands = np.where(alone, -1 - np.arange(len(sizes)), bands)
        entries = max(_STACK_ENTRIES, mask.size // 2)
        for band in np.unique(bands[holes > 0]):
            alike = np.flatnonzero((bands == band) & (holes > 0))
            side = self._observed_side if observed[alike[0]] else self._missing_side
            load = np.cumsum(repeats[alike]) * sizes[alike].max() ** 2 // entries
            for stack in np.split(alike, np.flatnonzero(np.diff(load)) + 1):
                counts = repeats[stack]
                which = np.repeat(np.arange(len(stack)), counts)
                offsets = starts[stack] - (np.cumsum(counts) - counts)
                rows = members[offsets[which] + np.arange(len(which))]
                key = keys[first[stack[0]]].tobytes() if sizes[stack[0]] >= WORTH_KEEPING else None
                yield self._factors(side, mask[first[stack]] ^ side.observed, key), rows, which

    def _factors(self, side: Side, chosen: np.ndarray, key: bytes | None) -> Factors:
        if key is not None and key in self._kept:
            return self._kept[key]
        factors = Factors(side, chosen)
        held = sum(each.root.nbytes for each in list(self._kept.values()))
        if key is not None and held + factors.root.nbytes <= self._kept_bytes:
            self._kept[key] = factors
        return factors


def _numbered(learnt: Mapping[int, Estimated], coupled: Sequence[int]) -> dict[int, Estimated]:
    return {number: learnt[axis] for number, axis in enumerate(coupled) if axis in learnt}
