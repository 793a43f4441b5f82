import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from dask_anorm import InputError, open_array

rdata = pytest.importorskip("rdata")
SHAPES = arrays.array_shapes(max_dims=3)


@given(
    arrays.arrays("f8", SHAPES)
    | arrays.arrays("?", SHAPES)
    | arrays.arrays("i4", SHAPES, elements=st.integers(-9, 9)),
    st.sampled_from(["xdr", "ascii"]),
)
def test_arrays_come_back_as_rdata_wrote_them(tmp_path, values, form):
    content = {"note": "é?\n", "all": {"y": values, "n": None}}
    rdata.write_rda(tmp_path / "y.RData", content, file_format=form)
    np.testing.assert_array_equal(open_array(tmp_path / "y.RData", "y"), values, strict=True)


def test_no_file_from_r_itself_is_called_damaged():
    paths = list((Path(rdata.__file__).parent / "tests/data").glob("**/*xdr__version_3.rda"))
    if not paths:
        pytest.skip("rdata is installed without its test data")
    errors = {}
    for path in paths:
        try:
            open_array(path)
        except InputError as error:
            errors[path.name] = str(error)
    assert len(errors) < len(paths)
    assert [name for name, text in errors.items() if "damaged" in text] == []


def test_whatever_else_a_workspace_holds_does_no_harm(tmp_path, r):
    others = {f"v{i}": r.doubles(i) for i in range(1500)}
    others |= {
        "raw": r.words(24, 3) + b"abc",
        "base": r.words(250),
        "promise": r.words(5, 252) + r.NULL,
        "tree": r.words(19, 1) * 2000 + r.NULL,
        "count": r.altrep("compact_intseq", r.doubles(2e9, 1, 1)),
        "foreign": r.altrep("arrow::array_dbl_vector", r.NULL),
    }
    (tmp_path / "y.RData").write_bytes(gzip.compress(r.workspace(**others, y=r.doubles(1.5, 2))))
    assert open_array(tmp_path / "y.RData", "y").values.tolist() == [1.5, 2]


@pytest.mark.parametrize("name", ["compact_intseq", "compact_realseq"])
def test_a_falling_sequence_is_whole(tmp_path, r, name):
    (tmp_path / "y.rds").write_bytes(r.RDS + r.altrep(name, r.doubles(5, 3, -1)))
    assert open_array(tmp_path / "y.rds").values.tolist() == [3, 2, 1, 0, -1]


def test_a_file_without_arrays_says_so(tmp_path, r):
    (tmp_path / "y.rds").write_bytes(r.RDS + r.words(25))
    with pytest.raises(InputError, match=r"only other R objects.*as.matrix"):
        open_array(tmp_path / "y.rds")


def test_real_files_agree_with_rdata(data_dir):
    expected = rdata.read_rda(data_dir / "ozone2.rda")["ozone2"]["y"]
    np.testing.assert_array_equal(open_array(data_dir / "ozone2.rda", "y"), expected)
