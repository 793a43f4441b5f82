"""Telling the user, near the start of a long run, how long it will take."""

import math
import warnings

from dask_anorm._errors import AnormWarning

_LONG_SECONDS = 600
_TIMED_SECONDS = 3  # of work, before its pace is believed
_SUBSAMPLE = "For a much faster approximation, use subsample='auto' (--subsample auto)."
_STORE = "With a `store` (--store), a run that is interrupted can resume."


class Forecast:
    """It warns at most once."""

    def __init__(self, can_subsample: bool, stored: bool) -> None:
        self._advice = [_SUBSAMPLE] * can_subsample + [_STORE] * (not stored)
        self._seconds = 0.0
        self._least = math.inf  # the first work is slowed by compiling and by cold caches
        self._done = False

    def note(self, seconds: float, work: float, left: float, stacklevel: int = 4) -> None:
        """Some `work` took so long, and so much more is `left`."""
        self._seconds += seconds
        self._least = min(self._least, seconds / work * left)
        if self._done or self._seconds < _TIMED_SECONDS:
            return
        self._done = True
        if self._least > _LONG_SECONDS:
            message = f"At its present pace this run will take about {_spoken(self._least)}."
            warnings.warn(" ".join([message, *self._advice]), AnormWarning, stacklevel=stacklevel)


def _spoken(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"
