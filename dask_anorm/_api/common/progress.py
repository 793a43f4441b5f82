"""Progress bars, on standard error."""

import contextlib
import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from dask.callbacks import Callback

from dask_anorm._engine.progress.display import bar, clock, with_time_left

_RECENT_PASSES = 6


class _Tasks(Callback):
    """Counts the tasks of the graphs that run on threads."""

    def __init__(self, shown: Any) -> None:
        super().__init__()
        self._bar = shown

    def _start_state(self, _: Any, state: dict[str, Any]) -> None:
        self._bar.total = self._bar.n + sum(len(state[key]) for key in ("ready", "waiting"))

    def _posttask(self, *_: Any) -> None:
        self._bar.update()


@contextlib.contextmanager
def task_bars(shown: bool, name: str) -> Iterator[None]:
    """A bar for the tasks that run on threads meanwhile, and for the passes wherever they run."""
    with contextlib.ExitStack() as stack:
        if shown:
            stack.enter_context(_Tasks(stack.enter_context(bar(True, desc=name, unit="task"))))
        yield


class Convergence:
    """A bar that fills as the logarithm of the score falls from its first value to `tol`."""

    bar: Any

    def __init__(self, tol: float, max_passes: int) -> None:
        self._tol, self._max_passes = tol, max_passes
        self._first = 0.0
        self._figures = ""
        self._last = time.monotonic()
        self._recent: deque[tuple[int, float, float]] = deque(maxlen=_RECENT_PASSES)

    def update(self, passes: int, loglik: float, score: float) -> None:
        """Show the state after a pass."""
        began, self._last = self._last, time.monotonic()
        if score <= self._tol:
            self.bar.n = 1
        elif score < math.inf:
            self._first = self._first or score
            done = math.log(self._first / score) / math.log(self._first / self._tol)
            self.bar.n = max(self.bar.n, done)
        self._recent.append((passes, score, self._last - began))
        self._figures = f"pass {passes}, loglik {loglik:.10g}, score {score:.1e}"
        self.draw("", math.nan)

    def seconds_left(self) -> float:
        """After the last pass, if the score goes on falling as it has lately; NaN if unknown."""
        recent = [each for each in self._recent if each[1] < math.inf]
        if len(recent) < 2:
            return math.nan
        (before, earlier, _), (passes, score, _) = recent[0], recent[-1]
        if score <= self._tol:
            return 0.0
        left = self._max_passes - passes
        if (fall := math.log(earlier / score) / max(passes - before, 1)) > 0:
            left = min(left, math.ceil(math.log(score / self._tol) / fall))
        return left * sum(seconds for *_, seconds in recent[1:]) / (len(recent) - 1)

    def draw(self, doing: str, seconds: float) -> None:
        """Show what the engine is `doing`, which has so many `seconds` left."""
        if (left := self.seconds_left()) > 0:
            left = max(left - (time.monotonic() - self._last), seconds if seconds > 0 else 1)
            parts = [f"about {clock(left)} left", self._figures, doing]
        else:
            parts = [self._figures, with_time_left(doing, seconds)]
        self.bar.set_postfix_str(", ".join(filter(None, parts)))


@contextlib.contextmanager
def convergence(shown: bool, tol: float, max_passes: int) -> Iterator[Convergence]:
    """The bar of a fit."""
    made, layout = (
        Convergence(tol, max_passes),
        "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    )
    with bar(shown, made.draw, total=1, desc="fit", bar_format=layout) as made.bar:
        yield made
        made.draw("", math.nan)
