"""The result of `fit`."""

from dask_anorm._api.mle.any_fit import AnyFit
from dask_anorm._api.mle.uncertain import Uncertain


class Fit(Uncertain):
    """A fitted array normal model: Cov = `scale` x the Kronecker product of `cov[dim]`.

    Get one from `fit` or `load`.

    Attributes
    ----------
    cov, corr : mapping of DataArray
        The matrix of each dim.
    parameters : dict of Dataset
        Those of each structured dim, such as `rho`.
    scale : float
    mean, coefficients, standard_errors : DataArray
    loglik, aic, bic : float
    converged : bool
    distribution : ArrayNormal
        To simulate, to score new data, or to condition on some.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> fit = an.fit(y, replicates=0, cov={2: "ar1"})
    >>> fit.corr["dim_1"].shape, list(fit.parameters["dim_2"])
    ((3, 3), ['rho'])
    """

    _KIND, _FIGURES = "fit", (*AnyFit._FIGURES, "solver", "loglik_error")
