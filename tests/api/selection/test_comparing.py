import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dask_anorm as an
from dask_anorm._api.selection import bootstrap, nesting
from dask_anorm._engine.resources import RunOptions
from tests.dense import kronecker

TIMES = np.array([3, 0, 1, 2, 5, 4])
LINE = xr.DataArray(np.vander(TIMES, 2), {"time": TIMES}, ("time", "term"))
CURVE = xr.DataArray(np.vander(TIMES - 2, 3), {"time": TIMES}, ("time", "term"))
WAVE = xr.DataArray(np.cos(np.outer(TIMES, [0, 1, 2])), {"time": TIMES}, ("time", "term"))
MATRIX = 0.5 ** np.abs(np.subtract.outer(TIMES, TIMES))


def noise(count=30, seed=0):
    values = np.random.default_rng(seed).normal(size=(count, 6, 4))
    return xr.DataArray(values, {"time": TIMES}, ("rep", "time", "site"))


def fit(y, time="identity", site="identity", **options):
    return an.fit(y, replicates="rep", cov={"time": time, "site": site}, **options)


def inclusions(fits):
    pairs = ((a, b) for a in fits for b in fits if a != b)
    return {(a, b) for a, b in pairs if nesting.is_nested(fits[a], fits[b])}


def closure(edges):
    while more := {(a, d) for a, b in edges for c, d in edges if b == c and a != d} - edges:
        edges = edges | more
    return edges


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_which_covariances_are_nested():
    y = noise()
    kinds = {name: name for name in ("identity", "diagonal", "ar1", "exchangeable", "unstructured")}
    kinds |= {"one": an.Factor(1), "two": an.Factor(2), "half": an.AR1(0.5), "eye": 2 * np.eye(6)}
    fits = {name: fit(y, kind, max_passes=1) for name, kind in kinds.items()}
    fits["core"] = an.fit_factor(y, {"time": 1, "site": 1}, replicates="rep", max_passes=1)
    fits["wide"] = an.fit_factor(y, {"time": 2, "site": 1}, replicates="rep", max_passes=1)
    chains = [
        ["identity", "eye", "identity", "diagonal", "one", "two", "unstructured"],
        ["identity", "ar1", "unstructured"],
        ["identity", "exchangeable", "unstructured"],
        ["half", "ar1"],
        ["diagonal", "core", "wide"],
    ]
    edges = {pair for chain in chains for pair in zip(chain, chain[1:], strict=False)}  # noqa: RUF007
    assert inclusions(fits) == closure(edges)
    assert nesting.is_nested(fit(y, MATRIX), fit(y.sortby("time"), an.AR1(0.5)))
    assert not nesting.is_nested(fit(y, MATRIX), fit(y, an.AR1(0.4)))


def test_which_means_are_nested():
    y = noise()
    means = {"zero": "zero", "five": 5.0, "constant": "constant", "free": None}
    means |= {"slope": LINE[:, 0].drop_vars("term", errors="ignore") * 2.0}
    means |= {name: {"time": x} for name, x in {"line": LINE, "curve": CURVE, "wave": WAVE}.items()}
    fits = {name: fit(y, "ar1", mean=mean) for name, mean in means.items()}
    fits["line"] = fit(y, mean=means["line"])  # whose times are not sorted
    fits |= {name: fit(y, mean=means[name]) for name in ("zero", "five", "constant", "slope")}
    fits["free"] = fit(y, "unstructured")
    edges = {("zero", "constant"), ("five", "constant"), ("constant", "line"), ("slope", "line")}
    edges |= {("line", "curve"), ("constant", "wave"), ("curve", "free"), ("wave", "free")}
    assert inclusions(fits) == closure(edges)


def test_the_table_of_loaded_fits(tmp_path):
    y, new = noise(400), noise(9, seed=1)
    fits = {name: fit(y, name) for name in ("ar1", "identity", "diagonal")}
    for name, each in fits.items():
        each.save(tmp_path / name)
    table = an.compare({name: an.load(tmp_path / name) for name in fits}, held_out=new)
    assert table["against"].tolist() == ["identity", None, "identity"]
    row, statistic = table.loc["diagonal"], 2 * (fits["diagonal"].loglik - fits["identity"].loglik)
    assert (row["test"], row["df"], row["n_params"]) == ("chi-squared", 5, 30)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(statistic, 5))
    assert row["bic"] == pytest.approx(30 * np.log(y.size) - 2 * row["loglik"])
    spread = np.sqrt(fits["diagonal"].scale * fits["diagonal"].parameters["time"]["variances"])
    expected = stats.norm.logpdf(new, y.mean("rep"), spread.values[:, None]).sum()
    assert row["held_out"] == pytest.approx(expected)
    assert an.compare(*fits.values(), held_out=new.chunk(rep=4))["held_out"][2] == pytest.approx(
        expected
    )


def test_the_bootstrap_agrees_with_an_exact_test():
    y = xr.DataArray(np.random.default_rng(0).normal(size=(6, 1)) + 0.45, dims=("rep", "x"))
    fits = [an.fit(y, replicates="rep", mean=mean) for mean in ("zero", None)]
    exact = stats.ttest_1samp(y.values[:, 0], 0).pvalue
    row = an.compare(fits, draws=400).loc[1]
    assert row["note"] == "the parameters are many for the data"
    assert exact / 2 < row["p_value"] < exact * 2
    assert an.compare(fits, draws=5).equals(an.compare(fits, draws=5))


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_chi_squared_is_withheld_where_it_fails():
    y, uneven = noise(400), noise(400).assign_coords(time=[0, 1, 2, 4, 5, 9])
    panel = xr.DataArray(np.random.default_rng(0).normal(size=(60, 400)), dims=("rep", "site"))
    serial = [{"rep": each, "site": "identity"} for each in ("identity", "ar1")]
    pairs = [
        ("factors", fit(y, "diagonal"), fit(y, an.Factor(1))),
        ("uneven", fit(uneven), fit(uneven, "ar1")),
        ("many", fit(y[:4]), fit(y[:4], "unstructured")),
        # Each site's mean biases rho by -1 / 60, which 24,000 cells can see.
        ("many", *(an.fit(panel, replicates="rep", cov=cov) for cov in serial)),
    ]
    for reason, small, large in pairs:
        row = an.compare(small, large, bootstrap=False).loc[1]
        assert np.isnan(row["p_value"])
        assert reason in row["note"]


