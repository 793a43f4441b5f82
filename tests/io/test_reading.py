import bz2
import json
import pickle
import shutil
import warnings
import zipfile

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr

from dask_anorm import fit
from dask_anorm._engine.stored import PlainZarrArray, Stored, as_source
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.open_array import open_array
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.zarr.stores import save_array

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
VALUES = np.random.default_rng(0).normal(size=(4, 3, 2))


@pytest.fixture
def y():
    coords = {"time": pd.date_range("2020-01-01", periods=4), "site": ["007", "NA", "Zoë"]}
    return xr.DataArray(VALUES.copy(), coords, ["time", "site", "depth"], "t").where(VALUES < 1.3)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_of_xarray_is_read_straight_from_the_store(y, tmp_path, version):
    options = {"encoding": {"t": {"compressors": None}}, "zarr_format": version}
    y.to_zarr(tmp_path / "y.zarr", **options)
    for path in (tmp_path / "y.zarr", tmp_path / "y.zarr/t"):
        opened = open_array(path)
        assert isinstance(as_source(opened.data), PlainZarrArray)
        assert opened.encoding["source"] == str(path)
        xr.testing.assert_identical(opened.compute(), y)


def test_bare_sharded_and_zipped_zarr(y, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=VALUES, chunks=(1, 3, 2), shards=(2, 3, 2))
    zarr.create_array(tmp_path / "b.zarr", data=np.eye(2), zarr_format=2, fill_value=0)
    y.to_zarr(tmp_path / "c.zarr")
    assert open_array(tmp_path / "a.zarr").dims == ("dim_0", "dim_1", "dim_2")
    np.testing.assert_array_equal(open_array(tmp_path / "a.zarr"), VALUES)
    np.testing.assert_array_equal(open_array(tmp_path / "b.zarr"), np.eye(2))
    for root, base in [(tmp_path / "c.zarr", None), (tmp_path, "c.zarr")]:
        zipped = shutil.make_archive(str(tmp_path / f"z{bool(base)}"), "zip", root, base)
        xr.testing.assert_identical(pickle.loads(pickle.dumps(open_array(zipped))).compute(), y)


@pytest.mark.parametrize(("name", "write"), [("y.zarr", "to_zarr"), ("y.nc", "to_netcdf")])
def test_nested_groups_inherit_labels(y, tmp_path, name, write):
    groups = {"/": xr.Dataset(coords=y.coords), "a/b": y.to_dataset(), "c": (2 * y).to_dataset()}
    getattr(xr.DataTree.from_dict(groups), write)(tmp_path / name)
    xr.testing.assert_equal(open_array(tmp_path / name, "a/b/t"), y)
    for variable in (None, "t", "u"):
        with pytest.raises(InputError, match=rf"{name}.*'a/b/t', 'c/t'"):
            open_array(tmp_path / name, variable)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "zarr2", "zarr3"])
def test_packed_values_and_unusual_calendars(y, tmp_path, form):
    y["time"] = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    y.attrs["units"] = "days"
    y.encoding = {"dtype": "int16", "scale_factor": -0.001, "add_offset": 1.0, "_FillValue": -32767}
    if form.startswith("zarr"):
        y.to_zarr(tmp_path / "y", zarr_format=int(form[-1]))
    else:
        y.to_netcdf(tmp_path / "y", format=form)
    xr.testing.assert_allclose(open_array(tmp_path / "y"), y, atol=0.00051)


