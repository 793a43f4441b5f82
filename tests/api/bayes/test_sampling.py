import json

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dask_anorm as an
from dask_anorm._api.bayes.plan import plan_sweep
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.runner import Runner
from dask_anorm._engine.stored import ZarrArray

SHORT = {"replicates": "r", "draws": 3, "warmup": 1, "chains": 2, "seed": 1}


def data(shape=(5, 8, 4), dims=("a", "r", "b"), missing=0.0):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape).cumsum(axis=0) + rng.normal(size=shape[-1])
    values[rng.random(shape) < missing] = np.nan
    coords = {dim: 10 * np.arange(size) for dim, size in zip(dims, shape, strict=True)}
    return xr.DataArray(values, coords, dims)


def assert_same(post, other, rtol=1e-8):
    xr.testing.assert_allclose(
        post.tree["posterior"].dataset, other.tree["posterior"].dataset, rtol
    )
    xr.testing.assert_allclose(post.mean, other.mean, rtol, atol=1e-9)


def test_one_mode_has_the_conjugate_posterior():
    y = data((12, 3), ("r", "b"))
    post = an.sample_posterior(y, replicates="r", draws=1500, warmup=10, chains=1, seed=1)
    centred = (y - y.mean("r")).values
    scatter = centred.T @ centred
    assert post.gamma == pytest.approx(scatter.trace() / 12)
    exact = stats.invwishart(5 + 11, scatter + post.gamma * np.eye(3) / 3)
    draws = post.tree["posterior"]
    errors = (draws["cov_b"] * draws["scale"]).mean(["chain", "draw"]) - exact.mean()
    assert np.abs(errors / np.sqrt(exact.var() / 1500)).max() < 4.5
    np.testing.assert_allclose(post.mean, y.mean("r"), atol=0.1)
    assert post.total_variance == pytest.approx(3 * post.scale)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("cov", [{"r": "unstructured"}, {"a": an.Factor(1), "b": "ar1"}])
def test_the_default_prior_ignores_origin_and_unit(cov, missing):
    y = data(missing=missing)
    post, other = (an.sample_posterior(each, cov=cov, **SHORT) for each in (y, 1e-3 * y + 273))
    for dim in post.corr:
        np.testing.assert_allclose(other.corr[dim], post.corr[dim], atol=1e-7)
    assert other.scale == pytest.approx(1e-6 * post.scale)
    xr.testing.assert_allclose(other.mean, 1e-3 * post.mean + 273)


LARGE = [
    ({"prior": an.Prior(0, 1, (2, 1)), "cov": {"r": "unstructured"}}, 0, "400kB"),
    ({"cov": {"r": "ar1", "a": an.Factor(2)}, "mean": {"r": np.vander(range(40), 2)}}, 0, "600kB"),
    ({"cov": {"b": "diagonal"}, "keep": "imputed"}, 0.002, "600kB"),
]


@pytest.mark.parametrize(("options", "missing", "limit"), LARGE)
def test_draws_do_not_depend_on_how_the_data_is_held(options, missing, limit, tmp_path):
    y = data((12, 40, 140), missing=missing).rename("y")
    options = SHORT | {"draws": 1} | options
    options["cov"] = {"b": "exchangeable"} | options["cov"]
    spec = specify(y.chunk(r=7), "r", options["cov"], options.get("mean"), RunOptions(limit))
    assert plan_sweep(spec, RunOptions(limit), 2).engine.layout.path != "memory"
    lazy = an.sample_posterior(y.chunk(r=7), memory_limit=limit, scratch=tmp_path, **options)
    assert_same(an.sample_posterior(y, **options), lazy)


def test_draws_do_not_depend_on_the_solver_for_missing_cells():
    y = data((40, 40, 40))
    y[1, 2, 3] = np.nan
    options = {"draws": 1, "warmup": 0, "chains": 2, "seed": 1}
    in_panels = an.sample_posterior(y.chunk(), memory_limit="1MB", **options)
    assert_same(an.sample_posterior(y, **options), in_panels)


def test_a_cluster_gives_the_same_draws(client, tmp_path):
    small, large = data(missing=0.1), data((30, 20, 1000))
    options = SHORT | {"draws": 1, "cov": {"b": "ar1"}, "keep": "mean"}
    with_workers = an.sample_posterior(small, **SHORT)
    chunked = an.sample_posterior(large.chunk(r=5), store=tmp_path / "run.zarr", **options)
    with dask.config.set(scheduler="threads"):
        assert_same(an.sample_posterior(small, **SHORT), with_workers)
        assert_same(an.sample_posterior(large, **options), chunked)


