"""`predict`, `check` and `compare` under each departure from the paper's model."""

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")

RNG = np.random.default_rng(0)
SMOOTH = RNG.normal(size=(40, 3, 6)).cumsum(1).cumsum(2)
VALUES = (SMOOTH + RNG.normal(size=SMOOTH.shape)) * RNG.uniform(0.5, 2, (40, 1, 1))
Y = xr.DataArray(VALUES, {"hour": np.arange(6)}, ("day", "site", "hour"))
MODEL = {"replicates": "day", "cov": {"hour": "ar1"}, "mean": "constant"}


@pytest.mark.parametrize("departure", [{"noise": True}, {"family": "student"}])
def test_a_forecast_is_dense_conditioning(departure):
    fit = an.fit(Y, **MODEL, **departure)
    assert fit.noise > 0 or fit.df < 20
    hours = float(fit.parameters["hour"].rho) ** abs(np.arange(7)[:, None] - np.arange(7))
    sigma = fit.scale * np.kron(fit.cov["site"], hours) + fit.noise * np.eye(21)
    y = Y.where(Y.values != Y.values[0, 1, 5])
    cells = np.pad(y[0].values, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
    seen, mean = ~np.isnan(cells), np.full(21, float(fit.mean))
    centre, left = dense.conditional(mean, sigma, cells, seen)
    errors = (cells - mean)[seen]
    distance = errors @ np.linalg.solve(sigma[np.ix_(seen, seen)], errors)
    spread = (1 + distance / fit.df) / (1 + (seen.sum() - 2) / fit.df)
    found, ahead = fit.predict(y, {"hour": [6]}).isel(day=0, hour=0), [0, 2, 3]
    np.testing.assert_allclose(found["mean"], centre[ahead], atol=1e-8)
    np.testing.assert_allclose(found["std"] ** 2, spread * left.diagonal()[ahead], atol=1e-8)


@pytest.mark.parametrize("departure", [{"noise": True}, {"family": "student"}, {"patterns": 2}])
def test_other_replicates_are_checked_and_scored(departure):
    plain, fit = an.fit(Y[:30], **MODEL), an.fit(Y[:30], **MODEL, **departure)
    row = fit.check(Y[30:], draws=8).table.loc["variance of a cell"]
    assert row.data == pytest.approx(float(((Y[30:] - fit.mean) ** 2).mean()))
    table = an.compare({"plain": plain, "other": fit}, held_out=Y[30:], draws=2)
    assert table.held_out["other"] == pytest.approx(float(fit.distribution.logpdf(Y[30:]).sum()))
    assert (table.test["other"] == "bootstrap of 2") == ("patterns" not in departure)
