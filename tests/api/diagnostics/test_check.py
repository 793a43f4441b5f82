import json
import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_anorm as an

CELL, FIELD = "variance of a cell", "variance of the mean of the whole field"
TAILS, COVERAGE = "tails (kurtosis)", "coverage of 95% intervals on hidden cells"
NUMBERS = ["data", "model", "low", "high"]

pytestmark = pytest.mark.filterwarnings("ignore:The fitted model gives a cell")


def field(times=60, seed=0, lat=7, lon=9, rho=0.0):
    cov = {"time": an.AR1(rho), "lat": an.AR1(0.6), "lon": an.AR1(0.8)}
    sizes = {"time": np.arange(times), "lat": np.arange(lat) * 2.0, "lon": np.arange(lon) * 3.0}
    return an.ArrayNormal(280, cov, 2.0, sizes=sizes).sample(seed=seed)


def with_land(y):
    return y.where((y.lat > 2) | (y.lon > 6))


def with_gaps(y):
    return y.where(np.random.default_rng(1).random(y.shape) > 0.1)


@pytest.fixture(scope="module")
def fit():
    return an.fit(field(), replicates="time")


@pytest.mark.parametrize("holes", [lambda y: y, with_land, with_gaps])
def test_the_values_of_the_data_are_those_of_xarray(fit, holes):
    y = holes(field())
    r, found = y - fit.mean, fit.check(y, draws=8).table["data"]
    assert found[CELL] == pytest.approx(float((r**2).mean()))
    assert found["variance of the mean along lat"] == pytest.approx(
        float((r.mean("lat") ** 2).mean())
    )
    assert found[FIELD] == pytest.approx(float((r.mean(["lat", "lon"]) ** 2).mean()))
    for name, dim, lag in ("correlation", "lon", 4), ("dependence between replicates", "time", 1):
        b = r.shift({dim: lag}).where(r.notnull())
        a = r.where(b.notnull())
        expected = (a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum())
        assert found[f"{name} along {dim} at lag {lag}"] == pytest.approx(float(expected))
    squares = np.linalg.svd(r.fillna(0).values.reshape(60, -1), compute_uv=False) ** 2
    assert found["share of the leading 3 EOFs"] == pytest.approx(squares[:3].sum() / squares.sum())
    z = r / np.sqrt(np.outer(np.diag(fit.cov["lat"]), np.diag(fit.cov["lon"])))
    assert found[TAILS] == pytest.approx(float((z**4).mean() / (z**2).mean() ** 2))


def test_the_values_of_the_model_are_those_of_its_matrices(fit):
    found = fit.check(field(600, seed=1), draws=8).table["model"]
    total = fit.scale * float(fit.cov["lat"].mean() * fit.cov["lon"].mean())
    assert found[[CELL, FIELD]].tolist() == pytest.approx([fit.scale, total], rel=0.05)
    assert found[[TAILS, COVERAGE]].tolist() == pytest.approx([3, 0.95], rel=0.02)


def stations(seed):
    places = np.random.default_rng(0).uniform(0, 10, (2, 20))
    apart = np.hypot(*(places[:, :, None] - places[:, None]))
    y = an.ArrayNormal(3, {"site": np.exp(-apart / 3)}).sample({"time": 80}, seed=seed)
    return y.assign_coords(x=("site", places[0]), y=("site", places[1]))


AR = {"lat": "ar1", "lon": "ar1"}
BY_TIME = {"replicates": "time"}
CASES = {
    "plain": (lambda seed: field(seed=seed), BY_TIME),
    "land": (lambda seed: with_land(field(seed=seed)), BY_TIME),
    "gaps": (lambda seed: with_gaps(field(20, seed)), BY_TIME | {"cov": AR}),
    "three replicates": (lambda seed: field(3, seed, 20, 30), BY_TIME | {"cov": AR}),
    "dependent": (lambda seed: field(30, seed, rho=0.8), BY_TIME | {"cov": {"time": "ar1"}}),
    "trend": (lambda s: field(12, s), BY_TIME | {"mean": {"time": np.vander(np.arange(12), 3)}}),
    "one array": (lambda seed: field(1, seed, 20, 30)[0], {"cov": AR}),
    "one series": (lambda seed: field(100, seed, rho=0.9)[:, 0, 0], {"cov": {"time": "ar1"}}),
    "one vector": (lambda seed: field(15, seed)[:, 0], BY_TIME),
    "stations": (stations, BY_TIME | {"cov": {"site": an.Matern(0.5, coords=("x", "y"))}}),
}


