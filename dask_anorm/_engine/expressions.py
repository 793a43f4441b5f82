"""Arrays that are not computed yet, and sums over them: the language of a pass.

A pass is written once, as an expression, whatever the size of the data::

    residuals = difference(engine.data, mean)
    whitened = tucker(residuals, {1: first_whitener, 2: second_whitener})
    grams = engine.compute(Summary(whitened, 1, Gram(m1)), Summary(whitened, 2, Gram(m2)))

Each node says which axes it needs whole. From that the engine cuts the pass into stages, and the
stages into blocks. All the arrays of an expression have the same number of axes. Functions must be
pure and must leave their arguments alone, because a block may be computed twice.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dask_anorm._engine.regions import Region, Shape, relative, widened
from dask_anorm._kernels.operators import Operator, merged
from dask_anorm._kernels.products import centred


class Node:
    """One step of a pass, over a domain of `shape`."""

    shape: Shape
    inputs: tuple["ArrayExpr", ...] = ()
    whole: frozenset[int] = frozenset()  # axes along which a block must not be cut
    flops: float = 0.0  # for each cell
    workspace: float = 0.0  # float64 arrays of a block's size that it needs beyond the usual two
    held_bytes: int = 0  # memory that does not depend on the block
    batch: int = 0  # cells that it works on faster at once than in pieces

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def wants(self, region: Region) -> list[Region]:
        """The region of each input from which `region` is computed.

        An input comes whole along any axis where its size differs, so size 1 broadcasts.
        """
        return [
            region
            if source.shape == self.shape
            else tuple(
                span if size == own else slice(0, size)
                for span, size, own in zip(region, source.shape, self.shape, strict=True)
            )
            for source in self.inputs
        ]

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        """The value on `region`. If `overwrite`, nobody else needs the first block."""
        raise NotImplementedError


class ArrayExpr(Node):
    """An array."""

    dtype: np.dtype
    fresh: bool = False  # its blocks share memory with nothing, so their last user may overwrite

    @property
    def nbytes(self) -> int:
        """The size of the whole array."""
        return self.size * self.dtype.itemsize


def common_shape(exprs: Iterable[ArrayExpr]) -> Shape:
    """The shape to which the arrays broadcast."""
    return tuple(map(max, zip(*(expr.shape for expr in exprs), strict=True)))


class Map(ArrayExpr):
    """`function(*blocks)`, or `function(region, *blocks)` if `located`, block by block.

    The function may return a tuple, if only `Map` and `Reduction` nodes with the same `whole` use
    this one, to take it apart. That gives several results for one piece of work.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *inputs: ArrayExpr,
        whole: Iterable[int] = (),
        shape: Shape | None = None,
        dtype: DTypeLike = np.float64,
        located: bool = False,
        fresh: bool = False,
        workspace: float = 0.0,
    ) -> None:
        self.function = function
        self.inputs = inputs
        self.whole = frozenset(whole)
        self.shape = common_shape(inputs) if shape is None else shape
        self.dtype = np.dtype(dtype)
        self.located = located
        self.fresh = fresh
        self.workspace = workspace

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        return self.function(region, *blocks) if self.located else self.function(*blocks)


def difference(values: ArrayExpr, centre: ArrayExpr, dtype: DTypeLike = np.float64) -> ArrayExpr:
    """`values - centre`, taken in float64 and only then rounded to `dtype`."""
    return Map(partial(centred, dtype=np.dtype(dtype)), values, centre, dtype=dtype, fresh=True)


class Tucker(ArrayExpr):
    """An array multiplied along some axes. The engine may spread the products over stages."""

    fresh = True

    def __init__(
        self, expr: ArrayExpr, operators: Mapping[int, Operator], dtype: DTypeLike
    ) -> None:
        self.inputs = (expr,)
        self.operators = operators
        self.dtype = np.dtype(dtype)
        self.shape = tuple(
            operators[axis].shape[0] if axis in operators else size
            for axis, size in enumerate(expr.shape)
        )
        self.whole = frozenset(axis for axis, each in operators.items() if each.halo is None)
        self._steps = merged(operators, self.size)
        self.flops = sum(each.flops for each in operators.values())
        self.held_bytes = sum(each.nbytes for each in operators.values())

    def wants(self, region: Region) -> list[Region]:
        spans = list(region)
        for axis, operator in self.operators.items():
            size = operator.shape[1]
            halo = operator.halo
            spans[axis] = slice(0, size) if halo is None else widened(region[axis], halo, size)
        return [tuple(spans)]

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> np.ndarray:
        block = np.asarray(blocks[0], self.dtype)
        overwrite = overwrite or blocks[0].dtype != self.dtype
        (given,) = self.wants(region)
        for axis, operator in self._steps.items():
            block = operator.apply(block, axis, given[axis].start, overwrite)
            overwrite = True
        return block if given == region else block[relative(region, given)]


def tucker(
    expr: ArrayExpr, operators: Mapping[int, Operator | None], dtype: DTypeLike = np.float64
) -> ArrayExpr:
    """The Tucker product, computed in `dtype`. An operator of None is the identity."""
    applied = {axis: each for axis, each in operators.items() if each is not None}
    if applied:
        return Tucker(expr, applied, dtype)
    if expr.dtype == dtype:
        return expr
    return Map(lambda block: block.astype(dtype), expr, dtype=dtype, fresh=True)
