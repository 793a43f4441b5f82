"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(*, cache: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's decorator, for a function that releases the GIL and is kept on disk if it can be."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=cache, **options)
        except RuntimeError:  # as in a read-only container with no home: each process compiles
            return numba.njit(function, **options)

    return decorate
