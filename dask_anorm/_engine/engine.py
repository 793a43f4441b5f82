"""The engine: it holds one array, and computes passes over it wherever they fit."""

import contextlib
import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np

from dask_anorm._engine.cluster import demand, seceded
from dask_anorm._engine.expressions import ArrayExpr, Node, tucker
from dask_anorm._engine.lazy import lazy
from dask_anorm._engine.memory.account import Account, Held
from dask_anorm._engine.memory.excess import limit_that_would_do, refuse_beyond, warning
from dask_anorm._engine.memory.lazy_input import LazyInput
from dask_anorm._engine.memory.open_files import chunk_cache_bytes, closing_files
from dask_anorm._engine.memory.shelf import shelf
from dask_anorm._engine.plan import SHIPPED_BYTES, TASKS, Demands, ExecutionPlan, Pass, best_plan
from dask_anorm._engine.progress.display import displayed
from dask_anorm._engine.progress.steps import own_worker
from dask_anorm._engine.reductions import Contraction, Reduction
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import (
    RunOptions,
    active_client,
    local_resources,
    whole_machine_bytes,
)
from dask_anorm._engine.runner import Runner
from dask_anorm._engine.scheduling import block_limit
from dask_anorm._engine.scratch import Tiled
from dask_anorm._engine.sources import Computed, InMemory, Source
from dask_anorm._engine.stages import evaluate_whole, in_order
from dask_anorm._engine.stored import as_source, check_sources
from dask_anorm._engine.working_copy import WorkingCopy
from dask_anorm._errors import AnormWarning, MemoryLimitError
from dask_anorm._kernels.blas_library import one_blas_thread
from dask_anorm._kernels.operators import Dense

Product = tuple[ArrayExpr, Mapping[int, np.ndarray]]  # an array, and a matrix for some axes

_ANY_MACHINE_BYTES = 2**29  # for less, importing what knows the machine's limit is not worth it
_TYPICAL_PIECE_CELLS = 2**19
_IMMEDIATE_CELLS = 2**17  # planning a pass over so few would take longer than the pass


