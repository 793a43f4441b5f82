import warnings

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm import convert
from dask_anorm._api.common.data import as_data_array
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.open_array import open_array
from dask_anorm._io.readers import missing

pytestmark = pytest.mark.filterwarnings("error::dask_anorm.AnormWarning")
FORMS = ["netcdf", "hdf5", "zarr2", "zarr3"]
NAN = np.nan


def write(folder, form, stored, fill=None, **attrs):
    path = folder / form
    if form == "netcdf":
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("x", len(stored))
            own = attrs.pop("_FillValue", None)
            variable = file.createVariable("y", stored.dtype, "x", fill_value=own)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attrs)
            variable[:] = stored
    elif form == "hdf5":
        import h5py

        with h5py.File(path, "w") as file:
            file.create_dataset("y", data=stored).attrs.update(attrs)
    else:
        attrs = {key: np.asarray(each).tolist() for key, each in attrs.items()}
        named = {"dimension_names": ["x"]} if form == "zarr3" else {}
        attrs |= {} if named else {"_ARRAY_DIMENSIONS": ["x"]}
        group = zarr.open_group(path, mode="w", zarr_format=int(form[-1]))
        group.create_array("y", data=stored, fill_value=fill, attributes=attrs, **named)
    return path


@st.composite
def variables(draw):
    """Stored numbers, and attributes whose numbers the stored type can hold."""
    dtype = np.dtype(
        draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]))
    )
    if dtype.kind == "f":
        pool = [-999.9, -1.5, 0, 0.1, 7, 1e20]
    else:
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
        pool = [least, least + 3, 0, 1, 7, 100, most - 3, most - 2, most]
    stored = np.array([*pool, netCDF4.default_fillvals[dtype.str[1:]]], dtype)
    cell, attrs = st.sampled_from(list(stored)), {}
    if draw(st.booleans()):
        attrs["_FillValue"] = draw(cell)
    if markers := draw(st.lists(cell, max_size=3)):
        wider = dtype.itemsize < 8 and draw(st.booleans())
        attrs["missing_value"] = np.array(markers, "f8" if wider else dtype)
    meant = dtype
    if dtype.kind == "i" and draw(st.booleans()):
        attrs["_Unsigned"], meant = "true", np.dtype(f"u{dtype.itemsize}")
    limits = np.sort(np.array([draw(cell), draw(cell)]).view(meant)).view(dtype)
    ranges = {"valid_range": limits, "valid_min": limits[0], "valid_max": limits[1]}
    attrs |= {key: ranges[key] for key in draw(st.sets(st.sampled_from(list(ranges))))}
    precision = draw(st.sampled_from([np.float32, np.float64]))
    for key, values in [("scale_factor", [0.01, -2.5]), ("add_offset", [273.15, -1])]:
        if draw(st.booleans()):
            attrs[key] = precision(draw(st.sampled_from(values)))
    return stored, attrs


