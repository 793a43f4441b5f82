import datetime
import decimal
import json

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._errors import AnormWarning
from dask_anorm._io.arrays.coordinates import matrix_coords, twin_name
from dask_anorm._io.zarr.dataset_codec import decode_dataset, encode_dataset, for_tree, from_tree
from dask_anorm._io.zarr.stores import open_tree, save_array, save_tree
from dask_anorm._io.zarr.typed_json import from_json, to_json

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2020-03-28", periods=3)
LABELS = {
    "strings": np.array(["NA", "007", "Côte d'Ivoire"]),
    "objects": np.array(["", "b", "c"], object),
    "pandas_strings": pd.Index(["a", "b", "c"], dtype="string"),
    "bytes": np.array([b"a", b"\xff", b""]),
    "booleans": np.array([True, False, True]),
    "mixed": np.array([1, "1", None], object),
    "tuples": pd.Index([(1, "a"), (2, "b"), (3, "c")], tupleize_cols=False),
    "dates": DAYS.date,
    "nanoseconds": np.array(["2020-01-01T00:00:00.000000001", "NaT", "1700-01-01"], "M8[ns]"),
    "seconds": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("Europe/London"),
    "utc": DAYS.tz_localize("UTC"),
    "durations": np.array([1, "NaT", -3], "m8[ms]"),
    "days_360": xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True),
    "no_leap": xr.date_range("0001-02-27", periods=3, calendar="noleap", use_cftime=True),
    "categories": pd.CategoricalIndex(["lo", "hi", None], ["lo", "mid", "hi"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 2, 6, 10])),
    "intervals": pd.interval_range(0.0, 1.5, 3, closed="left"),
    "periods": pd.period_range("2020Q1", periods=3, freq="Q"),
    "nullable": pd.Index([1, None, 3], dtype="Int64"),
}


def round_trip(dataset, path):
    save_tree(xr.DataTree.from_dict({"part": for_tree(dataset)}), path, kind="fit", version=1)
    xr.open_datatree(path, engine="zarr").load()
    back = from_tree(open_tree(path, versions={"fit": 1})[2]["part"])
    xr.testing.assert_identical(back, dataset)
    assert set(back.xindexes) == set(dataset.xindexes)
    return back


def matrix(owner, dim):
    size = owner.sizes[dim]
    return xr.DataArray(np.eye(size), matrix_coords(owner, dim), (dim, twin_name(dim)))


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_values_and_type(kind, tmp_path):
    dataset = xr.Dataset(coords={"x": LABELS[kind], "beside": ("y", LABELS[kind])})
    back = round_trip(dataset, tmp_path / "a.zarr")
    assert (back.x.dtype, back.beside.dtype) == (dataset.x.dtype, dataset.beside.dtype)
    assert back.indexes["x"].dtype == dataset.indexes["x"].dtype


def test_a_missing_string_stays_missing():
    labels = pd.Index(["a", None], dtype="string", name="x")  # xarray cannot compare these
    back = decode_dataset(encode_dataset(xr.Dataset(coords={"x": labels})))
    pd.testing.assert_index_equal(back.indexes["x"], labels)


def test_a_stacked_dim_and_its_twin(tmp_path):
    grid = xr.DataArray(np.zeros((2, 3)), {"site": ["b", "a"], "day": DAYS}, ("site", "day"))
    grid.site.attrs["long_name"] = "Site"
    stacked = grid.stack(cell=["site", "day"]).isel(cell=[4, 0, 2])
    stacked = stacked.assign_coords(height=("cell", [1.0, 2.0, 3.0]), run=7)
    back = round_trip(matrix(stacked, "cell").to_dataset(name="cov"), tmp_path / "a.zarr")
    assert back.indexes["cell_bis"].names == ["site_bis", "day_bis"]
    assert back.indexes["cell_bis"].tolist() == stacked.indexes["cell"].tolist()
    assert back.height_bis.values.tolist() == [1, 2, 3]
    assert "run" not in back.coords


def test_a_dim_with_no_coordinate_gains_none(tmp_path):
    cov = matrix(xr.DataArray(np.zeros(2), dims="x"), "x")
    assert not round_trip(cov.to_dataset(name="cov"), tmp_path / "a.zarr").coords


@pytest.mark.parametrize("dim", ["m/s", 0, ("a", 1), "..", "zarr.json", "a b", "50%", "__x", ""])
def test_awkward_names(dim, tmp_path):
    owner = xr.Dataset(coords={"long name": ([dim], ["p", "q"])})
    if isinstance(dim, str):  # xarray indexes no other dims
        owner = owner.assign_coords({dim: [3, 4]})
    back = round_trip(matrix(owner, dim).to_dataset(name=f"cov_{dim}"), tmp_path / "a.zarr")
    assert back[f"cov_{dim}"].dims == (dim, f"{dim}_bis")


def test_scalar_two_dimensional_and_indexed_coordinates(tmp_path):
    coords = {
        "name": "one",
        "when": DAYS[0],
        "model_day": cftime.Datetime360Day(2000, 2, 30),
        "code": (("x", "y"), [["a", "b"]]),
        "key": ("y", [5, 6]),
        "none": np.array([], str),
    }
    back = round_trip(xr.Dataset(coords=coords).set_xindex("key"), tmp_path / "a.zarr")
    assert back.sel(key=6).code.item() == "b"


def test_attributes_come_back_and_never_act_on_the_values(tmp_path):
    attrs = {"scale_factor": np.float32(2), "_FillValue": 1, "units": "days since 2000-01-01"}
    attrs |= {"range": np.array([1, 2], "i2"), 3: (1, b"x"), "nan": np.nan, "coordinates": "z"}
    dataset = xr.Dataset({"v": ("x", [1, 2], attrs)}, attrs=attrs)
    back = round_trip(dataset, tmp_path / "a.zarr")
    assert back.v.attrs["range"].dtype == np.int16
    assert xr.open_zarr(tmp_path / "a.zarr", group="part").v.values.tolist() == [1, 2]


def test_plain_xarray_reads_labels_and_its_dataset_can_be_decoded(tmp_path):
    names = ["strings", "nanoseconds", "seconds", "durations", "days_360"]
    dataset = xr.Dataset(coords={name: LABELS[name] for name in [*names, "zoned", "bins"]})
    save_array(dataset, tmp_path / "a.zarr")
    plain = xr.open_zarr(tmp_path / "a.zarr")
    for name in names:
        np.testing.assert_array_equal(plain[name].values, dataset[name].values)
    xr.testing.assert_identical(decode_dataset(plain), dataset)


def test_an_unknown_object_becomes_text_with_a_warning():
    with pytest.warns(AnormWarning, match="saved as text"):
        encoded = encode_dataset(xr.Dataset(attrs={"steps": range(3)}))
    assert decode_dataset(encoded).attrs == {"steps": "range(0, 3)"}


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.binary()
    | st.dates()
    | st.datetimes()
    | st.timedeltas()
    | st.floats(width=32).map(np.float32)
    | st.sampled_from(
        [
            pd.NaT,
            decimal.Decimal("1.10"),
            datetime.time(1, 2),
            np.datetime64("2020-01"),
            pd.Timedelta(1, "ns"),
            pd.Timestamp("2020-06-01", tz="Asia/Tokyo"),
            cftime.DatetimeNoLeap(1, 2, 3),
        ]
    )
)


@given(
    st.recursive(
        SCALARS,
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
        max_leaves=6,
    )
)
def test_values_survive_strict_json(value):
    assert repr(from_json(json.loads(json.dumps(to_json(value), allow_nan=False)))) == repr(value)