def test_netcdf_oddities(tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(tmp_path / "y.nc", "w") as file:
        file.createDimension("n", 2)
        file.createDimension("time", 2)
        file.createVariable("n", "i4", "n")[:] = [5, 6]
        time = file.createVariable("time", "f8", "time")
        time[:], time.units, time.bounds = [0, 1], "months since 2000-01-01", "edges"
        file.createVariable("edges", "f8", ("time", "n"))
        file.createVariable("y", "f4", ("time", "n", "n"))[0] = 1
    with pytest.warns(AnormWarning, match="months since"):
        y = open_array(tmp_path / "y.nc")
    assert y.dims == ("time", "n", "n_2")
    assert list(y["n_2"]) == [5, 6]
    np.testing.assert_array_equal(y[:, 0, 0], [1, np.nan])  # the second was never written


@pytest.mark.parametrize(
    ("form", "dtype"),
    [("NETCDF3_CLASSIC", "i2"), *(("NETCDF4", each) for each in ("i4", "i8", "u2", "u4", "u8"))],
)
def test_unwritten_integers_are_missing(tmp_path, form, dtype):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(tmp_path / "y.nc", "w", format=form) as file:
        file.createDimension("n", 3)
        file.createVariable("code", "i4", "n")[:] = [7, 8, 9]
        for name in ("counts", "packed"):
            file.createVariable(name, dtype, "n")[:2] = [0, 4]
        file["counts"].coordinates = "code"
        file["packed"].scale_factor, file["packed"].missing_value = 0.5, np.zeros((), dtype)
    y = open_array(tmp_path / "y.nc", "counts")
    np.testing.assert_array_equal(y, [0, 4, np.nan])
    assert y["code"].dtype == "i4"
    np.testing.assert_array_equal(open_array(tmp_path / "y.nc", "packed"), [np.nan, 2, np.nan])


def test_bytes_and_plain_hdf5_have_no_default_fill_value(tmp_path):
    xr.DataArray(np.uint8([0, 255]), name="y").to_netcdf(tmp_path / "y.nc")
    assert open_array(tmp_path / "y.nc").values.tolist() == [0, 255]
    with pytest.importorskip("h5py").File(tmp_path / "y.h5", "w") as file:
        file["y"] = np.uint16([0, 65535])
    assert open_array(tmp_path / "y.h5").values.tolist() == [0, 65535]


def test_several_variables_are_one_more_mode(y, tmp_path):
    xr.Dataset({"t": y, "u": 2 * y.T, "v": y[0].drop_vars("time")}).to_netcdf(tmp_path / "y.nc")
    both = open_array(tmp_path / "y.nc", ["u", "t"])
    assert dask.is_dask_collection(both.data)
    xr.testing.assert_equal(both.sel(variable="t", drop=True).transpose(*y.dims), y)
    with pytest.raises(InputError, match="dims differ"):
        open_array(tmp_path / "y.nc", ["t", "v"])


def test_many_files(y, tmp_path):
    for step in range(4):
        y[step].to_netcdf(tmp_path / f"step{3 - step}.nc")
    y[:3].to_netcdf(tmp_path / "part1.nc")
    y[3:].to_netcdf(tmp_path / "part0.nc")
    for pattern in ("step*.nc", "part*.nc"):
        xr.testing.assert_equal(open_array(tmp_path / pattern), y)
    y[2:].to_netcdf(tmp_path / "part2.nc")
    for names in (["part1.nc", "part2.nc"], ["part1.nc", "part1.nc"]):
        with pytest.raises(InputError, match="cannot be joined"):
            open_array([tmp_path / name for name in names])


def test_files_keep_the_coordinates_in_which_they_differ(y, tmp_path, monkeypatch):
    folder = tmp_path / "run[1]"
    folder.mkdir()
    monkeypatch.chdir(folder)
    (folder / "._0.nc").write_bytes(b"\0\5\26\7")  # as macOS leaves on other disks
    y = y.assign_coords(lead=("time", [3, 3, 7, 7]))
    for step, site in np.ndindex(4, 2):
        y[step, site].to_netcdf(f"cell{step}{site}.nc")
    found = open_array("*.nc")
    xr.testing.assert_equal(found.drop_vars("lead"), y[:, :2].drop_vars("lead"))
    assert (found["lead"] == y["lead"]).all()

    for half, names in enumerate(["ab", "ba"]):
        part = y[2 * half : 2 * half + 2].assign_coords(lead=half, name=("depth", list(names)))
        part.to_netcdf(f"half{half}.nc")
        save_array(part.assign_attrs(levels=list(names)), f"half{half}.zarr")
    with pytest.warns(AnormWarning, match="differ in 'name'.*by position along 'depth'"):
        assert open_array("half*.nc")["lead"].values.tolist() == [0, 0, 1, 1]
    with pytest.raises(InputError, match="differ in levels"):
        open_array("half*.zarr")


def write_mat73(path, values):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, values):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file["group/y"] = values


