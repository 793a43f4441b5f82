import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.collections import QuadMesh

import dask_anorm as an
from dask_anorm._api.common.geography import find_places, unwrapped
from dask_anorm._plots import atlas


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def y():
    values = np.random.default_rng(0).normal(size=(30, 3, 4)).cumsum(2)
    values[:, 0, 0] = values[:3, 1, 1] = np.nan
    coords = {"time": range(30), "lat": [61.0, 60, 59], "lon": [-179.0, -178, 179, 180]}
    return xr.DataArray(values, coords, attrs={"units": "$^\\oops$", "long_name": "heat"})


def at(axes, lon, lat):
    """The value that is painted at a place, or NaN."""
    (mesh,) = [each for each in axes.collections if isinstance(each, QuadMesh)]
    corners = mesh.get_coordinates()
    row = np.searchsorted(corners[:, 0, 1], lat) - 1
    column = (
        np.searchsorted(corners[0, :, 0], (lon - corners[0, 0, 0]) % 360 + corners[0, 0, 0]) - 1
    )
    return mesh.get_array().filled(np.nan)[row, column]


def painted(axes, like):
    return [[at(axes, lon, lat) for lon in like.lon.values] for lat in like.lat.values]


def test_a_grid_across_the_date_line_is_one_piece_with_north_up(y):
    figure = an.plot.map(y.transpose("lon", "time", "lat").chunk(time=7))
    axes, bar = figure.axes
    np.testing.assert_allclose(painted(axes, y), y.mean("time"))
    assert axes.get_xlim() == (178.5, 182.5)
    assert axes.get_ylim() == (58.5, 61.5)
    assert axes.get_aspect() == pytest.approx(2)
    figure.draw_without_rendering()
    assert {"179°E", "180°", "179°W"} <= {text.get_text() for text in axes.get_xticklabels()}
    assert bar.get_xlabel() == "heat ($^\\oops$)"
    assert [text.get_text() for text in axes.texts] == ["averaged over time"]


def test_absent_labels_are_blank():
    lon = [0.0, 1, 2, 7, 8]
    (axes, _) = an.plot.map(xr.DataArray([lon], {"lat": [0], "lon": lon})).axes
    np.testing.assert_array_equal(
        [at(axes, x, 0) for x in (2.4, 2.6, 6.4, 6.6)], [2, np.nan, np.nan, 7]
    )


@given(st.floats(-360, 360), st.lists(st.floats(0, 170), min_size=2), st.sampled_from([0, 180]))
def test_a_region_is_not_torn_by_its_convention(start, offsets, shift):
    lon = (start + np.array(offsets) + shift) % 360 - shift
    assert np.ptp(unwrapped(lon)) == pytest.approx(np.ptp(offsets), abs=1e-9)


@pytest.mark.parametrize("lon", [np.arange(0, 361, 30.0), np.arange(-180, 180, 2.5)])
def test_the_globe_keeps_its_convention(lon):
    np.testing.assert_array_equal(unwrapped(lon), lon)


@pytest.mark.parametrize(
    ("coords", "names"),
    [
        ({"Longitude": {}, "LAT": {}}, ("Longitude", "LAT")),
        ({"site_lon": {}, "site_lat": {}}, ("site_lon", "site_lat")),
        ({"lon": {}, "x": {"units": "degree_E"}, "y": {"standard_name": "latitude"}}, ("x", "y")),
        ({"lon": {"units": "km"}, "lat": {"units": "km"}}, None),
        ({"lon": {"standard_name": "grid_longitude"}, "lat": {}}, None),
        ({"salon": {}, "plate": {}}, None),
    ],
)
def test_places_are_recognised(coords, names):
    found = find_places(
        xr.Coordinates({k: ("site", [1.0, 2], attrs) for k, attrs in coords.items()})
    )
    assert (found and found.names) == names


