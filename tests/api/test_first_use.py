"""Calls that the interface allows, made as someone who has not read the manual would make them."""

import gc
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_anorm as an

RNG = np.random.default_rng(0)
Y = xr.DataArray(
    RNG.normal(size=(20, 3, 4)) + 5,
    {"a": list("xyz"), "b": [4.0, 3, 2, 1]},
    ["r", "a", "b"],
    "v",
)
MEAN = Y.mean("r")


@pytest.fixture(scope="module")
def fitted():
    return an.fit(Y, replicates="r")


@pytest.mark.parametrize("mean", ["free", "known", "design"])
def test_a_fit_outlives_the_store_that_it_read(tmp_path, mean):
    y = Y.assign_coords(height=("a", [1.0, 2, 3]), area=MEAN.variable, number=("r", range(20)))
    lazy = an.convert(y, tmp_path / "y.zarr")
    forms = {"free": None, "known": lazy.mean("r"), "design": {"r": np.ones((20, 1))}}
    result = an.fit(lazy, replicates="r", mean=forms[mean])
    shutil.rmtree(tmp_path / "y.zarr")
    assert result.cov["a"].height.values.tolist() == [1, 2, 3]
    assert float(abs(result.mean - MEAN).max()) < 1e-12
    if mean == "design":
        assert result.mean.number.values.tolist() == list(range(20))
    else:
        np.testing.assert_array_equal(result.mean.area, MEAN)


def test_a_fit_shares_no_memory_with_what_it_takes_or_gives():
    given = MEAN.copy()
    for result in (an.fit(Y, replicates="r", mean=given), an.fit(Y, replicates="r")):
        given.values[:] = 0
        for array in (result.mean, result.distribution.mean, result.history["loglik"]):
            array -= 100
        np.testing.assert_allclose(result.mean, MEAN)
        assert float(result.distribution.logpdf(Y).sum()) == pytest.approx(result.loglik)
        assert float(result.history["loglik"][-1]) == result.loglik


def test_a_pickle_holds_a_mean_that_was_in_scratch_space(tmp_path):
    y = xr.DataArray(RNG.normal(size=(4, 10, 10, 10))).chunk(dim_0=1)
    result = an.fit(y, replicates=0, memory_limit="40kB", scratch=tmp_path, tol=10)
    assert result.mean.chunks is not None
    packed = pickle.dumps(result)
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())
    np.testing.assert_allclose(pickle.loads(packed).mean, y.mean("dim_0"), atol=1e-12)


@pytest.mark.parametrize(
    "mean",
    [
        MEAN.to_pandas().iloc[::-1],
        MEAN.to_pandas().T,
        MEAN.to_pandas().iloc[::-1, ::-1].rename_axis(index=None, columns=None),
        MEAN.to_series().iloc[::-1],
        MEAN[::-1].to_dataset(),
        pd.DataFrame(MEAN.values),
        Y.values.mean(0, keepdims=True),
    ],
)
def test_a_known_mean_is_matched_by_whatever_labels_it_has(fitted, mean):
    assert an.fit(Y, replicates="r", mean=mean).loglik == pytest.approx(fitted.loglik)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"mean": np.array("a")}, "real numbers"),
        ({"mean": np.array(1j)}, "real numbers"),
        ({"mean": np.nan}, "NaN"),
        ({"mean": MEAN.where(MEAN.a != "x")}, "NaN at observed cells"),
        ({"mean": {"r": np.ma.masked_greater(np.arange(20.0), 17)}}, "masked"),
        ({"mean": MEAN.to_pandas().rename(index={"x": "q"})}, "do not match"),
    ],
)
def test_a_bad_known_mean_is_refused(arguments, words):
    with pytest.raises(an.InputError, match=words):
        an.fit(Y, replicates="r", **arguments)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_fitted_distribution_takes_the_array_that_was_fitted(axis):
    y = RNG.normal(size=(5, 5, 5))  # a cube, so that a wrong match would raise nothing
    result = an.fit(y, replicates=axis)
    assert result.distribution.logpdf(y).sum() == pytest.approx(result.loglik)
    assert np.square(result.distribution.whiten(y)).mean() == pytest.approx(1)


def test_unlabelled_replicates_may_come_last_as_their_dim_names_say():
    y = RNG.normal(size=(3, 4, 6))
    expected = stats.norm.logpdf(y, MEAN.values[..., None]).sum((0, 1))
    np.testing.assert_allclose(an.ArrayNormal(MEAN.values).logpdf(y), expected)


@pytest.mark.parametrize("y", [Y, Y.values, Y.chunk(r=7), Y.where(Y < 6)])
def test_every_dim_may_be_one_of_replicates(y):
    result = an.fit(y, replicates=[0, 1, 2])
    expected = stats.norm.logpdf(y, float(result.mean), result.scale**0.5)
    np.testing.assert_allclose(result.distribution.logpdf(y), np.nan_to_num(expected), atol=1e-12)


