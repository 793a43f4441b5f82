import sys

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an

eccodes = pytest.importorskip("eccodes")

MAPS = np.random.default_rng(0).integers(250, 300, (3, 2, 4)).astype(float)
GRID = {
    "Ni": 4,
    "Nj": 2,
    "latitudeOfFirstGridPointInDegrees": 51,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 0,
    "longitudeOfLastGridPointInDegrees": 3,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}


def messages(maps=MAPS, sample="regular_ll_sfc_grib2", **keys):
    content = b""
    for day, values in enumerate(maps):
        message = eccodes.codes_grib_new_from_samples(sample)
        own = {"dataDate": 20240101 + day, "bitmapPresent": 1, "bitsPerValue": 16}
        for key, value in (GRID | own | keys).items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, np.nan_to_num(values, nan=9999).ravel())
        content += eccodes.codes_get_message(message)
        eccodes.codes_release(message)
    return content


@pytest.mark.parametrize("sample", ["regular_ll_sfc_grib1", "regular_ll_sfc_grib2"])
@pytest.mark.parametrize("heading", [b"", b"\x01\r\r\n001\r\r\nHTXA50 ECMF 011200\r\r\n"])
def test_a_field_is_lazy_and_leaves_no_index(tmp_path, sample, heading):
    maps = np.where(MAPS > 290, np.nan, MAPS)
    (path := tmp_path / "download").write_bytes(heading + messages(maps, sample, shortName="2t"))
    y = an.open_array(path)
    assert (y.name, y.attrs["units"], y.dims) == ("t2m", "K", ("time", "latitude", "longitude"))
    assert y.chunks is not None
    np.testing.assert_array_equal(y, maps)
    assert list(tmp_path.iterdir()) == [path]


def test_several_fields_are_listed(tmp_path):
    upper = messages(MAPS - 50, "regular_ll_pl_grib2", shortName="t", level=500)
    (path := tmp_path / "y.grib").write_bytes(messages() + upper + messages(shortName="msl"))
    with pytest.raises(an.InputError, match="several variables") as error:
        an.open_array(path)
    assert all(name in str(error.value) for name in ("'msl'", "'surface/t'", "'isobaricInhPa/t'"))
    np.testing.assert_array_equal(an.open_array(path, "isobaricInhPa/t"), MAPS - 50)


def test_files_are_joined_and_read_by_workers(tmp_path, client):
    (tmp_path / "b.grib").write_bytes(messages(MAPS[:2]))
    (tmp_path / "a.grib").write_bytes(messages(MAPS[2:], dataDate=20240103))
    np.testing.assert_array_equal(an.open_array(tmp_path / "*.grib").compute(), MAPS)


def test_messages_that_would_be_dropped_are_reported(tmp_path):
    (path := tmp_path / "y.grib").write_bytes(messages() + messages(MAPS + 1))
    with pytest.warns(an.AnormWarning, match="6 messages"):
        an.open_array(path)


def test_a_truncated_file_is_refused(tmp_path):
    (path := tmp_path / "y.grib").write_bytes(messages()[:-20])
    with pytest.raises(an.InputError, match="truncated"):
        an.open_array(path)


def test_the_extra_is_named(tmp_path, monkeypatch):
    (path := tmp_path / "y.grib").write_bytes(messages())
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(ImportError, match=r"dask-anorm\[grib\].*pip install"):
        an.open_array(path)


@pytest.mark.filterwarnings("ignore:The fitted model gives a cell")
def test_era5_gives_the_fit_of_its_netcdf_form(data_dir):
    y = an.split_time(an.open_array(data_dir / "era5-2mt-2019-03-uk.grib"), "time").load()
    expected = an.open_array(data_dir / "era5_uk.nc")
    xr.testing.assert_equal(y.reset_coords(drop=True), expected)
    logliks = [an.fit(each, replicates="day").loglik for each in (y, expected)]
    assert logliks[0] == pytest.approx(logliks[1], rel=1e-12)


def test_the_fields_of_two_centres_are_kept_apart(tmp_path):
    (path := tmp_path / "y.grib").write_bytes(messages(centre=98) + messages(MAPS + 1, centre=7))
    with pytest.raises(an.InputError, match="several variables"):
        an.open_array(path)
    np.testing.assert_array_equal(an.open_array(path, "ecmf/t"), MAPS)
    np.testing.assert_array_equal(an.open_array(path, "kwbc/t"), MAPS + 1)
