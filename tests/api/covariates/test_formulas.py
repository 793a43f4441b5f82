"""How covariates are given, what they are called, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._api.covariates.formula import Untrusted
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from tests import dense
from tests.api.covariates.dense_gls import simulated

pytestmark = pytest.mark.filterwarnings("ignore:The fitted model gives")

Y = simulated()
PLAIN = {"cov": dict.fromkeys(Y.dims, "identity"), "mean": "constant"}


def fitted(covariates, y=Y, **more):
    return an.fit(y, covariates=covariates, **(PLAIN | more))


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("arm * dose", "constant"),
        ("arm / wave + np.log(time + 1)", "constant"),
        ("C(site) + C(site):arm + I(dose ** 2)", "constant"),
        ("0 + arm + C(site) + arm:full", "zero"),
        ("1 + (arm + C(site) + wave) ** 2", "zero"),
    ],
)
def test_the_columns_are_those_of_formulaic(formula, mean):
    import formulaic

    frame = Y.to_dataframe("y").reset_index()
    x = formulaic.model_matrix(formula, frame)
    want = pd.Series(np.linalg.lstsq(x, frame.y)[0], x.columns)
    pd.testing.assert_series_equal(
        fitted(formula, mean=mean).effects.estimate, want, check_names=False
    )


def test_every_way_to_give_them_agrees():
    want, back = fitted("arm + dose").effects, Y.isel(rep=slice(None, None, -1))
    frame = pd.DataFrame({"arm": back.arm, "dose": back.dose}, back.indexes["rep"])
    for given in (
        ["arm", "dose"],
        frame,
        frame.astype({"arm": "category", "dose": "Float64"}).to_xarray(),
        {"arm": ("rep", Y.arm.values), "dose": back.dose.chunk(rep=4)},
        {"arm": Y.arm.chunk(rep=4), "dose": Y.dose.broadcast_like(Y).transpose(*Y.dims).values},
    ):
        pd.testing.assert_frame_equal(fitted(given).effects, want)


def test_covariates_follow_a_dim_that_is_sorted():
    order, model = [3, 0, 4, 1, 2], {"cov": PLAIN["cov"] | {"time": an.Matern()}}
    wave = {"wave": (("rep", "time"), Y.wave.values[:, order])}
    for cov in (model, {"cov": PLAIN["cov"] | {"time": "ar1"}}):
        assert fitted(wave, Y.isel(time=order), **cov).loglik == pytest.approx(
            fitted("wave", **cov).loglik
        )


def test_dates_and_transforms():
    y = Y.assign_coords(time=pd.date_range("2001-01-30", periods=5))
    formula = Untrusted("C(time.month) + center(time) + scale(`dose`) + I(dose > 0) + C(arm, 'c')")
    found = fitted(formula, y).effects
    own = {"a": Y.time > 1, "b": Y.time - 2, "c": (Y.dose - Y.dose.mean()) / Y.dose.std(ddof=1)}
    own |= {"d": Y.dose > 0, "e": Y.arm == "a", "f": Y.arm == "b"}
    np.testing.assert_allclose(found, fitted(own).effects, rtol=1e-8)
    assert found.index[[1, 4, 5]].tolist() == [
        "C(time.month)[T.2]",
        "I(dose > 0)[T.True]",
        "C(arm, 'c')[T.a]",
    ]
    y = Y.assign_coords(time=xr.date_range("2001-01-30", periods=5, calendar="360_day"))
    assert fitted("time", y).effects.estimate["time"] == pytest.approx(
        fitted("time").effects.estimate["time"]
    )


def test_a_formula_in_python_is_the_users_code(tmp_path):
    def hinge(x, at):
        return np.maximum(x - at, 0)

    knot, outside = 1.5, Y.wave**2  # noqa: F841
    fit = an.fit(Y, covariates="hinge(time, knot) + outside", **PLAIN)
    want = fitted({"a": hinge(Y.time, 1.5), "b": Y.wave**2})
    np.testing.assert_allclose(fit.effects, want.effects)

    fit = an.fit(Y, covariates="hinge(time, knot)", **PLAIN)
    ahead = fit.predict(Y, {"time": [9]})["mean"]
    np.testing.assert_allclose(ahead, fit.effects.estimate @ [1, 7.5])
    fit.save(tmp_path / "fit.zarr")
    for again in (an.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(again.impute(Y.where(Y < 6)), fit.impute(Y.where(Y < 6)))
        with pytest.raises(an.InputError, match=r"'hinge\(time, knot\)' has no value at 9"):
            again.predict(Y, {"time": [9]})


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{}', 'w'))",
        "I(dose.to_netcdf('{}'))",
        "I(np.save('{}', dose))",
        "I([open('{}', 'w') for _ in dose])",
        "I((lambda: open('{}', 'w'))())",
        "I(dose.values)",
        "I(arm * 3)",
    ],
)
def test_an_untrusted_formula_is_not_run(formula, tmp_path):
    with pytest.raises(an.InputError, match=r"is code|needs numbers"):
        fitted(Untrusted(formula.format(tmp_path / "made.npy")))
    assert not list(tmp_path.iterdir())


def test_aliased_effects_are_named():
    y = Y.assign_coords(twice=2 * Y.dose + 1)
    with pytest.warns(an.AnormWarning, match="Aliased.*'twice', 'time'.*free along 'time', 'site'"):
        fit = fitted("dose + twice + time + wave", y, mean=None, replicates="rep", reml=True)
    want = fitted("dose + wave", mean=None, replicates="rep", reml=True)
    assert (fit.loglik, fit.n_params) == (pytest.approx(want.loglik), want.n_params)
    pd.testing.assert_frame_equal(fit.effects.dropna(), want.effects)
    assert "twice   aliased" in fit.summary()
    with pytest.raises(an.InputError, match="'twice' is aliased"):
        fit.test("twice")


def test_what_no_observed_cell_has_does_not_count():
    hidden = (Y.arm == "a") | ((Y.rep == 1) & (Y.time == 2))
    y = Y.where(~hidden).assign_coords(wave=Y.wave.where(~hidden).variable)
    with pytest.warns(an.AnormWarning, match="leaves those 3 labels out"):
        fit = fitted("arm + wave", y)
    assert fit.effects.index.tolist() == ["Intercept", "arm[T.c]", "wave"]
    assert int(fit.mean.isnull().sum()) == 1
    with pytest.raises(an.InputError, match="'arm' has the level 'a', which the fit never saw"):
        fit.impute(Y)


def test_levels_that_look_alike_are_named():
    with pytest.warns(an.AnormWarning, match="'x' has the levels 'B.' and 'b'"):
        fitted({"x": Y.arm.where(Y.rep != 1, "B.")})


def test_contrasts():
    fit = fitted("arm + dose")
    other = fitted("C(arm, 'c') + dose").effects.loc["C(arm, 'c')[T.b]"]
    contrast = {"arm[T.b]": 1, "arm[T.c]": -1}
    np.testing.assert_allclose(fit.test(contrast).iloc[0][other.index], other)
    np.testing.assert_allclose(fit.test([contrast, "arm"]), fit.test("arm"))
    assert fit.test().index.tolist() == ["Intercept", "arm", "dose"]
    for wrong, message in [("age", "no effect 'age'"), ({"dose": 0}, "not 0"), (3, "A hypothesis")]:
        with pytest.raises(an.InputError, match=message):
            fit.test(wrong)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"x": Y.dose.where(Y.rep != 4)}, "'x' is missing or infinite at 15 observed cells.*rep=4"),
        ({"x": Y.arm.where(Y.rep != 4)}, "'x' is missing"),
        ("log(time)", r"'log\(time\)' is missing or infinite at 27"),
        ({"x": Y.dose.assign_coords(rep=Y.rep + 1)}, "covariate 'x' lacks 0 and has 9"),
        ({"x": Y.dose.rename(rep="subject")}, "'x' has the dim 'subject'"),
        ({"x": [1, 2, 3]}, "'x' does not say over which dims"),
        ("age", "'age' is no coordinate"),
        ("y ~ arm", "right-hand side"),
        ("arm +* dose", "cannot be parsed"),
        ("0 + arm", "mean='zero'"),
        ("C(arm, 'z')", "no level 'z'"),
        (3, "Give a formula"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(an.InputError, match=message):
        fitted(covariates)


def test_what_does_not_combine_is_refused_before_any_read():
    y = Y.chunk(rep=3)
    with dense.nothing_computed():
        for more in ({"patterns": 1}, {"family": "student"}, {"prior": an.Prior()}):
            for own in ({"reml": True}, {"covariates": "full"}):
                with pytest.raises(an.InputError, match="do not go together"):
                    an.fit(y, replicates="rep", **own, **more)
        assert specify(y, None, None, None, RunOptions(), "log(full)").covariates.arrays[0].chunks
        assert an.plan(y, replicates="rep", covariates="full", reml=True).path == "memory"
    with pytest.raises(an.NoMLEError, match="135 parameters for 135"):
        fitted("C(rep) * C(time) * C(site)")
    with pytest.raises(an.InputError, match="no effects"):
        _ = an.fit(Y, **PLAIN).effects
