import contextlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from dask_anorm import InputError, open_array

Y = np.arange(6.0).reshape(2, 3)
TYPES = st.sampled_from(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])


@given(arrays.arrays(TYPES, arrays.array_shapes(min_dims=2, max_dims=4)), st.booleans())
def test_arrays_come_back_as_scipy_wrote_them(tmp_path, values, compress):
    others = {"text": "abc", "cell": np.array([1, "a"], object), "z": 1j}
    content = {**others, "y": values, "s": {**others, "inner": {"x": values}}}
    scipy.io.savemat(tmp_path / "y.mat", content, do_compression=compress)
    for name in ("y", "s/inner/x"):
        np.testing.assert_array_equal(open_array(tmp_path / "y.mat", name), values, strict=True)


def test_files_from_matlab_itself_agree_with_scipy():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    paths = [*folder.glob("test*matrix_[56]*.mat"), *folder.glob("testmatrix_4*.mat")]
    if not paths:
        pytest.skip("SciPy is installed without its test data")
    for path in paths:
        (expected,) = (v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__"))
        np.testing.assert_array_equal(open_array(path), expected.astype(float), strict=True)


def test_whole_numbers_have_the_type_of_their_class(tmp_path, mat):
    small = np.uint8([[1, 2, 200]])
    inner = mat.struct(b"s", single=mat.array(b"", 7, 2, small))
    (tmp_path / "y.mat").write_bytes(mat.HEADER + mat.array(b"n", 6, 2, small) + inner)
    for name, dtype in [("n", "f8"), ("single", "f4")]:
        found = open_array(tmp_path / "y.mat", name)
        np.testing.assert_array_equal(found, small.astype(dtype), strict=True)


def test_other_objects_are_passed_over_and_named(tmp_path, mat):
    inner = mat.struct(b"s", when=mat.opaque(b"", b"datetime"), y=mat.array(b"", 6, 9, Y))
    hidden = mat.array(b"", 9, 2, np.ones((1, 99), "u1"))
    path = tmp_path / "y.mat"
    path.write_bytes(mat.HEADER + mat.opaque(b"t", b"table") + mat.compressed(inner) + hidden)
    np.testing.assert_array_equal(open_array(path), Y)
    with pytest.raises(InputError, match=r"is a MATLAB table.*writetable"):
        open_array(path, "t")
    with pytest.raises(InputError, match="is a MATLAB datetime"):
        open_array(path, "when")


@pytest.mark.parametrize(
    ("value", "cause"),
    [(scipy.sparse.eye(3), "is sparse"), ("words", "MATLAB char"), (1j * Y, "complex")],
)
def test_a_file_with_no_real_array_is_not_called_damaged(tmp_path, value, cause):
    scipy.io.savemat(tmp_path / "y.mat", {"y": value})
    with pytest.raises(InputError, match=cause):
        open_array(tmp_path / "y.mat")


def test_a_wrong_byte_anywhere_gives_the_array_or_an_error(tmp_path, mat):
    content = mat.compressed(mat.struct(b"s", y=mat.array(b"", 6, 9, Y)))
    for at in range(8, len(content)):
        wrong = content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :]
        (tmp_path / "y.mat").write_bytes(mat.HEADER + wrong)
        with contextlib.suppress(InputError):
            np.testing.assert_array_equal(open_array(tmp_path / "y.mat", "y"), Y)


def test_version_7_3_names_what_is_no_array(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "y.mat", "w", userblock_size=512) as file:
        for name, kind in [("s/y", "double"), ("note", "string"), ("#refs#/a", "double")]:
            file.create_dataset(name, data=Y.T).attrs["MATLAB_class"] = np.bytes_(kind)
        file["s/again"] = file["s"]
        file.create_group("/".join(["deep"] * 300))
    with open(tmp_path / "y.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(open_array(tmp_path / "y.mat"), Y)
    with pytest.raises(InputError, match="is a MATLAB string"):
        open_array(tmp_path / "y.mat", "note")
