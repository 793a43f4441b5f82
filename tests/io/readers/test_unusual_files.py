"""Sound files that are out of the ordinary, damaged ones, and those past the limits."""

import contextlib
import functools
import http.server
import io
import json
import os
import subprocess
import sys
import threading
import zipfile

import fsspec
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from dask_anorm import fit
from dask_anorm._errors import InputError
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers import detection

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
VALUES = np.random.default_rng(0).integers(0, 99, (8, 3, 2)).astype(float)
Y = xr.DataArray(VALUES, {"time": np.arange(8) * 2}, ["time", "site", "depth"], "y")


@contextlib.contextmanager
def in_memory(path):
    files = fsspec.filesystem("memory")
    files.pipe(name := f"/unusual/{path.name}", path.read_bytes())
    try:
        yield f"memory:/{name}"
    finally:
        files.rm(name)


@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_classic_file_may_not_lack_one_byte_of_data(tmp_path, form, records):
    with netCDF4.Dataset(path := tmp_path / "y.nc", "w", format=f"NETCDF3_{form}") as file:
        file.history = "x" * 401
        file.createDimension("t", None if records else 5)
        file.createDimension("x", 3)
        for name in "ab"[: records or 2]:
            file.createVariable(name, "i2", ("t", "x"))[:] = np.full((5, 3), 0x0707)
    os.truncate(path, end := path.read_bytes().rindex(b"\7\7") + 2)
    with in_memory(path) as url:
        assert (open_array(path, "a") == 0x0707).all() & (open_array(url, "a") == 0x0707).all()
    for size in (end - 1, 100):
        os.truncate(path, size)
        with in_memory(path) as url:
            for each in (path, url):
                with pytest.raises(InputError, match="is truncated"):
                    open_array(each, "a")


@pytest.mark.parametrize("dtype", ["f2", ">f4", np.longdouble, "u1"])
def test_hdf5_beyond_netcdf(tmp_path, dtype):
    with h5py.File(path := tmp_path / "y.h5", "w", userblock_size=8192) as file:
        y = file.create_dataset("y", data=VALUES.astype(dtype), compression="lzf")
        y.attrs.update(matrix=np.eye(2), nothing=h5py.Empty("f"), units=np.bytes_("K"))
        for axis, (name, labels) in enumerate([("time", Y["time"].values), ("site", list("abc"))]):
            file[f"axes/{name}"] = labels
            file[f"axes/{name}"].make_scale()
            y.dims[axis].attach_scale(file[f"axes/{name}"])
        file["axes/up"], file["again"] = file, h5py.SoftLink("/")
        file["nowhere"], file["outside"] = h5py.SoftLink("/no"), h5py.ExternalLink("no.h5", "/")
        file["loop"], file["empty"] = h5py.SoftLink("/loop"), h5py.Empty("f")
    expected = Y.rename(depth="dim_2").assign_coords(site=list("abc")).assign_attrs(units="K")
    with in_memory(path) as url:
        for each in (path, url):
            xr.testing.assert_equal(open_array(each), expected)
    assert open_array(path).attrs["units"] == "K"
    assert fit(path, replicates=0).loglik == pytest.approx(fit(Y, replicates=0).loglik)


@pytest.mark.parametrize("compression", ["zlib", "zstd"])
def test_netcdf_to_which_h5py_has_added(tmp_path, compression):
    Y.to_netcdf(path := tmp_path / "y.nc", encoding={"y": {"compression": compression}})
    xr.testing.assert_equal(open_array(path), Y)
    for name, add in {"attr": np.eye(2), "half": np.float16([1, 2])}.items():
        Y.to_netcdf(path := tmp_path / f"{name}.nc")
        with h5py.File(path, "a") as file:
            (file["y"].attrs if name == "attr" else file)[name] = add
        xr.testing.assert_equal(open_array(path, "y"), Y)


