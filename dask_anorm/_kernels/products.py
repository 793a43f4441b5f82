"""Mode products and mode Gram matrices of NumPy blocks.

A C-ordered block is viewed as a stack (count, m, width) of matrices whose columns are the fibres
along the axis. The sizes of the stack decide which BLAS routine is fastest.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from dask_anorm._kernels import blas, tiling
from dask_anorm._kernels.aligned import aligned_empty
from dask_anorm._kernels.blas_library import gemm_skips_packing

# Up to this many multiplications, some BLAS's gemm works on its arguments without repacking them.
# It then outruns trmm and syrk, which always repack, although they do half the arithmetic.
_UNPACKED = 10**6
_PANEL = 16  # rows of a Gram matrix for one gemm: few, to skip most of the upper triangle
_RUN = 512  # fibres for one gemm: enough to hide the call, and to leave few results to add up
_SMALL_MODE = 96  # a longer mode has enough arithmetic for each cell to repay repacking
_NARROW = 64  # with fewer columns, a BLAS call for each matrix costs more than a transposing copy
_PART_BYTES = 2**20  # stays in cache between a copy and its use, and from panel to panel
_PART_FIBRES = 2048  # at least, so that handling an m x m matrix costs little beside using it


def mode_product(block: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """`block` times `matrix` (n, m) along `axis`, as a new C-ordered array of the same dtype."""
    axis = normalize_axis_index(axis, block.ndim)
    stack, matrix = _as_stack(block, axis), _compact(matrix, block.dtype)
    (count, size, width), rows = stack.shape, len(matrix)
    if width == 1:
        product = _times_rows(stack[:, :, 0], matrix)
    elif count > _NARROW and max(size, rows) * width <= 32 and np.isfinite(stack).all():
        # A matrix of a few vector registers costs less than a call, so multiply all at once by
        # kron(matrix, I). Its zeros would carry a NaN to other fibres.
        wide = matrix[:, None, :, None] * np.eye(width, dtype=block.dtype)[:, None, :]
        wide = wide.reshape(rows * width, size * width)
        product = _times_rows(stack.reshape(count, size * width), wide)
    elif count > 1 and 0 < 32 * width <= min(size, rows):
        # Reading all of `matrix` for every few fibres costs more than transposing there and back.
        product = aligned_empty((count, rows, width), block.dtype)
        for part in _parts(stack):
            fibres = stack[part].mT
            result = _times_rows(fibres.reshape(-1, size), matrix)
            product[part] = result.reshape(len(fibres), -1, rows).mT
    else:
        product = np.matmul(matrix, stack, out=aligned_empty((count, rows, width), block.dtype))
    return product.reshape(*block.shape[:axis], rows, *block.shape[axis + 1 :])


def triangular_product(
    block: np.ndarray, lower: np.ndarray, axis: int, overwrite: bool = False
) -> np.ndarray:
    """`mode_product` with a lower triangular matrix. It may reuse `block` if `overwrite`."""
    axis = normalize_axis_index(axis, block.ndim)
    size, width = block.shape[axis], math.prod(block.shape[axis + 1 :])
    cells_a_call = block.size if width == 1 else size * width
    in_place = overwrite and block.flags.carray
    if tiling.suits(size):
        from dask_anorm._kernels import tiles

        stack = _as_stack(block, axis)
        out = stack if in_place else aligned_empty(stack.shape, stack.dtype)
        tiles.multiply(lower, stack, out)
        return out.reshape(block.shape)
    if size * cells_a_call <= _UNPACKED and size >= 3 * _PANEL and width >= _NARROW // 2:
        return _triangular_by_panels(_as_stack(block, axis), lower).reshape(block.shape)
    if (
        size * cells_a_call <= _UNPACKED
        or not 0 < block.size <= blas.MOST_CELLS
        or (not in_place and 2 * size <= _SMALL_MODE)  # the copy would cost what trmm saves
        or (1 < width < _NARROW // 4 and block.size > cells_a_call)  # `lower` repacked too often
    ):
        return mode_product(block, lower, axis)
    result = block if in_place else np.array(block, order="C")
    stack = _as_stack(result, axis)
    blas.multiply_in_place(_compact(lower, block.dtype), stack.T if width == 1 else stack)
    return result


def _triangular_by_panels(stack: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Small gemm calls that skip most of the zeros."""
    lower, product = _compact(lower, stack.dtype), aligned_empty(stack.shape, stack.dtype)
    for top in range(0, len(lower), _PANEL):
        end = top + _PANEL
        np.matmul(lower[top:end, :end], stack[:, :end], out=product[:, top:end])
    return product


