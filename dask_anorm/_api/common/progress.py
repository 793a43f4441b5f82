"""Progress bars, on standard error."""

import contextlib
import math
import sys
from typing import Any, Self

from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback


def task_bars(shown: bool, name: str) -> contextlib.AbstractContextManager[Any]:
    """A bar for each graph that runs on threads meanwhile. A cluster has its dashboard."""
    return TqdmCallback(desc=name, file=sys.stderr) if shown else contextlib.nullcontext()


class Convergence:
    """A bar that fills as the logarithm of the score falls from its first value to `tol`."""

    def __init__(self, shown: bool, tol: float) -> None:
        self._tol = tol
        self._first = 0.0
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=1, desc="fit", disable=not shown, bar_format=layout, file=sys.stderr)

    def update(self, passes: int, loglik: float, score: float) -> None:
        """Show the state after a pass."""
        if score <= self._tol:
            self._bar.n = 1
        elif score < math.inf:
            self._first = self._first or score
            done = math.log(self._first / score) / math.log(self._first / self._tol)
            self._bar.n = max(self._bar.n, done)
        self._bar.set_postfix_str(f"pass {passes}, loglik {loglik:.10g}, score {score:.1e}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()
