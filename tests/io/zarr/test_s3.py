import dask.array as da
import numpy as np
import pytest
import s3fs
import xarray as xr

import dask_anorm as an
from dask_anorm._errors import InputError
from dask_anorm._io.checkpoints import Checkpoint
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.zarr.stores import open_tree, save_array, save_tree
from tests import s3

bucket, s3_server = s3.bucket, s3.s3_server

VALUES = np.arange(4.0)


def save(bucket, values, **options):
    tree = xr.DataTree(xr.Dataset({"mean": ("x", values)}))
    url = f"{bucket.url}/fit.zarr"
    save_tree(tree, url, kind="fit", version=1, storage_options=bucket.storage_options, **options)


def load(bucket, name="fit.zarr"):
    url, options = f"{bucket.url}/{name}", bucket.storage_options
    return open_tree(url, versions={"fit": 1}, storage_options=options)[2]["mean"].values


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_store_is_replaced_only_by_a_whole_one(bucket):
    failing = da.from_array(VALUES, 2).map_blocks(lambda block: 1 // 0, meta=VALUES[:0])
    save(bucket, VALUES)
    keys = bucket.objects()
    with pytest.raises(InputError, match="overwrite=True"):
        save(bucket, -VALUES)
    with pytest.raises(ZeroDivisionError):
        save(bucket, failing, overwrite=True)
    np.testing.assert_array_equal(load(bucket), VALUES)
    save(bucket, -VALUES, overwrite=True)
    np.testing.assert_array_equal(load(bucket), -VALUES)
    assert bucket.objects() == keys


def test_an_interrupted_replacement_is_detected_and_names_the_whole_copy(bucket, monkeypatch):
    async def interrupt(*args, **kwargs):
        raise OSError("connection lost")

    save(bucket, VALUES)
    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_cp_file", interrupt)
        with pytest.raises(InputError, match="connection lost"):
            save(bucket, -VALUES, overwrite=True)
    with pytest.raises(InputError, match="partly written") as caught:
        load(bucket)
    copy = bucket.objects()[0].partition("/")[0]
    assert copy in str(caught.value)
    np.testing.assert_array_equal(load(bucket, copy), -VALUES)


def test_inputs_and_other_objects_are_safe(bucket):
    url, options = f"{bucket.url}/data.zarr", bucket.storage_options
    save_array(VALUES, url, storage_options=options)
    doubled = 2 * xr.open_zarr(url, storage_options=options)["data"]
    assert f"{url}/data" in sources_of(doubled.data)
    with pytest.raises(InputError, match="the input"):
        save_array(doubled, url, overwrite=True, storage_options=options)
    bucket.files.pipe_file(f"{bucket.url}/mine/notes.txt", b"mine")
    with pytest.raises(InputError, match="never overwritten"):
        save_array(VALUES, f"{bucket.url}/mine", overwrite=True, storage_options=options)
    with pytest.raises(InputError, match="Cannot write"):
        save_array(VALUES, f"{bucket.url}-absent/data.zarr", storage_options=options)


def test_a_checkpoint(bucket):
    url, options = f"{bucket.url}/state", bucket.storage_options
    checkpoint = Checkpoint(url, {"data": "a"}, options)
    assert checkpoint.load() is None
    checkpoint.save({"x": VALUES})
    np.testing.assert_equal(checkpoint.load(), {"x": VALUES})
    with pytest.raises(InputError, match="differs in its data"):
        Checkpoint(url, {"data": "b"}, options).save({})
    assert bucket.objects() == ["state"]


def test_a_fit_reads_works_and_saves_on_s3(bucket, monkeypatch):
    url, options = bucket.url, bucket.storage_options
    values = np.random.default_rng(0).normal(size=(16, 48, 48))
    y = xr.DataArray(values, {"a": list("abcdefghijklmnop")}, tuple("abc"), name="y")
    save_array(y.chunk(a=8), f"{url}/y.zarr", storage_options=options)
    requests, call = [], s3fs.S3FileSystem._call_s3

    async def recording(self, method, *args, **kwargs):
        requests.append((method, kwargs.get("Key", "").partition("/")[0]))
        return await call(self, method, *args, **kwargs)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", recording)
    # The tensor and its working copies exceed the limit, so the fit goes through scratch space.
    running = {"memory_limit": 3 * values.nbytes, "scratch": f"{url}/scratch", "tol": 1e-2}
    fit = an.fit(f"{url}/y.zarr", checkpoint=f"{url}/state", storage_options=options, **running)
    assert requests.count(("get_object", "scratch")) > fit.passes
    fit.save(f"{url}/fit.zarr", storage_options=options)
    assert {key.partition("/")[0] for key in bucket.objects()} == {"y.zarr", "state", "fit.zarr"}

    back, expected = an.load(f"{url}/fit.zarr", storage_options=options), an.fit(y, tol=1e-2)
    assert back.loglik == pytest.approx(expected.loglik, rel=1e-10)
    xr.testing.assert_allclose(back.cov["a"], expected.cov["a"], atol=1e-8)
