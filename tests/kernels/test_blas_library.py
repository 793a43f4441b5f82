import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from dask_anorm._kernels import blas_library
from dask_anorm._kernels.blas_library import one_blas_thread


def threads():
    return {each.num_threads for each in blas_library._libraries()}


class OwnToEachThread(threading.local):
    """As MKL is."""

    internal_api, num_threads = "mkl", 2

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def two_threads():
    """Two BLAS threads, set by a thread that has ended and so has no claim on the limit."""
    if not blas_library._libraries():
        pytest.skip("this BLAS cannot be limited")
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpoolctl.threadpool_limits, 2).result()
    yield
    with limit:
        pass


@pytest.mark.usefixtures("two_threads")
def test_afterwards_another_thread_can_set_a_limit():
    def limited(limit):
        with limit():
            return threads()

    with one_blas_thread():
        assert threads() == {1}
    with ThreadPoolExecutor(1) as pool:
        for limit in (one_blas_thread, lambda: threadpoolctl.threadpool_limits(1)):
            assert pool.submit(limited, limit).result() == {1}
    assert threads() == {2}


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("per_thread", [False, True])
def test_the_first_to_enter_may_be_the_first_to_leave(per_thread, monkeypatch):
    if per_thread:
        library = OwnToEachThread()
        monkeypatch.setattr(blas_library, "_libraries", lambda: [library])
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = pool.submit(threads).result()
        pool.submit(second.__exit__, None, None, None).result()
        assert (during, pool.submit(threads).result(), threads()) == ({1}, {2}, {2})
