"""`Fit.uncertainty` by groups, against refits from scratch."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dask_anorm as an
from dask_anorm._api.uncertainty import jackknife
from dask_anorm._inference.uncertainty.scores import widening
from dask_anorm._inference.uncertainty.spread import Spread
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")


def field(count=48, sizes=(5, 3), seed=0):
    rng = np.random.default_rng(seed)
    lags = [np.abs(np.subtract.outer(range(m), range(m))) for m in sizes]
    roots = {k: np.linalg.cholesky(0.6**each) for k, each in enumerate(lags, 1)}
    values = dense.tucker(rng.normal(size=(count, *sizes)), roots) + 7
    coords = {"day": pd.date_range("2020-01-01", periods=count), "a": np.arange(sizes[0]) * 2}
    return xr.DataArray(values, coords, ("day", "a", "b"))


def refits(y, fit, numbers, **model):
    """Leaving out each group, and what turns their spread into a standard error."""
    count = len(set(numbers))
    parts = (y.isel(day=numbers != g) for g in range(count))
    found = [an.fit(part, replicates="day", mean=fit.mean, tol=1e-7, **model) for part in parts]
    return found, np.sqrt((count - 1) * fit.n_observed / (fit.n_observed - fit.mean.size))


def assert_spread(errors, found, factor, read):
    expected = factor * np.std([read(each) for each in found], axis=0)
    np.testing.assert_allclose(
        read(errors), expected, rtol=0.05, atol=0.02 * expected.max() + 1e-12
    )


def holed(y):
    return y.where(np.random.default_rng(1).uniform(size=y.shape) > 0.1)


def noisy(y):
    return y.cumsum("b") + np.random.default_rng(1).normal(size=y.shape)


def heavy(y):
    return (y - 7) / np.sqrt(np.random.default_rng(1).chisquare(4, (len(y), 1, 1)))


@pytest.mark.parametrize(
    ("change", "model"),
    [
        (None, {}),
        (None, {"cov": {"a": "ar1", "b": "diagonal"}}),
        (None, {"cov": {"a": an.Factor(1), "b": "exchangeable"}}),
        (holed, {}),
        (noisy, {"noise": True, "cov": {"a": "ar1"}}),
        pytest.param(heavy, {"family": "student"}, marks=pytest.mark.slow),
        pytest.param(None, {"patterns": 1}, marks=pytest.mark.slow),
        pytest.param(None, {"cov": {"a": an.Matern(variances=True)}}, marks=pytest.mark.slow),
        pytest.param(None, {"cov": {"a": an.Autoregressive(2)}}, marks=pytest.mark.slow),
    ],
)
def test_the_errors_are_those_of_refits(change, model):
    y = change(field()) if change else field()
    fit = an.fit(y, replicates="day", **model)
    errors = fit.uncertainty(y, groups=4)
    found = refits(y, fit, np.arange(48) // 12, **model)
    assert_spread(errors, *found, lambda x: x.scale)
    for dim in "ab":
        assert_spread(errors, *found, lambda x, dim=dim: x.cov[dim])
        assert_spread(errors, *found, lambda x, dim=dim: x.corr[dim])
        for name in fit.parameters.get(dim, ()):
            assert_spread(errors, *found, lambda x, dim=dim, name=name: x.parameters[dim][name])
    if fit.noise:
        assert_spread(errors, *found, lambda x: x.noise)
    if "family" in model:
        assert errors.df == pytest.approx(
            fit.df**2 * found[1] * np.std([1 / x.df for x in found[0]]), rel=0.05
        )
    table = errors.table
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


def test_groups_by_a_coordinate_in_any_order():
    y = field()
    y = y.assign_coords(site=("day", np.array(list("pqrs"))[np.arange(48) % 4]))
    fit = an.fit(y, replicates="day")
    errors = fit.uncertainty(y[::-1].transpose("b", "day", "a"), groups="site")
    assert_spread(errors, *refits(y, fit, np.arange(48) % 4), lambda x: x.corr["a"])
    assert fit.uncertainty(y, groups=y.site[::-1]).scale == pytest.approx(errors.scale)
    assert fit.uncertainty(y, groups="day.weekday").groups == 7


@pytest.mark.parametrize("change", [None, pytest.param(holed, marks=pytest.mark.slow), heavy])
def test_groups_alone_agree_with_leaving_them_out(change, monkeypatch):
    y = change(field(800)) if change else field(800)
    fit = an.fit(y, replicates="day", cov={"b": "ar1"})
    exact = fit.uncertainty(y, groups=5)
    monkeypatch.setattr(jackknife, "_CHEAP_CELLS", 0)
    alone = fit.uncertainty(y, groups=5)
    assert "alone" in repr(alone)
    assert "left out" in repr(exact)
    ratios = alone.table.std_error / exact.table.std_error
    assert np.median(abs(ratios - 1)) < (0.25 if change is heavy else 0.08)


def test_groups_with_unlike_holes_are_left_out_instead(monkeypatch):
    y = field(400)
    y[:90, 0] = np.nan
    monkeypatch.setattr(jackknife, "_CHEAP_CELLS", 0)
    assert "left out" in repr(an.fit(y, replicates="day").uncertainty(y, groups=4))


def test_a_label_that_only_one_group_has():
    y = field()
    y[12:, 2] = np.nan
    errors = an.fit(y, replicates="day", cov={"a": "ar1"}).uncertainty(y, groups=4)
    assert errors.corr["a"].shape == (5, 5)
    assert 0 < errors.parameters["a"].rho < 0.2
    with pytest.raises(an.NoMLEError, match=r"without the positions 0 to 11 of 'day'.*a=4"):
        an.fit(y, replicates="day", cov={"a": "diagonal"}).uncertainty(y, groups=4)


@pytest.mark.parametrize("structure", ["ar1", an.Autoregressive(1)])
def test_a_long_series_has_no_matrix(structure):
    y = xr.DataArray(np.random.default_rng(0).normal(size=(40_001, 2)), dims=("t", "x"))
    y = y[1:] + 0.3 * y[:-1]
    fit = an.fit(y, replicates="t", cov={"t": structure})
    for method, groups, rel in (("jackknife", 8, 0.5), ("model", None, 0.01)):
        (error,) = fit.uncertainty(y, method=method, groups=groups).parameters["t"].values()
        assert error.item() == pytest.approx(np.sqrt((1 - 0.275**2) / y.size), rel=rel)
        assert "95%" in fit.summary()


def test_out_of_core_reads_the_data_once():
    y, reads = field(1600, (12, 10)), []
    fit = an.fit(y, replicates="day")
    counted = y.chunk(day=200).data.map_blocks(
        lambda x: reads.append(x.size) or x, meta=y.values[:0]
    )
    errors = fit.uncertainty(y.copy(data=counted), groups=8, memory_limit="2MB")
    assert sum(reads) == y.size
    assert "alone" in repr(errors)
    model = fit.uncertainty(y, method="model")
    assert np.median(errors.table.std_error / model.table.std_error) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_on_a_cluster(client, tmp_path, monkeypatch):
    monkeypatch.setattr(jackknife, "_CHEAP_CELLS", 0)  # so that the data in memory counts as large
    y = holed(field(8000, (12, 10)))
    y.to_dataset(name="y").to_zarr(tmp_path / "y.zarr", consolidated=False)
    fit = an.fit(y, replicates="day")
    there = fit.uncertainty(tmp_path / "y.zarr", groups=4, memory_limit="16MB")
    here = fit.uncertainty(y, groups=4, memory_limit="16MB")
    assert "alone" in repr(there)
    np.testing.assert_allclose(there.table, here.table, rtol=1e-4)


def test_intervals_take_t_quantiles_on_the_right_scales():
    y = field()
    fit = an.fit(y, replicates="day", cov={"b": "ar1"})
    assert fit._intervals() is None
    errors = fit.uncertainty(y, groups=6)
    found, sides = fit._intervals(0.9), stats.t.ppf([0.05, 0.95], 5)
    r, error = (x.corr["a"].values[0, 1] for x in (fit, errors))
    np.testing.assert_allclose(
        found.corr["a"][0, 1], np.tanh(np.arctanh(r) + sides * error / (1 - r**2))
    )
    v, error = (x.cov["a"].values[2, 2] for x in (fit, errors))
    np.testing.assert_allclose(found.cov["a"][2, 2], v * np.exp(sides * error / v))
    unbiased = fit.scale * 48 / 47
    np.testing.assert_allclose(found.scale, unbiased * np.exp(sides * errors.scale / fit.scale))
    assert found.corr["a"].dims == ("a", "a_bis", "bound")
    assert list(found.parameters["b"].bound) == ["lower", "upper"]
    assert (found.corr["a"][0, 0] == 1).all()
    assert list(errors.corr) == ["a", "b"]
    with pytest.raises(an.InputError, match="level"):
        errors.interval(95)


@pytest.mark.parametrize(
    "model",
    [
        {"cov": {"a": an.Factor(1)}},
        pytest.param({"cov": {"a": "ar1"}, "noise": True}, marks=pytest.mark.slow),
        pytest.param({"family": "student"}, marks=pytest.mark.slow),
    ],
)
def test_the_fit_remembers_and_saves_them(model, tmp_path):
    y = noisy(field())
    fit = an.fit(y, replicates="day", **model)
    assert "intervals" not in fit.summary()
    errors = fit.uncertainty(y, groups=4)
    assert "95%, from 4 blocks of 'day'" in fit.summary()
    fit.save(tmp_path / "fit.zarr")
    root = json.loads((tmp_path / "fit.zarr/zarr.json").read_text())
    assert root["attributes"]["dask_anorm_format_version"] == 2
    for other in (an.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        pd.testing.assert_frame_equal(other._uncertainty.table, errors.table)
        xr.testing.assert_allclose(other._intervals().corr["a"], errors.interval().corr["a"])


def test_what_is_refused_before_reading():
    y = field().assign_coords(half=("day", np.arange(48) // 24), gap=("day", [np.nan, *range(47)]))
    fit, lazy = an.fit(y, replicates="day"), y.copy(data=y.chunk().data)
    cases = [
        (fit, {"groups": 3}, "too few groups.*groups=3"),
        (fit, {"groups": "half"}, "too few groups.*'half' has only 2"),
        (fit, {"groups": 49}, "more than the 48"),
        (fit, {"groups": "gap"}, "'gap' is missing at position 0"),
        (fit, {"groups": "year"}, "neither a count nor a coordinate"),
        (fit, {"groups": 2.5}, "neither a count nor a coordinate"),
        (fit, {"groups": "a"}, "cannot run along 'a'"),
        (fit, {"method": "bootstrap"}, "not known"),
        (fit, {"method": "model", "groups": 4}, "does not go with"),
        (an.fit(y, cov={"day": "ar1"}), {}, "too few groups.*method='model'"),
        (an.fit(y, replicates="day", prior=an.Prior()), {}, "`prior`"),
        (an.fit(y, replicates="day", cov={"a": "shrunk"}), {}, "'shrunk'"),
        (an.fit(y, replicates="day", max_passes=1), {}, "did not converge"),
        (an.fit(y, replicates="day", family="student"), {"method": "model"}, "student"),
        (an.fit(y[1:], replicates="day"), {}, "not the data that was fitted"),
    ]
    for each, arguments, message in cases:
        with dense.nothing_computed(), pytest.raises(an.InputError, match=message):
            each.uncertainty(lazy, **arguments)
    with pytest.raises(an.InputError, match="'day' has only 3 replicates"):
        an.fit(y[:3], replicates="day", mean="constant").uncertainty(y[:3])
    for arguments in ({"groups": 4}, {"method": "model"}):
        with pytest.raises(an.InputError, match="its values differ"):
            fit.uncertainty(y + 0.1, **arguments)


@given(st.integers(0, 2**32), st.integers(2, 9))
def test_a_spread_needs_no_second_look(seed, count):
    rng, spread = np.random.default_rng(seed), Spread()
    values, weights = 1e6 + rng.normal(size=(count, 3)), rng.uniform(0.1, 2, count)
    for each, weight in zip(values, weights, strict=True):
        spread.add(each, weight)
    centred = values - np.average(values, 0, weights)
    np.testing.assert_allclose(spread.error, np.sqrt(weights**2 @ centred**2) / weights.sum(), 1e-6)


def test_only_dependent_neighbours_widen_the_errors():
    shocks = np.random.default_rng(0).normal(size=(41, 500))
    assert widening(shocks) == pytest.approx(1, abs=0.01)
    assert widening(shocks[1:] + 0.5 * shocks[:-1]) == pytest.approx(np.sqrt(2.25 / 1.25), rel=0.03)


@pytest.mark.slow
def test_era5_is_near_refitting_without_each_day(data_dir):
    y = an.open_array(data_dir / "era5_uk.nc").load()
    errors = an.fit(y, replicates="day").uncertainty(y)
    found = [an.fit(y.drop_isel(day=day), replicates="day", tol=1e-5) for day in range(31)]
    for dim, own in errors.corr.items():
        pairs = np.triu_indices(len(own), 1)
        exact = np.sqrt(30) * np.std([each.corr[dim].values[pairs] for each in found], axis=0)
        assert np.median(abs(own.values[pairs] / exact - 1)) < 0.3


def test_effects_are_taken_out_first():
    y = holed(field())
    dose = xr.DataArray(np.random.default_rng(2).normal(size=y.shape), y.coords)
    y = y + 30 * dose
    fit = an.fit(y, replicates="day", covariates={"dose": dose}, reml=True)
    rest = y - fit.effects.estimate["dose"] * dose
    plain = an.fit(rest, replicates="day").uncertainty(rest, groups=4)
    np.testing.assert_allclose(fit.uncertainty(y, groups=4).corr["a"], plain.corr["a"], rtol=0.02)


def test_labels_that_the_fit_left_out():
    y = field()
    y[3:, 2] = np.nan
    errors = an.fit(y, replicates="day", min_observed=0.2).uncertainty(y, groups=4)
    rest = y.drop_isel(a=2)
    expected = an.fit(rest, replicates="day").uncertainty(rest, groups=4)
    xr.testing.assert_allclose(errors.corr["a"], expected.corr["a"], rtol=1e-4)
