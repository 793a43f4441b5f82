"""The prior as users state it, and how it is resolved against a model."""

import hashlib
import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing, resolve_keys
from dask_anorm._api.common.checks import check_word
from dask_anorm._api.model import structures
from dask_anorm._api.model.mean import known_mean
from dask_anorm._api.model.operands import rows_along
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.sources import Source
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._model.model import Covariances
from dask_anorm._model.priors.joint import JointPrior, mode_priors

_DATA = "data"
_LARGE_SHARE = 1 / 3  # of a label's variance
_NOTABLE_SHARE = 0.05  # if it is also `_UNEVEN` times what equal variances would give
_UNEVEN = 5


class _Default(float):
    """A number that the user did not give, so that a family may put its own in its place."""


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of Section 3 of Hoff (2011). The default ignores the data's origin and unit.

    It does assume that all labels share that unit. `centre="data"` does not.

    Each estimated covariance Sigma_k has expected trace gamma. An unstructured one of size m is
    inverse-Wishart with m + 2 degrees of freedom and scale matrix gamma I / m.

    Parameters
    ----------
    mean : number or array, default 0
        The centre M_0 of the mean's prior: a number, or an array over some of the dims. Along a
        dim with a design matrix, its least squares coefficients are the centre.
    kappa : float, default 0
        The weight of `mean`, in replicates. 0 is a flat prior. Binary and ordinal data need a
        proper one, and their default is 1.
    gamma : float or (float, float), optional
        A number; a pair (shape, rate) for a gamma hyperprior; or None for the value at which the
        prior expects the observed sum of squared residuals, or a variance of 1 in a latent cell.
    df : dict, optional
        The degrees of freedom of some dims. More hold a covariance closer to its centre. The
        default is m + 2 if it is unstructured, and otherwise 3, for each of its variances.
    centre : "data" or dict, optional
        For some dims, the shape that the prior expects in place of the identity: a matrix if the
        covariance is unstructured, and a vector of variances if it is diagonal or a `Factor`.
        Its scale is ignored, since gamma sets that. "data", for one dim or for all, takes each
        label's variance from the data, so that a change of its unit changes nothing else.

    References
    ----------
    Hoff, P. D. (2011). Separable covariance arrays via the Tucker product, with applications to
    multivariate relational data. Bayesian Analysis 6(2), 179-196.

    Examples
    --------
    >>> import dask_anorm as an
    >>> an.Prior(mean=0, kappa=1)  # as in the paper's trade analysis
    Prior(mean=0, kappa=1, gamma=None, df=None, centre=None)
    """

    mean: Any = 0.0
    kappa: float = _Default(0.0)
    gamma: float | tuple[float, float] | None = None
    _: KW_ONLY
    df: Mapping[Any, float] | None = None
    centre: Mapping[Any, Any] | str | None = None

    def __post_init__(self) -> None:
        if not (_is_positive(self.kappa) or (isinstance(self.kappa, Real) and self.kappa == 0)):
            raise InputError(
                f"kappa must be a positive number, or 0 for a flat prior, not {self.kappa!r}."
            )
        gamma = self.gamma
        numbers = gamma if isinstance(gamma, tuple | list) and len(gamma) == 2 else [gamma]
        if gamma is not None and not all(map(_is_positive, numbers)):
            raise InputError(
                f"gamma={gamma!r} gives no proper prior. Give a positive number, a positive pair "
                "(shape, rate) for a gamma hyperprior, or None to choose it from the data."
            )
        if isinstance(self.mean, str | Mapping | None):
            raise InputError(f"The prior mean must be a number or an array, not {self.mean!r}.")


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def resolve_prior(
    prior: Any, spec: Specification, family: str = "normal"
) -> tuple[JointPrior, xr.DataArray]:
    """The prior along the model's axes, and M_0. Reads no data, so an empirical gamma is NaN."""
    prior = Prior() if prior is None else prior
    if not isinstance(prior, Prior):
        raise InputError(f"`prior` must be a Prior, such as Prior(kappa=1), not {prior!r}.")
    kappa = 1.0 if family != "normal" and isinstance(prior.kappa, _Default) else float(prior.kappa)
    if family != "normal" and not kappa and spec.model.designs is not None:
        raise InputError(
            f"Under family={family!r}, the flat prior kappa=0 can leave the posterior improper: "
            "levels do not bound a mean from both sides. Give kappa > 0, or leave it at 1."
        )
    df = {k: _df(value, k, spec) for k, value in _by_axis(prior.df, "df", spec).items()}
    given, centred = _centres(prior.centre, spec)
    if centred and family != "normal":
        raise InputError(
            f"Under family={family!r} the latent cells have no units. Drop centre='data'."
        )
    modes = mode_priors(spec.model, df, given)
    mean = known_mean(prior.mean, spec.y, spec.mean.constant, "The prior mean")
    if varying := [dim for dim in mean.dims if dim in spec.mean.constant]:
        raise InputError(
            f"The prior mean has the dim {listing(varying)}, along which the model's mean is "
            "constant. Average it over that dim."
        )
    if isinstance(prior.gamma, tuple | list):
        shape, rate = map(float, prior.gamma)
        return JointPrior(modes, kappa, shape / rate, (shape, rate), centred), mean
    gamma = math.nan if prior.gamma is None else float(prior.gamma)
    return JointPrior(modes, kappa, gamma, None, centred), mean


