"""Linear maps along one axis of a block, and summaries of the scatter along one axis."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from dask_anorm._kernels.products import mode_gram, mode_product, triangular_product
from dask_anorm._kernels.tiling import tiny_runs


class Operator(ABC):
    """A matrix of `shape` (rows, columns) that multiplies one axis, and may never be formed.

    Attributes
    ----------
    halo
        None if an output entry may depend on the whole axis. For a banded operator, how many
        entries (before, after) its own position it depends on; the axis may then be split.
    flops
        Floating-point operations for each cell of the input.
    nbytes
        Memory that the operator holds.
    """

    shape: tuple[int, int]
    halo: tuple[int, int] | None = None
    flops: float = 2.0
    nbytes: int = 0

    @abstractmethod
    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        """Multiply `axis` of a float32 or float64 `block`, keeping its dtype.

        A banded operator may get a part of the axis that begins at position `start`. It returns
        as many entries, and the caller discards those within `halo` of a cut. The result shares
        no memory with `block` unless `overwrite` allows it.
        """

    def dense(self) -> np.ndarray:
        """The matrix itself."""
        return self.apply(np.eye(self.shape[1]), 0)


class Dense(Operator):
    """Any matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.flops = 2.0 * matrix.shape[0]
        self.nbytes = matrix.nbytes

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        return mode_product(block, self.matrix, axis)


class LowerTriangular(Dense):
    """A square matrix with zeros above its diagonal, which halves the work."""

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        return triangular_product(block, self.matrix, axis, overwrite)


class _Merged(Operator):
    """Lower triangular matrices along an axis and the next few, as their Kronecker product."""

    def __init__(self, matrices: Sequence[np.ndarray]) -> None:
        self.matrix, self.count = functools.reduce(np.kron, matrices), len(matrices)

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        stack = _merged(block, axis, self.count)
        return triangular_product(stack, self.matrix, 1, overwrite).reshape(block.shape)


def _merged(block: np.ndarray, axis: int, count: int) -> np.ndarray:
    parts = block.shape[:axis], block.shape[axis : axis + count], block.shape[axis + count :]
    return block.reshape([math.prod(each) for each in parts])


def merged(operators: Mapping[int, Operator], cells: int) -> Mapping[int, Operator]:
    """The same product in fewer steps, for an array of so many cells, if it has tiny modes."""
    lowers = {k: each.matrix for k, each in operators.items() if isinstance(each, LowerTriangular)}
    runs = tiny_runs({axis: len(lower) for axis, lower in lowers.items()}, cells)
    single = {k: each for k, each in operators.items() if not any(k in run for run in runs)}
    return single | {run[0]: _Merged([lowers[axis] for axis in run]) for run in runs}


def grams_of_run(run: Sequence[int], block: np.ndarray) -> tuple[np.ndarray, ...]:
    """The Gram matrices along neighbouring axes: partial traces of the one along them all."""
    sizes, axes = [block.shape[axis] for axis in run], [*range(len(run))]
    joint = mode_gram(_merged(block, run[0], len(run)), 1).reshape(2 * sizes)
    spare = len(run)
    return tuple(
        np.einsum(joint, axes + [spare if j == k else j for j in axes], [k, spare]) for k in axes
    )


class Statistic(ABC):
    """A linear summary of the m x m scatter S = Z_(k) Z_(k)' with one row for each position.

    Attributes
    ----------
    width
        The summary has shape (m, width).
    whitened
        Whether Z is whitened along this axis too, and not only along all the others.
    halo
        None if the block must hold the whole axis. Otherwise how many entries (before, after)
        its own position a row depends on.
    flops
        Floating-point operations for each cell.
    """

    width: int
    whitened: bool = False
    halo: tuple[int, int] | None = None
    flops: float = 2.0

    @abstractmethod
    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        """The float64 rows for the entries of `block` along `axis`, which begin at `start`.

        The caller discards rows within `halo` of a cut, and adds the rest over blocks.
        """


class Gram(Statistic):
    """The whole scatter."""

    whitened = True

    def __init__(self, size: int) -> None:
        self.width = size
        self.flops = float(size)

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        return mode_gram(block, axis)