def test_chains_share_the_reads_that_the_plan_states(tmp_path, monkeypatch):
    data((64, 32, 128), ("r", "a", "b")).chunk(r=2).to_dataset(name="y").to_zarr(
        tmp_path / "y.zarr", consolidated=False, encoding={"y": {"compressors": None}}
    )
    y, cells, read = an.open_array(tmp_path / "y.zarr"), [], ZarrArray.read
    monkeypatch.setattr(ZarrArray, "read", lambda *a: cells.append((b := read(*a)).size) or b)
    counts = []
    for draws in (1, 2):
        an.sample_posterior(y, memory_limit="2MB", **SHORT | {"draws": draws, "warmup": 0})
        counts.append(sum(cells) / y.size)
        cells.clear()
    assert counts[1] - counts[0] == an.plan(y, replicates="r", memory_limit="2MB").sweep_passes == 2


def test_a_shared_mean_costs_no_read_of_its_own(monkeypatch):
    y, names, compute = data((64, 32, 128), ("r", "a", "b")), [], Runner.run
    options = SHORT | {"mean": "constant", "draws": 2, "warmup": 0}
    whole = an.sample_posterior(y, **options)
    monkeypatch.setattr(Runner, "run", lambda *a: names.append(a[2]) or compute(*a))
    assert_same(whole, an.sample_posterior(y.chunk(r=2), memory_limit="2MB", **options))
    assert names.count("scatter") == 4
    assert "mean" not in names[names.index("scatter") :]


def test_thinning_and_chains_do_not_change_a_chain():
    whole = an.sample_posterior(data(), **SHORT | {"draws": 6}).tree["posterior/scale"]
    part = an.sample_posterior(data(), **SHORT | {"thin": 2, "chains": 1}).tree["posterior/scale"]
    np.testing.assert_array_equal(part[0], whole[0, 1::2])
    assert not np.isin(whole[0], whole[1]).any()


def test_a_run_without_a_seed_can_be_repeated():
    post = an.sample_posterior(data(), **SHORT | {"seed": None})
    assert_same(post, an.sample_posterior(data(), **SHORT | {"seed": post.seed}), 0)


def test_a_mean_that_no_cell_bears_on_is_nan_under_the_flat_prior():
    y = data()
    y[1, :, 2] = y[3, 4:, 0] = np.nan
    post = an.sample_posterior(y, keep="imputed", **SHORT)
    xr.testing.assert_equal(post.mean.isnull(), y.isnull().all("r"))
    assert int(post.imputed.isnull().sum()) == 8
    np.testing.assert_allclose(post.imputed.where(y.notnull()), y)
    assert an.sample_posterior(y, prior=an.Prior(0, 0.1), **SHORT).mean.notnull().all()

    groups = np.repeat(np.eye(2), 4, axis=0)
    assert post.predictive_check(lambda y: y.count())["replicated"].values.min() == y.count()
    post = an.sample_posterior(y, mean={"r": groups}, **SHORT)
    with pytest.raises(an.InputError, match="undetermined"):
        post.predictive_check(np.max)
    coefficients = post.coefficients
    assert np.argwhere(coefficients.isnull().values).tolist() == [[1, 0, 2], [1, 1, 2], [3, 1, 0]]


