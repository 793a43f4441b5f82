"""The file of a report, which appears whole or not at all."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.paths.atomic_writes import replace_file, sole_writer
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.paths.locations import Location
from dask_anorm._report import sections
from dask_anorm._report.verdict import judged

_START = b"<!doctype html"


def report(
    result: Any,
    path: str | os.PathLike[str],
    y: Any = None,
    *,
    title: str | None = None,
    overwrite: bool = False,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> None:
    """Write a result as one page of HTML, which needs no other file. It needs the extra ``plot``.

    The page opens with whether the model reproduces the data. It has maps if there are longitudes
    and latitudes, correlation against distance and lag, the estimates and the diagnostics.

    Parameters
    ----------
    result : Fit, FactorFit or Posterior
        As it was computed, or from `load`.
    path : str or path
        A file or a URL.
    y : DataArray, Dataset, array or path, optional
        The fitted data or, for a fit, other replicates. Without it the page shows the model alone,
        and says that it is unchecked.
    title : str, optional
        By default the data's long name.
    overwrite : bool, default False
        Whether to replace a page that is there. No other kind of file is ever replaced.
    memory_limit, scratch, storage_options, progress
        As in `fit`.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     an.report(an.fit(y, replicates=0), f"{folder}/report.html", y)
    """
    require("matplotlib", "plot", "A report")
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"The path is a {type(path).__name__}. The order is `report(result, path, y)`."
        )
    survey = Survey(result, y, RunOptions(memory_limit, scratch, storage_options, progress))
    place = Location(path, storage_options)
    with sole_writer(place, [*result._inputs, *sources_of(survey.given)]):
        check_page(place, overwrite)
        write_page(place, survey, title)


def check_page(place: Location, overwrite: bool) -> None:
    """Refuse a file that would be lost. Only an HTML page is ever replaced."""
    with place.reporting("write to"):
        if place.files.exists(place.path):
            if not place.files.isfile(place.path) or (
                place.files.head(place.path, len(_START)).lower() not in (_START, b"")
            ):
                raise InputError(
                    f"The output {place.name} exists and is not an HTML page, so it is never "
                    "overwritten. Choose another path, or remove it."
                )
            if not overwrite:
                raise InputError(
                    f"The output {place.name} exists. Choose another path, or add --overwrite "
                    "(in Python, overwrite=True)."
                )


def write_page(
    place: Location, survey: Survey, title: str | None, reworded: Callable[[str], str] = str
) -> str:
    """Write a page, or leave the earlier one. Gives the verdict in a sentence."""
    verdict = judged(survey.result, survey.given, survey.options, reworded)
    text = sections.report(survey, verdict, title)
    with place.reporting("write to"):
        replace_file(place, text.encode(errors="replace"))
    return verdict.headline