def test_a_loaded_factor_fit_is_bootstrapped(tmp_path):
    y = noise(20) + 2 * noise(20, seed=1).isel(time=0, site=0, drop=True)
    an.fit_factor(y, {"time": 1, "site": 1}, replicates="rep").save(tmp_path / "core")
    table = an.compare(fit(y, an.Diagonal(np.arange(1, 7))), an.load(tmp_path / "core"), draws=9)
    assert table.loc[1, ["p_value", "test"]].tolist() == [0.1, "bootstrap of 9"]


@pytest.mark.parametrize(
    "known", [an.AR1(0.5), an.Exchangeable(0.3), an.LowRank(np.ones((6, 1)), TIMES + 1), MATRIX]
)
def test_a_refit_is_the_same_model(known):
    y = noise()
    first = fit(y, known, "diagonal", mean={"time": LINE})
    again = bootstrap.refitter(first, 1e-6, RunOptions())(y)
    assert (again.loglik, again.n_params) == (pytest.approx(first.loglik), first.n_params)


@pytest.mark.filterwarnings("ignore:Along 'time', no cell")
def test_rho_keeps_its_range_where_labels_were_left_out():
    y = noise(400).assign_coords(time=np.arange(6))
    y[:, 3] = np.nan
    small, large = fit(y), fit(y, "ar1")
    assert large.parameters["time"]["rho"] > 0
    assert an.compare(small, large).loc[1, "test"] == "chi-squared"
    zigzag = y - 0.5 * y.shift(time=1).fillna(0)
    again = bootstrap.refitter(large, 1e-6, RunOptions())(zigzag.dropna("time"))
    assert again.parameters["time"]["rho"] < -0.3
    assert again.loglik == pytest.approx(fit(zigzag, "ar1").loglik, abs=1e-6)


def test_draws_have_the_fitted_covariance_whatever_the_memory():
    y = noise(8000) + 2 * noise(8000, seed=1).isel(time=0, site=0, drop=True) + LINE[:, 0]
    fitted = an.fit_factor(y, {"time": 1, "site": 1}, replicates="rep")
    draw, lazy = (bootstrap.simulate(fitted, 0, 1, RunOptions(limit)) for limit in (None, "2MB"))
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), draw)
    loadings = kronecker(fitted.loadings.values())
    expected = loadings @ loadings.T + kronecker(map(np.diag, fitted.noise_variances.values()))
    residuals = (draw - fitted.mean).values.reshape(8000, -1) / np.sqrt(fitted.scale)
    whitened = np.linalg.solve(np.linalg.cholesky(expected), residuals.T)
    np.testing.assert_allclose(whitened @ whitened.T / 8000, np.eye(24), atol=0.06)


@pytest.mark.slow
def test_the_bootstrap_runs_out_of_core_on_a_cluster(client):
    y = noise(2000)
    fits = fit(y), fit(y, "diagonal")
    lazy = an.compare(fits, bootstrap=True, draws=2, memory_limit="600kB")
    assert lazy.equals(an.compare(fits, bootstrap=True, draws=2))


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
def test_the_bootstrap_has_the_missing_cells_of_the_data(monkeypatch):
    y = noise(8)
    y[0, 1, 2] = y[5, 3, 0] = y[:, :, 1] = np.nan
    fits, seen = (fit(y), fit(y, "exchangeable")), []
    assert "`data`" in an.compare(fits, bootstrap=True).loc[1, "note"]
    ratio = bootstrap._ratio
    monkeypatch.setattr(bootstrap, "_ratio", lambda refits, y: seen.append(y) or ratio(refits, y))
    row = an.compare(fits, bootstrap=True, draws=2, data=y).loc[1]
    assert row["test"] == "bootstrap of 2"
    assert "failed" not in row["note"]
    np.testing.assert_array_equal(seen[0].isnull(), y.isnull().drop_isel(site=1))


def test_fits_to_different_data_are_refused():
    y = noise()
    others = {"sizes": y[1:], "labels": y.assign_coords(time=TIMES + 1), "values": y + 1e-9}
    for clause, other in others.items():
        with pytest.raises(an.InputError, match=f"different data: their {clause}"):
            an.compare(fit(y), fit(other))
    assert len(an.compare(fit(y), fit(y.sortby("time").transpose()))) == 2


def test_other_bad_input():
    y = noise()
    with pytest.raises(an.InputError, match="nothing to compare"):
        an.compare()
    with pytest.raises(an.InputError, match="not a fit"):
        an.compare(fit(y), y)
    with pytest.raises(an.InputError, match="draws"):
        an.compare(fit(y), bootstrap=200)
    with pytest.raises(an.InputError, match="held_out"):
        an.compare(fit(y), held_out=y.isel(site=0))
    with pytest.raises(an.InputError, match="not what was fitted"):
        an.compare(fit(y), data=y[1:])
    with pytest.warns(an.AnormWarning):
        short = fit(y, "unstructured", max_passes=1)
    with pytest.warns(an.AnormWarning, match="did not converge"):
        assert np.isnan(an.compare(fit(y), short).loc[1, "p_value"])
