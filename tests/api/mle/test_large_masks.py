"""Whole fits and imputations through the solver "banded", against the dense solvers and SciPy."""

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import dask_anorm as an
from dask_anorm._inference.missing import holes
from tests import dense

AR = {"lat": "ar1", "lon": "ar1"}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The estimate", "ignore:The fitted model gives")


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


def matern(size, reach=3):
    lags = np.abs(np.subtract.outer(*[np.arange(size)] * 2)) / reach
    return (1 + lags) * np.exp(-lags)


def ocean(mask, count=48, sizes=(8, 16)):
    """A smooth field with a little noise, under land that stays, drifts, or grows with depth."""
    dims = ["depth"] * (mask == "depth") + ["lat", "lon"]
    sizes = (3,) * (mask == "depth") + sizes
    normal = an.ArrayNormal(xr.DataArray(0.0), dict(zip(dims, map(matern, sizes), strict=True)))
    y = normal.sample(count, seed=0)
    y = xr.DataArray(y.values, dims=["time", *dims])
    y += 0.05 * np.random.default_rng(1).normal(size=y.shape)
    lat, lon = (xr.DataArray(np.linspace(-1, 1, y.sizes[d]), dims=d) for d in ("lat", "lon"))
    shift = xr.DataArray(np.arange(count) * 3 // count / 2, dims="time") if mask == "runs" else 0
    radius = xr.DataArray([0.6, 0.4, 0.8], dims="depth") if mask == "depth" else 0.7
    return y.where(np.hypot(lat, lon + shift - 0.3 + lat / 2) > radius)


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        ("land", {"cov": AR}),
        pytest.param("land", {"cov": {"time": "ar1", "lon": an.Autoregressive(2)}}, marks=slow),
        ("runs", {"cov": AR, "mean": "constant"}),
        ("depth", {"cov": AR}),
        pytest.param("runs", {"cov": {"time": "ar1"}, "mean": "zero"}, marks=slow),
        pytest.param("land", {"cov": AR, "family": "student"}, marks=slow),
        pytest.param("land", {"cov": AR, "patterns": 1}, marks=slow),
        pytest.param("runs", {"cov": AR, "patterns": 1, "mean": "zero"}, marks=slow),
    ],
)
def test_with_an_ar_dim_the_fit_is_the_dense_one(mask, options):
    y = ocean(mask, 12)
    found, exact = (an.fit(y, replicates="time", solver=x, **options) for x in ("banded", "direct"))
    assert (found.converged, found.solver, found.loglik_error) == (True, "banded", 0)
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-6)
    for dim in exact.cov:
        xr.testing.assert_allclose(found.cov[dim], exact.cov[dim], atol=1e-4)


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        ("land", {}),
        pytest.param("runs", {"mean": "constant"}, marks=slow),
        pytest.param("depth", {}, marks=slow),
        pytest.param("land", {"family": "student"}, marks=slow),
        pytest.param("land", {"patterns": 1}, marks=slow),
    ],
)
def test_without_one_the_fit_is_within_its_stated_error(mask, options):
    y, options = ocean(mask), {"replicates": "time", **options}
    found, exact = an.fit(y, solver="banded", probes=16, **options), an.fit(y, **options)
    assert found.converged
    assert not exact.loglik_error
    assert 0 < abs(found.loglik - exact.loglik) < 3 * found.loglik_error < exact.n_params
    for dim in exact.cov:
        xr.testing.assert_allclose(found.corr[dim], exact.corr[dim], atol=0.03)


def test_under_very_many_holes_the_default_tol_is_statistical(monkeypatch):
    y, options = ocean("land"), {"replicates": "time", "solver": "banded", "probes": 16}
    few, asked = an.fit(y, **options), an.fit(y, tol="statistical", **options)
    monkeypatch.setattr("dask_anorm._api.mle.options._MANY_HOLES", 100)
    many = an.fit(y, **options)
    assert "converged statistically" in str(many.summary())
    assert (many.passes, many.loglik) == (asked.passes, asked.loglik)
    assert many.passes < few.passes
    for dim in few.cov:
        xr.testing.assert_allclose(many.corr[dim], few.corr[dim], atol=0.005)

    for given, tol in [({"tol": 2e-6}, 2e-6), ({"cov": AR}, 1e-6)]:  # the second is exact
        held = an.fit(y, **options, **given)
        assert held.history.score[-1] <= tol
        assert "statistically" not in str(held.summary())


