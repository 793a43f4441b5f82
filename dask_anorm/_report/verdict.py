"""The opening of a report: whether the model reproduces its data, in plain words."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import xarray as xr

from dask_anorm._api.diagnostics.drawing import check_panels
from dask_anorm._api.diagnostics.result import Check, Line
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._plots.predictive import predictive_panels
from dask_anorm._report import page

# For each kind of statistic: its topic, and what it means if the data is above or below the range.
_AVERAGES = (
    "how much averages vary",
    "Averages vary more than the model allows, so it would understate their errors.",
    "Averages vary less than the model says, so it would overstate their errors.",
)
_NEIGHBOURS = (
    "how alike neighbours are",
    "Values that lie some way apart are more alike than the model says.",
    "Values that lie some way apart are less alike than the model says.",
)
_MEANINGS = {
    "cell": (
        "how much single values vary",
        "Single values vary more than the model allows.",
        "Single values vary less than the model says.",
    ),
    "mean": _AVERAGES,
    "field": _AVERAGES,
    "eofs": (
        "the weight of the largest patterns",
        "A few large patterns carry more of the variation than they do in the model.",
        "The largest patterns carry less of the variation than they do in the model.",
    ),
    "lag": _NEIGHBOURS,
    "distance": _NEIGHBOURS,
    "replicates": (
        "how alike successive replicates are",
        "Successive replicates are more alike than the model says, so the data holds less "
        "information than it assumes, and its estimates are less certain than they look.",
        "Successive replicates are less alike than the model says.",
    ),
    "tails": (
        "how common extreme values are",
        "Extreme values are more common than the model allows.",
        "Extreme values are rarer than the model says.",
    ),
    "coverage": (
        "the intervals for missing values",
        "Its intervals for missing values are wider than they need be.",
        "Its intervals for missing values are too narrow.",
    ),
}
_UNCHECKED = "This model has not been checked against its data."


@dataclass(frozen=True)
class Verdict:
    """`words` and `evidence` are blocks of the page."""

    outcome: Literal["passed", "failed", "unchecked"]
    headline: str
    words: list[str]
    evidence: list[str] = field(default_factory=list)


def judged(
    result: Any, y: xr.DataArray | None, options: RunOptions, reworded: Callable[[str], str]
) -> Verdict:
    """By the check that the result has. `reworded` puts advice into the reader's terms."""
    running = {name: getattr(options, name) for name in ("memory_limit", "scratch", "progress")}
    running["storage_options"] = options.storage_options
    if y is None:
        text = (
            "A fit is the best model of the form that was asked for, which may still be a poor "
            "one. To check it, and to see the data beside the model, make the report with the data:"
        )
        ways = (
            "dask-anorm report RESULT DATA --out report.html",
            'an.report(result, "report.html", y)',
        )
        return Verdict("unchecked", _UNCHECKED, [page.paragraph(text), *map(page.code, ways)])
    if hasattr(result, "check"):
        return _of_check(result.check(y, **running), reworded)
    reason = "There is no check for this kind of model."
    if hasattr(result, "predictive_check"):
        try:
            return _of_predictions(result.predictive_check(y=y, **running))
        except InputError as refusal:
            reason = f"Its predictive check was refused: {refusal}"
    warnings.warn(f"{_UNCHECKED} {reason}", AnormWarning, stacklevel=4)
    return Verdict("unchecked", _UNCHECKED, [page.paragraph(reason)])


def _of_check(check: Check, reworded: Callable[[str], str]) -> Verdict:
    faults: dict[str, list[Line]] = {}
    topics: dict[str, bool] = {}
    for line, kind in zip(check._lines, check._kinds, strict=True):
        topic, above, below = _MEANINGS[kind]
        topics[topic] = topics.get(topic, True) and line.ok
        if not line.ok:
            faults.setdefault(above if line.data > line.high else below, []).append(line)
    words = []
    if faults:
        words.append(page.bullets((text, _worst(lines)) for text, lines in faults.items()))
    if right := [topic for topic, ok in topics.items() if ok]:
        words.append(page.paragraph(f"It agrees with the data on {_joined(right)}."))
    if advice := _once_each([line.advice for line in check._lines if line.advice]):
        title = "What to try" + ", one at a time" * (len(advice) > 1)
        words += [page.heading(title, 3), page.bullets((reworded(x), "") for x in advice)]
    else:
        words.append(page.paragraph("That is no proof: with little data, few faults can be seen."))
    caption = (
        f"Each statistic was measured in the data and in {check._draws} arrays simulated from the "
        "model. The range takes in what chance explains, and what is too small to matter."
    )
    rows = (
        [name, f"{data:.3g}", f"{model:.3g}", f"{low:.3g} to {high:.3g}", "ok" if ok else "fails"]
        for name, data, model, low, high, ok, _ in check._lines
    )
    evidence = [
        page.figure(check_panels, check._drawing, caption),
        page.table(["statistic", "data", "model", "range", "verdict"], rows),
    ]
    return _verdict([line.ok for line in check._lines], words, evidence)


def _once_each(advice: list[str]) -> list[str]:
    """Without the alternatives that are also advised in their own right."""
    for way in [each.removeprefix("Try ") for each in advice]:
        advice = [each.replace(f", or {way}", ".") for each in advice]
    return list(dict.fromkeys(advice))


def _worst(lines: list[Line]) -> str:
    line = max(lines, key=lambda x: max(x.data - x.high, x.low - x.data) / (x.high - x.low or 1))
    return f"The {line.statistic}: {line.data:.3g} in the data, {line.model:.3g} in the model."


def _of_predictions(check: xr.Dataset) -> Verdict:
    rows = list(check.drop_vars("replicated").to_dataframe().itertuples())
    inside = [bool(row.lower <= row.observed <= row.upper) for row in rows]
    faults = [
        f"Along {row.Index}, the labels are {'more' if row.observed < row.lower else 'less'} "
        "correlated, or unequal in variance, than the model predicts."
        for row, ok in zip(rows, inside, strict=True)
        if not ok
    ]
    scope = (
        "The check of a posterior has one statistic for each dim, of how far its labels are from "
        "uncorrelated and equally variable. The check of a fit of the same model has many more."
    )
    words = [page.bullets((each, "") for each in faults)] * bool(faults) + [page.paragraph(scope)]
    caption = (
        "For each dim, the statistic t is 0 if its labels are uncorrelated and equally variable, "
        "and lower otherwise. An observed value far outside the curve is one the model misses."
    )
    header = ["dim", "observed t", f"{check.attrs['interval']:.0%} predictive interval", "verdict"]
    cells = (
        [
            x.Index,
            f"{x.observed:.4g}",
            f"{x.lower:.4g} to {x.upper:.4g}",
            "inside" if ok else "outside",
        ]
        for x, ok in zip(rows, inside, strict=True)
    )
    figure = page.figure(predictive_panels, {"predicted": check}, caption)
    return _verdict(inside, words, [figure, page.table(header, cells)])


def _verdict(passed: list[bool], words: list[str], evidence: list[str]) -> Verdict:
    count = f"{len(passed)} check{'s' * (len(passed) != 1)} against the data"
    if all(passed):
        return Verdict("passed", f"The model passes {len(passed)} of {count}.", words, evidence)
    return Verdict("failed", f"The model fails {passed.count(False)} of {count}.", words, evidence)


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
