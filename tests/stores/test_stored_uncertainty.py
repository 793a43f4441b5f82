"""A stored `uncertainty` still opens. Running this as a module wrote it; never do that again."""

import shutil
import tempfile

import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an
from tests.stores.test_earlier_stores import HERE, Y


def made():
    fit = an.fit(Y, replicates="day", cov={"site": "ar1", "band": "diagonal"})
    fit.uncertainty(Y, groups=4)
    return fit


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_standard_errors_open(tmp_path):
    shutil.unpack_archive(HERE / "2/uncertain_fit.zip", tmp_path)
    stored, fresh = an.load(tmp_path), made()
    tables = stored._uncertainty.table, fresh._uncertainty.table
    pd.testing.assert_frame_equal(*tables, rtol=0.05, atol=0.005)
    matrices = stored._intervals().corr["site"], fresh._intervals().corr["site"]
    xr.testing.assert_allclose(*matrices, atol=0.005)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        made().save(f"{place}/store")
        shutil.make_archive(str(HERE / "2/uncertain_fit"), "zip", f"{place}/store")
