"""`method="model"` against the information matrix of the dense normal distribution."""

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from tests import dense
from tests.api.uncertainty.test_jackknife import field, holed, noisy

pytestmark = pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")


def slopes(function, x, step=1e-4):
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )


def free(fit, dim):
    size = fit.sizes[dim]
    lower = np.tril_indices(size)

    def matrix(x):
        half = np.zeros((size, size))
        half[lower] = np.append(fit.cov[dim].values[0, 0], x)
        return half + np.tril(half, -1).T

    return fit.cov[dim].values[lower][1:], matrix


def diagonal(fit, dim):
    variances = fit.parameters[dim].variances.values
    return variances[1:], lambda x: np.diag(np.append(variances[0], x))


def ar1(fit, dim):
    lags = np.abs(np.subtract.outer(*[np.arange(fit.sizes[dim])] * 2))
    return fit.parameters[dim].rho.values[None], lambda x: x[0] ** lags


def factor(fit, dim):
    own = fit.parameters[dim]
    loadings, noise = own.loadings.values[:, 0], own.noise_variances.values

    def matrix(x):
        b, d = np.split(np.append(loadings[0], x), 2)
        return np.outer(b, b) + np.diag(d)

    return np.append(loadings[1:], noise), matrix


@pytest.mark.parametrize(
    ("change", "model", "forms", "observed", "rtol"),
    [
        (None, {"cov": {"b": "diagonal"}}, (free, diagonal), False, 1e-5),
        (None, {"cov": {"a": "ar1", "b": "ar1"}}, (ar1, ar1), True, 1e-3),
        (None, {"cov": {"a": an.Factor(1), "b": "ar1"}}, (factor, ar1), True, 1e-3),
        (holed, {"cov": {"a": "ar1"}}, (ar1, free), True, 1e-3),
        (noisy, {"cov": {"a": "ar1"}, "noise": True}, (ar1, free), True, 1e-3),
    ],
)
def test_the_errors_are_those_of_dense_algebra(change, model, forms, observed, rtol):
    y = change(field(30)) if change else field(30)
    fit = an.fit(y, replicates="day", **model, tol=1e-8)
    (first, of_a), (second, of_b) = (form(fit, dim) for form, dim in zip(forms, "ab", strict=True))
    x = np.concatenate([first, second, [fit.scale], [fit.noise] * bool(fit.noise)])

    def parts(x):
        a, b, rest = np.split(x, np.cumsum([len(first), len(second)]))
        return of_a(a), of_b(b), rest[0], rest[1:].sum()

    def covariance(x):
        a, b, scale, noise = parts(x)
        return scale * np.kron(a, b) + noise * np.eye(15)

    def reported(x):
        a, b, scale, noise = parts(x)
        units = [m / m.diagonal().mean() for m in (a, b)]
        units += [m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (a, b)]
        scale *= a.diagonal().mean() * b.diagonal().mean()
        return np.concatenate([*(each.ravel() for each in units), [scale, noise]])

    rows = (y - fit.mean).values.reshape(30, 15)
    seen = ~np.isnan(rows)
    pairs, rows = seen[:, :, None] & seen[:, None], np.nan_to_num(rows)

    def gradient(x):
        precision = np.linalg.inv(np.where(pairs, covariance(x), np.eye(15))) * pairs
        weighted = np.einsum("nij,nj->ni", precision, rows)
        return np.tensordot(slopes(covariance, x), weighted.T @ weighted - precision.sum(0)) / 2

    white = np.linalg.solve(covariance(x), slopes(covariance, x))
    information = -slopes(gradient, x) if observed else 15 * np.einsum("aij,bji->ab", white, white)
    jacobian = slopes(reported, x)
    expected = np.sqrt(np.sum(jacobian * np.linalg.solve(information, jacobian), axis=0))
    errors = fit.uncertainty(y, method="model")
    found = [each[dim].values.ravel() for each in (errors.cov, errors.corr) for dim in "ab"]
    found = np.concatenate([*found, [errors.scale, errors.noise or 0]])
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-7)


def test_a_single_array():
    y = xr.DataArray(np.random.default_rng(0).normal(size=(30, 40)), dims=("row", "col"))
    fit = an.fit(y, cov={"row": "ar1", "col": an.AR1(0.1)})
    errors = fit.uncertainty(y, method="model")
    assert errors.parameters["row"].rho == pytest.approx(1 / np.sqrt(29 * 40), rel=0.05)
    assert errors.parameters["col"].rho == 0
    assert not errors.corr["col"].any()
    assert errors.groups is None


def test_a_boundary_and_a_multitude_are_refused():
    y = field(30)
    with pytest.raises(an.InputError, match="at a boundary"):
        an.fit(y.diff("a"), replicates="day", cov={"a": an.Matern()}).uncertainty(
            y.diff("a"), method="model"
        )
    y = field(40, (56, 3))
    y[0, 0, 0] = np.nan
    with pytest.raises(an.InputError, match="each of 1,600 parameters"):
        an.fit(y, replicates="day", tol=1e-2).uncertainty(y, method="model")


@pytest.mark.parametrize("noise", [False, True])
def test_reml_has_the_curvature_of_the_restricted_likelihood(noise):
    y = (field(12, (6, 1)).isel(b=0) - 7).cumsum("day")
    y = y + np.random.default_rng(0).normal(size=y.shape)
    y = y.assign_coords(gen=(y.dims, np.array(list("abcdefg"))[np.arange(72).reshape(12, 6) % 7]))
    fit = an.fit(y, cov={"day": "ar1", "a": "ar1"}, covariates="gen", reml=True, noise=noise)
    design, values = np.eye(7)[np.arange(72) % 7], y.values.ravel()
    contrasts = np.linalg.svd(design).U[:, 7:]
    forms = [ar1(fit, dim) for dim in y.dims]

    def loglik(x):
        full = x[2] * np.kron(forms[0][1](x[:1]), forms[1][1](x[1:])) + x[3:].sum() * np.eye(72)
        return dense.logpdf(contrasts.T @ values, np.zeros(65), contrasts.T @ full @ contrasts)[0]

    x = np.concatenate([forms[0][0], forms[1][0], [fit.scale], [fit.noise] * noise])
    expected = np.sqrt(np.linalg.inv(-slopes(lambda x: slopes(loglik, x), x)).diagonal())
    errors = fit.uncertainty(y, method="model")
    found = [errors.parameters[dim].rho for dim in y.dims] + [errors.scale] + [errors.noise] * noise
    np.testing.assert_allclose(found, expected, rtol=1e-3)