def mode_gram(block: np.ndarray, axis: int) -> np.ndarray:
    """The float64 matrix Z_(k) Z_(k)' of a float32 or float64 `block` along `axis`.

    It is exactly symmetric. Sums in float32 run over a few thousand fibres at most.
    """
    axis = normalize_axis_index(axis, block.ndim)
    if block.flags.fnc:  # the order of the fibres does not matter, so Fortran order needs no copy
        block, axis = block.T, block.ndim - 1 - axis
    stack = _as_stack(block, axis)
    count, size, width = stack.shape
    if size == 0 or (count * width <= _PART_FIBRES and size * stack.size <= _UNPACKED // 4):
        # So little work that the number of NumPy calls decides.
        fibres = stack.swapaxes(0, 1).reshape(size, count * width)
        return (fibres @ fibres.T).astype(np.float64, copy=False)
    if tiling.suits(size):
        from dask_anorm._kernels import tiles

        return tiles.gram(stack)
    if count > _NARROW and 1 < width < _PANEL and size * width <= _NARROW:
        # Tiny matrices are slow even to transpose: take both axes as one, then a partial trace.
        both = mode_gram(stack.reshape(count, size * width), 1)
        return both.reshape(size, width, size, width).trace(axis1=1, axis2=3)

    # Few fibres need no wider sum, which for a long mode would cost more than its syrk.
    gram = np.zeros((size, size), block.dtype if count * width <= _PART_FIBRES else np.float64)
    # A small mode gives a result for each matrix, which must be much smaller than the matrix.
    narrow = max(_NARROW, 2 * size) if size <= _SMALL_MODE and count > 1 else _NARROW
    copy = 1 < width < narrow or stack.size > blas.MOST_CELLS
    at_once = size > _SMALL_MODE and gram.dtype == block.dtype and not copy  # syrk cuts it itself
    for part in [stack] if at_once else (stack[index] for index in _parts(stack)):
        fibres = _side_by_side(part) if copy or width == 1 else part
        if size <= _SMALL_MODE:
            gram += _gram_by_runs(fibres)
        elif gram.dtype == block.dtype:
            blas.add_grams(fibres, gram)
        else:
            subtotal = np.zeros_like(gram, block.dtype)
            blas.add_grams(fibres, subtotal)
            gram += subtotal
    return _mirrored(gram).astype(np.float64, copy=False)


def centred(block: np.ndarray, mean: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`block - mean`, taken in float64 and only then rounded to `dtype`."""
    out = aligned_empty(np.broadcast_shapes(block.shape, mean.shape), dtype)
    run = tuple(itertools.dropwhile(lambda size: size == 1, mean.shape))
    if tiling.compiles() and block.shape == out.shape and block.shape[-len(run) :] == run:
        from dask_anorm._kernels import centring, machine_code

        suitable = mean.dtype == np.float64 and mean.size >= centring.LANES
        if suitable and all(map(machine_code.takes, (block, mean, out))):
            centring.subtract(block, mean, out)
            return out
    return np.subtract(block, mean, out=out, dtype=np.float64, casting="same_kind")


def three_way(block: np.ndarray, axis: int) -> np.ndarray:
    """`block` with shape (before, `axis`, after)."""
    shape = block.shape
    return block.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _as_stack(block: np.ndarray, axis: int) -> np.ndarray:
    ready = block.flags.c_contiguous and block.flags.aligned
    return three_way(block if ready else np.array(block, order="C"), axis)


def _compact(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`matrix` as BLAS takes it: in C order, or in Fortran order if it is costly to transpose."""
    if matrix.size <= _SMALL_MODE**2:  # gemm is faster on C order when it does not repack
        return matrix.astype(dtype, order="C", copy=not matrix.flags.aligned)
    return matrix.astype(dtype, copy=not (matrix.flags.forc and matrix.flags.aligned))


def _parts(stack: np.ndarray) -> Iterator[tuple[slice, slice, slice]]:
    """Indices that cut a stack into batches of whole fibres."""
    count, size, width = stack.shape
    fibres = max(_PART_BYTES // (size * stack.itemsize), _PART_FIBRES)
    step = max(fibres // width, 1)
    for first in range(0, count, step):
        for column in range(0, width, fibres):
            yield np.s_[first : first + step, :, column : column + fibres]


def _times_rows(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows` times the transpose of `matrix`."""
    run = _UNPACKED // max(matrix.size, 1)
    # Many parts make a whole array, where one call lets BLAS use all its threads.
    if run < _NARROW or rows.nbytes > 16 * _PART_BYTES or len(matrix) == 1:
        return rows @ matrix.T
    transposed = np.ascontiguousarray(matrix.T)
    if len(rows) <= run:
        return rows @ transposed
    out = aligned_empty((len(rows), len(matrix)), rows.dtype)
    runs, cut = len(rows) // run, len(rows) // run * run
    np.matmul(rows[:cut].reshape(runs, run, -1), transposed, out=out[:cut].reshape(runs, run, -1))
    np.matmul(rows[cut:], transposed, out=out[cut:])
    return out


def _side_by_side(stack: np.ndarray) -> np.ndarray:
    """All fibres in one compact matrix, laid out so that the copy has a long inner loop."""
    _, size, width = stack.shape
    if width <= min(size, 2 * _PANEL) and len(stack) > 1:
        return np.ascontiguousarray(stack.mT).reshape(1, -1, size).mT
    return np.ascontiguousarray(stack.swapaxes(0, 1)).reshape(1, size, -1)


def _gram_by_runs(stack: np.ndarray) -> np.ndarray:
    """A matrix with the right lower triangle, from batches of BLAS calls on runs of fibres.

    Each NumPy call hands over the GIL, which is slow when threads compete, so they are few.
    """
    count, size, width = stack.shape
    run = _run_length(width, _RUN if gemm_skips_packing() else 2 * _RUN)
    runs, rest = divmod(width, run)
    grams = np.zeros((count, runs + (rest > 0), size, size), stack.dtype)
    even = stack[:, :, : runs * run].reshape(count, size, runs, run).swapaxes(1, 2)
    batches = [(even, grams[:, :runs])] + ([(stack[:, :, -rest:], grams[:, -1])] if rest else [])
    height = math.ceil(size / max(2, round(size / _PANEL))) if gemm_skips_packing() else size
    for fibres, out in batches:
        for top in range(0, size, height):
            end = top + height
            # NumPy hands a panel times its own transpose to syrk, unless it has a spare row.
            rows = slice(top, end + (top == 0))
            np.matmul(fibres[..., rows, :], fibres[..., :end, :].mT, out=out[..., rows, :end])
    return np.add.reduce(grams.reshape(-1, size, size), 0, np.float64)


@functools.lru_cache(1024)
def _run_length(width: int, about: int) -> int:
    """If possible a divisor of `width`, which saves the calls for the rest."""
    lengths = range(3 * about // 2, about // 2, -1)
    return next((run for run in lengths if width % run == 0), min(width, about))


@functools.cache
def _lower_mask(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def _mirrored(gram: np.ndarray) -> np.ndarray:
    """Copy the lower triangle to the upper, in strips that stay in cache."""
    for top in range(0, len(gram), _NARROW):
        strip = slice(top, top + _NARROW)
        corner = gram[strip, strip]
        corner[...] = np.where(_lower_mask(len(corner)), corner, corner.T)
        gram[:top, strip] = gram[strip, :top].T
    return gram
