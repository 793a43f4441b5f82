"""How a fit converged."""

from typing import TYPE_CHECKING

import numpy as np

from dask_anorm._api.results.base import Diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def history_panels(figure: "Figure", diagnostics: Diagnostics) -> None:
    """The log-likelihood and the score after each pass."""
    figure.set_size_inches(9, 3.2)
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    history, tol = diagnostics.history, diagnostics.tol
    assert history is not None
    passes, loglik = history["pass"].values, history["loglik"].values
    gaps = np.nanmax(loglik) - loglik
    for axes, values in ((left, gaps), (right, history["score"].values)):
        shown = np.isfinite(values) & (values > 0)
        axes.plot(passes[shown], values[shown], "o-", markersize=3)
        # Set by hand, since a fit that is done in one pass leaves nothing above 0.
        span = [*values[shown], *([tol] if axes is right or not shown.any() else [])]
        axes.set_ylim(min(span) / 5, max(span) * 5)
        axes.set_yscale("log")
        axes.set_xlabel("pass")
        axes.locator_params(axis="x", integer=True)
    left.set_xlim(0, passes[-1] + 1)
    left.set_ylabel("log-likelihood still to gain")
    right.set_ylabel("score")
    right.axhline(tol, color="0.3", linestyle="--", linewidth=1, label="tol")
    right.legend(frameon=False)
