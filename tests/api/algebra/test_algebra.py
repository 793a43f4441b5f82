import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dask_anorm as an
from tests import dense

seeds = st.integers(0, 10**6)


@pytest.fixture
def y():
    coords = {"site": list("abc"), "day": pd.date_range("2020-01-01", periods=4)}
    values = np.random.default_rng(0).normal(size=(3, 4, 2))
    return xr.DataArray(values, coords, ("site", "day", "level"), "heat", {"units": "K"})


@given(dense.shapes, seeds)
def test_products_and_grams_match_kronecker_algebra(shape, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=shape)
    matrices = [rng.normal(size=(rng.integers(1, 5), size)) for size in shape]
    expected = (dense.kronecker(matrices) @ y.ravel()).reshape([len(m) for m in matrices])
    axis = int(rng.integers(len(shape)))
    fibres = np.moveaxis(y, axis, 0).reshape(shape[axis], -1, order="F")
    chunked = da.from_array(y, dense.ragged_chunks(rng, shape))
    for array in (y, chunked):
        with dense.nothing_computed():
            found = [
                an.tucker_product(array, dict(enumerate(matrices))),
                an.mode_gram(array, axis),
                an.unfold(array, axis),
                an.fold(an.unfold(array, axis), axis, shape),
                an.unfold(an.mode_product(array, matrices[axis], axis - len(shape)), axis),
            ]
        assert {type(each) for each in found} == {type(array)}
        wanted = [expected, fibres @ fibres.T, fibres, y, matrices[axis] @ fibres]
        for values, right in zip(da.compute(*found, scheduler="sync"), wanted, strict=True):
            assert_allclose(values, right, atol=1e-11, strict=True)


@pytest.mark.parametrize("limit", [None, "1MB", "200kB"])
@pytest.mark.parametrize("kind", ["numpy", "dask", "zarr"])
def test_slabs_and_panels(kind, limit, tmp_path):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(23, 19, 21))
    matrices = {
        0: rng.normal(size=(5, 23)),
        1: rng.normal(size=(25, 19)),
        2: np.tri(21),
    }
    y = {
        "numpy": values,
        "dask": da.from_array(values, (12, 10, 21)) + 0,
        "zarr": zarr.create_array(tmp_path / "y", data=values, chunks=(6, 19, 21)),
    }[kind]
    options = {"memory_limit": limit, "scratch": tmp_path / "scratch"}
    with dense.nothing_computed():
        product, gram = an.tucker_product(y, matrices, **options), an.mode_gram(y, 1, **options)
    assert isinstance(product, np.ndarray if kind == "numpy" else da.Array)
    assert_allclose(product, dense.tucker(values, matrices), atol=1e-10)
    assert_allclose(gram, np.einsum("aib,ajb->ij", values, values), atol=1e-10)


def test_a_mode_too_long_to_be_whole_is_contracted_in_parts():
    rng = np.random.default_rng(2)
    y, wide, tall = rng.normal(size=(40_000, 3)), rng.normal(size=(2, 40_000)), np.ones((5, 3))
    for array in (y, da.from_array(y, (9_000, 2))):
        found = an.tucker_product(array, [wide, tall], memory_limit="1MB")
        assert_allclose(found, wide @ y @ tall.T, atol=1e-9)


def test_large_arrays_in_memory():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(130, 101, 90)).transpose(1, 0, 2)
    matrices = {axis: rng.normal(size=(m - 7, m)) for axis, m in enumerate(y.shape)}
    assert_allclose(an.tucker_product(y, matrices), dense.tucker(y, matrices), atol=1e-9)
    for array in (y, np.asfortranarray(y, np.float32)):
        for axis in range(3):
            fibres = np.moveaxis(array, axis, 0).reshape(y.shape[axis], -1).astype(np.float64)
            assert_allclose(an.mode_gram(array, axis), fibres @ fibres.T, atol=1e-9)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_types(wrap):
    y, matrix = np.full((3, 2), 100, np.int8), np.ones((1, 3), np.float32)
    assert_array_equal(an.mode_gram(wrap(y), 1), np.full((2, 2), 30_000))
    assert_array_equal(an.mode_product(wrap(y), matrix.astype(np.int8), 0), [[300, 300]])
    assert an.mode_product(wrap(y.astype("f4")), matrix, 0).dtype == np.float32
    assert an.mode_product(wrap(y.astype("f4")), matrix.astype("f8"), 0).dtype == np.float64