def prior_coefficients(engine: Engine, spec: Specification, mean: xr.DataArray) -> Source:
    """B_0, with size 1 along the free axes on which M_0 does not vary."""
    source, rows = spec.source(engine, mean), {}
    for dim, design in spec.mean.designs.items():
        inverse = np.linalg.pinv(design.values)
        rows[spec.dims.index(dim)] = inverse if dim in mean.dims else inverse.sum(1, keepdims=True)
    expr = tucker(source, {})
    centre = engine.keep(engine.contraction(expr, rows) if rows else expr, "prior-mean")
    if engine.compute(
        Reduction(np.sum, Map(lambda block: ~np.isfinite(block), centre, dtype=bool))
    )[0]:
        raise InputError("The prior mean holds NaN or infinities. Every entry must be finite.")
    return centre


def prior_identity(prior: JointPrior) -> str:
    """A digest of all but M_0, for telling whether a store belongs to this prior."""
    digest = hashlib.sha256(repr([prior.kappa, prior.gamma, prior.hyperprior]).encode())
    digest.update(repr(prior.data_centred).encode() * bool(prior.data_centred))
    for mode in prior.modes.values():
        digest.update(np.append(mode.df, mode.squares).astype(np.float32).data)
    return digest.hexdigest()


def warn_of_prior_share(
    spec: Specification,
    prior: JointPrior,
    covariances: Covariances,
    weights: Mapping[int, float],
    observed: int,
) -> None:
    """Name the labels whose estimated variance is much the prior's. A weight is gamma / s_k."""
    for axis in spec.model.estimated:
        mode, covariance, dim = prior.modes[axis], covariances[axis], spec.dims[axis]
        if not covariance.has_own_variances:
            continue
        squares = mode.squares.diagonal() if covariance.is_dense else mode.squares
        fibres = observed / covariance.size + mode.df - covariance.size * covariance.is_dense
        shares = weights[axis] * squares / (fibres * covariance.variances)
        even = weights[axis] * squares.sum() / (fibres * covariance.variances.sum())
        swamped = np.flatnonzero(shares > min(_LARGE_SHARE, max(_NOTABLE_SHARE, _UNEVEN * even)))
        if len(swamped):
            advice = "If the labels differ in their units or spread, use Prior(centre='data')."
            warnings.warn(
                f"Along {dim!r}, the prior supplies up to {min(shares.max(), 1):.0%} of the "
                f"variance at {listing(spec.labels(axis, swamped.tolist()))}, which draws their "
                f"correlations towards its own. "
                + ("Add replicates, or lower `df`." if axis in prior.data_centred else advice),
                AnormWarning,
                stacklevel=4,
            )


def _by_axis(given: Any, argument: str, spec: Specification) -> dict[int, Any]:
    named: dict[Hashable, Any] = resolve_keys(spec.y.dims, given, argument)
    if fixed := [dim for dim in named if spec.dims.index(dim) not in spec.model.estimated]:
        raise InputError(
            f"The prior's `{argument}` names {listing(fixed)}, whose covariance is not estimated. "
            "Drop it, or give that dim a structure in `cov`."
        )
    return {spec.dims.index(dim): value for dim, value in named.items()}


def _df(value: Any, axis: int, spec: Specification) -> float:
    covariance = spec.model.covariances[axis]
    least = covariance.size - 1 if covariance.is_dense else 0
    if not _is_positive(value) or value <= least:
        raise InputError(
            f"df={value!r} is too few degrees of freedom for {spec.dims[axis]!r}: the prior would "
            f"be improper. Give a number above {least}; the default is {least + 3}."
        )
    return float(value)


def _centres(given: Any, spec: Specification) -> tuple[dict[int, np.ndarray], tuple[int, ...]]:
    """The centres that are given, and the axes that take theirs from the data."""
    own = [k for k in spec.model.estimated if spec.model.covariances[k].has_own_variances]
    if isinstance(given, str):
        check_word(given, "centre", [_DATA])
        return {}, tuple(own)
    named = _by_axis(given, "centre", spec)
    centred = [k for k in own if isinstance(named.get(k), str) and named[k] == _DATA]
    return {k: _centre(x, k, spec) for k, x in named.items() if k not in centred}, tuple(centred)


def _centre(value: Any, axis: int, spec: Specification) -> np.ndarray:
    dim, like = spec.dims[axis], spec.model.covariances[axis]
    what = f"The prior centre of {dim!r}"
    if like.is_dense:
        try:
            return structures.known_covariance(value, spec.y, dim).dense()
        except InputError as error:
            raise InputError(f"{what} cannot be used. {error}") from error
    if not like.has_own_variances:
        raise InputError(f"{what} has no use: {like.label!r} has one variance for all. Drop it.")
    variances = rows_along(value, spec.y, dim, what, 1)
    if variances.min() <= 0:
        raise InputError(f"{what} must hold positive variances, but has {variances.min():g}.")
    return variances
