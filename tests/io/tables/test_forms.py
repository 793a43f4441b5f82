"""Wide tables, scattered places and tables of coordinates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm import AnormWarning, InputError, open_array

WIDE = "day,Oslo,007,NA\n2024-01-02,1.5,,3\n2024-01-13,-1234.25,5,NA\n"
EXPECTED = xr.DataArray(
    [[np.nan, 3, 1.5], [5, np.nan, -1234.25]],
    {"day": pd.to_datetime(["2024-01-02", "2024-01-13"]), "site": ["007", "NA", "Oslo"]},
)
HEADERS = {
    "text": ["wave1", "wave3", "wave10", "wave2"],
    "integers": [14, 8, 10, 12],
    "fractions": [0.5, 2.0, 1.25, -3.0],
    "dates": list(pd.date_range("2020-01-30", periods=4)),
    "months": ["Mar", "Jan", "Apr", "Feb"],
}
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16"),
    "txt": lambda frame, path: frame.rename(columns=str).to_csv(path, sep=";", decimal=","),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "parquet": lambda frame, path: frame.rename(columns=str).to_parquet(path),
}


@pytest.fixture
def write(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        WIDE.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        f"Rain by day\n\n{WIDE}\nSource: a survey\n",
        "".join(f",{line},,\r\n" for line in WIDE.replace("day", " Day ").splitlines()),
    ],
)
def test_a_wide_table(write, text):
    y = open_array(write(text), dims=["day"], wide="site")
    xr.testing.assert_equal(y, EXPECTED)
    assert y.name == "table"


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize("header", HEADERS)
def test_a_wide_table_equals_its_long_form(tmp_path, header, ending):
    values = np.random.default_rng(0).normal(size=(4, 4)).round(2)
    values[1, 2] = np.nan
    rows = pd.MultiIndex.from_product([["P2", "P1"], [1, 2]], names=["subject", "eye"])
    wide = pd.DataFrame(values, rows, pd.Index(HEADERS[header], name="visit"))
    wide.stack().rename("value").to_csv(tmp_path / "long.csv")
    WRITERS[ending](wide.reset_index(), path := tmp_path / f"wide.{ending}")
    dims = ["subject", "visit", "eye"]
    expected = open_array(tmp_path / "long.csv", dims=dims)
    xr.testing.assert_equal(open_array(path, dims=dims, wide="visit"), expected)


def test_wide_files_may_have_other_columns_and_some_may_be_chosen(write):
    files = [write(WIDE), write("day,Bergen,Oslo\n2024-01-14,1,2\n", "later.csv")]
    y = open_array(files, dims=["day"], wide="site")
    assert y.sel(day="2024-01-14").to_series().dropna().to_dict() == {"Bergen": 1, "Oslo": 2}
    chosen = open_array(files[0], ["Oslo", "007"], dims=["day"], wide="site")
    xr.testing.assert_equal(chosen, EXPECTED.sel(site=["007", "Oslo"]))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {"dims": ["day"]}, r"If it is long.*`variable`.*If it is wide.*wide='station'"),
        (WIDE, {"dims": ["day", "site"]}, "pass wide='site'"),
        (WIDE, {}, r"`dims`.*`variable`.*`wide`"),
        (WIDE.replace("007", "Total"), {"dims": ["day"], "wide": "site"}, "'Total' would be"),
        ("id,age,1,2,3\na,30,1,2,3\n", {"dims": ["id"], "wide": "visit"}, "'age' would be"),
        ("id,age,w1,w2\na,30,1,2\n", {"dims": ["id"], "wide": "visit"}, "'age' would be"),
        (WIDE.replace("007", "Unnamed: 0"), {"dims": ["day"], "wide": "site"}, "0' would be"),
        (WIDE.replace("007", "Oslo"), {"dims": ["day"], "wide": "site"}, "more than one column"),
        (WIDE.replace(",5,", ",x,"), {"dims": ["day"], "wide": "site"}, "line 3, column '007'"),
        ("id,1,2\na,1,2\nTotal,1,2\n", {"dims": ["id"], "wide": "visit"}, "line 3.*sum up"),
        ("t,x,y,v\n1,NA,2,3\n", {"dims": ["t"], "stations": ["x", "y"]}, "line 2.*no coord"),
        ("t,x,y,v\n1,(1),2,3\n", {"dims": ["t"], "stations": ["x", "y"]}, "not a number"),
        (WIDE, {"dims": ["day"], "wide": "site", "max_cells": 5}, "max_cells"),
    ],
)
def test_what_a_table_leaves_open_is_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        open_array(write(text), **options)


def scattered(count, seed):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.uniform(-80, 80, (count, 2)).round(4), columns=["lon", "lat"])
    rows = places.merge(pd.DataFrame({"time": [1, 2, 3]}), "cross")
    return rows.assign(value=rng.normal(size=len(rows))).sample(frac=0.9, random_state=rng)


@given(st.integers(2, 9), st.integers(0, 100))
def test_scattered_rows_become_stations(tmp_path, count, seed):
    (rows := scattered(count, seed)).to_csv(path := tmp_path / "rows.csv", index=False)
    y = open_array(path, dims=["time"], stations=["lon", "lat"])
    assert (y.dims, y.sizes["station"]) == (("time", "station"), count)
    found = y.to_dataframe().dropna().reset_index()[rows.columns]
    np.testing.assert_allclose(*(each.sort_values("value") for each in (found, rows)))


def test_a_station_has_the_same_label_in_any_file(write):
    first = write("time,x,y,v\n1,1.50,2,0\n1,0.1,3,1\n")
    second = write("time;x;y;v\n2;1,5;2;7\n", "second.csv")
    y, later = (open_array(f, dims=["time"], stations=["x", "y"]) for f in (first, second))
    assert list(y["station"].values) == ["0.1 3", "1.5 2"]
    assert list(later["station"].values) == ["1.5 2"]


def test_scattered_rows_read_as_a_grid_get_a_warning(tmp_path):
    scattered(12, 0).to_csv(path := tmp_path / "rows.csv", index=False)
    with pytest.warns(AnormWarning, match=r"stations=\['lon', 'lat'\]"):
        open_array(path, dims=["time", "lon", "lat"])


PLACES = "Site;lon;lat;region\nOslo;10,75;59,9;east\nNA;5,3;NA;west\nelse;0;0;no\n007;-1;2;west\n"


def test_a_table_of_coordinates_is_matched_by_label(write, tmp_path):
    EXPECTED.to_netcdf(tmp_path / "y.nc")
    places = write(PLACES, "places.csv")
    wide = open_array(write(WIDE), dims=["day"], wide="site", coords=places)
    for y in (wide, open_array(tmp_path / "y.nc", coords=places)):
        np.testing.assert_array_equal([y["lon"], y["lat"]], [[-1, 5.3, 10.75], [2, np.nan, 59.9]])
        assert list(y["region"].values) == ["west", "west", "east"]
        assert y.encoding["sources"][-1] == str(places)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLACES.replace("007", "7"), "no row for '007'"),
        (PLACES.replace("else", "Oslo"), "more than one row for 'Oslo'"),
        (PLACES.replace("lat", "lon"), "more than one column 'lon'"),
        (PLACES.replace("Site", "id"), "after one of 'day', 'site'"),
        (PLACES.replace("region", "day"), "columns for 'day', 'site'"),
        (PLACES.replace("5,3", "5W"), "line 3, column 'lon'"),
    ],
)
def test_coordinates_that_do_not_fit_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        open_array(write(WIDE), dims=["day"], wide="site", coords=write(text, "places.csv"))


def test_codes_in_a_table_of_coordinates_stay_text(write):
    zones = write("site,zone\nOslo,01\nNA,1\n007,10\n", "zones.csv")
    y = open_array(write(WIDE), dims=["day"], wide="site", coords=zones)
    assert list(y["zone"].values) == ["10", "1", "01"]
