"""All that a structure gets from its matrix, its bounds and its start, against dense algebra."""

import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import linalg, optimize

import dask_anorm as an
from dask_anorm._cli.main import main
from tests import dense
from tests.model.structures import ma1  # noqa: F401

MODEL = {"replicates": "rep", "cov": {"time": "ma1", "site": "exchangeable"}, "mean": "zero"}


def moving_average(theta, size=6):
    return linalg.toeplitz(np.r_[1, theta / (1 + theta**2), np.zeros(size - 2)])


def covariance(theta, rho, scale):
    return scale * np.kron(moving_average(theta), rho + (1 - rho) * np.eye(3))


def simulated(theta=0.6, share_missing=0.0):
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(np.zeros(18), covariance(theta, 0.4, 2), 40).reshape(40, 6, 3)
    values[rng.random(values.shape) < share_missing] = np.nan
    return xr.DataArray(values, {"time": np.arange(2000, 2006)}, ("rep", "time", "site"))


def loglik(y, sigma):
    """Each row's covariance has the identity in place of its holes."""
    rows = y.values.reshape(len(y), -1, 1)
    seen, rows = ~np.isnan(rows), np.nan_to_num(rows)
    own = np.where(seen & seen.mT, sigma, np.eye(len(sigma)))
    squares = np.sum(rows * np.linalg.solve(own, rows))
    return -(squares + np.linalg.slogdet(own)[1].sum() + seen.sum() * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize("share_missing", [0, 0.2])
@pytest.mark.parametrize("theta", [0.6, -0.4])
def test_the_fit_is_the_dense_optimum(theta, share_missing):
    y = simulated(theta, share_missing)
    fit = an.fit(y, **MODEL)
    best = optimize.minimize(
        lambda x: -loglik(y, covariance(*x)),
        [0.0, 0.0, 1.0],
        bounds=[(-1, 1), (-0.4, 0.9), (0.1, 9)],
        tol=1e-13,
    )
    found = [fit.parameters["time"].theta, fit.parameters["site"].rho, fit.scale]
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_it_fits_out_of_core_on_a_cluster_and_resumes(client, tmp_path):
    y = simulated(share_missing=0.1)
    options = MODEL | {"memory_limit": "200kB", "checkpoint": tmp_path / "state"}
    with pytest.warns(an.AnormWarning, match="max_passes"):
        an.fit(y.chunk(rep=10), max_passes=2, **options)
    assert an.fit(y.chunk(rep=10), **options).loglik == pytest.approx(an.fit(y, **MODEL).loglik)


def test_it_imputes_and_conditions_as_dense_algebra_does():
    y = simulated(share_missing=0.2)
    y[:, 4] = np.nan
    with pytest.warns(an.AnormWarning, match="no cell is observed at 2004"):
        fit = an.fit(y, **MODEL)
    sigma = covariance(
        fit.parameters["time"].theta.item(), fit.parameters["site"].rho.item(), fit.scale
    )
    row, filled = y.values[0].ravel(), fit.impute(y).isel(rep=0)
    mean, left = dense.conditional(np.zeros(18), sigma, row, ~np.isnan(row))
    np.testing.assert_allclose(filled["mean"].values.ravel()[np.isnan(row)], mean, atol=1e-10)
    np.testing.assert_allclose(filled["std"].values.ravel()[np.isnan(row)] ** 2, left.diagonal())

    first = simulated()[0]
    whole = an.fit(simulated(), **MODEL).distribution
    expected = dense.conditional(*dense.moments(whole), first.values.ravel(), np.arange(18) < 9)
    for found, wanted in zip(dense.moments(whole.condition(first[:3])), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_it_is_compared_with_what_it_contains_and_what_contains_it():
    kinds = ("identity", "ar1", "ma1", "unstructured")
    fits = {each: an.fit(simulated(), replicates="rep", cov={"time": each}) for each in kinds}
    table = an.compare(fits, bootstrap=False)
    assert table["bic"].idxmin() == "ma1"
    assert tuple(table.loc["ma1", ["against", "df", "test"]]) == ("identity", 1, "chi-squared")
    table = an.compare(fits["ma1"], fits["unstructured"], bootstrap=True, draws=3)
    assert (table.loc[1, "df"], table.loc[1, "test"]) == (19, "bootstrap of 3")


def test_it_saves_loads_and_prints(tmp_path):
    fit = an.fit(simulated(), **MODEL)
    fit.save(tmp_path / "fit.zarr")
    again, theta = an.load(tmp_path / "fit.zarr"), float(fit.parameters["time"].theta)
    np.testing.assert_allclose(again.corr["time"], moving_average(theta))
    assert again.summary() == fit.summary()
    assert f"ma1           theta {theta:.4g}" in fit.summary()


def test_it_has_its_word_on_the_command_line(tmp_path):
    def run(line):
        outcome = CliRunner().invoke(main, line.format(tmp_path).split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    model = "--replicates rep --cov time=ma1 -q"
    run("simulate --sizes rep=2000,time=5 --seed 1 --out {0}/y.zarr " + model)
    run("fit {0}/y.zarr --out {0}/fit.zarr " + model)
    row = json.loads(run("show {0}/fit.zarr --truth {0}/y.zarr --json"))["truth"][1]
    assert row["quantity"] == "time: theta"
    assert row["estimate"] == pytest.approx(row["truth"], abs=0.05)


@pytest.mark.parametrize("function", [an.sample_posterior, an.fit, an.plan])
def test_a_prior_is_refused_by_name(function):
    with pytest.raises(an.InputError, match="'ma1' has no prior"):
        function(simulated(), prior=an.Prior(), **MODEL)
