"""The parts of a report that say how far a result can be trusted."""

import math
import warnings
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from dask_anorm._api.results.base import Diagnostics
from dask_anorm._errors import AnormWarning
from dask_anorm._extras import MissingExtraError
from dask_anorm._plots import chains
from dask_anorm._plots.passes import history_panels
from dask_anorm._report import page


def of_passes(found: Diagnostics) -> Iterator[str]:
    """How an iteration converged, if there was one."""
    if found.history is None:
        return
    score = float(found.history["score"][-1])
    ending = f"It ended at {score:.2g}" if math.isfinite(score) else "It was not yet known"
    yield page.figure(
        history_panels,
        found,
        "Left: how far each pass over the data was below the final log-likelihood. Right: the "
        f"score, which is 0 at a maximum. {ending}, against a tolerance of {found.tol:g}.",
    )


def summarised(found: Diagnostics) -> tuple[pd.DataFrame | None, list[str]]:
    """The summary of any chains, if ArviZ is installed, and the warnings that go with it."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", AnormWarning)
        try:
            summary = found.summary() if found.summary else None
        except MissingExtraError:  # its message has a path of this computer, which a page must not
            return None, ["Convergence was not checked: that needs ArviZ, the extra `bayes`."]
    return summary, [str(each.message) for each in raised if each.category is AnormWarning]


def _table(summary: pd.DataFrame) -> Iterator[str]:
    yield page.paragraph(
        "Each quantity lies in its interval with a posterior probability of 95%. Any traces are "
        "those of the covariances before scaling: they serve to judge the sampler, not the data."
    )
    yield page.table(
        ["quantity", "mean", "sd", "95% interval", "effective draws", "R-hat"],
        (
            [
                row.Index,
                f"{row.mean:.4g}",
                f"{row.sd:.3g}",
                f"{row.lower:.4g} to {row.upper:.4g}",
                f"{min(row.ess_bulk, row.ess_tail):,.0f}",
                f"{row.r_hat:.3f}",
            ]
            for row in summary.itertuples()
        ),
    )


def of_chains(draws: xr.Dataset, summary: pd.DataFrame | None) -> Iterator[str]:
    """How the chains mixed."""
    if summary is not None:
        yield from _table(summary)
        yield page.figure(
            chains.mixing,
            summary,
            "Left: R-hat is near 1 if the chains agree. Right: the number of independent draws "
            "that the chains are worth, for the centre and for the tails of each distribution.",
        )
    yield page.figure(
        chains.trace_panels,
        chains.series(draws, None),
        "The draws in order. Chains that have converged overlap, and show no trend.",
    )