def test_stations_and_curved_grids(y):
    stations = y[5].stack(site=["lat", "lon"])
    dots = an.plot.map(stations).axes[0].collections[-1]
    seen = stations.dropna("site")
    np.testing.assert_allclose(dots.get_offsets(), np.c_[seen.lon % 360, seen.lat])
    np.testing.assert_allclose(dots.get_array(), seen)
    lat, lon = xr.broadcast(y.lat, y.lon % 360)
    coords = {"nav_lat": (("j", "i"), lat.values), "nav_lon": (("j", "i"), (lon + lat - 60).values)}
    curved = xr.DataArray(y.values, coords, ("time", "j", "i")).isel(i=[2, 3, 0, 1])
    fit = an.fit(curved.fillna(0), replicates="time", cov={"i": "identity"})
    (mesh,) = an.plot.mean(fit).axes[0].collections
    np.testing.assert_allclose(mesh.get_array(), fit.mean)
    np.testing.assert_allclose(mesh.get_coordinates()[0, 0], [180, 61.5])


def test_several_maps_and_their_colours(y):
    points = y[1].stack(site=["lat", "lon"])
    first, second, _ = an.plot.map(y[3:5], by="time", points=points, limits=(-2, 2)).axes
    assert second.get_title("left") == "time 4"
    np.testing.assert_allclose(painted(second, y), y[4])
    assert first.collections[0].get_clim() == first.collections[-1].get_clim() == (-2, 2)
    figure = an.plot.map(xr.Dataset({"mean": y[3], "std": abs(y[3]) + 100}))
    (low, high), (least, _) = (axes.collections[0].get_clim() for axes in figure.axes[:2])
    assert low == -high
    assert least > 100


def test_a_large_grid_is_thinned_and_says_so(y, monkeypatch):
    monkeypatch.setattr(atlas, "MOST_PLACES", 4)
    axes = an.plot.map(y[5]).axes[0]
    assert at(axes, 179, 59) == y[5, 2, 2]
    assert axes.texts[0].get_text() == "1 label in 2 along each dim"


def test_the_maps_of_a_fit(y):
    fit = an.fit(y, replicates="time", patterns=1, tol=1e-2)
    np.testing.assert_allclose(painted(an.plot.mean(fit).axes[0], y), fit.mean)
    np.testing.assert_allclose(painted(an.plot.patterns(fit).axes[0], y), fit.patterns[0])
    _, data, bar = an.plot.std(fit, y).axes
    np.testing.assert_allclose(painted(data, y), np.sqrt(((y - fit.mean) ** 2).mean("time")))
    assert bar.get_xlabel() == "standard deviation of heat ($^\\oops$)"
    model, bar = an.plot.correlation_map(fit, at=(182.2, 59)).axes
    assert at(model, -178, 59) == pytest.approx(1)
    assert np.isnan(at(model, -179, 61))
    assert bar.get_xlabel() == "correlation with 59°N 178°W"
    shares = an.plot.missing(y).axes[0]
    assert at(shares, -178, 60) == pytest.approx(10)
    assert np.isnan(at(shares, -179, 61))
    (lags,) = an.plot.correlogram(fit, y, "lon").axes
    np.testing.assert_allclose(lags.lines[1].get_xdata(), [1, 2, 3])


def test_refusals(y):
    bare = y.fillna(0).drop_vars(["lat", "time"])
    fit = an.fit(bare, replicates="time")
    for call, words in [
        (lambda: an.plot.map(bare), "no longitudes and latitudes"),
        (lambda: an.plot.map(y.assign_coords(lat=[100, 200, 300])), "no longitudes and latitudes"),
        (lambda: an.plot.std(fit), "no longitudes and latitudes"),
        (lambda: an.plot.mean(y), "`plot.map` takes any array"),
        (lambda: an.plot.map(y, by="time"), "30 labels"),
        (lambda: an.plot.map(y, by="lat"), "of the map itself"),
        (lambda: an.plot.map(y, limits=(1, 0)), "must rise"),
        (lambda: an.plot.map({}), "0 arrays"),
        (lambda: an.plot.correlation_map(fit, at=(50, 170)), "no latitude"),
        (lambda: an.plot.correlation_map(fit, at="Oslo"), "two numbers"),
        (lambda: an.plot.correlogram(fit, dims="lat"), "no lag or distance"),
        (lambda: an.plot.patterns(an.fit(y.fillna(0), replicates="time")), "no patterns"),
    ]:
        with pytest.raises(an.InputError, match=words):
            call()
    assert not pyplot.get_fignums()
