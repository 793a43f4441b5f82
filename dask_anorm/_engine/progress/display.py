"""One line on standard error that is redrawn every second with what the engine is doing."""

import contextlib
import itertools
import math
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from dask_anorm._engine.progress.steps import Step, Work

_SECONDS_BETWEEN_DRAWS = 1.0

Draw = Callable[[str, float], None]  # given what is going on, and the seconds that it has left


def clock(seconds: float) -> str:
    """A duration, as the bars write it."""
    return str(tqdm.format_interval(math.ceil(seconds)))


class _Display:
    """Draws on the innermost bar, or while there is none on a line that it later wipes."""

    def __init__(self) -> None:
        self.own = Work()
        self.stage: Work | None = None
        self.draws: list[Draw] = []
        self.lock = threading.Lock()
        self.closed = threading.Event()
        self.subscriptions = contextlib.ExitStack()
        self._topics: dict[str, str] = {}  # by the client's id
        self._stages = itertools.count()
        self._line: Any = None

    def listen(self, client: Any, work: Work) -> None:
        """Have a cluster's workers send their steps in this work."""
        if (topic := self._topics.get(client.id)) is None:
            topic = self._topics[client.id] = f"dask-anorm-{uuid.uuid4().hex}"
            client.subscribe_topic(topic, partial(self._receive, topic))
            self.subscriptions.callback(_unsubscribe, client, topic)
        work.address = topic, next(self._stages)

    def _receive(self, topic: str, event: Any) -> None:
        _, (number, cells, step) = event
        if (stage := self.stage) is not None and stage.address == (topic, number):
            stage.record(cells, step and Step(*step))

    def run(self) -> None:
        while not self.closed.wait(_SECONDS_BETWEEN_DRAWS):
            with self.lock:
                (self.draws[-1] if self.draws else self._draw_line)(*self.status())
        self.wipe()

    def status(self) -> tuple[str, float]:
        stage, parts, left = self.stage, [], math.nan
        if stage is not None:
            parts.append(f"{stage.name} {min(stage.done / stage.cells, 1):.0%}")
            left = stage.seconds_left()
        # A loop of the caller's may be one whose steps are stages.
        for work in filter(None, (stage, self.own)):
            if (step := work.latest_step()) is not None:
                parts.append(f"{step.loop} step {step.number + 1:,}")
                left = float(np.fmax(left, step.seconds_left))
        return ", ".join(parts), left

    def _draw_line(self, doing: str, left: float) -> None:
        if self._line is None:
            layout = "working {elapsed}{postfix}"
            self._line = tqdm(bar_format=layout, leave=False, file=sys.stderr)
            self._line.start_t -= _SECONDS_BETWEEN_DRAWS
        self._line.set_postfix_str(with_time_left(doing, left))

    def wipe(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None


_current: ContextVar[_Display | None] = ContextVar("display", default=None)


def with_time_left(doing: str, seconds: float) -> str:
    """The two as text."""
    return f"{doing} ({clock(seconds)} left)" if 0 < seconds < math.inf else doing


@contextlib.contextmanager
def displayed(shown: bool) -> Iterator[None]:
    """Show what this thread's passes and loops are doing, once they have taken a second."""
    if not shown or _current.get() is not None:
        yield
        return
    display = _Display()
    drawing = threading.Thread(target=display.run, name="dask-anorm-progress", daemon=True)
    token = _current.set(display)
    drawing.start()
    try:
        with display.subscriptions, display.own.entered():
            yield
    finally:
        _current.reset(token)
        display.closed.set()
        drawing.join()


@contextlib.contextmanager
def bar(shown: bool, draw: Draw | None = None, **layout: Any) -> Iterator[Any]:
    """A tqdm bar that keeps moving between its updates: by `draw`, or else after its figures."""

    def as_postfix(doing: str, left: float) -> None:
        made.set_postfix_str(with_time_left(doing, left))

    with displayed(shown):
        if not shown or (display := _current.get()) is None:
            yield tqdm(disable=True, **layout)
            return
        with display.lock:
            display.wipe()
            made = tqdm(file=sys.stderr, **layout)
            display.draws.append(draw or as_postfix)
        try:
            yield made
        finally:
            with display.lock:
                display.draws.pop()
                if draw is None:
                    made.set_postfix_str("", refresh=False)
                made.close()


@contextlib.contextmanager
def running(name: str, cells: int, client: Any = None) -> Iterator[Work]:
    """The work of a stage. It is shown if anything is, and its threads stop if this is left."""
    work, display = Work(name, cells), _current.get()
    if display is not None:
        display.stage = work
        if client is not None:
            display.listen(client, work)
    try:
        yield work
    finally:
        work.cancelled = True
        if display is not None:
            display.stage = None


def _unsubscribe(client: Any, topic: str) -> None:
    with contextlib.suppress(Exception):  # a client that has closed; its error is on its way
        client.unsubscribe_topic(topic)