def test_a_labelled_matrix_is_matched_by_label_and_labels_the_result(y):
    coords = {"region": ["north", "south"], "site": list("cab")}
    weights = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], coords)
    expected = xr.dot(weights, y).transpose("region", ...)
    for matrix in (weights, weights.T, weights.to_pandas(), weights.T.to_pandas()):
        xr.testing.assert_allclose(an.mode_product(y, matrix, "site"), expected)
    square = xr.DataArray(np.tri(3), {"site": list("bac"), "site_bis": list("cab")})
    expected = xr.dot(square, y.rename(site="site_bis"))
    xr.testing.assert_allclose(an.mode_product(y.chunk(), square, 0), expected)


def test_a_plain_matrix_keeps_labels_only_if_it_is_square(y):
    xr.testing.assert_equal(an.mode_product(y, np.eye(3), "site"), y)
    assert_allclose(an.mode_product(y.values, xr.DataArray(np.tri(3)), 0), y.cumsum("site"))
    assert set(an.mode_product(y, np.ones((2, 3)), "site").coords) == {"day"}
    assert list(an.mode_gram(y, "site").site_bis) == list("abc")


def test_a_path_gives_a_lazy_labelled_result(y, tmp_path):
    y.to_zarr(tmp_path / "y.zarr", consolidated=False, zarr_format=2)
    found = an.mode_gram(tmp_path / "y.zarr", "site")
    assert found.chunks
    xr.testing.assert_allclose(found, an.mode_gram(y, "site"))


@pytest.mark.parametrize("axis", range(3))
def test_labels_survive_unfolding(y, axis):
    matrix = an.unfold(y, y.dims[axis])
    for dim, shape in itertools.product([axis, y.dims[axis], None], [y.shape, y.sizes, y, None]):
        xr.testing.assert_identical(an.fold(matrix, dim, shape), y)
    xr.testing.assert_equal(an.fold(2 * matrix.T), 2 * y)
    xr.testing.assert_equal(an.fold(matrix.values, axis, y), y)
    assert matrix.unstack().transpose(*y.dims).drop_vars("level", errors="ignore").equals(y)
    with pytest.raises(an.InputError, match="columns"):
        an.fold(matrix[:, ::-1], axis, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: an.mode_gram(y, "year"), "'year'"),
        (lambda y: an.mode_gram(y.values, 3), "not a dim"),
        (lambda y: an.mode_product(y.values, np.eye(3), 1), r"shape \(n, 4\)"),
        (lambda y: an.mode_product(y, np.full((3, 3), np.nan), 0), "finite"),
        (lambda y: an.mode_product(y, np.eye(3) * 1j, 0), "real"),
        (lambda y: an.mode_product(y, y[:2, :, 0].rename(day="new"), 0), "lacks 'c'"),
        (lambda y: an.mode_product(y, y[:, :, 0], 0), "another dim"),
        (lambda y: an.tucker_product(y, [np.eye(3)]), "1 matrices for 3"),
        (lambda y: an.tucker_product(y, np.eye(3)), "must map"),
        (lambda y: an.fold(np.ones((3, 7)), 0, y.shape), "not the unfolding"),
        (lambda y: an.fold(np.ones((3, 8)), 0, (3, -4, -2)), "not the unfolding"),
        (lambda y: an.fold(np.ones((3, 8))), "Give `dim` and `shape`"),
        (lambda y: an.mode_gram(y, 0, memory_limit="lots"), "not a size"),
    ],
)
def test_bad_input(y, call, message):
    with pytest.raises(an.InputError, match=message):
        call(y)
