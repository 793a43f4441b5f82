"""The fits of nlme's `gls`, ASReml and mmrm on their own data."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import dask_anorm as an

EXP, GAUS = (lambda **more: an.Matern(0.5, **more)), (lambda **more: an.Matern(np.inf, **more))
AR1H = an.Autoregressive(1, variances=True)
GROWTH, WEIGHT = "C(Sex, 'Male') * I(age - 11)", "Time * C(Diet)"
CYCLE = "sin(2 * pi * Time) + cos(2 * pi * Time)"
MMRM = "RACE + C(SEX, 'Male') + ARMCD * AVISIT"
PLACE = {"coords": ("latitude", "longitude"), "nugget": True}

# For each data set: its values, its dims with any replicates first, and its models.
MODELS = {
    ("orthodont", "distance", "Subject", "age"): {
        "ar1": ("ar1", GROWTH),
        "cs": ("exchangeable", GROWTH),
        "un": ("unstructured", GROWTH),
        "diag": ("diagonal", GROWTH),
        "ar1h": (AR1H, GROWTH),
        "csh": ("exchangeable:variances", GROWTH),
        "un_additive": ("unstructured", GROWTH.replace("*", "+")),
    },
    ("bodyweight", "weight", "Rat", "Time"): {
        "car1": ("ar1", WEIGHT),
        "cs": ("exchangeable", WEIGHT),
        "exp": (EXP(), WEIGHT),
        "exp_nugget": (EXP(nugget=True), WEIGHT),
        "gaus_nugget": (GAUS(nugget=True), WEIGHT),
    },
    ("fev", "FEV1", "USUBJID", "AVISIT"): {
        "un_const": ("unstructured", "1"),
        "ar1_const": ("ar1", "1"),
        "cs_const": ("exchangeable", "1"),
        "ar1h_const": (AR1H, "1"),
        "un_arm_by_visit": ("unstructured", "0 + AVISIT + AVISIT:ARMCD"),
        "un_mmrm": ("unstructured", MMRM),
    },
    ("lakehuron", "level", "year"): {
        "ar1": ("ar1", "I(year - 1920)"),
        "ar2": (an.Autoregressive(2), "I(year - 1920)"),
    },
    ("ovary", "follicles", "Mare", "obs"): {
        "ar1": ("ar1", CYCLE),
        "ar2": (an.Autoregressive(2), CYCLE),
        "ar1_const": ("ar1", "1"),
    },
    ("ovary", "follicles", "Mare", "Time"): {"car1": ("ar1", CYCLE)},
    ("wheat2", "yield", "station"): {
        "exp_nugget": (EXP(**PLACE), "0 + variety"),
        "gaus_nugget": (GAUS(**PLACE), "0 + variety"),
    },
}
QUICK = {("orthodont", "csh"), ("fev", "un_mmrm"), ("lakehuron", "ar2"), ("bodyweight", "car1")}
CASES = [
    pytest.param(
        data,
        model,
        method,
        id=f"{data[0]}-{model}-{method}",
        marks=[] if (data[0], model) in QUICK and method == "REML" else [pytest.mark.slow],
    )
    for data, models in MODELS.items()
    for model in models
    for method in ("ML", "REML")
    if (data[0], model, method) != ("wheat2", "exp_nugget", "REML")  # which nlme does not give
]


def fitted(y, formula, **model):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Along .* no cell is observed|The fitted model gives")
        mean = "zero" if formula.startswith("0") else "constant"
        return an.fit(y, covariates=formula, mean=mean, **model)


def reference(data_dir, name):
    return json.loads((data_dir.parent / "reference" / f"{name}.json").read_text())


@pytest.mark.parametrize(("data", "model", "method"), CASES)
def test_gls_of_nlme(data_dir, data, model, method):
    (name, variable, *dims), (structure, formula) = data, MODELS[data][model]
    layout = {"stations": PLACE["coords"]} if dims == ["station"] else {"dims": dims}
    y = an.open_array(data_dir / f"{name}.csv", variable, **layout)
    fit = fitted(y, formula, replicates=dims[:-1], cov={dims[-1]: structure}, reml=method == "REML")
    want = reference(data_dir, f"gls_{name}")[f"{model}_{method}"]
    assert fit.converged
    assert fit.loglik == pytest.approx(want["loglik"], abs=1e-4)
    assert (fit.n_params, fit.bic) == (want["n_params"], pytest.approx(want["bic"], abs=1e-3))
    errors = np.array([*want["se_plain"].values()])
    np.testing.assert_allclose(fit.effects.std_error, errors, rtol=1e-3)
    gap = np.abs(fit.effects.estimate - [*want["coef"].values()])
    assert (gap <= 1e-3 * np.abs([*want["coef"].values()])).all() or (gap < 1e-4 * errors).all()


@pytest.mark.parametrize(
    "model",
    [
        "gen_REML",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("const_ML", "gen_ML", "gen_nugget_REML")
        ),
    ],
)
def test_the_field_trial(data_dir, model):
    y = an.open_array(data_dir / "stroup_nin.csv", "yield", dims=["row", "col"])
    formula, cov = "0 + gen" if "gen" in model else "1", {"row": "ar1", "col": "ar1"}
    fit = fitted(y, formula, cov=cov, noise="nugget" in model, reml="REML" in model)
    want = reference(data_dir, "stroup_nin")[f"stroup_nin {model}"]
    rhos = [float(fit.parameters[dim].rho) for dim in ("row", "col")]
    assert fit.loglik == pytest.approx(want["loglik"], abs=1e-4)
    np.testing.assert_allclose(rhos, [want["rho_row"], want["rho_col"]], atol=1e-4)
    np.testing.assert_allclose(fit.scale + fit.noise, want["variance"], rtol=1e-3)
    np.testing.assert_allclose(fit.noise / want["variance"], want["nugget_share"], atol=1e-4)
    want = pd.DataFrame({"estimate": want["coef"], "std_error": want["se"]})
    np.testing.assert_allclose(fit.effects[want.columns], want, rtol=1e-3)
    if model == "gen_REML":  # as ASReml prints them
        assert (round(fit.scale, 1), *np.round(rhos, 4)) == (48.7, 0.4375, 0.6555)
        observed, average = dense_errors(data_dir, fit.scale, *rhos)
        np.testing.assert_allclose(average, [7.155, 0.0806, 0.05638], rtol=1e-3)
        errors = fit.uncertainty(y, method="model").table.std_error
        np.testing.assert_allclose(errors, observed, rtol=2e-3)


def dense_errors(data_dir, scale, rho_row, rho_col):
    """The trial's errors by the observed information, and by ASReml's average information."""
    plots = pd.read_csv(data_dir / "stroup_nin.csv").dropna(subset="yield")
    x, y = pd.get_dummies(plots.gen).to_numpy(float), plots["yield"].to_numpy()
    rows, cols = (np.abs(np.subtract.outer(*[plots[d].to_numpy()] * 2)) for d in ("row", "col"))
    v = scale * rho_row**rows * rho_col**cols
    w = np.linalg.inv(v)
    p = w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)
    powers, at = [np.ones_like(v), rows, cols], [scale, rho_row, rho_col]
    first = [v * power / value for power, value in zip(powers, at, strict=True)]
    e = p @ y
    observed, average = np.empty((2, 3, 3))
    for i, j in np.ndindex(3, 3):
        second = first[i] * (powers[j] - (i == j)) / at[j]
        average[i, j] = e @ first[i] @ p @ first[j] @ e / 2
        traces = np.trace(p @ second - p @ first[i] @ p @ first[j])
        observed[i, j] = 2 * average[i, j] + (traces - e @ second @ e) / 2
    return [np.sqrt(np.diag(np.linalg.inv(each))) for each in (observed, average)]