@settings(max_examples=80)
@given(variables(), st.sampled_from(FORMS[1:]))
def test_the_mask_and_the_values_are_those_of_netcdf4(tmp_path_factory, variable, form):
    stored, attrs = variable
    folder = tmp_path_factory.mktemp("markers")
    with netCDF4.Dataset(path := write(folder, "netcdf", stored, **attrs)) as file:
        expected = file["y"][:]
    # The last cell has NetCDF's default fill value, which the other formats do not know.
    copy = write(folder, form, stored, **attrs)
    for each, cells in [(path, slice(None)), (copy, stored != stored[-1])]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*out of its declared range")
            values = open_array(each).values
        np.testing.assert_array_equal(np.isnan(values[cells]), np.ma.getmaskarray(expected)[cells])
        filled = expected.astype("f8").filled(NAN)
        np.testing.assert_allclose(values[cells], filled[cells], rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_marker_counts_whatever_its_type(tmp_path_factory, form):
    for stored, attrs, expected in [
        (np.float32([1, -999.9]), {"missing_value": np.float64(-999.9)}, 1),
        (np.float64([1, 1e20]), {"missing_value": np.float32(1e20)}, 1),
        (np.float64([1, np.float32(-99.9)]), {"missing_value": -99.9}, 1),
        (np.float32([1, -9999]), {"missing_value": "-8888, -9999.f"}, 1),
        (np.float32([0, NAN]), {"missing_value": 1e-60}, 0),
        (np.int16([4, -9999]), {"missing_value": -99.99, "scale_factor": "0.01"}, 0.04),
        (np.int8([-2, -1]), {"missing_value": np.int32(255), "_Unsigned": "true"}, 254),
        (np.int64([2**60, 2**60 + 1]), {"missing_value": 2**60 + 1}, 2.0**60),
    ]:
        path = write(tmp_path_factory.mktemp("type"), form, stored, **attrs)
        np.testing.assert_array_equal(open_array(path), [expected, NAN])


def test_fill_values_of_zarr(tmp_path_factory):
    stored = np.float32([0, -1, -2])
    for form, fill, attribute, expected in [
        ("zarr2", NAN, -1, [0, NAN, -2]),
        ("zarr2", 0, -1, [0, NAN, -2]),
        ("zarr2", -2, -1, [0, NAN, NAN]),
        ("zarr3", 0, -1, [0, NAN, -2]),
        ("zarr3", 0, "-1", [0, NAN, -2]),
        ("zarr3", 0, "NaN", [0, -1, -2]),
    ]:
        path = write(tmp_path_factory.mktemp("fill"), form, stored, fill, _FillValue=attribute)
        np.testing.assert_array_equal(open_array(path), expected)
    path = write(tmp_path_factory.mktemp("rain"), "zarr2", np.int16([0, 5]), 0, add_offset=2.5)
    with pytest.warns(AnormWarning, match=r"zeros are missing.*fillna\(2.5\)"):
        np.testing.assert_array_equal(open_array(path), [NAN, 7.5])


def test_attributes_that_cannot_be_followed_are_named(tmp_path_factory):
    stored = np.int16([-999, 200])
    for attrs, message, expected in [
        ({"missing_value": "n/a"}, "missing_value .* no number", stored),
        ({"missing_value": -999.9}, "int16 cannot hold", stored),
        ({"valid_range": [5, 1]}, "is empty", stored),
        ({"valid_range": [-600.0, 150.0], "scale_factor": 0.5}, "or the unpacked", stored / 2),
        ({"valid_min": 0}, r"1 of 2 cells .* declared range \(valid_min 0\)", [NAN, 200]),
    ]:
        path = write(tmp_path_factory.mktemp("odd"), "netcdf", stored, **attrs)
        with pytest.warns(AnormWarning, match=message):
            np.testing.assert_array_equal(open_array(path), expected)
    for scale in ("tenths", [0.1, 0.2], 0.0):
        with pytest.raises(InputError, match=r"scale_factor .* cannot be unpacked"):
            open_array(write(tmp_path_factory.mktemp("odd"), "netcdf", stored, scale_factor=scale))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_missing_takes_stored_or_unpacked_values(tmp_path, form, dtype):
    stored = np.array([100, -9999], dtype)
    path = write(tmp_path, form, stored, scale_factor=0.01, add_offset=273.15)
    for marker in (-9999, "-9999", 173.16):
        np.testing.assert_allclose(open_array(path, missing=[marker]), [274.15, NAN])
    with pytest.warns(AnormWarning, match="lists 173.164, -999, which matches no cell"):
        assert open_array(path, missing=[173.164, -9999, -999]).count() == 1


def test_a_marker_with_two_meanings_is_reported(tmp_path):
    path = write(tmp_path, "netcdf", np.int16([1, 99, 990]), scale_factor=0.1)
    with pytest.warns(AnormWarning, match="give 9.9, for the second alone 990"):
        assert open_array(path, missing=[99]).count() == 1
    np.testing.assert_allclose(open_array(path, missing=[9.9]), [0.1, NAN, 99])
    np.testing.assert_allclose(open_array(path, missing=[990]), [0.1, 9.9, NAN])


def test_a_marker_need_be_in_only_one_of_the_files(tmp_path):
    for step, value in enumerate([1, -9]):
        xr.DataArray([value], {"time": [step]}, name="y").to_netcdf(tmp_path / f"{step}.nc")
    np.testing.assert_array_equal(open_array(tmp_path / "*.nc", missing=[-9]), [1, NAN])


def test_the_search_for_a_marker_is_bounded(tmp_path, monkeypatch):
    array = zarr.create_array(tmp_path / "y", shape=(2**12, 2**19), chunks=(1, 2**19), dtype="f8")
    array[0, 0] = -9
    reads, read = [], zarr.Array.__getitem__
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *a: reads.append(a[1]) or read(*a))
    monkeypatch.setattr(missing, "_SEARCHED_BYTES", 2**24)
    for markers, count in [([], 0), ([-9], 1)]:
        assert dask.is_dask_collection(open_array(tmp_path / "y", missing=markers).data)
        assert len(reads) == count
    with pytest.warns(AnormWarning, match="among the 2,097,152 of 2,147,483,648"):
        open_array(tmp_path / "y", missing=[-8])
    assert [key[0].start for key in reads[1:]] == [0, 1024, 2048, 3072]


def test_markers_that_an_array_still_declares(tmp_path):
    y = xr.DataArray(np.int16([-5, -9]), dims="x", attrs={"_FillValue": -9, "valid_min": 0})
    stored = zarr.open_array(write(tmp_path, "zarr3", y.values, **y.attrs) / "y")
    for each in (y, y.chunk(1), y.to_dataset(name="y"), stored):
        np.testing.assert_array_equal(as_data_array(each), [-5, NAN])
    assert (y.values[1], y.attrs["_FillValue"]) == (-9, -9)


def test_a_range_that_arithmetic_has_outdated_costs_no_cells_in_a_copy(tmp_path):
    anomalies = xr.DataArray([-1.0, 1.0], dims="x", attrs={"valid_min": 0.0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        for compress in (False, True):
            copy = convert(anomalies, tmp_path / f"{compress}.zarr", compress=compress)
            np.testing.assert_array_equal(copy, [-1, 1])


def test_workers_decode(tmp_path, client):
    for form in FORMS:
        path = write(tmp_path, form, np.int16([4, -9, -8]), missing_value=-9, scale_factor=0.5)
        np.testing.assert_array_equal(open_array(path, missing=[-4]).compute(), [2, NAN, NAN])
