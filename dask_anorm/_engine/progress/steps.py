"""What a long loop calls at each step: it is then seen to move, and can be stopped."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any, NamedTuple

_SECONDS_BETWEEN_MESSAGES = 1.0
_LEAST_SECONDS_SHOWN = 3.0


class Step(NamedTuple):
    """Where a loop is."""

    loop: str
    number: int
    seconds_left: float  # NaN if unknown
    seconds_each: float


class Work:
    """A stage of a pass, or what the caller does between two. Its threads share one.

    Attributes
    ----------
    address
        If anyone looks, the topic under which a cluster's workers send their steps, and the
        number by which they name this work.
    """

    def __init__(self, name: str = "", cells: float = 0) -> None:
        self.name, self.cells, self.done = name, cells, 0.0
        self.began = time.monotonic()
        self._latest: tuple[Step, float] | None = None
        self.cancelled = False
        self.address: tuple[str, int] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _OnWorker, (self.address,)

    def record(self, cells: float, step: Step | None) -> None:
        """Count cells that are done, and note a step."""
        with self._lock:
            self.done += cells
        if step is not None:
            self._latest = step, time.monotonic()

    def check(self) -> None:
        """Raise if nobody waits for this work any more."""
        if self.cancelled:
            raise CancelledError

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Take this thread's steps as part of this work."""
        token = _current.set((self, {}))
        try:
            yield
        finally:
            _current.reset(token)

    def latest_step(self) -> Step | None:
        """With the time that is left now. None if the next is so late that its loop has ended."""
        if (latest := self._latest) is None:
            return None
        step, since = latest[0], time.monotonic() - latest[1]
        ended = since > _LEAST_SECONDS_SHOWN + 2 * step.seconds_each
        return None if ended else step._replace(seconds_left=step.seconds_left - since)

    def seconds_left(self) -> float:
        """At the rate so far; NaN before any cell is done."""
        spent = time.monotonic() - self.began
        return spent * max(self.cells / self.done - 1, 0.0) if self.done else math.nan


class _OnWorker(Work):
    """What a `Work` is in another process. It passes its steps on, about once a second."""

    def __init__(self, address: tuple[str, int] | None) -> None:
        super().__init__()
        self.address, self._sent = address, self.began

    def record(self, cells: float, step: Step | None) -> None:
        super().record(cells, step)
        if time.monotonic() - self._sent > _SECONDS_BETWEEN_MESSAGES:
            self._send()

    def _send(self) -> None:
        with self._lock:
            cells, step = self.done, self.latest_step()
            self.done, self._latest, self._sent = 0.0, None, time.monotonic()
        if self.address is not None and (cells or step) and (worker := own_worker()):
            topic, number = self.address
            worker.log_event(topic, (number, cells, step and tuple(step)))

    def check(self) -> None:
        if worker := own_worker():
            task = worker.state.tasks.get(worker.get_current_task())
            if task is not None and task.state == "cancelled":
                # Unlike an error, this does no harm if the scheduler wants the task after all.
                raise sys.modules["distributed"].Reschedule

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with super().entered():
            yield
        self._send()


# The work that a thread is in, and when each of its loops began.
_current: ContextVar[tuple[Work, dict[str, float]] | None] = ContextVar("work", default=None)


def own_worker() -> Any:
    """The worker whose task this thread runs, if any."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def step(loop: str, number: int, of: float = math.nan) -> None:
    """Say that a `loop`, such as "factoring", begins its step `number`, counted from 0.

    `of` is the number of its steps, or a guess. This takes a microsecond, in any thread or task,
    and raises if the work has been given up, as after Ctrl-C.
    """
    if (current := _current.get()) is not None:
        (work, began), now = current, time.monotonic()
        if not number or loop not in began:
            began[loop] = now
        each = float((now - began[loop]) / max(number, 1))
        work.record(0, Step(loop, int(number), float(each * (of - number)) or math.nan, each))
        work.check()


def finished(cells: int) -> None:
    """Like `step`, for a stage that has done so many more cells."""
    if (current := _current.get()) is not None:
        current[0].record(cells, None)
        current[0].check()
