"""Generalised least squares and REML by dense algebra, and data to try them on."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tests import dense

DIMS = ("rep", "time", "site")


class Dense(NamedTuple):
    loglik: float
    beta: np.ndarray
    covariance: np.ndarray
    mean: np.ndarray


def gls(y, x, v, reml):
    """At the covariance `v` itself. `y` is flat, and may hold NaN."""
    seen = ~np.isnan(y)
    lower = np.linalg.cholesky(v[seen][:, seen])
    white, response = np.linalg.solve(lower, x[seen]), np.linalg.solve(lower, y[seen])
    covariance = np.linalg.inv(white.T @ white)
    beta = covariance @ white.T @ response
    count = seen.sum() - reml * x.shape[1]
    log_det = 2 * np.log(lower.diagonal()).sum() - reml * np.linalg.slogdet(covariance)[1]
    squares = np.sum((response - white @ beta) ** 2)
    return Dense(-(count * np.log(2 * np.pi) + log_det + squares) / 2, beta, covariance, x @ beta)


def matrices(fit):
    return [fit.cov[d].values if d in fit.cov else np.eye(m) for d, m in fit.sizes.items()]


def covariance_of(fit, modes=None, noise=None):
    product = fit.scale * dense.kronecker(modes or matrices(fit))
    return product + (fit.noise if noise is None else noise) * np.eye(len(product))


def simulated(seed=0, shape=(9, 5, 3), noise=0.0):
    """Data with the coordinates `arm` and `dose` along rep, `wave` over two dims, and `full`."""
    rng = np.random.default_rng(seed)
    roots = {
        k: np.linalg.cholesky(0.7 ** abs(np.subtract.outer(*[np.arange(shape[k])] * 2)))
        for k in (1, 2)
    }
    values = dense.tucker(rng.normal(size=shape), roots) + noise * rng.normal(size=shape)
    y = xr.DataArray(values, {d: np.arange(m) for d, m in zip(DIMS, shape, strict=True)}, DIMS)
    y = y.assign_coords(
        arm=("rep", np.resize(list("abc"), shape[0])),
        dose=("rep", rng.normal(size=shape[0])),
        wave=(DIMS[:2], rng.normal(size=shape[:2])),
        full=(DIMS, rng.normal(size=shape)),
    )
    return y + (5 + (y.arm == "b") + 0.5 * y.wave - y.full).transpose(*DIMS).values


FORMULA = "arm + wave + full + dose:site"


def design(y):
    """The columns of `FORMULA`."""
    each = [y.arm == "b", y.arm == "c", y.wave, y.full, y.dose * y.site]
    return np.column_stack([x.variable.set_dims(dict(y.sizes)).values.ravel() for x in each]) * 1.0
