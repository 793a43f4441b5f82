"""When a likelihood ratio may be referred to the chi-squared distribution."""

import itertools
import math
from collections.abc import Hashable

from scipy import stats

from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.selection.covariates import effects_inflation
from dask_anorm._api.selection.nesting import joint_dims

_LEVEL = 0.05
_WORST_SIZE = 0.065  # at that level, by a forecast that errs on the high side
_WORST_NOISE = 0.02  # as a share of the variance of the chi-squared distribution


def statistic_error(small: AnyFit, large: AnyFit) -> float:
    """The standard error of twice the gain, where missing cells were solved for with probes."""
    return 2 * math.hypot(small._metadata.loglik_error, large._metadata.loglik_error)


def objection(small: AnyFit, large: AnyFit) -> str | None:
    """Why the chi-squared limit should not be trusted for these nested fits, if so."""
    changed = [dim for dim in large.dims if small.structures[dim] != large.structures[dim]]
    if joint_dims(small) != joint_dims(large):
        return "the number of factors is tested"
    if small._variant != large._variant:
        return "the smaller model is at the edge of the larger"
    for fit, dim in itertools.product((small, large), changed):
        if fit._is_estimated(dim) and (reason := fit._covariance(dim).irregularity(fit is large)):
            return reason
    if small._boundaries() or large._boundaries():
        return "an estimate is at a boundary"
    if statistic_error(small, large) ** 2 > _WORST_NOISE * 2 * (large.n_params - small.n_params):
        return "the log-likelihoods are only estimated"
    if _forecast_size(small, large, changed) > _WORST_SIZE:
        return "the parameters are many for the data"
    return None


def _forecast_size(small: AnyFit, large: AnyFit, changed: list[Hashable]) -> float:
    """Roughly how often the test would reject a true null, from two effects of finite data.

    The statistic grows by a factor, as in Bartlett's correction, of the order of the parameters
    over the observations that bear on them. And a mean with many parameters takes a fixed share
    of the variance in some directions (Neyman and Scott), which the test sees as a real effect.
    """
    cells, df = large.n_observed, large.n_params - small.n_params
    columns = {dim: _columns(large, dim) for dim in large.dims}
    taken = math.prod(columns.values()) / cells
    inflation, shift = taken + effects_inflation(small, large), 0.0
    for dim in filter(large._is_estimated, large.dims):
        growth, distortion = large._covariance(dim).small_sample_bias(cells, taken, columns[dim])
        inflation, shift = inflation + growth, shift + distortion * (dim in changed)
    if inflation >= 1:
        return 1.0
    return float(stats.ncx2.sf(stats.chi2.isf(_LEVEL, df) * (1 - inflation), df, shift))


def _columns(fit: AnyFit, dim: Hashable) -> int:
    """The parameters of the mean along a dim."""
    if dim in fit._form.designs:
        return fit._form.designs[dim].shape[1]
    return {"known": 0, "constant": 1, "free": fit.sizes[dim]}[fit._form.kind(dim)]
