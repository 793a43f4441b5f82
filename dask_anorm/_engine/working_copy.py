"""An array in memory that is multiplied again and again, too briefly each time to plan a pass."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from dask_anorm._kernels.products import mode_gram, triangular_product

_PIECE_CELLS = 2**18  # stays in cache from a product to the Gram matrix after it

Threads = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # a parallel `map`


class WorkingCopy:
    """Owns `array`, and shares it among `slots` threads in pieces that are `whole` on some axes."""

    def __init__(
        self, array: np.ndarray, whole: Collection[int], slots: int, threads: Threads
    ) -> None:
        free = max(set(range(array.ndim)) - set(whole), key=array.shape.__getitem__)
        count = min(slots * math.ceil(array.size / slots / _PIECE_CELLS), array.shape[free])
        pieces = np.array_split(array, count, free)
        self._shares = [pieces[first::slots] for first in range(min(slots, count))]
        self._threads = threads

    def gram_after(self, lowers: Mapping[int, np.ndarray], axis: int) -> np.ndarray:
        """Multiply the array by lower triangular matrices for good, and give one Gram matrix."""

        def work(pieces: list[np.ndarray]) -> Any:
            total: Any = 0.0
            with np.errstate(invalid="ignore", over="ignore"):  # the caller checks what it gets
                for number, piece in enumerate(pieces):
                    for along, lower in lowers.items():
                        piece = triangular_product(piece, lower, along, overwrite=True)
                    pieces[number] = piece
                    total += mode_gram(piece, axis)
            return total

        return np.add.reduce(list(self._threads(work, self._shares)))