def test_the_covariance_of_replicates_is_there_when_asked_for(fitted):
    np.testing.assert_array_equal(fitted.cov["r"], np.eye(20))
    assert list(fitted.cov) == list(fitted.corr) == ["a", "b"]


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
@pytest.mark.parametrize(
    ("name", "structure"), [("a_bis", "unstructured"), ("factor", an.Factor(1))]
)
def test_a_dim_may_have_a_name_that_results_use(tmp_path, name, structure):
    result = an.fit(Y.rename(b=name), replicates="r", cov={name: structure})
    result.save(tmp_path / "fit.zarr")
    for dim in ("a", name):
        xr.testing.assert_allclose(an.load(tmp_path / "fit.zarr").cov[dim], result.cov[dim])


def test_the_name_of_a_designs_columns_must_be_free():
    with pytest.raises(an.InputError, match="'r_term'"):
        an.fit(Y.rename(b="r_term"), replicates="r", mean={"r": np.ones((20, 1))})


@pytest.mark.parametrize(
    "labels",
    [pd.period_range("2000", periods=20, freq="M"), pd.date_range("2000", periods=20, tz="UTC")],
)
def test_ar1_follows_periods_and_times_with_a_zone(labels):
    order = RNG.permutation(20)
    y = Y.assign_coords(r=labels).isel(r=order)
    plain, result = (an.fit(each, replicates="r", cov={"r": "ar1"}) for each in (Y, y))
    assert result.loglik == pytest.approx(plain.loglik)


def test_plan_takes_the_arguments_of_fit():
    usual = an.plan(Y, replicates="r")
    assert an.plan(Y, replicates="r", progress=False, tol=1e-3, max_passes=5) == usual
    flip_flop = an.plan(Y, replicates="r", method="flip-flop")
    assert flip_flop.memory < usual.memory  # it keeps no history
    assert replace(flip_flop, memory=usual.memory, memory_parts=usual.memory_parts) == usual
    with pytest.raises(TypeError, match="'replicate'"):
        an.plan(Y, replicate="r")


def test_fold_undoes_unfold_however_the_dim_and_the_shape_are_given():
    for axis in range(3):
        matrix = an.unfold(Y.values, axis)
        np.testing.assert_array_equal(an.fold(matrix, f"dim_{axis}", Y.shape), Y)
        np.testing.assert_array_equal(an.fold(matrix, axis, np.array(Y.shape)), Y)
    stacked = Y.stack(cell=["a", "b"])
    xr.testing.assert_identical(an.fold(an.unfold(stacked, "r")), stacked)


def test_mode_product_names_its_own_arguments():
    with pytest.raises(an.InputError, match="`dim` names 'q'"):
        an.mode_product(Y, np.eye(3), "q")
    with pytest.raises(an.InputError, match="is None"):
        an.mode_product(Y, None, "a")
    with pytest.raises(an.InputError, match="masked"):
        an.mode_product(Y, np.ma.masked_equal(np.eye(3), 0), "a")


def test_a_distribution_takes_shapes_sets_and_a_zero_mean(fitted):
    normal = fitted.distribution
    xr.testing.assert_identical(normal.sample((2,), seed=1), normal.sample(2, seed=1))
    assert normal.sample((2, 5), seed=1).shape == (2, 5, 3, 4)
    assert normal.marginal(a={"z", "x"}).mean.a.values.tolist() == ["x", "z"]
    assert float(an.ArrayNormal("zero", fitted.cov).mean) == 0


def test_ar1_labels_may_span_more_than_their_type_holds():
    plain, result = (
        an.fit(y, replicates="r", cov={"b": "ar1"})
        for y in (Y, Y.assign_coords(b=np.int8([-100, -40, 20, 80])))
    )
    assert result.loglik == plain.loglik


@pytest.mark.parametrize(
    ("labels", "index", "order"),
    [
        (range(1990, 2010), None, 1),  # pandas' default index is no label
        (range(1990, 2010), range(2009, 1989, -1), -1),  # any other range is one
        (range(19, -1, -1), None, -1),  # and so is the default, if it is what the data has
    ],
)
def test_a_table_is_matched_by_its_index_unless_that_only_counts(labels, index, order):
    y = Y.assign_coords(r=list(labels))
    x = np.c_[np.ones(20), np.arange(20.0) ** 2]
    matrix = np.diag(np.arange(1.0, 21))
    table = pd.DataFrame({"intercept": True, "trend": x[:, 1]}, index)
    given, plain = (an.fit(y, replicates="r", mean={"r": each}) for each in (table, x[::order]))
    assert given.loglik == pytest.approx(plain.loglik)
    table, ordered = pd.DataFrame(matrix, index, index), matrix[::order, ::order]
    result = an.fit(y, replicates="r", cov={"r": table})
    np.testing.assert_allclose(result.cov["r"], ordered / 10.5)
    product = an.mode_product(y, pd.DataFrame(x.T, columns=index), "r")
    np.testing.assert_allclose(product, an.mode_product(y, x[::order].T, "r"))
    known = an.fit(y[:, 0, 0], replicates="r", mean=pd.Series(x[:, 1], index)).mean
    np.testing.assert_array_equal(known, x[::order, 1])


def test_a_long_table_with_an_index_is_an_array(fitted):
    assert an.fit(Y.to_dataframe(), replicates="r").loglik == pytest.approx(fitted.loglik)
