"""The BLAS library in use: what it is good at, and keeping it to one thread while tasks run."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401 - loads SciPy's BLAS, so that the controller finds it too
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_users = 0
_shared: list[tuple[Any, int]] = []  # libraries that we have limited, and what each had before


@functools.cache
def gemm_skips_packing() -> bool:
    """Whether small products work on their arguments as they lie: OpenBLAS's way with AVX-512."""
    kernels = {each.get("architecture") for each in _controller().info()}
    return bool(kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"})


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, in whichever threads enter and in whatever order they leave.

    Where the limit is the whole process's, the last to leave lifts it.
    """
    global _users
    own: list[tuple[Any, int]] = []
    with _lock:
        _users += 1
        threaded = [(each, count) for each in _libraries() if (count := each.num_threads or 1) > 1]
        for library, count in threaded:
            (own if _limits_each_thread(library) else _shared).append((library, count))
        _set_threads([(library, 1) for library, _ in threaded])
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            _set_threads(own)
            if _users == 0:
                _set_threads(_shared)
                _shared.clear()


@functools.cache
def _libraries() -> list[Any]:
    return _controller().select(user_api="blas").lib_controllers


def _limits_each_thread(library: Any) -> bool:
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return on_openmp or library.internal_api == "mkl"


def _set_threads(counts: list[tuple[Any, int]]) -> None:
    if counts:
        for library, count in counts:
            library.set_num_threads(count)
        # threadpoolctl now ignores every other thread, until a `with` block ends in this one.
        with _controller().select(user_api=[]).limit():
            pass
