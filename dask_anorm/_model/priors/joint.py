"""The prior of a whole model, with every default filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dask_anorm._errors import InputError
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.priors.correlations import AR1Prior, ExchangeablePrior
from dask_anorm._model.priors.factors import FactorPrior
from dask_anorm._model.priors.inverse_wishart import InverseWishart
from dask_anorm._model.priors.mode_prior import ModePrior, ScalePrior
from dask_anorm._model.priors.variances import VariancesPrior
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.unstructured import Unstructured

_PRIORS: dict[type[Covariance], type[ModePrior]] = {
    Unstructured: InverseWishart,
    Diagonal: VariancesPrior,
    AR1: AR1Prior,
    Exchangeable: ExchangeablePrior,
    FactorCovariance: FactorPrior,
}


@dataclass(frozen=True)
class JointPrior:
    """Sigma_k = scales[k] x covariances[k], independent given gamma, and the mean given them.

    Attributes
    ----------
    modes
        The prior of each estimated axis. If there is none, axis 0 carries the scale.
    kappa
        B ~ anorm(B_0, V_1 o ... o V_K / kappa), or flat if 0. V_k is Sigma_k along a free axis,
        and (X_k'X_k / m_k)^-1 along the others: 1 for a constant.
    gamma
        Its value, or the starting value if it has a `hyperprior` (shape, rate).
    data_centred
        The axes whose centre is yet to be taken from the variances of the data.
    """

    modes: Mapping[int, ModePrior]
    kappa: float
    gamma: float
    hyperprior: tuple[float, float] | None = None
    data_centred: tuple[int, ...] = ()

    def scaling_the_mean(self, model: Model) -> tuple[int, ...]:
        """The axes among `modes` whose Sigma_k enters the covariance of B."""
        designs = model.designs or {}
        return tuple(k for k in self.modes if k not in designs or not model.estimated)

    def log_density(
        self, covariances: Covariances, scales: Mapping[int, float], gamma: float
    ) -> float:
        """log p(Sigma_1, ..., Sigma_K | gamma)."""
        return sum(p.log_density(covariances[k], scales[k], gamma) for k, p in self.modes.items())


def mode_priors(
    model: Model,
    df: Mapping[int, float] | None = None,
    centres: Mapping[int, np.ndarray] | None = None,
) -> dict[int, ModePrior]:
    """The prior of each estimated axis. A centre is a matrix, or variances if it has no more."""
    df, centres = df or {}, centres or {}
    priors = {k: _prior(model.covariances[k], df.get(k), centres.get(k)) for k in model.estimated}
    return priors or {0: ScalePrior()}


def _prior(like: Covariance, df: float | None, centre: np.ndarray | None) -> ModePrior:
    if type(like) not in _PRIORS:
        raise InputError(
            f"The structure {like.label!r} has no prior, so it has no posterior and no posterior "
            "mode. Use `fit` without a prior, or choose another structure."
        )
    return _PRIORS[type(like)].of(like, df, centre)


def empirical_gamma(model: Model, residual_squares: float) -> float:
    """The gamma at which the prior expects the observed sum of squared residuals."""
    known = (each for k, each in enumerate(model.covariances) if k not in model.estimated)
    traces = math.prod(float(each.variances.sum()) for each in known)
    return (residual_squares / traces) ** (1 / max(len(model.estimated), 1))
