import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_anorm as an
from dask_anorm._api.common import ownership
from dask_anorm._io.zarr import stores

VALUES = np.random.default_rng(0).normal(size=(12, 6, 4))
DAYS = pd.date_range("2020-01-01", periods=12)
ARRAYS = {
    "unlabelled": xr.DataArray(VALUES),
    "text and dates": xr.DataArray(
        VALUES,
        {"day": DAYS, "site": list("abcdé/"), "height": ("site", np.arange(6.0))},
        ["day", "site", "band"],
    ),
    "cftime": xr.DataArray(
        VALUES,
        {"t": xr.date_range("2000", periods=6, calendar="360_day", use_cftime=True)},
        ["n", "t", "b"],
    ),
    "stacked": xr.DataArray(
        VALUES.reshape(12, 2, 3, 4), {"x": [1, 2], "y": list("uvw")}, ["n", "x", "y", "b"]
    )
    .stack(cell=["x", "y"])
    .transpose("n", "cell", "b"),
    "names that we use": xr.DataArray(VALUES, {"scale": np.arange(6)}, ["pass", "scale", "mean"]),
    "awkward names": xr.DataArray(VALUES, {"m/s": np.arange(6)}, ["a b", "m/s", "factor"]),
}
MODELS = {
    "default": {},
    "structured": {"cov": {0: "ar1", 1: an.Factor(1), 2: "diagonal"}},
    "regression": {"mean": {0: np.c_[np.ones(12), np.arange(12)], 2: "constant"}},
    "known": {"mean": VALUES[0] / 3, "cov": {1: "exchangeable", 2: np.eye(4) + 1}},
}


@pytest.mark.filterwarnings("ignore:The estimate for")
@pytest.mark.parametrize(
    ("array", "model"),
    [(array, "default") for array in ARRAYS]
    + [(array, model) for array in ("stacked", "awkward names") for model in list(MODELS)[1:]],
)
def test_a_fit_comes_back_whole(array, model, tmp_path):
    fit = an.fit(ARRAYS[array], replicates=0, **MODELS[model])
    fit.save(tmp_path / "fit.zarr")
    loaded = an.load(tmp_path / "fit.zarr")
    assert loaded.summary() == fit.summary()
    assert (loaded.loglik, loaded.scale, loaded.dims) == (fit.loglik, fit.scale, fit.dims)
    xr.testing.assert_identical(loaded.mean, fit.mean)
    xr.testing.assert_identical(loaded.history, fit.history)
    for dim in fit.cov:
        xr.testing.assert_identical(loaded.cov[dim], fit.cov[dim])
    for dim in fit.parameters:
        xr.testing.assert_identical(loaded.parameters[dim], fit.parameters[dim])
    total = float(loaded.distribution.logpdf(ARRAYS[array]).sum()) if model == "default" else None
    assert total is None or total == pytest.approx(fit.loglik)


@pytest.fixture
def fit():
    return an.fit(ARRAYS["text and dates"], replicates="day")


def test_plain_xarray_reads_the_estimates(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    stored = xr.open_zarr(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(stored.cov_site.sel(site="b"), fit.cov["site"].sel(site="b"))
    np.testing.assert_array_equal(stored["mean"], fit.mean)
    assert (float(stored.scale), stored.attrs["dask_anorm_format_version"]) == (fit.scale, 1)


def test_an_existing_output_and_the_input_are_spared(tmp_path):
    zarr.create_array(tmp_path / "y.zarr", data=VALUES)
    fit = an.fit(tmp_path / "y.zarr", replicates=0)
    with pytest.raises(an.InputError, match="input"):
        fit.save(tmp_path / "y.zarr", overwrite=True)
    fit.save(tmp_path / "fit.zarr")
    with pytest.raises(an.InputError, match="exists"):
        fit.save(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "y.zarr")[:], VALUES)


def test_a_store_that_lost_a_group_is_refused(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    shutil.rmtree(tmp_path / "fit.zarr/modes/1")
    with pytest.raises(an.InputError, match=r"fit\.zarr"):
        an.load(tmp_path / "fit.zarr")


def test_a_checkpoint_is_not_written_into_the_data(tmp_path):
    zarr.create_array(tmp_path / "y.zarr", data=VALUES)
    with pytest.raises(an.InputError, match="input"):
        an.fit_factor(tmp_path / "y.zarr", {1: 1}, replicates=0, checkpoint=tmp_path / "y.zarr/c")


def sampled(y, **options):
    return an.sample_posterior(y, replicates=0, draws=2, warmup=0, chains=1, seed=0, **options)


def test_a_posterior_shares_no_array_with_the_user():
    mean = VALUES[0].copy()
    known, free = sampled(VALUES, mean=mean), sampled(VALUES)
    before = free.mean.values.copy()
    for array in (mean, known.mean.values, free.mean.values, free.coefficients.values):
        array += 1
    np.testing.assert_array_equal(known.mean, VALUES[0])
    np.testing.assert_array_equal(free.mean, before)


def test_a_lazy_known_mean_whose_store_is_gone_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(ownership, "KEPT_CELLS", 20)
    mean = zarr.create_array(tmp_path / "mean.zarr", data=VALUES[0])
    fit = an.fit(VALUES, replicates=0, mean=mean)
    np.testing.assert_array_equal(lazy := fit.mean, VALUES[0])
    shutil.rmtree(tmp_path / "mean.zarr")
    for use in (lazy.compute, lambda: fit.save(tmp_path / "fit.zarr")):
        with pytest.raises(an.InputError, match=r"mean\.zarr, which is gone"):
            use()
    assert not (tmp_path / "fit.zarr").exists()


@pytest.mark.parametrize(
    "make", [lambda: an.fit(VALUES, replicates=0), lambda: sampled(VALUES)], ids=["fit", "post"]
)
def test_a_loaded_result_whose_store_is_gone_is_an_error(make, tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "_SMALL_BYTES", 100)
    (result := make()).save(tmp_path / "result")
    mean = an.load(tmp_path / "result").mean
    np.testing.assert_array_equal(mean, result.mean)
    shutil.rmtree(tmp_path / "result")
    with pytest.raises(an.InputError, match="gone"):
        mean.compute()