def test_what_hdf5_lacks_is_named(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file["y"] = VALUES
    with h5py.File(path := tmp_path / "y.h5", "w") as file:
        file.create_dataset("odd", (4,), "f4", compression=40000, allow_unknown_filter=True)
        for name in ("source", "lost"):
            layout = h5py.VirtualLayout(VALUES.shape, "f8")
            layout[:] = h5py.VirtualSource(f"{name}.h5", "y", VALUES.shape)
            file.create_virtual_dataset(name, layout)
    np.testing.assert_array_equal(open_array(path, "source"), VALUES)
    for name, message in [("odd", "filter 40000"), ("lost", "source lost.h5")]:
        with pytest.raises(InputError, match=message):
            open_array(path, name)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_that_zarr_does_not_know_is_in_the_way_of_no_other(tmp_path, version):
    xr.Dataset({"y": Y, "odd": Y}).to_zarr(tmp_path, zarr_format=version, consolidated=False)
    path = tmp_path / "odd" / (".zarray" if version == 2 else "zarr.json")
    metadata = json.loads(path.read_text())
    if version == 2:
        metadata["compressor"] = {"id": "newer"}
    else:
        metadata["codecs"][-1] = {"name": "newer"}
    path.write_text(json.dumps(metadata))
    xr.testing.assert_equal(open_array(tmp_path, "y"), Y)
    for arguments in [(tmp_path, "odd"), (tmp_path / "odd",)]:
        with pytest.raises(InputError, match=r"uses a codec.*newer"):
            open_array(*arguments)


def test_names_that_xarray_would_refuse(tmp_path):
    zarr.create_array(tmp_path / "depth.zarr", data=VALUES, dimension_names=Y.dims)
    assert open_array(tmp_path / "depth.zarr").sizes == Y.sizes
    Y.to_zarr(tmp_path / "y.zarr", consolidated=False)
    group = zarr.open_group(tmp_path / "y.zarr")
    group.create_array("shorter", data=np.ones(2), dimension_names=["time"])
    group.create_array("site", shape=(), dtype="f8")
    group["y"].attrs.update(coordinates=["shorter", "absent"], bounds=[0, 1])
    xr.testing.assert_equal(open_array(tmp_path / "y.zarr", "y"), Y)


class Plain(http.server.SimpleHTTPRequestHandler):
    """A server that lists no folders, and ignores Range."""

    def list_directory(self, path):
        self.send_error(403)

    def log_message(self, *_):
        pass


@pytest.fixture
def url(tmp_path):
    handler = functools.partial(Plain, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_server_that_sends_only_whole_files(tmp_path, url, monkeypatch):
    np.save(tmp_path / "y.npy", VALUES)
    np.savez(tmp_path / "y.npz", VALUES)
    Y.to_netcdf(tmp_path / "y.nc")
    Y.to_zarr(tmp_path / "y.zarr", encoding={"y": {"chunks": (1, 3, 2), "shards": (4, 3, 2)}})
    for name in ("y.npy", "y.npz", "y.nc", "y.zarr"):
        np.testing.assert_array_equal(open_array(f"{url}/{name}")[1:3], VALUES[1:3])
    monkeypatch.setattr(detection, "LARGEST_DOWNLOAD_BYTES", 100)
    with pytest.raises(InputError, match="sends no parts"):
        open_array(f"{url}/y.npy")


@pytest.mark.filterwarnings("error::dask_anorm.AnormWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_a_server_that_lists_no_folders(tmp_path, url, version):
    for name in ("whole", "loose"):
        Y.to_zarr(tmp_path / name, zarr_format=version, consolidated=name == "whole")
    expected = fit(Y, replicates="time").loglik
    assert fit(f"{url}/whole", replicates="time").loglik == pytest.approx(expected)
    xr.testing.assert_equal(open_array(f"{url}/loose/y"), Y)
    with pytest.raises(InputError, match=r"lists no folders.*Name one"):
        open_array(f"{url}/loose")


CAPPED = """
import pathlib, resource, sys
from dask_anorm import InputError, open_array
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        open_array(path, "y")
    except InputError as error:
        print(path.name, error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_past_the_limits_comes_a_refusal_within_a_cap_on_memory_and_time(tmp_path):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (2**30,)}
    )
    for name, content in [("large", header.getvalue()), ("header", b"\x93NUMPY\2\0\0\0\0\xf0")]:
        with zipfile.ZipFile(tmp_path / f"{name}.npz", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("y.npy", content)
    with h5py.File(tmp_path / "deep.h5", "w") as file:
        file["g/" * 2000 + "y"] = VALUES
    with h5py.File(tmp_path / "links.h5", "w") as file:
        for level in range(30):  # 2**30 paths
            file[f"{level + 1}/a"] = file[f"{level + 1}/b"] = file.require_group(str(level))
    zarr.open_group(tmp_path / "deep.zarr").create_group("/".join("g" * 33))
    zarr.create_array(tmp_path / "y.zarr", shape=(10**9, 10**9), chunks=(9, 9), dtype="f8")
    with netCDF4.Dataset(tmp_path / "labels.nc", "w") as file:
        file.createDimension("x", 10**10)
        for name in "xy":
            file.createVariable(name, "f8", "x", chunksizes=[100])
    (tmp_path / "counts.nc").write_bytes(b"CDF\1\0\0\0\0\0\0\0\x0a\x7f\xff\xff\xff" + bytes(99))
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path], capture_output=True, text=True, check=True
    )
    said = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    for name, message in {
        "large.npz": "compressed array is 4 GiB",
        "header.npz": "limit is 10,000",
        "deep.h5": "more than 32 deep",
        "deep.zarr": "more than 32 deep",
        "links.h5": "no array",
        "y.zarr": "limit of 1 PiB",
        "labels.nc": "limit is 100,000,000",
        "counts.nc": "header is not valid",
    }.items():
        assert message in said[name]
