"""What a fit with covariates does: predict, impute, check, compare, save, and run at scale."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._cli.main import main
from dask_anorm._engine.scratch import Tiled
from tests import dense
from tests.api.covariates.dense_gls import FORMULA, covariance_of, design, simulated

pytestmark = pytest.mark.filterwarnings("ignore:The fitted model gives", "ignore:.*at a boundary")

Y = simulated(noise=0.5)
MODEL = {"replicates": "rep", "cov": {"time": "ar1"}, "mean": "constant", "covariates": FORMULA}
FROZEN = {
    "regression_fit": (-239.435889, 29.4279644, 4.41123068),
    "noisy_regression_fit": (-239.452413, 10.7681823, 4.45755006),
}


@pytest.fixture(scope="module", params=[False, pytest.param(True, marks=pytest.mark.slow)])
def fit(request):
    return an.fit(Y.isel(time=slice(4)), noise=request.param, reml=True, **MODEL)


def conditional(fit, y, seen):
    """On all five times."""
    lags = abs(np.subtract.outer(range(5), range(5)))
    modes = [np.eye(len(y)), float(fit.parameters["time"].rho) ** lags, fit.cov["site"].values]
    mean = np.c_[np.ones(y.size), design(y)] @ fit.effects.estimate.values
    mean, left = dense.conditional(mean, covariance_of(fit, modes), y.values.ravel(), seen.ravel())
    return mean, np.sqrt(left.diagonal())


def test_predict(fit):
    past, new = Y.isel(time=slice(4)), {"wave": Y.wave[:, 4:], "full": Y.full[:, 4:]}
    found = fit.predict(past, {"time": [4]}, covariates=new)
    want = conditional(fit, Y, (Y.time < 4).broadcast_like(Y).transpose(*Y.dims).values)
    np.testing.assert_allclose([found["mean"].values.ravel(), found["std"].values.ravel()], want)
    bare = {name: (each.dims, each.values) for name, each in new.items()}
    xr.testing.assert_allclose(fit.predict(past, {"time": [4]}, covariates=bare), found)
    with pytest.raises(an.InputError, match="'wave' has no value at 4 of 'time'"):
        fit.predict(past, {"time": [4]})
    with pytest.raises(an.InputError, match="no covariate 'age'"):
        fit.predict(past, {"time": [4]}, covariates={"age": Y.dose})


def test_predict_for_a_new_level():
    fit = an.fit(Y, **MODEL | {"covariates": "arm"})
    at = pd.DataFrame({"arm": ["b", "c"]}, pd.Index([20, 21], name="rep"))
    found = fit.predict(Y, {"rep": at})["mean"][:, 0, 0]
    np.testing.assert_allclose(found, fit.effects.estimate.iloc[0] + fit.effects.estimate.iloc[1:])
    with pytest.raises(an.InputError, match="'arm' has the level 'z', which the fit never saw"):
        fit.predict(Y, {"rep": at.assign(arm=["b", "z"])})


def test_impute_and_score_other_replicates(fit):
    other = simulated(3, (4, 5, 3)).assign_coords(rep=list("wxyz"))
    seen = np.random.default_rng(0).random(other.shape) > 0.2
    found = fit.impute(other.where(seen), draws=1, seed=0)
    want = conditional(fit, other, seen)
    np.testing.assert_allclose([found["mean"].values[~seen], found["std"].values[~seen]], want)
    np.testing.assert_array_equal(found["draws"].values[0][seen], other.values[seen])

    other = other.isel(time=slice(4))
    mean = np.c_[np.ones(other.size), design(other)] @ fit.effects.estimate.values
    want = dense.logpdf(other.values.ravel() - mean, np.zeros(12), covariance_of(fit)[:12, :12])
    assert an.compare(fit, held_out=other).held_out[0] == pytest.approx(want.sum())


@pytest.mark.slow
def test_the_distribution_and_the_check():
    y = simulated(shape=(60, 5, 3))
    y = y + 20 * y.dose.values[:, None, None] * y.site.values
    fit = an.fit(y, **MODEL)
    assert float(fit.distribution.logpdf(y)) == pytest.approx(fit.loglik)
    assert fit.check(y, draws=8).ok


@pytest.mark.slow
def test_save_and_load(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    again = an.load(tmp_path / "fit.zarr")
    assert (type(again), again.summary(), again.reml) == (type(fit), fit.summary(), True)
    pd.testing.assert_frame_equal(again.test(), fit.test())
    xr.testing.assert_identical(again.to_dataset(), fit.to_dataset())
    xr.testing.assert_allclose(again.standard_errors, fit.standard_errors)


@pytest.mark.parametrize("name", ["regression_fit", "noisy_regression_fit"])
def test_a_store_of_version_2_opens(name, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "stores" / "2" / f"{name}.zip", tmp_path)
    fit, (loglik, df, ahead) = an.load(tmp_path), FROZEN[name]
    assert (fit.loglik, fit.test("arm").df.item()) == pytest.approx((loglik, df))
    assert float(fit.predict(Y, {"time": [7]})["mean"][1, 0, 0]) == pytest.approx(ahead)


def test_compare():
    def fitted(formula, time="ar1", **more):
        return an.fit(
            Y, **MODEL | {"covariates": formula, "cov": {"time": time, "site": "identity"}}, **more
        )

    plain, small, large, other = map(fitted, (None, "wave", "full + wave", {"wave": Y.wave**2}))
    table = an.compare({"plain": plain, "small": small, "large": large}, draws=3, bootstrap=True)
    assert (table.against.tolist(), table.p_value["large"]) == ([None, "plain", "small"], 0.25)
    assert an.compare(other, large).against.isna().all()

    small, large = (fitted(each, reml=True) for each in ("wave", "full + wave"))
    assert (
        an.compare(fitted("wave + full", "identity", reml=True), large, bootstrap=False).df[1] == 1
    )
    with pytest.raises(an.InputError, match="by REML, and their means differ"):
        an.compare(small, large)
    with pytest.raises(an.InputError, match="only one was fitted by REML"):
        an.compare(small, plain)


@pytest.mark.slow
def test_a_checkpoint_knows_its_covariates(tmp_path):
    model = MODEL | {"checkpoint": tmp_path / "state", "reml": True}
    with pytest.warns(an.AnormWarning, match="after 2 passes"):
        an.fit(Y, max_passes=2, **model)
    for change in ({"reml": False}, {"covariates": "arm"}, {"covariates": None, "reml": False}):
        with pytest.raises(an.InputError, match="checkpoint"):
            an.fit(Y, **model | change)
    with pytest.raises(an.InputError, match="checkpoint"):
        an.fit(Y.assign_coords(full=Y.full + 1), **model)
    want = an.fit(Y, reml=True, **MODEL)
    for _ in range(2):  # the second has nothing left to do
        pd.testing.assert_frame_equal(an.fit(Y, **model).effects, want.effects, rtol=1e-4)


def assert_same_out_of_core(folder, holes, noise, limit, mean=None, shape=(48, 20, 12)):
    y = simulated(shape=shape, noise=0.7 * noise)
    y = y.where(np.random.default_rng(0).random(y.shape) > 0.01) if holes else y
    model = MODEL | {"mean": mean, "noise": noise, "reml": not holes, "cov": {}, "tol": 1e-5}
    want = an.fit(y, **model)
    y.to_dataset(name="y").chunk(rep=8).to_zarr(folder / "y.zarr", consolidated=False)
    fit = an.fit(an.open_array(folder / "y.zarr", "y"), memory_limit=limit, **model)
    assert fit._metadata.path != "memory"
    assert fit.loglik == pytest.approx(want.loglik, abs=1e-5)
    pd.testing.assert_frame_equal(fit.effects, want.effects, rtol=1e-3)
    xr.testing.assert_allclose(fit.mean.variable, want.mean.variable, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not have a Zarr V3 specification")
@pytest.mark.parametrize(("holes", "noise"), [(False, False), (True, False), (False, True)])
def test_out_of_core(holes, noise, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_anorm._api.fitting.design._FEW", 1)
    monkeypatch.setattr("dask_anorm._engine.plan.in_memory", lambda *_: None)
    assert_same_out_of_core(tmp_path, holes, noise, "2MB" if holes else "600kB")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not have a Zarr V3 specification")
@pytest.mark.parametrize("holes", [False, True])
def test_on_a_cluster(client, holes, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_anorm._engine.plan.in_memory", lambda *_: None)
    assert_same_out_of_core(tmp_path, holes, False, "1MB", "constant" if holes else None)


@pytest.mark.slow
def test_columns_that_have_no_room_beside_data_in_memory_are_spilled(monkeypatch):
    spilled, create = [], Tiled.create
    monkeypatch.setattr(Tiled, "create", lambda self: spilled.append(self.shape) or create(self))
    y = simulated(shape=(30, 24, 12))
    y = y.where((y.rep + y.time + y.site) > 0)
    model = {"cov": dict.fromkeys(y.dims, an.Exchangeable(0.3)), "covariates": "C(rep) + C(time)"}
    fit = an.fit(y, memory_limit="6MB", **model)
    assert (fit._metadata.path, (30, 24, 12, 54) in spilled) == ("memory", True)
    pd.testing.assert_frame_equal(fit.effects, an.fit(y, **model).effects)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y.to_dataframe("y").iloc[1:].to_csv("long.csv")
    data = ["long.csv", "--dims", "rep,time,site", "--variable", "y", "-q"]
    model = ["--replicates", "rep", "--cov", "time=ar1", "--mean", "constant", "--reml"]

    def run(*words):
        return CliRunner().invoke(main, words)

    done = run("fit", *data, *model, "--covariates", "arm + dose", "--json", "--out", "fit.zarr")
    y = Y.where((Y.rep + Y.time + Y.site) > 0)
    want = an.fit(y, reml=True, **MODEL | {"covariates": "arm + dose"})
    found = pd.DataFrame(json.loads(done.stdout)["effects"]).T
    np.testing.assert_allclose(found, want.effects, rtol=1e-4)
    assert run("impute", *data, "--fit", "fit.zarr", "--out", "filled.zarr").exit_code == 0
    filled = xr.open_zarr("filled.zarr", consolidated=False)
    np.testing.assert_allclose(filled["mean"], want.impute(y)["mean"])
    assert "is code" in run("fit", *data, "--covariates", "I(open('made', 'w'))").stderr
    assert "no column 'age'" in run("fit", *data, "--covariates", "age").stderr
    assert not Path("made").exists()
