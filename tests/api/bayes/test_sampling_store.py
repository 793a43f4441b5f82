import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._api.bayes import sample as sampling
from dask_anorm._io.zarr import appending
from tests import s3

bucket, s3_server = s3.bucket, s3.s3_server

OPTIONS = {"replicates": "r", "draws": 8, "warmup": 2, "chains": 2, "seed": 1}


def data(shape=(6, 4, 3)):
    values = np.random.default_rng(0).normal(size=shape)
    return xr.DataArray(values, {"a": np.arange(shape[1]) * 2}, ("r", "a", "b/c"))


def assert_identical(post, other):
    xr.testing.assert_identical(post.tree, other.tree)
    xr.testing.assert_identical(post._thinned, other._thinned)
    xr.testing.assert_identical(post._means, other._means)


def interrupted(monkeypatch, sweeps, y, **options):
    """Run a sweep at a time, and press Ctrl-C after some."""
    count, run_jobs = itertools.count(), sampling.run_jobs

    def failing(*arguments):
        if next(count) == sweeps:
            raise KeyboardInterrupt
        return run_jobs(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "run_jobs", failing)
        patch.setattr(sampling, "_STRETCH_SECONDS", 1e-9)
        with pytest.raises(KeyboardInterrupt):
            an.sample_posterior(y, **options)


def test_an_interrupted_run_opens_and_resumes_exactly(tmp_path, monkeypatch):
    y, store = data(), tmp_path / "run.zarr"
    y[0, 0, 0] = np.nan
    cov = {"r": "ar1", "a": an.Factor(1)}
    options = OPTIONS | {"cov": cov, "prior": an.Prior(0, 1, (2, 1)), "keep": "imputed"}
    whole = an.sample_posterior(y, **options)

    interrupted(monkeypatch, 1, y, store=store, **options)
    with pytest.raises(an.InputError, match="warm-up"):
        an.load(store).summary()
    interrupted(monkeypatch, 4, y, store=store, **options)
    part = an.load(store)
    assert (part.draws, part.complete) == (3, False)
    xr.testing.assert_identical(part.tree, whole.tree.isel(draw=slice(3)))
    assert part.scale == pytest.approx(float(part.tree["posterior/scale"].mean()))
    assert xr.open_zarr(store, group="posterior")["scale"].shape == (2, 3)

    assert_identical(an.sample_posterior(y, store=store, **options | {"seed": None}), whole)
    assert_identical(an.sample_posterior(y, store=store, **options), whole)
    assert not [each for each in store.iterdir() if "_" in each.name]


def test_large_draws_stream_and_resume_out_of_core(tmp_path, monkeypatch):
    y, store = data((2, 70, 2000)).chunk({"b/c": 500}), tmp_path / "run.zarr"
    options = OPTIONS | {"cov": {"b/c": "identity"}, "draws": 2, "warmup": 0, "keep": "mean"}
    interrupted(monkeypatch, 1, y, store=store, memory_limit="4MB", **options)
    resumed = an.sample_posterior(y, store=store, memory_limit="4MB", **options)
    whole = an.sample_posterior(y.compute(), **options)
    xr.testing.assert_allclose(resumed._draws, whole._draws)
    xr.testing.assert_allclose(resumed._thinned, whole._thinned)
    xr.testing.assert_allclose(resumed.mean, whole.mean)


def test_a_commit_that_fails_leaves_the_one_before(tmp_path, monkeypatch):
    store = tmp_path / "run.zarr"
    interrupted(monkeypatch, 4, data(), store=store, **OPTIONS)

    def full(*arguments):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(appending, "replace_file", full)
        with pytest.raises(an.InputError, match="No space left"):
            an.sample_posterior(data(), store=store, **OPTIONS)
    assert an.load(store).draws == 2
    assert_identical(
        an.sample_posterior(data(), store=store, **OPTIONS), an.sample_posterior(data(), **OPTIONS)
    )


def test_a_run_resumes_on_an_object_store(monkeypatch):
    store = "memory://sampling/run.zarr"
    interrupted(monkeypatch, 4, data(), store=store, overwrite=True, **OPTIONS)
    assert an.load(store).draws == 2
    assert_identical(
        an.sample_posterior(data(), store=store, **OPTIONS), an.sample_posterior(data(), **OPTIONS)
    )


