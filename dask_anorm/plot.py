"""Plots of results. They need matplotlib, which the extra ``plot`` installs.

Each function returns a new pyplot figure, to show, change or save.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from dask_anorm._api.bayes.posterior import Posterior
from dask_anorm._api.common.alignment import Dims, resolve_dims
from dask_anorm._api.diagnostics.result import Check
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._api.results.base import Result
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._plots import forests
from dask_anorm._plots.chains import mixing, series, trace_panels
from dask_anorm._plots.correlations import eigen_panels, heat_maps
from dask_anorm._plots.correlograms import correlogram_panels, correlograms
from dask_anorm._plots.fields import Limit, correlation_map, map, mean, missing, patterns, std
from dask_anorm._plots.figures import drawn
from dask_anorm._plots.matrices import matrices
from dask_anorm._plots.passes import history_panels
from dask_anorm._plots.predictive import predictive_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "check",
    "convergence",
    "correlation_map",
    "correlations",
    "correlogram",
    "effects",
    "eigen",
    "intervals",
    "map",
    "mean",
    "missing",
    "patterns",
    "predictive",
    "std",
    "traces",
]


def correlations(result: Any, dims: Dims = None) -> "Figure":
    """A labelled heat map of each dim's correlation matrix.

    The colours span the correlations off the diagonal, which is grey.
    Of a structured dim with more than 300 entries, or any other with more than 2,000, only that
    many are drawn, and the title says which.

    Parameters
    ----------
    result : Fit, FactorFit, Posterior or ArrayNormal
        Of a posterior, the mean is shown; for a long structured dim, the correlation at the
        means of its parameters. For a dim with a rank in a factor fit, it is the correlation
        that goes with the average covariance of the fibres along that dim.
    dims : dim or list of dims, optional
        By default, every dim whose covariance is neither the identity nor diagonal.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> figure = an.plot.correlations(an.fit(y, replicates=0))
    """
    return drawn(heat_maps, lambda: matrices(result, dims))


def correlogram(
    result: Any, y: Any = None, dims: Dims = None, *, memory_limit: Limit = None
) -> "Figure":
    """Correlation against distance or lag: the model's as a line, and the data's as points.

    Both pool the same pairs of observed cells, which differ only along the panel's dims. Of large
    data they are a sample.

    Parameters
    ----------
    result : Fit, FactorFit or Posterior
        The model's line has any patterns, noise or factors.
    y : DataArray, Dataset, array or path, optional
        The fitted data, or other replicates. It is read once.
    dims : dim or list of dims, optional
        By default the places, and each dim whose labels are numbers or times.
    memory_limit : int or str, optional
        As in `fit`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 12))
    >>> figure = an.plot.correlogram(an.fit(y, replicates=0, cov={1: "ar1"}), y)
    """

    def content() -> Any:
        survey = Survey(result, y, RunOptions(memory_limit))
        chosen = None if dims is None else resolve_dims(result.dims, dims, "dims")
        if not (found := correlograms(survey, chosen)):
            raise InputError(
                "There is no lag or distance to plot. That needs a dim of at least 3 labels that "
                "are numbers, times or places. `plot.correlations` shows any dim."
            )
        return found

    return drawn(correlogram_panels, content)


def eigen(result: Any, dims: Dims = None) -> "Figure":
    """The eigenvalues of each correlation matrix, and its labels on the first two eigenvectors.

    This is Figure 2 of Hoff (2011). Labels never overlap; if some are left out, the panel says so.
    A long dim is cut down first, as in `correlations`.

    Parameters
    ----------
    result, dims
        As in `correlations`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> figure = an.plot.eigen(an.fit(y, replicates=0), dims=1)
    """
    return drawn(eigen_panels, lambda: matrices(result, dims))


def intervals(result: Any) -> "Figure":
    """Estimates with their 95% intervals.

    They are the scale, the parameters of each structure that are one number, and the five strongest
    correlations of each unstructured dim.

    Parameters
    ----------
    result : Fit or Posterior
        A fit has them after `Fit.uncertainty`. Those of a posterior are quantiles of the draws.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> post = an.sample_posterior(y, replicates=0, draws=20, warmup=5, chains=2, seed=1)
    >>> figure = an.plot.intervals(post)
    """

    def content() -> Any:
        if not isinstance(result, Result) or not (groups := forests.intervals(result)):
            raise InputError(
                f"This {type(result).__name__} has no intervals. Give a posterior, or a fit after "
                "`fit.uncertainty(y)`."
            )
        return groups

    return drawn(forests.forest_panels, content)


def effects(result: Any) -> "Figure":
    """The effect of each term of the covariates, with its 95% interval.

    The intercept is left out, and so are aliased terms and any after the 60th.

    Parameters
    ----------
    result : Fit
        With covariates.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = result._effects() if isinstance(result, Result) else None
    if table is None or (table := table.dropna(subset="estimate")).empty:
        raise InputError(
            f"This {type(result).__name__} has no effects. Give a fit with covariates."
        )
    return drawn(forests.forest_panels, lambda: forests.effects(result, table))