def write_r(path, values):
    rdata = pytest.importorskip("rdata")
    if path.suffix == ".rds":
        return rdata.write_rds(path, values)
    return rdata.write_rda(path, {"y": values, "note": "text", "n": 3})


LAZY = {
    "y.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values).astype(">f8")),
    "y.npz": lambda path, values: np.savez(path, note=np.array(["a"]), y=values),
    "y.h5": write_hdf5,
    "new.mat": write_mat73,
    "y3.nc": lambda path, values: xr.DataArray(values).to_netcdf(path, format="NETCDF3_64BIT"),
}
EAGER = {
    "packed.npz": lambda path, values: np.savez_compressed(path, values),
    "y.mat": lambda path, values: scipy.io.savemat(path, {"y": values, "n": 3, "note": "a"}),
    "struct.mat": lambda path, values: scipy.io.savemat(path, {"s": {"y": values, "n": 1}}),
    "y.rds": write_r,
    "y.RData": write_r,
}


@pytest.mark.parametrize("name", LAZY | EAGER)
def test_unlabelled_files(tmp_path, name):
    path = tmp_path / name
    (LAZY | EAGER)[name](path, VALUES)
    y = open_array(path, dims=["a", "b", "c"])
    xr.testing.assert_equal(y, xr.DataArray(VALUES, dims=["a", "b", "c"]))
    assert isinstance(as_source(y.data), Stored) == (name in LAZY)
    assert str(path) in sources_of(y + 1 if name in LAZY else y)

    content = path.read_bytes()
    fsspec.filesystem("memory").pipe(f"/reading/{name}", content)
    remote = open_array(f"memory://reading/{name}")
    np.testing.assert_array_equal(remote[1:, 1, ::-1], VALUES[1:, 1, ::-1])
    fsspec.filesystem("memory").rm("/reading", recursive=True)

    for cut, cause in [(0, "empty"), (len(content) // 2, ""), (len(content) - 20, "truncated")]:
        broken = tmp_path / f"cut{cut}{name}"
        broken.write_bytes(content[:cut])
        if name != "y.mat" or cut < len(content) - 20:  # that cut is in another variable
            with pytest.raises(InputError, match=f"{broken.name}.*{cause}"):
                open_array(broken)


def test_workers_read_files_opened_by_a_relative_path(tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    writers = LAZY | {"y.zarr": lambda path, values: zarr.create_array(path, data=values)}
    for name, write in writers.items():
        write(tmp_path / name, VALUES)
        np.testing.assert_array_equal(open_array(name).compute(), VALUES)


def test_a_contiguous_file_is_cut_into_runs(tmp_path):
    for fortran, expected in [(False, (1, 512, 1024)), (True, (4, 1024, 128))]:
        path = tmp_path / f"{fortran}.npy"
        np.lib.format.open_memmap(path, "w+", "f8", (4, 1024, 1024), fortran).flush()
        assert open_array(path).data.chunksize == expected
        path.unlink()


def test_a_slice_across_a_remote_npy_does_not_fetch_the_file(tmp_path, monkeypatch):
    values = np.arange(3 * 2**20, dtype="f4").reshape(3, 2**10, 2**10)
    files = fsspec.filesystem("memory")
    with files.open("/across.npy", "wb") as file:
        np.save(file, values)
    source, fetched, fetch = as_source(open_array("memory://across.npy").data), [], files.cat_file
    monkeypatch.setattr(
        files, "cat_file", lambda *a, **k: fetched.append(fetch(*a, **k)) or fetched[-1]
    )
    region = (slice(0, 3), slice(4, 8), slice(0, 2**10))
    np.testing.assert_array_equal(source.read(region), values[region])
    assert sum(map(len, fetched)) == values[region].nbytes
    files.rm("/across.npy")


def test_r_dimnames_and_data_frames(tmp_path):
    rdata = pytest.importorskip("rdata")
    to_r = rdata.conversion.convert_python_to_r_object
    data = rdata.conversion.convert_python_to_r_data(np.arange(4.0).reshape(2, 2))
    dimnames = to_r({"year": np.array(["1999", "2000"]), "site": None})
    pairs = rdata.conversion.to_r.build_r_list(
        [
            (to_r_symbol(rdata, "dim"), to_r(np.array([2, 2]))),
            (to_r_symbol(rdata, "dimnames"), dimnames),
        ]
    )
    data.object.attributes = pairs
    rdata.unparser.unparse_file(tmp_path / "y.rds", data)
    expected = xr.DataArray([[0, 1], [2, 3]], {"year": [1999, 2000]}, ["year", "site"])
    xr.testing.assert_equal(open_array(tmp_path / "y.rds"), expected)

    grades = pd.Categorical(["low", "high", None], ["low", "high"], ordered=True)
    frame = pd.DataFrame({"site": pd.array(["b", "a", "c"], "string[python]"), "grade": grades})
    rdata.write_rda(tmp_path / "t.RData", {"survey": frame}, compression=None)
    (tmp_path / "t.RData").write_bytes(bz2.compress((tmp_path / "t.RData").read_bytes()))
    for variable in (None, "grade", "survey", "survey/grade"):
        y = open_array(tmp_path / "t.RData", variable, dims=["site"], levels=["low", "high"])
        np.testing.assert_array_equal(y, [1, 0, np.nan])
        assert y.attrs["levels"] == ["low", "high"]


def test_a_data_frame_inside_a_list(tmp_path):
    frames = {name: pd.DataFrame({"a": [1, 2], "v": [1.0, v]}) for name, v in [("x", 2), ("y", 3)]}
    pytest.importorskip("rdata").write_rda(tmp_path / "t.RData", {"all": frames})
    for variable in ("y", "y/v", "all/y", "all/y/v"):
        assert open_array(tmp_path / "t.RData", variable, dims=["a"]).values.tolist() == [1, 3]
    for variable in ("v", ["x", "y"], ["x/v", "y/a"]):
        with pytest.raises(InputError, match="data frame"):
            open_array(tmp_path / "t.RData", variable, dims=["a"])


def to_r_symbol(rdata, name):
    return rdata.conversion.ConverterFromPythonToR().convert_to_r_sym(name)


def test_stacked_and_odd_labels_come_back(y, tmp_path):
    odd = y.stack(cell=["time", "site"]).assign_coords(depth=pd.interval_range(0, 2))
    save_array(odd.assign_attrs(levels=["a", "b"]), tmp_path / "y.zarr")
    xr.testing.assert_identical(
        open_array(tmp_path / "y.zarr"), odd.assign_attrs(levels=["a", "b"])
    )


def test_levels_and_missing_of_an_array(tmp_path):
    np.save(tmp_path / "words.npy", [["low", "high"], ["", "low"]])
    np.save(tmp_path / "codes.npy", np.array([1, -99.9], np.float32))
    y = open_array(tmp_path / "words.npy", levels=["low", "high"])
    np.testing.assert_array_equal(y, [[0, 1], [np.nan, 0]])
    np.testing.assert_array_equal(open_array(tmp_path / "codes.npy", missing=-99.9), [1, np.nan])
    with pytest.raises(InputError, match="text with no order"):
        open_array(tmp_path / "words.npy")


def test_zeros_under_a_zero_fill_value_are_not_lost_silently(tmp_path):
    names = {"_ARRAY_DIMENSIONS": ["a", "b"]}
    zarr.create_array(tmp_path / "y.zarr", data=np.eye(2), zarr_format=2, attributes=names)
    with pytest.warns(AnormWarning, match="zeros are missing"):
        assert open_array(tmp_path / "y.zarr").isnull().sum() == 2


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    objects = np.array([{}], object)
    np.save(tmp_path / "y.npy", objects)
    np.savez_compressed(tmp_path / "y.npz", objects)
    (tmp_path / "y.pkl").write_bytes(pickle.dumps(VALUES))
    group = zarr.open_group(tmp_path / "y.zarr", zarr_format=2)
    group.create_array("x", shape=2, dtype="f8", compressors=None)
    metadata = tmp_path / "y.zarr/x/.zarray"
    metadata.write_text(
        json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}})
    )
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    for name in ("y.npy", "y.npz", "y.pkl", "y.zarr", "y.zarr/x"):
        with pytest.raises(InputError, match=r"pickle.*never opened"):
            open_array(tmp_path / name)


