import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an

RECIPE = Path(__file__).parents[2] / "deploy" / "slurm"


@pytest.mark.slow
def test_the_recipe_fits_on_a_one_node_slurm(tmp_path):
    pytest.importorskip("dask_jobqueue")
    if not all(map(shutil.which, ["slurmctld", "slurmd", "munged", "ip"])) or os.geteuid() != 0:
        pytest.skip("needs root, and the packages named in one_node_slurm.sh")
    values = np.random.default_rng(0).normal(size=(2400, 16, 16))
    y = xr.DataArray(values, dims=("day", "a", "b"), name="y")
    y.chunk(day=600).to_zarr(tmp_path / "y.zarr", zarr_format=2)
    site = {
        "DASK_CONFIG": str(RECIPE / "jobqueue.yaml"),
        "DASK_JOBQUEUE__SLURM__CORES": "1",
        "DASK_JOBQUEUE__SLURM__PROCESSES": "1",
        "DASK_JOBQUEUE__SLURM__MEMORY": "1GiB",
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
    }
    slurm = Path(__file__).with_name("one_node_slurm.sh")
    options = ["--replicates", "day", "--jobs", "2", "--scratch", "scratch"]
    command = [slurm, sys.executable, RECIPE / "fit.py", "y.zarr", "fit.zarr", *options]
    subprocess.run(command, cwd=tmp_path, env=os.environ | site, check=True, timeout=120)

    expected = an.fit(y, replicates="day").loglik
    assert an.load(tmp_path / "fit.zarr").loglik == pytest.approx(expected, rel=1e-10)
    logs = [log.read_text() for log in (tmp_path / "dask-anorm-logs").glob("*.err")]
    assert len(logs) == 2
    assert any("Registered to:" in log and "tls://127.0.0.1" in log for log in logs)
    assert not any((tmp_path / "scratch").iterdir())
