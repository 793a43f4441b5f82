import itertools

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.model.label_digests import digests_by_dim, label_digests
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._io.zarr.dataset_codec import for_tree, from_tree
from dask_anorm._io.zarr.stores import open_tree, save_tree

DAYS = np.array([0, 1], "datetime64[D]")
# Each row holds the same labels in several types.
LABELS = [
    [[0, 1], np.uint8([0, 1]), np.float32([-0.0, 1])],
    [[1, 0]],
    [[np.nan, 1], np.float32([-np.nan, 1])],
    [[2**60, 2**60 + 1]],
    [[2**60 + 1, 2**60]],
    [["0", "1"], np.array(["0", "1"], object), pd.Categorical(["0", "1"])],
    [["01", ""]],
    [DAYS.astype("datetime64[s]"), DAYS.astype("datetime64[ns]")],
    [DAYS + np.timedelta64(1, "ns")],
    [xr.date_range("2001-01-01", periods=2, calendar="noleap", use_cftime=True)],
    [pd.date_range("2001-01-01", periods=2, tz="Europe/Oslo", unit=unit) for unit in ("s", "ns")],
]


def digests(coords):
    y = xr.DataArray(np.eye(2), coords, ("a", "b"))
    return tuple(label_digests(y, MeanForm(None, (), {})).values())


def test_stored_labels_keep_their_digests(tmp_path):
    stacked = pd.MultiIndex.from_arrays([["x", "y"], DAYS], names=["one", "two"])
    coords = xr.Coordinates.from_pandas_multiindex(stacked, "a")
    kinds = [*(row[-1] for row in LABELS), DAYS - DAYS[0], np.array([b"x", b"y"])]
    labels = xr.Dataset(coords=coords).assign_coords(
        {f"k{n}": ("a", x) for n, x in enumerate(kinds)}
    )
    save_tree(xr.DataTree.from_dict({"a": for_tree(labels)}), tmp_path, kind="fit", version=1)
    back = from_tree(open_tree(tmp_path, versions={"fit": 1})[2]["a"])
    form = MeanForm(None, (), {})
    assert digests_by_dim({"a": back.coords}, form) == digests_by_dim({"a": labels.coords}, form)


def test_digests_are_equal_just_if_the_labels_are():
    rows = [{digests({"a": labels}) for labels in row} for row in LABELS]
    assert [len(row) for row in rows] == [1] * len(LABELS)
    others = [{}, {"b": [0, 1]}, *({"lat": (("a", "b"), k * np.eye(2))} for k in (1, 2))]
    for levels in ([[0, 0], [1, 2]], [[0, 0], [2, 1]]):
        others.append(xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_arrays(levels), "a"))
    found = [*itertools.chain(*rows), *map(digests, others)]
    assert len(set(found)) == len(found)