def failures(case, seeds):
    """Of checks on the fitted data, and on draws from the first fit. No fit may warn."""
    data, model = CASES[case]
    own = new = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", an.AnormWarning)
        first = an.fit(data(0), **model, tol=1e-3)
        sizes = {d: m for d, m in first.sizes.items() if d not in first.distribution.dims}
        for seed in seeds:
            y = data(seed)
            own += not an.fit(y, **model, tol=1e-3).check(y, seed=seed, draws=8 + seed % 2 * 32).ok
            drawn = first.distribution.sample(sizes or None, seed=seed).where(y.notnull())
            new += not first.check(drawn, seed=seed, draws=8 + seed % 2 * 32).ok
    return own, new


def test_a_right_model_passes():
    assert sum(sum(failures(case, [2])) for case in CASES) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_right_model_fails_at_most_a_tenth_of_the_time(case):
    assert max(failures(case, range(60))) <= 6


def failed(y, **model):
    table = an.fit(y, replicates="time", tol=1e-3, **model).check(y, draws=12).table
    assert (table.ok == table.data.between(table.low, table.high)).all()
    assert (table.ok == (table.advice == "")).all()
    return table.advice[~table.ok]


def test_each_fault_is_named_with_its_cure():
    y, random = field(200), np.random.default_rng(0)
    assert "patterns=" in failed(y + 4 * random.normal(size=(200, 1, 1)), cov=AR)[FIELD]
    wild = (y - 280) / np.sqrt(random.chisquare(4, (200, 1, 1)))
    assert 'family="student"' in failed(wild)[TAILS]
    lag = "dependence between replicates along time at lag 1"
    assert "'time': \"ar1\"" in failed(field(200, rho=0.5))[lag]
    waves = y + 3 * np.cos(y.time / 3 + y.lat * y.lon)
    assert "Autoregressive" in " ".join(failed(waves, cov={"time": "ar1"}))
    near = failed(stations(0), cov={"site": "identity"})["correlation along site at lag 1"]
    assert "Matern" in near


def test_overfitting_shows_on_new_replicates():
    y = stations(0)
    advice = an.fit(y[:24], replicates="time").check(y[24:]).table.advice[COVERAGE]
    assert "too narrow" in advice
    assert "shrunk" in advice


def test_a_small_difference_passes_however_certain(fit):
    drawn = fit.distribution.sample({"time": 2000}, seed=1)
    for factor, ok in (1.3, True), (0.77, True), (1.7, False), (0.6, False):
        y = fit.mean + (drawn - fit.mean) * factor**0.5
        assert fit.check(y, draws=8).table.ok[[CELL, FIELD]].tolist() == [ok, ok]


def test_stations_are_compared_by_distance():
    y = stations(0)
    table = an.fit(y, **CASES["stations"][1]).check(y).table.filter(like="distance", axis=0)
    distances = [float(name.split()[-1]) for name in table.index]
    assert len(table) == 4
    np.testing.assert_allclose(table.data, np.exp(-np.array(distances) / 3), atol=0.1)


def counted(y, reads):
    def read(block):
        reads.append(block.size)
        return block

    values = da.from_array(y.values, (5, -1, -1)).map_blocks(read, meta=np.empty((0, 0, 0)))
    return y.copy(data=values)


@pytest.mark.parametrize("holes", [lambda y: y, with_gaps])
def test_out_of_core_gives_the_same_from_two_reads(fit, holes, tmp_path):
    y, reads = holes(field(200)), []
    options = {"draws": 8, "memory_limit": "200kB", "scratch": tmp_path}
    lazy = fit.check(counted(y, reads), **options).table
    pd.testing.assert_frame_equal(lazy, fit.check(y, draws=8).table)
    assert y.size <= sum(reads) <= 2 * y.size


