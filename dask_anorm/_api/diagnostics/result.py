"""The result of `Fit.check`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from dask_anorm._api.common.display import Described, Overview, table
from dask_anorm._api.diagnostics.drawing import Drawing, drawn
from dask_anorm._api.results.quantity import squared
from dask_anorm._inference.diagnostics.statistics import Kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Line(NamedTuple):
    """A row of the table."""

    statistic: str
    data: float
    model: float
    low: float
    high: float
    ok: bool
    advice: str


class Check(Described):
    """The data beside what a fitted model would produce. Get one from `Fit.check`.

    Attributes
    ----------
    table : pandas.DataFrame
    ok : bool

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> list(an.fit(y, replicates=0).check(y).table)
    ['data', 'model', 'low', 'high', 'ok', 'advice']
    """

    def __init__(
        self, lines: Sequence[Line], kinds: Sequence[Kind], draws: int, units: str = ""
    ) -> None:
        self._units = units and squared(units)
        self._lines, self._kinds, self._draws = tuple(lines), tuple(kinds), draws

    @property
    def table(self) -> pd.DataFrame:
        """A row for each statistic: its value in the `data`, and on average in the `model`.

        A row is `ok` from `low` to `high`, which takes in both what chance explains and what is
        too small to matter. Otherwise it has `advice`.
        """
        return pd.DataFrame(self._lines).set_index("statistic")

    @property
    def ok(self) -> bool:
        """Whether every row is."""
        return all(line.ok for line in self._lines)

    def plot(self) -> "Figure":
        """A new pyplot figure of each value beside its range. It needs the extra ``plot``."""
        return drawn(self._drawing)

    @property
    def _drawing(self) -> Drawing:
        return Drawing(self.table, self._kinds, self._heading, self._units)

    @property
    def _heading(self) -> str:
        failed, count = sum(not line.ok for line in self._lines), len(self._lines)
        outcome = f"misses {failed} of {count}" if failed else f"reproduces all {count}"
        return f"Check: the model {outcome} statistics of the data"

    def _overview(self) -> Overview:
        advice = list(dict.fromkeys(line.advice for line in self._lines if line.advice))
        rows = [["statistic", "data", "model", "range", ""]]
        for name, data, model, low, high, ok, tip in self._lines:
            verdict = "ok" if ok else f"FAILS [{advice.index(tip) + 1}]"
            rows.append([name, f"{data:.3g}", f"{model:.3g}", f"{low:.3g} to {high:.3g}", verdict])
        figures = [("draws", str(self._draws), "The arrays that were simulated from the model.")]
        notes = [f"[{number}] {text}" for number, text in enumerate(advice, 1)]
        return Overview(self._heading, figures, rows, notes)

    def __repr__(self) -> str:
        parts = self._overview()
        notes = ["", *parts.notes] if parts.notes else []
        return "\n".join([parts.heading, "", *table(parts.dims), *notes])

    def _record(self) -> dict[str, Any]:
        """What the command line prints as JSON. The keys are kept for ever."""
        rows = [line._asdict() | {"advice": line.advice or None} for line in self._lines]
        return {"kind": "check", "ok": self.ok, "draws": self._draws, "statistics": rows}
