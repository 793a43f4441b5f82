"""The approximation that sweeps only some replicates."""

import functools
import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

import dask_anorm as an
from dask_anorm._inference.gibbs import subsample
from tests.api.bayes.test_sampling import SHORT, assert_same, data
from tests.api.bayes.test_sampling_store import assert_identical, interrupted

Y = data((5, 200, 4, 6), ("a", "r", "b", "c")) + 300
OPTIONS = SHORT | {"subsample": 16}
TREND = np.vander(np.arange(200.0), 2)


def departures(post, exact):
    """The ratios of the standard deviations, and the shifts of the means in units of those."""
    ratios, shifts = [], []
    for name, draws in exact._draws.items():
        std = draws.std(["chain", "draw"]).values.ravel()
        ratios += [post._draws[name].std(["chain", "draw"]).values.ravel() / std]
        shifts += [(post._draws[name] - draws).mean(["chain", "draw"]).values.ravel() / std]
    return np.concatenate(ratios), np.abs(np.concatenate(shifts))


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"cov": {"a": "ar1", "b": "diagonal", "c": "exchangeable"}},
        {"mean": "constant", "prior": an.Prior(300, 1, (2, 1)), "cov": {"b": np.eye(4) + 0.5}},
        {"mean": {"r": TREND, "a": np.vander(range(5), 2)}},
        {"mean": Y.roll(r=1)},
        {"replicates": ["r", "b"], "mean": {"b": np.vander(range(4), 2)}, "subsample": 64},
        {"cov": dict.fromkeys("abc", "identity")},
    ],
)
def test_draws_stay_beside_the_exact_ones_of_the_same_seed(model):
    options = OPTIONS | {"draws": 20, "chains": 1} | model
    post = an.sample_posterior(Y, **options)
    ratios, shifts = departures(post, an.sample_posterior(Y, **options | {"subsample": None}))
    assert np.abs(ratios - 1).max() < 0.2
    assert shifts.max() < 0.25


def test_the_rows_have_the_scatters_of_all_the_data_at_the_mode(monkeypatch):
    made, stacked = [], subsample.stacked
    monkeypatch.setattr(subsample, "stacked", lambda *a: made.append(stacked(*a)) or made[0])
    an.sample_posterior(Y, **OPTIONS)
    mode, whole = an.fit(Y, replicates="r", prior=an.Prior(), tol=1e-9), Y.transpose("r", ...)
    rows, residuals = made[0].values[1:], (whole - whole.mean("r")).values
    assert rows.shape == (16, 5, 4, 6)
    for axis, dim in enumerate("abc", 1):
        others = [np.linalg.inv(mode.cov[each].values) for each in "abc" if each != dim]
        unfolded = [
            np.moveaxis(x, axis, 1).reshape(len(x), Y.sizes[dim], -1) for x in (rows, residuals)
        ]
        own, wanted = ((x @ functools.reduce(np.kron, others) @ x.mT).sum(0) for x in unfolded)
        np.testing.assert_allclose(own, wanted, atol=1e-3 * wanted.trace() / len(wanted))


def test_one_mode_has_the_conjugate_posterior_of_all_replicates():
    y, draws = data((400, 3), ("r", "b")), 600
    post = an.sample_posterior(y, **OPTIONS | {"draws": draws, "chains": 1, "subsample": 5})
    centred, tree = (y - y.mean("r")).values, post.tree["posterior"]
    exact = stats.invwishart(5 + 399, centred.T @ centred + post.gamma * np.eye(3) / 3)
    sigma = (tree["cov_b"] * tree["scale"]).values[0]
    assert np.abs((sigma.mean(0) - exact.mean()) / np.sqrt(exact.var() / draws)).max() < 4
    np.testing.assert_allclose(sigma.std(0), np.sqrt(exact.var()), rtol=0.12)
    errors = (tree["mean"].values[0] - y.mean("r").values) / np.sqrt(exact.mean().diagonal() / 400)
    assert np.abs(errors.mean(0)).max() < 4 / np.sqrt(draws)
    np.testing.assert_allclose(errors.std(0), 1, rtol=0.12)


def test_a_duplicated_label_is_no_obstacle():
    y = Y.isel(b=[0, 1, 2, 2]).drop_vars("b")
    post, exact = (an.sample_posterior(y, **OPTIONS | {"subsample": n}) for n in (16, None))
    np.testing.assert_allclose(post.corr["a"], exact.corr["a"], atol=0.01)


def test_draws_do_not_depend_on_how_the_data_is_held():
    lazy = an.sample_posterior(Y.chunk(r=30, c=4), memory_limit="200kB", **OPTIONS)
    assert_same(an.sample_posterior(Y, **OPTIONS), lazy, 1e-6)


