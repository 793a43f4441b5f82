"""A real S3 server, whose listings and errors are not those of a mock."""

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm import _owners
from dask_anorm._io.zarr.stores import save_array
from tests import s3
from tests.api.bayes.test_sampling_store import OPTIONS, assert_identical, data, interrupted
from tests.io.paths.writers import another_writer, killed_writer
from tests.io.zarr import test_s3 as mocked

bucket, s3_server = s3.bucket, s3.seaweed_server
pytestmark = pytest.mark.slow

test_data_scratch_and_results = mocked.test_a_fit_reads_works_and_saves_on_s3
test_replacing = mocked.test_a_store_is_replaced_only_by_a_whole_one
test_a_checkpoint = mocked.test_a_checkpoint


def test_a_sampler_resumes(bucket, monkeypatch):
    place = {"store": f"{bucket.url}/run.zarr", "storage_options": bucket.storage_options}
    y, options = data()[:, :, 0], OPTIONS | {"draws": 3}
    interrupted(monkeypatch, 4, y, **place, **options)
    with another_writer(*place.values()), pytest.raises(an.InputError, match="being written"):
        an.sample_posterior(y, **place, **options)
    assert_identical(an.sample_posterior(y, **place, **options), an.sample_posterior(y, **options))
    assert not [key for key in bucket.objects() if not key.startswith("run.zarr/")]
    assert not [key for key in bucket.objects() if "chains_" in key]


@pytest.mark.parametrize("overwrite", [False, True])
def test_one_writer_and_a_rerun_after_a_kill(bucket, monkeypatch, overwrite):
    url, options = f"{bucket.url}/y.zarr", {"storage_options": bucket.storage_options}
    y = xr.DataArray(np.eye(3), name="y")
    if overwrite:
        save_array(-y, url, **options)
    with killed_writer(url, **options) as process:
        for machine in (_owners._machine(), "f" * 12):  # by its process, and by its renewals
            with monkeypatch.context() as patch:
                patch.setattr(_owners, "_machine", lambda machine=machine: machine)
                with pytest.raises(an.InputError, match=f"process {process.pid} on"):
                    an.convert(y, url, overwrite=True, **options)
    (claim,) = [key for key in bucket.objects() if key.endswith(".claim")]
    tag = claim.partition("/")[2].removesuffix(".claim")
    bucket.files.pipe_file(f"{bucket.url}/scratch/dask-anorm-{tag}/0.0", b"half")
    _owners.clear_abandoned(f"{bucket.url}/scratch", bucket.files)
    np.testing.assert_array_equal(an.convert(y, url, overwrite=overwrite, **options), y)
    assert bucket.objects() == ["y.zarr/y/c/0/0", "y.zarr/y/zarr.json", "y.zarr/zarr.json"]


def test_a_store_that_was_removed_counts_as_absent(bucket):
    """The server keeps empty folders for a while."""
    url, options = f"{bucket.url}/y.zarr", {"storage_options": bucket.storage_options}
    save_array(np.eye(2), url, **options)
    for key in bucket.objects():
        bucket.files.rm_file(f"{bucket.url}/{key}")
    with pytest.raises(an.InputError, match="nothing at"):
        an.load(url, **options)
    save_array(np.eye(3), url, **options)
    np.testing.assert_array_equal(an.open_array(url, **options), np.eye(3))
