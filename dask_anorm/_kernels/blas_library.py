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
_limit: Any = None


@functools.cache
def gemm_skips_packing() -> bool:
    """Whether small products work on their arguments as they lie: OpenBLAS's way with AVX-512."""
    kernels = {each.get("architecture") for each in _controller().info()}
    return bool(kernels & {"SkylakeX", "Cooperlake", "SapphireRapids"})


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's: the first to enter sets it, the last to leave lifts it."""
    global _users, _limit
    with _lock:
        if _users == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.restore_original_limits()
