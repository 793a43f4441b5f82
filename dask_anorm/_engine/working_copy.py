"""An array in memory that is multiplied again and again, too briefly each time to plan a pass."""

import math
from collections.abc import Collection, Mapping
from concurrent.futures import Executor

import numpy as np

from dask_anorm._engine.threads import threaded_sum
from dask_anorm._kernels.products import mode_gram, triangular_product
from dask_anorm._kernels.tiling import pass_over

_PIECE_CELLS = 2**18  # stays in cache from a product to the Gram matrix after it


class WorkingCopy:
    """Owns `array`, and shares it among `slots` threads in pieces that are `whole` on some axes."""

    least_score = 5e-7  # that rounding lets a sweep see

    def __init__(
        self, array: np.ndarray, whole: Collection[int], slots: int, pool: Executor
    ) -> None:
        free = max(set(range(array.ndim)) - set(whole), key=array.shape.__getitem__)
        count = min(slots * math.ceil(array.size / slots / _PIECE_CELLS), array.shape[free])
        self._pieces = np.array_split(array, count, free)
        self._slots, self._pool, self._cells = slots, pool, array.size

    def gram_after(self, lowers: Mapping[int, np.ndarray], axis: int) -> np.ndarray:
        """Multiply the array by lower triangular matrices for good, and give one Gram matrix."""

        @np.errstate(invalid="ignore", over="ignore")  # the caller checks what it gets
        def gram(number: int) -> np.ndarray:
            piece = self._pieces[number]
            with pass_over(self._cells):
                for along, lower in lowers.items():
                    piece = triangular_product(piece, lower, along, overwrite=True)
                self._pieces[number] = piece
                return mode_gram(piece, axis)

        return threaded_sum(gram, len(self._pieces), self._pool, self._slots)