def test_a_store_from_another_run_is_refused_and_spared(tmp_path):
    store = tmp_path / "run.zarr"
    first = an.sample_posterior(data(), store=store, **OPTIONS)
    for y, change, what in [
        (data()[::-1], {}, "data"),
        (data(), {"cov": {"a": "ar1"}}, "model"),
        (data(), {"prior": an.Prior(df={"a": 9})}, "prior"),
        (data(), {"seed": 2, "draws": 9}, "draws and seed"),
    ]:
        with pytest.raises(an.InputError, match=f"another run: it differs in its {what}"):
            an.sample_posterior(y, store=store, **OPTIONS | change)
    assert_identical(an.load(store), first)
    assert (
        an.sample_posterior(data(), store=store, overwrite=True, **OPTIONS | {"seed": 2}).seed == 2
    )


@pytest.mark.parametrize("with_digests", [True, False])
def test_other_labels_are_refused(tmp_path, monkeypatch, with_digests):
    store, days = tmp_path / "run.zarr", np.arange(6).astype("datetime64[D]")
    y = data().assign_coords(r=days, name=("a", list("wxyz")))
    design = xr.DataArray(np.c_[np.ones(6), np.arange(6)], {"term": ["one", "t"]}, ("r", "term"))
    options = OPTIONS | {"store": store, "mean": {"r": design}}
    with monkeypatch.context() as patch:
        if not with_digests:
            patch.setattr(sampling, "label_digests", lambda *arguments: {})
        first = an.sample_posterior(y, **options)
    for other, change, dim in [
        (y.assign_coords(name=("a", list("xwyz"))), {}, "a"),
        (y.assign_coords(r=days + 1), {}, "r"),
        (y, {"mean": {"r": design.assign_coords(term=["t", "one"])}}, "r_term"),
    ]:
        with pytest.raises(an.InputError, match=rf"differs in its labels along '{dim}'\."):
            an.sample_posterior(other, **options | change)
    assert_identical(an.sample_posterior(y, **options), first)


def test_a_second_sampler_is_refused_and_the_rerun_clears_leftovers(tmp_path, monkeypatch):
    store, run_jobs = tmp_path / "run.zarr", sampling.run_jobs

    def contested(*arguments):
        with ThreadPoolExecutor() as pool, pytest.raises(an.InputError, match="being written"):
            pool.submit(an.sample_posterior, data(), store=store, overwrite=True).result()
        return run_jobs(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "run_jobs", contested)
        first = an.sample_posterior(data(), store=store, **OPTIONS)
    assert_identical(first, an.sample_posterior(data(), **OPTIONS))
    assert os.listdir(tmp_path) == ["run.zarr"]

    whole = set(store.rglob("*"))
    shutil.copytree(store / "means", store / "means_4")
    for name in (".0123abcd.unfinished", f"posterior/scale/zarr.{'0a' * 16}.partial"):
        (store / name).write_bytes(b"half")
    assert_identical(an.sample_posterior(data(), store=store, **OPTIONS), first)
    assert set(store.rglob("*")) == whole


def test_other_stores_and_the_input_are_spared(tmp_path):
    path = tmp_path / "y.zarr"
    data().rename({"b/c": "b"}).to_dataset(name="y").to_zarr(path, consolidated=False)
    with pytest.raises(an.InputError, match="is the input"):
        an.sample_posterior(path, store=path, overwrite=True, **OPTIONS)
    with pytest.raises(an.InputError, match="No run can resume"):
        an.sample_posterior(data(), store=path, **OPTIONS)
    np.testing.assert_array_equal(an.open_array(path), data())


@pytest.mark.slow
def test_a_killed_run_resumes_exactly(tmp_path):
    path, store = tmp_path / "y.npy", tmp_path / "run.zarr"
    np.save(path, data().values)
    options = OPTIONS | {"replicates": 0, "draws": 4000}
    call = f"import dask_anorm as an; an.sample_posterior('{path}', store='{store}', **{options})"
    with subprocess.Popen([sys.executable, "-c", call]) as process:
        while len(list(store.glob("chains_*"))) < 2 and process.poll() is None:
            time.sleep(0.001)  # until it is in the middle of its second commit
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 < an.load(store).draws < 4000
    resumed = an.sample_posterior(path, store=store, **options)
    assert_identical(resumed, an.sample_posterior(path, **options))
    assert sorted(os.listdir(tmp_path)) == ["run.zarr", "y.npy"]


@pytest.mark.slow
def test_a_run_resumes_on_s3(bucket, monkeypatch):
    place = {"store": f"{bucket.url}/run.zarr", "storage_options": bucket.storage_options}
    y, options = data()[:, :, 0], OPTIONS | {"draws": 3}
    interrupted(monkeypatch, 4, y, **place, **options)
    assert_identical(an.sample_posterior(y, **place, **options), an.sample_posterior(y, **options))
