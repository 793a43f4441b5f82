"""A message names the true cause, and its line of code cures it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray

import dask_anorm as an


def globe():
    coords = {"lat": np.float32([-90, -45.1, 0, 45.1, 90]), "lon": np.arange(13) * 30}
    values = np.random.default_rng(0).normal(size=(40, 5, 13))
    return xarray.DataArray(values, coords, ("time", "lat", "lon"))


def cured(y, **model):
    """The message, and the data after its line of code, which must then have a maximum."""
    with pytest.raises(an.NoMLEError) as caught:
        an.fit(y, replicates=0, **model)
    names = {"y": y, "xarray": xarray}
    exec(re.search(r"`(y = [^`]*)`", str(caught.value))[1], names)
    assert an.fit(names["y"], replicates=0, tol=1e-4, **model).converged
    return str(caught.value), names["y"]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_pole_is_named_and_not_the_longitudes(lazy):
    y = globe()
    y[:, -1] = y[:, -1, 0]
    message, rest = cured(y.chunk(time=20) if lazy else y)
    assert "'lat', the slices at 90.0 vary in too few directions along 'lon'" in message
    assert "dependent" not in message
    assert rest.shape == (40, 4, 13)


def test_both_poles_and_a_repeated_meridian_go_in_one_line():
    y = globe()
    y[:, 0], y[:, -1], y[:, :, -1] = y[:, 0, 0], y[:, -1, 0], y[:, :, 0]
    _, rest = cured(y)
    assert (rest.lat.size, rest.lon.values[-1]) == (3, 330)


@pytest.mark.parametrize("labels", [None, pd.date_range("2020", periods=13), list("abcdefghijklm")])
def test_of_dependent_slices_only_the_fewest_are_dropped(labels):
    y = globe()
    y[..., 4], y[..., 9] = y[..., 1], y[..., 2] - y[..., 3]
    _, rest = cured(y.values if labels is None else y.assign_coords(lon=labels))
    np.testing.assert_array_equal(rest, np.delete(y.values, [4, 9], 2))


@pytest.mark.parametrize("value", [1e20, -9.97e36, 1e12])
@pytest.mark.parametrize("structure", ["unstructured", "ar1"])
def test_one_huge_cell_is_named(value, structure):
    y = globe()
    y[3, 1, 2] = value
    message = f"1 cell has an extreme value, such as {value:g} at time=3, lat=-45.1"
    # Rounding, and so the processor, decides whether an unstructured scatter turns singular.
    said = (an.AnormWarning, an.NoMLEError) if structure == "unstructured" else an.AnormWarning
    with warnings.catch_warnings(action="error"), pytest.raises(said, match=re.escape(message)):
        an.fit(y, replicates="time", cov={"lat": structure, "lon": structure})


def test_huge_cells_that_leave_no_maximum_are_masked_by_the_advice():
    y = globe()[:, :4, :3]
    y[3, 1, 1] = y[7, 2, 0] = 1e20
    message, rest = cured(y)
    assert "2 cells have an extreme value" in message
    assert int(rest.isnull().sum()) == 2


def test_slices_in_other_units_are_no_extreme_cells():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert an.fit(globe() * np.r_[1e12, np.ones(12)], replicates="time").converged


def test_the_heights_of_eofs(data_dir):
    y = an.open_array(data_dir / "hgt_djf.nc").squeeze().load()
    _, rest = cured(y)
    assert rest.sizes == {**y.sizes, "latitude": y.sizes["latitude"] - 1}


@pytest.mark.parametrize(
    ("labels", "warns"),
    [
        (["V1", "V10", "V2"], True),
        (["mid", "post", "pre"], True),
        (["Apr", "Feb", "Jan"], True),
        (["V1", "V2", "V10"], False),
        (["pre", "mid", "post"], False),
        (["2020-01-01", "2020-01-02", "2020-01-03"], False),
        (pd.CategoricalIndex(["a", "b", "c"], ordered=True), False),
    ],
)
def test_an_order_that_is_only_alphabetical_is_warned_of(labels, warns):
    y = globe()[:, :3, 0].assign_coords(lat=labels)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        an.fit(y, replicates="time", cov={"lat": "ar1"})
    assert any("only that of the alphabet" in str(each.message) for each in raised) == warns
