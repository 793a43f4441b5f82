import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_anorm as an


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(size=(7, 4, 3)) + 0.1
    return xr.DataArray(
        values, {"site": list("pqrs"), "band": [10, 20, 30]}, ["day", "site", "band"]
    )


def unreadable(shape):
    def fail(block):
        raise AssertionError("the data was read")

    return da.zeros(shape).map_blocks(fail, meta=np.empty((0,) * len(shape)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": "year"}, "'year'.*'day', 'site', 'band'"),
        ({"replicates": 3}, "not a dim"),
        ({"cov": {"sites": "ar1"}}, "'sites'"),
        ({"cov": "ar1"}, "must map dims"),
        ({"cov": {"site": "toeplitz"}}, "'toeplitz'.*'site'.*'unstructured'"),
        ({"cov": {"band": np.ones((3, 3))}}, "'band' is not positive definite"),
        ({"cov": {"band": np.tri(3)}}, "'band' is not symmetric"),
        ({"cov": {"band": np.eye(4)}}, "3 x 3"),
        ({"cov": {"band": np.full((3, 3), np.nan)}}, "NaN"),
        ({"mean": "average"}, "'average'"),
        ({"mean": {"site": "zero"}}, "'site'"),
        ({"mean": xr.DataArray(np.ones(4), {"site": list("pqrt")})}, "lacks 's' and has 't'"),
        ({"mean": xr.DataArray(np.ones(4), dims="place")}, "'place'"),
        ({"mean": np.ones((3, 4))}, "3 entries along 'site'"),
        ({"mean": np.full((4, 3), np.nan)}, "not finite"),
        ({"scratch": 3}, "folder"),
        ({"storage_options": "anon"}, "dict"),
        ({"tol": 0}, "tol"),
        ({"max_passes": 0.5}, "max_passes"),
        ({"method": "newton"}, "'flip-flop'"),
        ({"memory_limit": "plenty"}, "not a size"),
    ],
)
def test_bad_arguments(y, options, message):
    with pytest.raises(an.InputError, match=message):
        an.fit(y, **{"replicates": "day"} | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.where(y.band != 10, np.inf), "28 infinite"),
        (lambda y: y * 1j, "complex"),
        (lambda y: y.astype(str), "text|numbers|numeric"),
        (lambda y: y[:0], "empty|no cells"),
        (lambda y: y * 1e200, "too large or too small"),
        (lambda y: y * 1e-140, "too large or too small"),
    ],
)
def test_bad_data(y, change, message):
    with pytest.raises(an.InputError, match=message):
        an.fit(change(y), replicates="day")


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 50, 4), {"replicates": 0}, r"'dim_1' \(50\).*need 13.*there are 2"),
        ((6, 5), {}, "unbounded"),
        ((1, 3, 3), {"replicates": 0}, "parameter for every cell"),
        (
            (9, 3, 3),
            {"replicates": 0, "cov": {0: "unstructured"}},
            "cancel one contrast of 'dim_0'",
        ),
        ((9, 3, 3), {"replicates": 0, "cov": {0: "diagonal"}}, "cancel one contrast"),
        ((9, 3, 3), {"replicates": 0, "cov": {0: "exchangeable"}}, "cancel one contrast"),
    ],
)
def test_an_unbounded_model_is_refused_before_reading(shape, options, message):
    with pytest.raises(an.NoMLEError, match=message):
        an.fit(unreadable(shape), **options)


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
@pytest.mark.parametrize("value", [0, 0.1, 1e9 / 3])
def test_a_constant_slice_is_named(y, structure, value):
    y.loc[{"site": "r"}] = value
    with pytest.raises(an.NoMLEError, match=r"'site'.*'r' are constant"):
        an.fit(y, replicates="day", cov={"site": structure})


@pytest.mark.parametrize("factor", [1, -2.5, 1e8])
def test_duplicated_slices_are_named(y, factor):
    y.loc[{"site": "s"}] = factor * y.sel(site="q")
    with pytest.raises(an.NoMLEError, match=r"'site'.*at 'q', 's' are duplicates"):
        an.fit(y, replicates="day")


def test_slices_that_sum_to_a_constant_are_named(y):
    with pytest.raises(an.NoMLEError, match=r"'band'.*10, 20, 30 are linearly dependent"):
        an.fit(y - y.mean("band"), replicates="day")


def test_constant_data(y):
    with pytest.raises(an.NoMLEError, match="fits the data exactly"):
        an.fit(xr.full_like(y, 0.7), replicates="day")


def test_a_ridge_of_maxima_warns():
    with pytest.warns(an.AnormWarning, match="many equal maxima"):
        assert an.fit(np.random.default_rng(0).normal(size=(3, 3)), mean="zero").converged


def test_stopping_short_warns(y):
    with pytest.warns(an.AnormWarning, match="max_passes is 2"):
        fit = an.fit(y, replicates="day", max_passes=2)
    assert (fit.converged, fit.passes) == (False, 2)
    assert "NOT converged" in repr(fit)


def test_max_passes_holds_for_wild_units(y):
    with pytest.warns(an.AnormWarning, match="max_passes is 1"):
        assert an.fit(y * [1e-9, 1, 1e9], replicates="day", max_passes=1).passes == 1


def test_a_tolerance_below_rounding_ends_with_a_warning(y):
    with pytest.warns(an.AnormWarning, match="above tol"):
        fit = an.fit(y, replicates="day", tol=1e-30)
    assert fit.passes < 100
    assert fit.history.score[-1] < 1e-12


def test_a_mode_too_long_for_a_matrix_is_refused_with_the_structures_that_would_fit():
    with pytest.raises(an.MemoryLimitError, match=r"'dim_1' is a 200,000 x 200,000.*'ar1'"):
        an.fit(unreadable((9, 200_000)), replicates=0)


def test_a_limit_too_small_for_one_block():
    with pytest.raises(an.MemoryLimitError, match="smallest block"):
        an.fit(unreadable((50, 9, 9, 9)), replicates=0, memory_limit=3000)


def test_a_chunk_larger_than_the_limit():
    with pytest.raises(an.MemoryLimitError, match="One chunk"):
        an.fit(unreadable((5000, 50, 50)), replicates=0, memory_limit="20MB")