def test_a_cluster_gives_the_same(fit, client):
    y = with_land(field(1100))
    lazy = fit.check(y.chunk(time=100), draws=8, memory_limit="2MB").table
    pd.testing.assert_frame_equal(lazy, fit.check(y, draws=8).table)


def test_any_layout_gives_the_same(fit, tmp_path):
    y = field()
    y.to_dataset(name="y").to_zarr(tmp_path / "y.zarr", consolidated=False)
    fit.save(tmp_path / "fit.zarr")
    expected, loaded = fit.check(y, draws=8).table, an.load(tmp_path / "fit.zarr")
    shuffled = y.roll(lon=3, time=7, roll_coords=True).transpose("lon", "time", "lat")
    for other in shuffled, y.values, tmp_path / "y.zarr":
        pd.testing.assert_frame_equal(loaded.check(other, draws=8).table, expected)
    assert fit.check(y[0], draws=8).table.data[CELL] == pytest.approx(
        ((y[0] - fit.mean) ** 2).mean()
    )


def test_labels_that_the_fit_left_out_are_passed_over():
    y = field()
    y = y.where((y.lat != 4) & (y.time != 9))
    with pytest.warns(an.AnormWarning, match="no cell is observed"):
        fit = an.fit(y, replicates="time")
    expected = fit.check(y.drop_sel(lat=4, time=9), draws=8).table
    pd.testing.assert_frame_equal(fit.check(y, draws=8).table, expected)


def test_new_replicates_keep_their_dependence():
    y = field(200, rho=0.7).assign_coords(time=pd.date_range("2000", periods=200))
    fit = an.fit(y[:120], replicates="time", cov={"time": "ar1"})
    row = fit.check(y[120:]).table.loc["dependence between replicates along time at lag 1"]
    assert [row.data, row.model] == pytest.approx([0.7, 0.7], abs=0.06)
    with pytest.raises(an.InputError, match="same step"):
        fit.check(y[120::2])
    with pytest.raises(an.InputError, match="only for the labels that were fitted"):
        an.fit(y[:9], replicates="time", cov={"time": "diagonal"}, mean="constant").check(y[9:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.rename(lat="row"), "has the dims"),
        (lambda y: y.isel(lat=slice(3)), "do not match along 'lat'"),
        (lambda y: y * np.nan, "nothing to check"),
        (lambda y: y.where(y.time != 3, np.inf), "infinities"),
    ],
)
def test_bad_data_is_refused(fit, change, message):
    with pytest.raises(an.InputError, match=message):
        fit.check(change(field()))


def test_a_check_shows_itself():
    y = field(rho=0.8).rename(lat="<b>$")
    check = pickle.loads(pickle.dumps(an.fit(y, replicates="time").check(y, draws=8)))
    record = json.loads(json.dumps(check._record(), allow_nan=False))
    assert (record["kind"], record["ok"]) == ("check", False)
    rows = pd.DataFrame(record["statistics"]).set_index("statistic")
    pd.testing.assert_frame_equal(rows[NUMBERS], check.table[NUMBERS])
    assert all(text in repr(check) for text in ("FAILS", *check.table.index, *check.table.advice))
    assert "&lt;b&gt;$" in check._repr_html_()
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = an.plot.check(check)
    labels = [each.get_text() for axes in figure.axes for each in axes.get_yticklabels()]
    pyplot.close(figure)
    assert sorted(labels) == sorted(check.table.index)
    with pytest.raises(an.InputError, match="no check"):
        an.plot.check(y)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sst_monthly", "era5_uk"])
def test_real_fields_are_not_separable(data_dir, name):
    y = xr.load_dataarray(data_dir / f"{name}.nc")
    with pytest.warns(an.AnormWarning, match="fit.check"):
        fit = an.fit(y, replicates=y.dims[0], tol=1e-3)
    assert not fit.check(y).table.ok[[CELL, FIELD]].any()
