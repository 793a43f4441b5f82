"""Sharing a sequence of pieces of work evenly among threads or tasks."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any


def shares(count: int, most: int) -> list[range]:
    """The numbers below `count` in at most `most` runs of nearly equal length."""
    runs = min(count, most)
    return [range(i * count // runs, (i + 1) * count // runs) for i in range(runs)]


def threaded_sum(term: Callable[[int], Any], count: int, pool: Executor, threads: int) -> Any:
    """`term(0) + ... + term(count - 1)`, in a fixed order. The caller is one of the threads."""

    def subtotal(numbers: range) -> Any:
        total = 0.0
        for number in numbers:
            total += term(number)
        return total

    first, *rest = shares(count, threads)
    others = pool.map(subtotal, rest)
    return sum(others, subtotal(first))
