import fsspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm import AnormWarning, InputError, open_array

arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")
LEVELS = ["none", "low", "mid", "high"]


def write_waves(folder, waves, layout):
    """Each wave has each of its own levels once, as a label and as a value."""
    frames = [
        pd.DataFrame({"wave": i, "a": (v := pd.Categorical(own, own, ordered=True)), "v": v})
        for i, own in enumerate(waves)
    ]
    if layout == "row groups":
        tables = [arrow.Table.from_pandas(frame) for frame in frames]
        with parquet.ParquetWriter(folder / "y.parquet", tables[0].schema) as writer:
            for table in tables:
                writer.write_table(table)
        return folder / "y.parquet"
    for i, frame in enumerate(frames):
        frame.to_parquet(folder / f"{i}.parquet")
    return folder if layout == "folder" else folder / "*.parquet"


@given(
    st.lists(st.sets(st.sampled_from(LEVELS), min_size=1), min_size=1, max_size=2),
    st.sampled_from(["row groups", "folder", "pattern"]),
)
def test_levels_keep_their_order_over_parts(tmp_path_factory, some, layout):
    waves = [sorted(each, key=LEVELS.index) for each in some] + [LEVELS[:3], LEVELS[2:]]
    y = open_array(write_waves(tmp_path_factory.mktemp("y"), waves, layout), dims=["wave", "a"])
    assert y.attrs["levels"] == list(y["a"]) == LEVELS
    expected = [[i if x in own else np.nan for i, x in enumerate(LEVELS)] for own in waves]
    np.testing.assert_array_equal(y, expected)


@pytest.mark.parametrize("layout", ["row groups", "folder", "pattern"])
@pytest.mark.parametrize("second", [["high", "low"], ["mid", "high"]])
def test_levels_with_no_one_order_are_asked_for(tmp_path, layout, second):
    path = write_waves(tmp_path, [["low", "high"], second], layout)
    with pytest.raises(InputError, match=r"no one order.*`levels`"):
        open_array(path, dims=["wave", "a"], text_dims=["a"])
    with pytest.warns(AnormWarning, match="'a' give its categories no one order"):
        assert open_array(path, dims=["wave", "a"], levels=LEVELS).sel(wave=0, a="high") == 3


def test_categories_that_nobody_ordered_are_not_in_the_order_of_the_files(tmp_path):
    for i, sites in enumerate([["b", "c"], ["a"]]):
        pd.DataFrame({"s": pd.Categorical(sites), "v": 1}).to_parquet(tmp_path / f"{i}.parquet")
    assert list(open_array(tmp_path, dims=["s"])["s"]) == ["a", "b", "c"]


def test_an_index_that_is_only_metadata(tmp_path):
    for i, years in enumerate([range(2004, 1999, -2), range(1990, 1992)]):
        frame = pd.DataFrame({"a": years, "v": years}, pd.RangeIndex(years, name="year"))
        frame.to_parquet(tmp_path / f"{i}.parquet")
    (tmp_path / "README.md").write_text("Two parts.")
    y = open_array(tmp_path, "v", dims=["Year"])
    assert y.values.tolist() == y["Year"].values.tolist() == [1990, 1991, 2000, 2002, 2004]
    assert open_array(tmp_path, dims=["a"]).name == "v"


def test_intervals_are_in_their_own_order(tmp_path):
    bands = pd.IntervalIndex.from_breaks([-10, -5, 0, 5])
    pd.DataFrame({"a": bands, "v": [1, 2, 3]}).to_parquet(tmp_path / "y.parquet")
    assert open_array(tmp_path / "y.parquet", dims=["a"]).values.tolist() == [1, 2, 3]


def test_a_remote_folder(tmp_path):
    frame = pd.DataFrame({"code": ["007", "010"], "site": ["b", "a"], "v": [1.0, 2]})
    frame.to_parquet(tmp_path / "y", partition_cols=["code"])
    fsspec.filesystem("memory").put(str(tmp_path / "y"), "/parted", recursive=True)
    y = open_array("memory://parted", dims=["code", "site"])
    fsspec.filesystem("memory").rm("/parted", recursive=True)
    assert y.to_series().dropna().to_dict() == {("007", "b"): 1, ("010", "a"): 2}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [([[[1.0, 2.0]]], "not one value in each row"), ([[1.0], ["x"]], "one plain type")],
)
def test_sound_files_get_the_true_cause(tmp_path, parts, cause):
    for i, values in enumerate(parts):
        pd.DataFrame({"a": [i], "v": values}).to_parquet(tmp_path / f"{i}.parquet")
    with pytest.raises(InputError, match=cause):
        open_array(tmp_path, dims=["a"])