def test_bad_paths_and_arguments(y, tmp_path):
    (tmp_path / "page.nc").write_text("<html>Not found</html>")
    (tmp_path / "image").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    (tmp_path / "folder").mkdir()
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "")
        archive.writestr("b.csv", "")
    y.to_netcdf(tmp_path / "y.nc")
    for name, options, message in [
        ("absent.nc", {}, "no file .*absent.nc"),
        ("absent*.nc", {}, "No file matches"),
        ("page.nc", {}, "page.nc is no NetCDF"),
        ("image", {}, "image is in no format.*Parquet"),
        ("folder", {}, "folder, but no Zarr store"),
        ("two.zip", {}, "zip file of 2 files"),
        ("y.nc", {"dims": ["a"]}, "3 dims"),
        ("y.nc", {"dims": ["a", "b", "c"]}, "have names already"),
        ("y.nc", {"dims": ["a", "a", "c"]}, "repeats 'a'"),
        ("y.nc", {"variable": []}, "empty"),
        ("y.nc", {"encoding": "none"}, "unknown"),
        ("y.nc", {"decimal": ";"}, "no decimal mark"),
    ]:
        with pytest.raises(InputError, match=message):
            open_array(tmp_path / name, **options)


def test_era_interim_is_unpacked_as_the_netcdf_library_does(data_dir):
    with warnings.catch_warnings():
        warnings.simplefilter("error", xr.SerializationWarning)
        y = open_array(data_dir / "eraint_uvz.nc", ["u", "v"])
    with scipy.io.netcdf_file(data_dir / "eraint_uvz.nc", mmap=False) as file:
        v = file.variables["v"]
        np.testing.assert_allclose(y.sel(variable="v"), v.data * v.scale_factor + v.add_offset)