def test_long_structured_modes_are_recovered():
    rng = np.random.default_rng(3)
    loadings, noise = rng.normal(size=(300, 2)), rng.uniform(0.5, 2, 300)
    zero = xr.DataArray(np.zeros((400, 300)), dims=("t", "g"))
    y = an.ArrayNormal(zero, {"t": an.AR1(0.8), "g": an.LowRank(loadings, noise)}).sample(seed=1)
    cov = {"t": "ar1", "g": an.Factor(2)}
    post = an.sample_posterior(y + 3, cov=cov, draws=20, warmup=15, chains=2, seed=1)
    assert float(post.parameters["t"]["rho"]) == pytest.approx(0.8, abs=0.01)
    assert float(post.mean) == pytest.approx(3, abs=0.05)
    found = post.parameters["g"]["loadings"].values * post.scale**0.5
    for common in (found @ found.T, post.scale * post.cov["g"].values - np.diag(noise)):
        truth = loadings @ loadings.T
        assert np.linalg.norm(common - truth) < 0.2 * np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "family"),
        ({"draws": 0}, "draws must be"),
        ({"thin": 1.5}, "thin must be"),
        ({"seed": -1}, "seed must be"),
        ({"prior": {"kappa": 1}}, "must be a Prior"),
        ({"keep": "cov_r"}, "cov_a"),
        ({"keep": "imputed"}, "no missing cells"),
        ({"mean": {"r": "free"}}, "no degrees of freedom"),
        ({"mean": {"r": "free"}, "prior": an.Prior(0, 1)}, "improper"),
        ({"prior": an.Prior(df={"a": 4})}, "too few degrees of freedom for 'a'.*above 4"),
        ({"prior": an.Prior(df={"r": 40})}, "not estimated"),
        ({"prior": an.Prior(centre={"a": np.eye(3)})}, "centre of 'a'.*5 x 5"),
        ({"prior": an.Prior(centre={"a": -np.eye(5)})}, "positive definite"),
        ({"prior": an.Prior(centre={"a": np.ones(5)}), "cov": {"a": "ar1"}}, "has no use"),
        ({"prior": an.Prior(np.zeros((4, 5)), 1)}, "prior mean has 4 entries along 'a'"),
        ({"prior": an.Prior(data(), 1)}, "prior mean has the dim 'r'"),
        ({"prior": an.Prior(np.nan, 1)}, "finite"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(an.InputError, match=message):
        an.sample_posterior(data(), **SHORT | options)


@pytest.mark.parametrize(
    "options", [{"kappa": -1}, {"kappa": np.inf}, {"gamma": 0}, {"gamma": (0, 1)}, {"mean": "zero"}]
)
def test_an_improper_prior_is_refused(options):
    with pytest.raises(an.InputError, match=next(iter(options))):
        an.Prior(**options)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (data() * 0 + 7, "improper"),
        (data() * np.nan, "Every cell"),
        (data() * 1e200, "too large"),
        (data().rename(a="draw"), "'draw'"),
    ],
)
def test_bad_data_is_explained(y, message):
    with pytest.raises(an.InputError, match=message):
        an.sample_posterior(y, **SHORT)


def test_a_prior_mean_that_overwhelms_the_data_is_warned_of(recwarn):
    an.sample_posterior(data() + 280, prior=an.Prior(280, 1), **SHORT)
    assert not recwarn.list
    with pytest.warns(an.AnormWarning, match="overwhelms"):
        an.sample_posterior(data() + 280, prior=an.Prior(0, 1), **SHORT)


def test_draws_that_would_not_fit_in_memory_need_a_store():
    with pytest.raises(an.MemoryLimitError, match="store"):
        an.sample_posterior(data(), **SHORT | {"draws": 10**10})


@pytest.mark.slow
def test_the_trade_analysis_is_reproduced(data_dir):
    y = an.open_array(data_dir / "trade.nc")
    reference = json.loads((data_dir.parent / "reference/trade_posterior.json").read_text())
    paper = {"replicates": "year", "prior": an.Prior(mean=0, kappa=1), "seed": 1, "chains": 2}
    full = an.sample_posterior(y, cov={"year": "unstructured"}, draws=2500, **paper)
    assert full.gamma == pytest.approx(9.5554, abs=1e-4)
    assert full.total_variance == pytest.approx(reference["total_variance"]["mean"], rel=0.005)
    for dim, matrix in reference["corr"].items():
        np.testing.assert_allclose(full.corr[dim], matrix, atol=0.02)
    assert (full.summary()["ess_bulk"][1:] > [2545, 904, 960, 548, 1734]).all()

    independent = {"exporter": "identity", "importer": "identity", "year": "unstructured"}
    reduced = an.sample_posterior(y, cov=independent, draws=250, **paper)
    for post, fits in ((full, [True, True, True]), (reduced, [False, False, True])):
        check = post.predictive_check()
        np.testing.assert_allclose(check["observed"], [-12.406, -8.648, -0.641], atol=1e-3)
        inside = (check["lower"] < check["observed"]) & (check["observed"] < check["upper"])
        assert inside.values.tolist() == fits