class Engine:
    """Passes over one NumPy, Dask or Zarr array. Making it only plans; entering it starts work.

    Parameters
    ----------
    array, order
        The data, and the order in which `data` has its axes.
    typical
        A typical pass, given the data. It decides the plan; any other pass may be run too.
    resident
        How many float64 arrays of the data's size the caller keeps between passes.
    held
        What else it holds meanwhile.
    """

    def __init__(
        self,
        array: Any,
        typical: Pass,
        options: RunOptions | None = None,
        order: Sequence[int] | None = None,
        resident: float = 0.0,
        held: Sequence[Held] = (),
    ) -> None:
        self.options = options = options or RunOptions()
        self.data: Source = as_source(array, order)
        self._array, self._order, self._given = array, order, self.data
        self._client = None if isinstance(self.data, InMemory) else active_client()
        self._demands = Demands(self.data, typical, resident, held, *self._examine_input())
        try:
            self.resources, plan = best_plan(self._demands, options, self._client)
        except MemoryLimitError as error:
            least = local_resources(options).process_bytes
            enough = not self._client and limit_that_would_do(least, self._account_under)
            raise MemoryLimitError(f"{error} {enough} would do." if enough else error) from None
        self.layout: ExecutionPlan = plan
        self._warned_at = 0  # bytes
        self.immediate = plan.path == "memory" and self.data.size <= _IMMEDIATE_CELLS

    def _examine_input(self) -> tuple[float, int]:
        """What the data's graph holds in this process, and what its files' library does."""
        self._lazy: LazyInput | None = None
        here = local_resources(self.options)
        if isinstance(self.data, Computed):
            self.data.array = closing_files(self.data.array)
            largest = math.inf if self._client is None else 8 * SHIPPED_BYTES
            self._lazy = LazyInput(self.data.array, here.slots, here.process_bytes / 4, largest)
        if self._client is not None or not dask.is_dask_collection(self._array):
            return 0, 0  # workers spill what a graph holds
        return self._lazy.peak_bytes if self._lazy else 0, chunk_cache_bytes(self._array)

    def _account_under(self, limit: int) -> Account:
        """The fuller one, if the limit were another. Workers are taken to allow that."""
        if self._client is not None:
            return max(self.layout.account, self.layout.worker, key=lambda each: each.total)
        return best_plan(self._demands, replace(self.options, memory_limit=limit), None)[1].account

    def __enter__(self) -> Self:
        self.check_memory()
        with contextlib.ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            stack.enter_context(displayed(self.options.progress))
            self._runner = Runner(self.resources, self.options, self.layout)
            stack.callback(self._runner.close)
            stack.enter_context(shelf(self.layout.account, self._runner.scratch.local_folder))
            if self.resources.client is not None:
                stack.enter_context(seceded())
                stack.callback(demand(self.resources.client).release)  # between passes too
                self._runner.admit_workers()
            if self.layout.scratch_bytes and self._runner.shares_scratch:
                self._runner.scratch.require(self.layout.scratch_bytes)
            check_sources(self.data)
            if self._lazy is not None and isinstance(self.data, Computed):
                self.data.array, self._lazy = self._lazy.summarised(self._runner.values), None
            if self.layout.path == "memory":
                self.data = self._loaded(self.data, self._array, self._order)
            elif self.layout.staging:
                self.data = self._runner.run([self.data], "stage-input")[0]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @property
    def reads(self) -> float:
        """How often the data, or its copy in memory or in scratch, has been read so far."""
        return sum(each.cells_read for each in {self._given, self.data}) / max(self.data.size, 1)

    def source(self, array: Any, order: Sequence[int] | None = None) -> Source:
        """Another array, with as many axes as the data, ready for use in passes."""
        source = as_source(array, order)
        check_sources(source)
        return self._loaded(source, array, order)

    def _loaded(self, source: Source, array: Any, order: Sequence[int] | None) -> Source:
        if isinstance(source, InMemory) or not self._runner.keeps_in_memory(source.nbytes):
            return source
        if self._client is not None:  # it may be that only the workers can reach it
            loaded = np.asarray(da.asarray(array))
            return InMemory(loaded if order is None else loaded.transpose(order))
        return self._runner.run([source], "load")[0]

    def compute(self, *targets: Node, name: str = "pass") -> list[Any]:
        """Run one pass. A `Reduction` gives its value; an array or a `Contraction` a `Source`.

        A source lives in memory, in scratch space or on the workers, until nothing refers to it.
        """
        if self.immediate:
            known: dict[Node, Any] = {}
            with np.errstate(invalid="ignore", over="ignore"):  # as in a stage
                values = [_whole(target, evaluate_whole(target, known)) for target in targets]
        else:
            values = [  # a block of a smaller array, such as a mean, serves many of the data
                self._runner.retiled(x) if isinstance(x, Tiled) and x.size < self.data.size else x
                for x in self._runner.run(targets, name)
            ]
        return [
            InMemory(value) if isinstance(target, Contraction) else value
            for target, value in zip(targets, values, strict=True)
        ]

    def keep(self, expr: ArrayExpr | Contraction, name: str = "keep") -> Source:
        """An array, computed once, for later passes to read."""
        return expr if isinstance(expr, Source) else self.compute(expr, name=name)[0]

    def reserve(self, *held: Held) -> None:
        """Say what else will be held, once the data has shown it."""
        self.layout.reserve(held)
        self._demands = replace(self._demands, held=(*self._demands.held, *held))

    def in_each_task(self, what: str, nbytes: int, workspace: float, cells: int) -> Held:
        """A step's `held_bytes` and `workspace`, if it needs so many cells whole."""
        block = min(math.prod(self.layout.blocks[0]), _TYPICAL_PIECE_CELLS)
        room = self.layout.budget.task_bytes - self.layout.worker.entries[TASKS].nbytes
        # Blocks are cut so that all of a task fits.
        return Held(what, min(nbytes + 8 * workspace * max(block, cells), room), kind="task")

    def excess(self) -> str | None:
        """What to tell a user whose limit does not hold."""
        holders = {"This process": self.layout.account, "Each worker": self.layout.worker}
        over = (warning(x, who, self._account_under) for who, x in holders.items() if x.exceeded)
        return next(over, None)

    def check_memory(self) -> None:
        """Refuse what the machine cannot hold. Warn of an excess, and again if it has grown."""
        if (total := max(self.layout.account.total, self.layout.memory_bytes)) > _ANY_MACHINE_BYTES:
            refuse_beyond(self.layout.account, whole_machine_bytes())
        if total > 1.25 * self._warned_at and (text := self.excess()):
            self._warned_at = total
            warnings.warn(text, AnormWarning, stacklevel=2)

    def working_copy_bytes(self, whole: Collection[int]) -> int | None:
        """The memory of a `working_copy`, or None if there is no room or nothing to cut."""
        free = max((m for k, m in enumerate(self.data.shape) if k not in whole), default=0)
        nbytes = 2 * 4 * self.data.size  # the array, and the products that replace its pieces
        room = self.layout.account.limit - self.layout.account.total
        fits = self.layout.path == "memory" and free >= self.resources.slots and nbytes <= room
        return nbytes if fits else None

    def working_copy(self, expr: ArrayExpr, whole: Collection[int]) -> WorkingCopy:
        """A float32 array, computed once, to be multiplied in place along the `whole` axes."""
        array = self.compute(expr, name="working-copy")[0].array
        return WorkingCopy(array, whole, self.resources.slots, self._runner.pool)

    def contraction(
        self, expr: ArrayExpr, matrices: Mapping[int, np.ndarray]
    ) -> ArrayExpr | Contraction:
        """The target for a Tucker product with wide matrices, such as an average over an axis."""
        return self.contractions((expr, matrices))[0]

    def contractions(self, *products: Product) -> list[ArrayExpr | Contraction]:
        """Such targets for one pass. They are added up in a quarter of a task while that lasts."""
        room = self.layout.budget.task_bytes / 4
        most = math.inf if self.resources.client is None else 8 * SHIPPED_BYTES
        targets: list[ArrayExpr | Contraction] = []
        for expr, matrices in products:
            small = Contraction(expr, matrices)
            if matrices and (self.immediate or small.held_bytes <= min(room, most)):
                room -= small.held_bytes
                targets.append(small)
            else:
                targets.append(tucker(expr, {k: Dense(each) for k, each in matrices.items()}))
        return targets

    def fits(self, axes: Iterable[int], workspace: float = 0.0) -> bool:
        """Whether a step with this `workspace` can have blocks that are whole along `axes`."""
        step = Reduction(np.sum, self.data, workspace=workspace + 2)
        limit = block_limit(in_order([step]), 1, self.layout.budget.task_bytes)
        return math.prod(self.data.shape[axis] for axis in axes) <= limit

    def export(self, source: Source) -> Any:
        """A source as a NumPy or Dask array that outlives the engine."""
        if isinstance(source, Computed) and own_worker():
            # A task's result is pickled where chunks cannot be fetched from the workers.
            small = source.nbytes <= local_resources(RunOptions()).process_bytes
            return np.asarray(source.array) if small else source.array
        if isinstance(source, InMemory | Computed):
            return source.array
        if isinstance(source, Tiled):
            self._runner.scratch.detach(source)
        return lazy(source, options=self.options, name="read")[0]


def _whole(target: Node, value: Any) -> Any:
    if isinstance(target, Reduction):
        return target.accumulate(None, everything(target.shape), value)
    return InMemory(value)
