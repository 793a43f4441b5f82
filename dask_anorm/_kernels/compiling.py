"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.core.registry import cpu_target
from numba.extending import get_cython_function_address


def processor() -> tuple[str, str, str]:
    """The system, the processor and the features for which Numba compiles: its cache's key."""
    return cpu_target.target_context.codegen().magic_tuple()


def compiled(*, cache: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's decorator, for a function that releases the GIL and is kept on disk if it can be."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba names its files after the function, and numbers them without a lock. Nodes that
        # share a home folder and compile at once would get the code of each other's processors.
        function.__qualname__ += "_" + hashlib.sha256(repr(processor()).encode()).hexdigest()[:8]
        try:
            return numba.njit(function, cache=cache, **options)
        except RuntimeError:  # as in a read-only container with no home: each process compiles
            return numba.njit(function, **options)

    return decorate


def from_scipy(module: str, name: str, signature: Any) -> Any:
    """A Cython function. Calling it by name, not by address, lets Numba cache its callers."""
    add_symbol(f"dask_anorm_{name}", get_cython_function_address(f"scipy.{module}", name))
    return numba.types.ExternalFunction(f"dask_anorm_{name}", signature)


def flat(block: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """A block as a read-only vector: one type, so that each kernel is compiled once."""
    vector = np.broadcast_to(block, shape).ravel()
    vector.flags.writeable = False
    return vector