@pytest.mark.slow
def test_a_mean_too_large_to_be_kept_in_memory_unasked(client, tmp_path):
    y = data((8, 300, 1800), ("r", "a", "b"))
    options = OPTIONS | {"cov": {"a": "diagonal", "b": "ar1"}, "draws": 1, "warmup": 0}
    options |= {"subsample": 2, "keep": "mean", "chains": 1}
    post = an.sample_posterior(y.chunk(r=4), store=tmp_path / "run.zarr", **options)
    with dask.config.set(scheduler="threads"):
        assert_same(an.sample_posterior(y, **options), post, 1e-5)


def test_a_run_resumes_and_no_other_does(tmp_path, monkeypatch):
    store = tmp_path / "run.zarr"
    interrupted(monkeypatch, 2, Y, store=store, **OPTIONS)
    assert an.load(store).subsample == 16
    assert zarr.open(store).attrs["dask_anorm_format_version"] == 2
    for other in (None, 20):
        with pytest.raises(an.InputError, match="differs in its subsample"):
            an.sample_posterior(Y, store=store, **OPTIONS | {"subsample": other})
    resumed = an.sample_posterior(Y, store=store, **OPTIONS)
    assert_identical(resumed, an.sample_posterior(Y, **OPTIONS))


@pytest.mark.filterwarnings("ignore:The chains may not")
@pytest.mark.parametrize("count", [16, None])
def test_only_an_approximation_says_that_it_is_one(count, tmp_path):
    an.sample_posterior(Y, **OPTIONS | {"subsample": count}).save(tmp_path / "post.zarr")
    post, attrs = an.load(tmp_path / "post.zarr"), zarr.open(tmp_path / "post.zarr").attrs
    assert post.subsample == attrs.get("subsample") == post._record()["subsample"] == count
    assert attrs["dask_anorm_format_version"] == (2 if count else 1)
    shown = [repr(post), post.summary(), post.tree["posterior"].attrs, post._overview().notes]
    for text in map(str, shown):
        assert ("approximation" in text and "16 of 200 replicates" in text) == bool(count)


def test_a_frozen_store_opens(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "stores/2/subsampled.zip", tmp_path)
    post = an.load(tmp_path)
    assert "an approximation from 16 of 200 replicates" in repr(post)
    xr.testing.assert_allclose(post.mean, Y.mean("r"), atol=0.5)


def test_auto_keeps_enough_and_is_exact_if_that_is_all():
    auto = SHORT | {"subsample": "auto", "draws": 1}
    assert an.sample_posterior(Y, **auto).subsample == 100
    assert an.sample_posterior(Y[:, :12], **auto).subsample == 10  # 16 x (28 + 40) / 120 cells
    assert an.sample_posterior(Y[:, :9], **auto).subsample is None
    with pytest.warns(an.AnormWarning, match="25% too large. Choose 10"):
        an.sample_posterior(Y, **auto | {"subsample": 1})


def unreadable(block):
    raise AssertionError("The data was read.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsample": "all"}, "number of replicates or 'auto'"),
        ({"subsample": 0.1}, "whole number"),
        ({"subsample": True}, "whole number"),
        ({"subsample": 200}, "none of the 200"),
        ({"replicates": ["r", "a", "b"], "subsample": 6}, "at least 7"),
        ({"replicates": None}, "there are none"),
        ({"cov": {"r": "ar1"}}, "there are none"),
        ({"mean": {"r": "free", "a": "constant"}}, "there are none"),
        ({"family": "probit"}, "latent value"),
        ({"cov": {"c": an.Factor(1)}}, "factors of 'c'"),
        ({"mean": {"a": np.vander(range(5), 2)}, "prior": an.Prior(0, 1)}, "kappa > 0"),
        ({"memory_limit": "100kB"}, "needs a memory limit of 127"),
    ],
)
def test_it_is_refused_before_reading_where_it_does_not_apply(options, message):
    y = Y.copy(data=da.zeros(Y.shape).map_blocks(unreadable, meta=np.empty((0,) * 4)))
    with pytest.raises((an.InputError, an.MemoryLimitError), match=message):
        an.sample_posterior(y, **OPTIONS | options)


def test_missing_cells_and_a_subsample_without_variation_are_refused():
    with pytest.raises(an.InputError, match="120 missing cells"):
        an.sample_posterior(Y.where(Y.r != 10), **OPTIONS)
    y = (Y - 300).where((Y.b > 0) | (Y.r == 10), 0)
    with pytest.raises(an.InputError, match="too unlike the other"):
        an.sample_posterior(y, **OPTIONS | {"mean": "zero"})


@pytest.mark.slow
def test_real_temperatures_have_nearly_the_exact_posterior(data_dir):
    y = an.open_array(data_dir / "era5_uk.nc")[:, ::4, :8, :10].load()
    options = {"replicates": "day", "draws": 2000, "warmup": 50, "chains": 1, "seed": 1}
    post = an.sample_posterior(y, subsample="auto", **options)
    ratios, shifts = departures(post, an.sample_posterior(y, **options))
    assert post.subsample == 15
    assert np.abs(ratios - 1).max() < 0.15
    assert shifts.max() < 0.25
