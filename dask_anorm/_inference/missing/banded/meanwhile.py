"""Work that needs no data, done while a pass runs."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from dask_anorm._engine.progress.steps import Work, step


def in_turn(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """The two results, one after the other."""
    return first(), second()


def side_by_side(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[Any, Any]:
    """The same, with the second on a thread of its own. An error or Ctrl-C stops it too."""
    work = Work()

    def aside() -> Any:
        with work.entered():
            return second()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(aside)
        try:
            result, seconds = first(), itertools.count()
            while wait([future], timeout=1.0).not_done:
                step("probing", next(seconds))
            return result, future.result()
        finally:
            work.cancelled = True