@slow
@pytest.mark.parametrize(("mask", "cluster"), [("land", False), ("land", True), ("runs", True)])
@pytest.mark.filterwarnings("ignore:The fit stopped")
def test_slabs_give_the_fit_of_memory(mask, cluster, request, monkeypatch):
    monkeypatch.setattr("dask_anorm._inference.missing.banded.needs.BATCH_CELLS", 2**12)
    y = ocean(mask, 1000, (24, 32))
    options = {
        "replicates": "time",
        "mean": "zero",
        "solver": "banded",
        "probes": 8,
        "max_passes": 5,
    }
    whole = an.fit(y, **options)
    if cluster:
        request.getfixturevalue("client")
    cut = an.fit(y.chunk(time=50), memory_limit="6MB", **options)
    assert cut._metadata.path == "slabs"
    assert cut.loglik == pytest.approx(whole.loglik, abs=whole.loglik_error / 20)
    xr.testing.assert_allclose(cut.corr["lon"], whole.corr["lon"], atol=1e-3)


@pytest.mark.parametrize("mask", ["land", "runs", "depth"])
@pytest.mark.parametrize("lon", [an.AR1(0.95), matern(16) + 0.01 * np.eye(16)])
def test_imputations_and_densities_are_the_dense_ones(mask, lon):
    y, exact = ocean(mask, 3), not isinstance(lon, np.ndarray)
    cov = {dim: matern(y.sizes[dim]) for dim in y.dims[1:-1]} | {"lon": lon}
    normal = an.ArrayNormal(xr.zeros_like(y[0]), cov, 1.5)
    filled = normal.impute(y.chunk(time=2), 1, seed=0, solver="banded").compute()
    assert ("std_error" not in filled) == exact
    if exact:
        logpdf, error = normal.logpdf(y, solver="banded"), 0.0
    else:
        with pytest.warns(an.AnormWarning, match="estimate") as caught:
            logpdf = normal.logpdf(y, solver="banded")
        error = float(str(caught[0].message).split("up to ")[1].split(". ")[0])
    centre, sigma = dense.moments(normal)
    for number, row in enumerate(y.values.reshape(len(y), -1)):
        seen, own = ~np.isnan(row), filled.isel(time=number)
        weights = np.linalg.solve(sigma[seen][:, seen], sigma[seen][:, ~seen]).T
        std = np.diag(sigma[~seen][:, ~seen] - weights @ sigma[seen][:, ~seen]) ** 0.5
        found = {name: each.values.ravel()[~seen] for name, each in own.items()}
        np.testing.assert_allclose(found["mean"], weights @ row[seen], atol=1e-7)
        assert (abs(found["std"] - std) <= 5 * found.get("std_error", 0) + 1e-6).all()
        expected = dense.logpdf(row[seen], centre[seen], sigma[seen][:, seen])[0]
        assert abs(logpdf[number] - expected) <= 4 * error + 1e-6 * abs(expected)


def test_auto_bands_a_mask_that_is_too_large_to_factor():
    y = ocean("land", 2, (90, 100))
    normal = an.ArrayNormal(xr.zeros_like(y[0]), dict.fromkeys(AR, an.AR1(0.9)))
    filled = normal.impute(y, memory_limit="64MB")
    assert (filled.attrs["solver"], "std_error" in filled) == ("banded", False)
    precisions = {k: np.linalg.inv(normal.cov[dim].values) for k, dim in enumerate(AR, 1)}
    slope = dense.tucker(filled["mean"].values, precisions)  # of the density, which is highest
    np.testing.assert_allclose(slope[y.isnull()], 0, atol=1e-9)


def test_what_cannot_be_banded_is_refused():
    y = ocean("land", 4)
    with pytest.raises(an.InputError, match="along an AR dim, or along two"):
        an.fit(y, replicates=["time", "lon"], mean="zero", solver="banded")
    with pytest.raises(an.MemoryLimitError, match=r"solver='banded' needs \d+ MB"):
        an.fit(ocean("land"), replicates="time", solver="banded", memory_limit="8MB")


def test_a_checkpoint_from_when_auto_chose_cg_resumes(tmp_path, monkeypatch):
    y, options = ocean("land", 6), {"replicates": "time", "cov": AR}
    exact = an.fit(y, **options)
    with pytest.warns(an.AnormWarning, match="max_passes"):
        an.fit(y, solver="cg", probes=2, max_passes=4, checkpoint=tmp_path / "state", **options)
    monkeypatch.setattr(holes, "_dense", lambda *arguments: None)
    resumed = an.fit(y, probes=2, checkpoint=tmp_path / "state", **options)
    assert (resumed.solver, resumed.converged) == ("banded", True)
    assert resumed.loglik == pytest.approx(exact.loglik, abs=1e-6)
    assert resumed.history.loglik[0] > exact.history.loglik[2]
    with pytest.raises(an.InputError, match="differs in its method"):
        an.fit(y, solver="cg", probes=2, checkpoint=tmp_path / "state", **options)
