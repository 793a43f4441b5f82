"""A fit that calls itself converged is at the maximum, whatever the pattern of holes."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_anorm as an
from tests import dense
from tests.model.structures import ma1  # noqa: F401


def loglik(values, sigma):
    """At mean 0 and the best scale."""
    rows, squares, log_det = values.reshape(len(values), -1), 0.0, 0.0
    for row, seen in zip(rows, ~np.isnan(rows), strict=True):
        part = sigma[np.ix_(seen, seen)]
        squares += row[seen] @ np.linalg.solve(part, row[seen])
        log_det += np.linalg.slogdet(part)[1]
    count = np.isfinite(rows).sum()
    return -(count * (np.log(2 * np.pi * squares / count) + 1) + log_det) / 2


def truth(structure, times, rng):
    lags, rho = np.abs(times[:, None] - times) / np.median(np.diff(times)), rng.uniform(0.5, 0.9)
    if structure == "ar1":
        return rho**lags
    if structure == "ma1":
        return (lags == 0) + (lags == 1) * rho / 2
    if structure == "exchangeable":
        return rho + (1 - rho) * np.eye(len(times))
    if structure == "unstructured":
        return dense.random_covariance(rng, len(times))
    loadings = rng.uniform(1, 2, len(times)) * (structure != "diagonal")
    return np.outer(loadings, loadings) + np.diag(rng.uniform(0.5, 1, len(times)))


def holes(pattern, shape, rng):
    r, i, j = np.indices(shape)
    return {
        "scattered": rng.random(shape) < 0.3,
        "alternate": (r + i) % 2 == 1,
        "rotation": (r + i) % 3 > 0,
        "chequered": (r + i + j) % 2 == 1,
        "one late": np.where(r == 0, i == 2, i == 3),
        "drop-out": i > rng.integers(0, shape[1] + 2, (shape[0], 1, 1)),
    }[pattern]


def drawn(sigma, shape, rng):
    return (rng.normal(size=(shape[0], len(sigma))) @ np.linalg.cholesky(sigma).T).reshape(shape)


@settings(max_examples=30)
@given(
    first=st.sampled_from(["ar1", "ar1", "exchangeable", "ma1", "unstructured", an.Factor(1)]),
    second=st.sampled_from(["ar1", "exchangeable", "diagonal"]),
    pattern=st.sampled_from(
        ["scattered", "alternate", "rotation", "chequered", "one late", "drop-out"]
    ),
    uneven=st.booleans(),
    seed=st.integers(0, 99),
)
def test_no_converged_fit_lies_below_the_truth(first, second, pattern, uneven, seed):
    rng, shape = np.random.default_rng(seed), (48, 6, 2)
    times = np.array([0, 30, 60, 62, 90, 150.0]) if uneven else np.arange(6.0)
    sigma = np.kron(truth(first, times, rng), truth(second, np.arange(2.0), rng))
    values = np.where(holes(pattern, shape, rng), np.nan, drawn(sigma, shape, rng))
    y = xr.DataArray(values, {"time": times}, ("rep", "time", "site"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", an.AnormWarning)
        fit = an.fit(
            y, replicates="rep", cov={"time": first, "site": second}, mean="zero", tol=1e-4
        )
    assert fit.loglik == pytest.approx(loglik(values, dense.kronecker(fit.cov.values())), abs=1e-6)
    assert not fit.converged or fit.loglik >= loglik(values, sigma)


def alternate(step, rho=0.8):
    rng, times = np.random.default_rng(0), np.arange(9)
    values = drawn(rho ** np.abs(times[:, None] - times), (90, 9), rng)
    return np.where((np.arange(90)[:, None] + times) % step, np.nan, values)


@pytest.mark.parametrize(
    "options", [{}, {"prior": an.Prior()}, {"method": "flip-flop", "tol": 1e-3}]
)
@pytest.mark.parametrize("rho", [0.8, -0.8])
def test_every_third_day_gives_rho_and_its_sign(rho, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", an.AnormWarning)
        fit = an.fit(alternate(3, rho), replicates=0, cov={1: "ar1"}, mean="zero", **options)
    assert float(fit.parameters["dim_1"].rho) == pytest.approx(rho, abs=0.06)


def test_that_holds_out_of_core_on_a_cluster(client):
    y, model = xr.DataArray(alternate(3)), {"replicates": 0, "cov": {1: "ar1"}, "tol": 1e-3}
    cut = an.fit(y.chunk(dim_0=45), memory_limit="100kB", **model)
    assert cut.loglik == pytest.approx(an.fit(y, **model).loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("step", "structure"), [(2, "ar1"), (9, "ar1"), (9, "exchangeable"), (3, "ma1")]
)
def test_a_parameter_that_the_data_leaves_open_is_reported(step, structure):
    with pytest.warns(
        an.AnormWarning, match=f"does not identify the {structure} covariance of 'dim_1'"
    ):
        an.fit(alternate(step), replicates=0, cov={1: structure}, mean="zero")


def test_a_saddle_is_left_although_no_single_mode_has_a_slope():
    rng, shape = np.random.default_rng(1), (200, 2, 2)
    sigma = np.kron(*[0.8 + 0.2 * np.eye(2)] * 2)
    values = np.where(holes("chequered", shape, rng), np.nan, drawn(sigma, shape, rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", an.AnormWarning)
        assert an.fit(values, replicates=0, mean="zero").loglik >= loglik(values, sigma)


def test_the_mares_of_nlme(data_dir):
    table = pd.read_csv(data_dir / "ovary.csv")
    y = table.pivot(index="Mare", columns="Time", values="follicles")
    angles = 2 * np.pi * y.columns.to_numpy()
    design = np.column_stack([np.ones(len(angles)), np.sin(angles), np.cos(angles)])
    fit = an.fit(y, replicates="Mare", cov={"Time": "ar1"}, mean={"Time": design})
    wanted = json.loads((data_dir / "../reference/gls_ovary.json").read_text())["car1_ML"]
    assert fit.converged
    assert fit.loglik == pytest.approx(wanted["loglik"], abs=1e-4)
