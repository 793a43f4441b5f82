"""Small results that are added up over the blocks of a pass."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, Node, common_shape
from dask_anorm._engine.regions import Region, Shape, widened
from dask_anorm._kernels.operators import Gram, Statistic, grams_of_run
from dask_anorm._kernels.products import mode_product
from dask_anorm._kernels.tiling import tiny_runs


def add(first: Any, second: Any) -> Any:
    """The sum of two numbers or arrays, or of two tuples, lists or dicts of them."""
    if isinstance(first, dict):
        shared = {key: add(first[key], second[key]) for key in first.keys() & second.keys()}
        return first | second | shared
    if isinstance(first, tuple | list):
        return tuple(add(a, b) for a, b in zip(first, second, strict=True))
    return first + second


class Reduction(Node):
    """`function(*blocks)`, or `function(region, *blocks)` if `located`, combined over blocks.

    `combine` must be associative. `held_bytes` states the size of a result that is not tiny.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *inputs: ArrayExpr,
        whole: Iterable[int] = (),
        located: bool = False,
        combine: Callable[[Any, Any], Any] = add,
        workspace: float = 0.0,
        held_bytes: int = 0,
    ) -> None:
        self.function = function
        self.inputs = inputs
        self.shape = common_shape(inputs)
        self.whole = frozenset(whole)
        self.located = located
        self.combine = combine
        self.workspace = workspace
        self.held_bytes = held_bytes

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        return self.function(region, *blocks) if self.located else self.function(*blocks)

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        """Take the value of one more block into a task's `total`, which starts as None."""
        return value if total is None else self.combine(total, value)


class ArrayReduction(Reduction):
    """A float64 array of `result_shape`, to a part of which each block adds."""

    def __init__(self, expr: ArrayExpr, result_shape: Shape) -> None:
        self.inputs = (expr,)
        self.shape = expr.shape
        self.result_shape = result_shape
        self.combine = add
        self.held_bytes = 16 * math.prod(result_shape)

    def place(self, region: Region) -> Region:
        """The part of the result to which `region` adds."""
        raise NotImplementedError

    def accumulate(self, total: Any, region: Region, value: Any) -> Any:
        if total is None:
            total = np.zeros(self.result_shape)
        total[self.place(region)] += value
        return total


class Summary(ArrayReduction):
    """A statistic of the scatter of a float array along one axis."""

    def __init__(self, expr: ArrayExpr, axis: int, statistic: Statistic) -> None:
        super().__init__(expr, (expr.shape[axis], statistic.width))
        self.axis = axis
        self.statistic = statistic
        self.flops = statistic.flops
        self.whole = frozenset([axis] if statistic.halo is None else [])

    def wants(self, region: Region) -> list[Region]:
        axis = self.axis
        span = widened(region[axis], self.statistic.halo or (0, 0), self.shape[axis])
        return [(*region[:axis], span, *region[axis + 1 :])]

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> np.ndarray:
        span, start = region[self.axis], self.wants(region)[0][self.axis].start
        rows = self.statistic.of_block(blocks[0], self.axis, start)
        return rows[span.start - start : span.stop - start]

    def place(self, region: Region) -> Region:
        return (region[self.axis],)


class _GramOfRun(Summary):
    """One of the matrices that a `Map` gives for a run of tiny modes."""

    def __init__(self, grams: Map, run: Sequence[int], axis: int) -> None:
        super().__init__(grams, axis, Gram(grams.shape[axis]))
        self.whole, self.position = grams.whole, run.index(axis)

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> np.ndarray:
        return blocks[0][self.position]


def summaries(expr: ArrayExpr, statistics: Mapping[int, Statistic]) -> dict[int, Summary]:
    """A `Summary` along each of some axes. Tiny neighbours share their work."""
    found = {axis: Summary(expr, axis, each) for axis, each in statistics.items()}
    sizes = {axis: each.width for axis, each in statistics.items() if type(each) is Gram}
    for run in tiny_runs(sizes, expr.size):
        grams = Map(partial(grams_of_run, run), expr, whole=run)
        found |= {axis: _GramOfRun(grams, run, axis) for axis in run}
    return found


class Contraction(ArrayReduction):
    """A Tucker product whose result is small, so that no axis need be whole.

    Ask `Engine.contraction` for it, which knows what is small.
    """

    def __init__(self, expr: ArrayExpr, matrices: Mapping[int, np.ndarray]) -> None:
        shape = [len(matrices[a]) if a in matrices else m for a, m in enumerate(expr.shape)]
        super().__init__(expr, tuple(shape))
        self.matrices = matrices
        self.flops = 2.0 * max((len(matrix) for matrix in matrices.values()), default=0)

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> np.ndarray:
        block = blocks[0]
        for axis, matrix in self.matrices.items():
            part = matrix[:, region[axis]]
            if part.shape == (1, 1):
                block = np.multiply(block, part[0, 0], dtype=np.float64)
            else:
                block = mode_product(np.asarray(block, np.float64), part, axis)
        return block

    def place(self, region: Region) -> Region:
        return tuple(slice(None) if a in self.matrices else span for a, span in enumerate(region))
