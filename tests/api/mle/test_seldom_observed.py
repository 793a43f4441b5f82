"""Stations that open and close: `min_observed`, the diagnosis, and the passes that a fit takes."""

import json
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._cli.main import main
from dask_anorm._inference.missing.mean_equations import MeanEquations

NAMES = list("abcdefgh")


def stations(spans, days=400, seed=0):
    """`spans` has the days on which some stations are open."""
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract(*np.indices((8, 8))))
    y = 5 + rng.normal(size=(days, 8)) @ np.linalg.cholesky(0.8**lags).T
    y = xr.DataArray(y, {"station": NAMES, "x": ("station", np.arange(8.0))}, ("day", "station"))
    for name, (start, stop) in spans.items():
        y[:start, NAMES.index(name)] = y[stop:, NAMES.index(name)] = np.nan
    return y


def said(y, **arguments):
    """The fit or the error, and all the warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            found = an.fit(y, replicates="day", **arguments)
        except an.NoMLEError as error:
            found = error
    return found, " ".join(str(each.message) for each in seen)


def advised(message):
    return json.loads(re.search("`min_observed=(.*?)`", str(message))[1].replace("'", '"'))


def test_the_fit_is_that_of_the_other_labels_and_serves_all_the_data(tmp_path):
    y = stations({"b": (0, 79), "e": (100, 180), "g": (0, 0)})
    y[300:, 1:] = np.nan  # sparse replicates stay
    fit, text = said(y, min_observed=0.2)
    assert "min_observed=0.2 leaves out 2 of 8 labels: 'b', 'g'." in text
    kept = y.drop_sel(station=["b", "g"])
    assert fit.loglik == pytest.approx(an.fit(kept, replicates="day").loglik)
    assert fit.n_observed == kept.count()
    fit.save(tmp_path / "fit.zarr")
    fit = an.load(tmp_path / "fit.zarr")
    assert "2 of 'station': 'b', 'g'" in fit.summary()
    with pytest.warns(an.AnormWarning, match="left out 'b', 'g'"):
        filled = fit.impute(y)["mean"]
    xr.testing.assert_equal(filled.sel(station="b", drop=True), y.sel(station="b", drop=True))
    xr.testing.assert_allclose(filled.drop_sel(station=["b", "g"]), fit.impute(kept)["mean"])
    assert fit.check(y).table.equals(fit.check(kept).table)


def test_a_structure_still_fills_a_label_that_is_left_out():
    y = stations({"b": (0, 20)})
    fit, _ = said(y, min_observed=0.2, cov={"station": an.Matern(coords="x")}, mean="constant")
    filled = fit.impute(y)["mean"].sel(station="b")
    np.testing.assert_array_equal(filled[:20], y[:20, 1])
    assert np.corrcoef(filled[20:], stations({})[20:, 1])[0, 1] > 0.8


def test_a_dict_reaches_the_replicates_in_a_plan_and_from_the_command_line(tmp_path):
    y = stations(dict.fromkeys("abcde", (0, 300)))
    with pytest.warns(an.AnormWarning, match="100 of 400"):
        plan = an.plan(y, replicates="day", min_observed={"day": 0.5}, survey=True)
    assert (plan.n_missing, plan.solver) == (800, None)
    y.to_netcdf(tmp_path / "y.nc")
    for flag, kept in {"day=0.5": y[:300], "0.8": y[:, 5:]}.items():
        words = ["fit", str(tmp_path / "y.nc"), "--replicates", "day", "--json", "--min-observed"]
        printed = json.loads(CliRunner().invoke(main, [*words, flag]).stdout)
        assert printed["loglik"] == pytest.approx(an.fit(kept, replicates="day").loglik)


@pytest.mark.parametrize(
    ("given", "cov", "message"),
    [
        *((each, None, "share from 0 to 1") for each in (20, -0.1, True, "0.2", np.nan, {0: 2})),
        ({"site": 0.2}, None, "not a dim"),
        (1, None, "no label of 'station': the best observed has a share of 0.997"),
        (0.5, {"station": an.Autoregressive(2)}, "needs every label"),
    ],
)
def test_what_cannot_be_done_is_refused(given, cov, message):
    y = stations({"b": (0, 100)}).drop_vars("station")
    y[0] = np.nan
    with pytest.raises(an.InputError, match=message):
        an.fit(y, replicates="day", cov=cov, min_observed=given)


@pytest.mark.parametrize(
    ("spans", "named"),
    [
        ({"a": (0, 100), "c": (150, 400)}, "'a', 'c' are never observed together"),
        ({"a": (0, 100), "c": (97, 400)}, "'a', 'c' are observed together only 3 times"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_rare_pairs_are_named_at_once_with_advice_that_works(spans, named, lazy):
    y = stations(spans)
    _, text = said(y.chunk(day=50) if lazy else y, max_passes=1, memory_limit=60_000 * lazy or None)
    assert named in text
    assert advised(text) == 0.3  # the least that will do
    fit, text = said(y, min_observed=0.3)
    assert fit.converged
    assert "together" not in text


def test_a_pair_that_cannot_be_fitted_exactly_passes_in_silence():
    y = stations({"a": (0, 100), "c": (93, 400)})
    y[93:100, 3:] = np.nan  # which leaves three labels for those seven days
    assert "together" not in said(y, max_passes=1)[1]


def test_where_dropping_the_scarce_label_is_not_enough_the_error_says_what_is():
    y = stations({"a": (0, 100), "c": (150, 400), "f": (200, 205)})
    error, _ = said(y)
    assert re.search("slices at 'f' are predicted exactly.* never observed together", str(error))
    fit, _ = said(y, min_observed=advised(error))
    assert fit.converged
    assert fit.sizes["station"] == 6


def test_pairs_in_different_years_are_not_linked_by_the_months():
    y = stations({"a": (0, 120), "c": (120, 400)}).values.reshape(100, 4, 8)
    y[50, 1, 3] = np.nan
    y = xr.DataArray(y, {"station": NAMES}, ("day", "month", "station"))
    assert "'a', 'c' are never observed together" in said(y, max_passes=1)[1]


@pytest.mark.parametrize(("structure", "most"), [("diagonal", 12), ("unstructured", 35)])
def test_a_rare_station_takes_few_passes_and_no_reads_for_its_mean(structure, most, monkeypatch):
    y = stations({"b": (0, 60), "e": (0, 600)}, days=3000)
    if structure == "unstructured":
        monkeypatch.delattr(MeanEquations, "product")
    fit = an.fit(y, replicates="day", cov={"station": structure})
    assert fit.converged
    assert fit.passes <= most
    # The mask is monotone, so the rarest station's regression on the others is least squares.
    others = y.drop_sel(station="b")[:60].values[:, : 7 * (structure == "unstructured")]
    squares = np.linalg.lstsq(np.c_[np.ones(60), others], y[:60, 1].values)[1][0]
    precision = np.linalg.inv(fit.scale * fit.cov["station"].values)
    assert 1 / precision[1, 1] == pytest.approx(squares / 60, rel=1e-3)
