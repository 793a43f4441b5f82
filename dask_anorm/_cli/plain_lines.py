"""Progress bars for a log file."""

import io
import math
import re
import time
from typing import TextIO

_SECONDS_BETWEEN_LINES = 2.0
_CURSOR_MOVES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class PlainLines(io.TextIOBase):
    """A text stream in which a bar that redraws itself becomes a line every few seconds."""

    encoding = "ascii"  # so that tqdm draws bars with "#"

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._bar: str | None = None  # the line that is being redrawn
        self._shown = ""
        self._shown_at = -math.inf

    def write(self, text: str) -> int:
        plain = _CURSOR_MOVES.sub("", text)
        if "\r" in plain.replace("\r\n", "\n"):
            self._bar = plain.rpartition("\r")[2].strip() or self._bar
            if time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_LINES:
                self._show_bar()
        elif plain == "\n" and self._bar is not None:  # the bar has ended
            self._show_bar()
            self._bar = None
        elif plain:
            self._bar = None
            self._stream.write(plain)
        return len(text)

    def _show_bar(self) -> None:
        if self._bar and self._bar != self._shown:
            self._stream.write(f"{self._bar}\n")
            self._shown, self._shown_at = self._bar, time.monotonic()

    def flush(self) -> None:
        if not self._stream.closed:
            self._stream.flush()

    def fileno(self) -> int:
        return self._stream.fileno()