def predictive(checks: Any) -> "Figure":
    """Predictive distributions of statistics, against their observed values.

    This is Figure 1 of Hoff (2011). Each density is scaled to the same height.

    Parameters
    ----------
    checks : Dataset, Posterior or a dict of them
        A result of `Posterior.predictive_check`, or a posterior, whose default check is then run.
        A dict, by name, puts several models in one figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> post = an.sample_posterior(y, replicates=0, draws=20, warmup=5, chains=2, seed=1)
    >>> figure = an.plot.predictive(post)
    """
    several = isinstance(checks, Mapping) and not isinstance(checks, xr.Dataset)
    named: dict[Hashable, Any] = dict(checks) if several else {"predicted": checks}
    for name, each in named.items():
        if hasattr(each, "predictive_check"):
            named[name] = each.predictive_check()
        elif not isinstance(each, xr.Dataset) or not {"observed", "replicated"} <= set(each):
            raise InputError(
                f"This {type(each).__name__} is no predictive check. Give a result of "
                "`sample_posterior` or of its `predictive_check`, or a dict of them by name."
            )
        elif "statistic" not in each.dims:
            named[name] = each.expand_dims("statistic")
    return drawn(predictive_panels, lambda: named)


def traces(posterior: Posterior, variables: str | Iterable[str] | None = None) -> "Figure":
    """Each chain's draws in order, with their histograms.

    Parameters
    ----------
    posterior : Posterior
        A fit has no draws; `convergence` shows its passes.
    variables : str or list of str, optional
        Names as in `Posterior.summary`, with at most 24 entries in all. By default the scalars.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> post = an.sample_posterior(y, replicates=0, draws=20, warmup=5, chains=2, seed=1)
    >>> figure = an.plot.traces(post, "scale")
    """
    if not isinstance(posterior, Result) or (draws := posterior._diagnostics().draws) is None:
        raise InputError(
            f"A {type(posterior).__name__} has no draws. Give a result of `sample_posterior`, or "
            "see the passes of a fit with `plot.convergence`."
        )
    return drawn(trace_panels, lambda: series(draws, variables))


def convergence(result: Any) -> "Figure":
    """Whether the computation can be trusted.

    Parameters
    ----------
    result : Fit, FactorFit or Posterior
        For a fit, the log-likelihood and the score after each pass are shown. For a posterior,
        R-hat and the effective sample sizes of the rows of its `summary`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> figure = an.plot.convergence(an.fit(y, replicates=0))
    """
    if not isinstance(result, Result):
        raise InputError(
            f"A {type(result).__name__} has no convergence. Give a fit or a posterior."
        )
    found = result._diagnostics()
    return drawn(mixing, found.summary) if found.summary else drawn(history_panels, lambda: found)


def check(result: Check) -> "Figure":
    """Each statistic of a check: the data's value beside the model's range.

    Parameters
    ----------
    result : Check
        What `Fit.check` returns. Its own `plot` gives the same figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> figure = an.plot.check(an.fit(y, replicates=0).check(y))
    """
    if not isinstance(result, Check):
        raise InputError(
            f"A {type(result).__name__} is no check. Give what `fit.check(y)` returns."
        )
    return result.plot()
