"""The memory and the work of each way to band a mask, and the best of them that fits."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._errors import AnormError, InputError, MemoryLimitError
from dask_anorm._inference.missing.banded.remainder import BATCH_CELLS, KEPT_ENTRIES, LEAST_SEEN
from dask_anorm._inference.missing.banded.split import Banding, bandwidth
from dask_anorm._inference.missing.banded.traces import cuts
from dask_anorm._inference.missing.shared.batches import Masks
from dask_anorm._inference.missing.shared.cholesky import has_two_sides
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._model.model import Covariances

WORKSPACE = 7.0
# For each width of a stand-in, about the iterations of a solve. A wider band seldom saves more.
_ITERATIONS = {3: 10, 2: 14, 1: 30}
_WORTH_EXACT = 10  # times the work
_LONGEST_REST = 4096
_ENTRY_FLOPS = 400  # what gathering an entry of a block and adding it up is worth
_BLOCK_FLOPS = 4e6  # and the calls for one block
MOST_PROBES = 256  # at first
_FIBRES_A_PROBE = 16


class Needs(NamedTuple):
    """What the banded solver takes."""

    banding: Banding
    holes: int  # the most in a fibre
    factor_bytes: int  # of the largest factor, with what is kept beside it
    working_bytes: int  # of its terms
    flops: float  # of a pass
    probes: int  # enough for their error to be small beside that of the data
    held_bytes: int = 0  # the memory of a task, apart from its blocks
    kept: int = 1  # factors
    alike: tuple[int, ...] = ()  # axes that are kept whole, since their fibres share a factor
    meanwhile: bool = False  # whether a shared mask's terms are worked out while the tasks run


class Survey:
    """One read of the mask gives these.

    Attributes
    ----------
    candidates
        The `Needs` of each banding.
    enclosed
        The share of the holes that have no observed neighbour. Those slow a plain iteration.
    """

    def __init__(
        self,
        engine: Engine,
        data: ArrayExpr,
        covariances: Covariances,
        coupled: Sequence[int],
        pattern: MissingPattern,
    ) -> None:
        self._engine, self._coupled, self._pattern = engine, tuple(coupled), pattern
        self._modes = modes = [covariances[axis] for axis in coupled]
        self._cells = cells = math.prod(each.size for each in modes)
        self._fibres = data.size // cells
        self.candidates: list[Needs] = []
        self.enclosed = 0.0
        bandings = [
            banding
            for lead, mode in enumerate(modes)
            if cells // mode.size <= _LONGEST_REST
            for banding in self._bandings(lead)
        ]
        self._possible = bool(bandings)
        if not bandings or not engine.fits(coupled, WORKSPACE):
            return
        measure = functools.partial(_measured, self._coupled, bandings)
        target = Reduction(measure, data, whole=coupled, combine=_combined, workspace=1)
        largest, totals, enclosed = engine.compute(target, name="bands")[0]
        self.enclosed = enclosed / pattern.count
        varying = math.prod(data.shape[k] for k in pattern.varying if k not in coupled)
        self._masks = min(varying, len(pattern.sizes))
        measured = zip(bandings, largest, totals, strict=True)
        self.candidates = [self._needs(*each) for each in measured]

    def _bandings(self, lead: int) -> list[Banding]:
        if (width := bandwidth(self._modes[lead])) is not None:
            return [Banding(lead, width, True)]
        possible = len(self._modes) > 1 and has_two_sides(self._modes)
        return [Banding(lead, width, False) for width in _ITERATIONS if possible]

    def _needs(self, banding: Banding, largest: np.ndarray, totals: np.ndarray) -> Needs:
        cells, fibres, masks = self._cells, self._fibres, self._masks
        holes, _, most_squares, _, widest, cut = map(int, largest)
        _, blocks, squares, cubes, _, _ = totals / fibres
        size = self._modes[banding.lead].size
        matrices = (cells // size) ** 2 + size**2 * (not banding.exact)
        factor_bytes = 8 * (2 * most_squares + 6 * holes + 2 * cells + matrices)
        working = 8 * (8 * widest**2 + 4 * matrices + 2 * cells + 400 * size)
        factoring = 10 * cubes + 4 * _ENTRY_FLOPS * squares + _BLOCK_FLOPS * blocks
        operators = (each.precision for each in self._modes)
        solving = 8 * squares + cells * (100 + sum(each.flops for each in operators if each))
        if banding.exact:
            flops = masks * factoring + fibres * solving
            return Needs(banding, holes, factor_bytes, working, flops, 0)
        # The probes' error in the information on the leading label that is least observed must
        # stay below that information, or the steps of a fit will feed on it.
        seen = max(self._pattern.seen(self._coupled[banding.lead]).min(), LEAST_SEEN)
        wanted = max(fibres / _FIBRES_A_PROBE, size**2 / cells / seen**2 / 2) / masks
        probes = min(max(int(wanted), 4), MOST_PROBES)
        stretch = 2 * math.sqrt(blocks)
        distant = 2 * cut * (holes + int(stretch) * banding.width * cells // size)
        working += 8 * max(distant + int(4 * stretch) * widest**2, 10 * max(BATCH_CELLS, cells))
        working += 8 * min(MOST_PROBES * holes, KEPT_ENTRIES)
        solves = _ITERATIONS[banding.width] * (fibres / 3 + masks * probes)
        flops = masks * (factoring + stretch * cubes) + solves * solving
        return Needs(banding, holes, factor_bytes, working, flops, probes)

    def best(self, fits: Callable[[float], bool]) -> Needs | None:
        """The cheapest for whose `held_bytes` a task has room, which `fits` tells."""
        sized = (self._sized(each, fits) for each in self.candidates)
        return min(filter(None, sized), key=self._price, default=None)

    def _price(self, needs: Needs) -> float:
        """A wider band leaves less to the probes."""
        return needs.flops / (_WORTH_EXACT if needs.banding.exact else needs.banding.width)

    def _sized(self, needs: Needs, fits: Callable[[float], bool]) -> Needs | None:
        resources, room = self._engine.resources, self._engine.layout.budget.task_bytes
        both = needs.factor_bytes + needs.working_bytes
        if self._pattern.varying == self._coupled:  # threads share the factor; no task has terms
            threads = round(resources.process_bytes / resources.task_bytes)
            meanwhile = resources.slots > 1 and both <= room * threads / 4
            held = (both if meanwhile else needs.factor_bytes) // threads
            possible = both <= room * threads and fits(held)
            return needs._replace(held_bytes=held, meanwhile=meanwhile) if possible else None
        if not fits(both):
            return None
        more = min(self._masks - 1, int((room - both) / 4 / needs.factor_bytes))
        more *= fits(both + more * needs.factor_bytes)
        needs = needs._replace(kept=1 + more, held_bytes=both + more * needs.factor_bytes)
        if needs.kept == self._masks:
            return needs
        shape, varying = self._pattern.shape, self._pattern.varying
        alike = tuple(axis for axis in range(len(shape)) if axis not in varying)
        cells = self._cells * math.prod(shape[axis] for axis in alike)
        whole = self._engine.fits(
            (*self._coupled, *alike), WORKSPACE + needs.held_bytes / 8 / cells
        )
        return needs._replace(alike=alike) if whole else needs

    def refusal(self) -> AnormError:
        """Why there is no `best`."""
        if not self._possible:
            return InputError(
                "solver='banded' needs holes that change along an AR dim, or along two correlated "
                f"dims, with at most {_LONGEST_REST:,} cells in a slice of one. Use 'auto'."
            )
        least = min((x.factor_bytes + x.working_bytes for x in self.candidates), default=0)
        return MemoryLimitError(
            f"solver='banded' needs {f'{least / 1e6:,.0f} MB and ' if least else ''}blocks of "
            f"{self._cells:,} cells in each task, which the memory limit does not allow. Raise it, "
            "or use 'auto'."
        )


def _measured(
    coupled: Sequence[int], bandings: Sequence[Banding], block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each banding, the largest and the total `_sizes` of some fibres; and the enclosed."""
    shape = [block.shape[axis] for axis in coupled]
    moved = np.moveaxis(np.isnan(block), coupled, range(-len(shape), 0))
    fibres = moved.reshape(-1, math.prod(shape))
    masks = Masks.of(fibres)
    distinct = fibres[masks.first].reshape(-1, *shape)
    sizes = np.array([[_sizes(mask, each) for each in bandings] for mask in distinct])
    inner = distinct.copy()
    for axis in range(1, distinct.ndim):
        inner &= np.roll(distinct, 1, axis) & np.roll(distinct, -1, axis)
    enclosed = masks.repeats @ inner.reshape(len(inner), -1).sum(axis=1)
    return sizes.max(axis=0), np.tensordot(masks.repeats, sizes, 1), int(enclosed)


def _sizes(mask: np.ndarray, banding: Banding) -> list[float]:
    """The sums of the blocks' sizes to the powers 1, 0, 2 and 3; the largest; the largest cut."""
    counts = np.moveaxis(mask, banding.lead, 0).reshape(mask.shape[banding.lead], -1).sum(axis=1)
    sizes = np.diff(banding.edges(counts)).astype(np.float64)
    cut = sizes[cuts(sizes)].max(initial=0)
    return [*((sizes**power).sum() for power in (1, 0, 2, 3)), sizes.max(initial=0), cut]


def _combined(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> tuple[object, ...]:
    return np.maximum(first[0], second[0]), first[1] + second[1], first[2] + second[2]
