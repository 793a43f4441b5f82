import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an


@pytest.mark.parametrize("structure", ["unstructured", "diagonal", "exchangeable", "factor:1"])
def test_a_fit_recovers_the_simulated_truth(cli, structure):
    model = f"--replicates n --cov a={structure}"
    cli(f"simulate --sizes n=2000,a=5,b=8 {model} --cov b=ar1:0.6 --seed 3 --out y.zarr")
    cli(f"fit y.zarr {model} --cov b=ar1 --out fit.zarr")
    rows = {row["quantity"]: row for row in cli.json("show fit.zarr --truth y.zarr")["truth"]}
    assert rows["b: rho"]["truth"] == 0.6
    assert len(rows) > 2
    assert all(0 < abs(row["estimate"] - row["truth"]) < 0.06 for row in rows.values())


def test_the_truth_is_plain_xarray_and_a_seed_fixes_the_values(cli):
    sizes = "--sizes n=6000,a=4,b=10 --replicates n,b"
    seed = cli.json(f"simulate {sizes} --out whole.zarr")["seed"]
    cli(f"simulate {sizes} --seed {seed} --memory-limit 4MB --out pieces.zarr")
    assert xr.open_zarr("pieces.zarr").simulated.encoding["chunks"][0] < 6000
    y = an.open_array("whole.zarr").values
    np.testing.assert_allclose(an.open_array("pieces.zarr"), y, atol=1e-12)
    truth = xr.open_zarr("whole.zarr", group="truth")
    np.testing.assert_allclose(np.einsum("nab,ncb->ac", y, y) / 60000, truth.cov_a, atol=0.07)


def test_simulate_refuses(cli, y):
    assert "--cov n=ar1" in cli.error("simulate --sizes n=1000000,a=2 --out y.zarr")
    assert "are free" in cli.error("simulate --sizes a=999999,b=999999,c=999999 --out y.zarr")
    assert "DIM=N" in cli.error("simulate --sizes n=0 --out y.zarr", status=2)
    cli("simulate --sizes n=3,a=2 --out y.zarr")
    assert "exists" in cli.error("simulate --sizes n=3,a=2 --out y.zarr")
    cli("fit y.nc --replicates day --out fit.zarr")
    assert "the store that was fitted" in cli.error("show fit.zarr --truth y.zarr")
    assert "holds no truth" in cli.error("show fit.zarr --truth y.nc")


@pytest.mark.parametrize("out", ["y.zarr", "memory://simulated/y.zarr"])
def test_data_and_truth_appear_together(cli, monkeypatch, out):
    def fail(truth, place):
        raise an.InputError("The disk is full.")

    def stored():
        return {name: files.cat_file(name) for name in files.find(path.rpartition("/")[0])}

    files, path = fsspec.url_to_fs(out)
    line = f"simulate --sizes n=3,a=2 --out {out} --overwrite --seed"
    for seed in (1, 2):  # with nothing there, and then with a store
        before = stored()
        with monkeypatch.context() as patch:
            patch.setattr("dask_anorm._cli.simulating.write_truth", fail)
            assert "disk is full" in cli.error(line, 9)
        assert stored() == before
        cli(line, seed)
        assert xr.open_zarr(out, group="truth").seed == seed
        assert all(name.startswith(f"{path}/") for name in stored())
    files.rm(path, recursive=True)


def test_convert_joins_files_and_splits_time(cli):
    time = pd.date_range("2020-01-01", periods=16, freq="6h")
    y = xr.DataArray(np.arange(32.0).reshape(16, 2), {"time": time, "site": ["a", "b"]}, name="t")
    y[:8].to_netcdf("1.nc")
    y[8:].to_netcdf("2.nc")
    found = cli.json("convert 2.nc 1.nc --split time=day,hour --replicates day,-2 --out y.zarr")
    assert found["sizes"] == {"day": 4, "hour": 4, "site": 2}
    np.testing.assert_array_equal(xr.open_zarr("y.zarr").t, y.values.reshape(4, 4, 2))
    assert "is the input" in cli.error("convert y.zarr --out y.zarr --overwrite")


def test_storage_options_reach_fsspec(cli, y, monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    seen = []
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    monkeypatch.setattr(MemoryFileSystem, "pseudo_dirs", [""])
    start = MemoryFileSystem.__init__
    monkeypatch.setattr(
        MemoryFileSystem, "__init__", lambda self, **k: seen.append(k) or start(self, **k)
    )
    cli("convert y.nc --out memory://y.zarr --storage-option a=true --storage-option b=text")
    assert {"a": True, "b": "text"} in seen
    np.testing.assert_array_equal(an.open_array("memory://y.zarr"), y)