@pytest.mark.parametrize(
    ("form", "countries"),
    [
        *((form, 30) for form in ("nc", "RData", "zarr2", "zarr3", "parquet", "csv")),
        ("xlsx", 6),  # openpyxl takes seconds over the whole
        pytest.param("xlsx", 30, marks=pytest.mark.slow),
    ],
)
def test_the_trade_array_and_its_fit_are_the_same_from(data_dir, tmp_path, form, countries):
    with xr.open_dataarray(data_dir / "trade.nc") as stored:
        trade = stored.load().drop_encoding()[:countries, :countries]
    path = {"nc": data_dir / "trade.nc", "RData": data_dir / "comtrade.RData"}.get(form)
    if form.startswith("zarr"):
        trade.to_zarr(path := tmp_path / "trade.zarr", zarr_format=int(form[-1]))
    elif path is None:
        table = trade.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
        write = getattr(table, f"to_{form.replace('xlsx', 'excel')}")
        write(path := tmp_path / f"trade.{form}", index=False)
    y = open_array(path, dims=trade.dims)
    assert list(y["exporter"]) == list(y["importer"])
    assert y.shape == trade.shape
    # openpyxl writes 16 digits.
    xr.testing.assert_allclose(y.sel(trade.coords), trade, rtol=1e-15 * (form == "xlsx"), atol=0)

    # A table's labels are sorted, so the fits are compared by label.
    found, expected = (fit(each, replicates="year") for each in (y, trade))
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-10)
    assert found.scale == pytest.approx(expected.scale, rel=1e-5)
    xr.testing.assert_allclose(found.mean.reindex_like(expected.mean), expected.mean, atol=1e-5)
    for dim, cov in expected.cov.items():
        xr.testing.assert_allclose(found.cov[dim].reindex_like(cov), cov, atol=1e-5)
