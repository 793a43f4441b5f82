"""`patterns=r`, against dense algebra and a general optimiser."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import dask_anorm as an
from dask_anorm._api.common.evaluate import evaluated
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.patterns import eofs
from tests.dense import conditional, kronecker, moments


def simulated(holes="none", shape=(30, 3, 4), seed=0):
    rng = np.random.default_rng(seed)
    patterns = rng.normal(size=(2, *shape[1:]))
    values = rng.normal(size=shape).cumsum(2) / 2 + 5
    values += np.tensordot(rng.normal(size=(shape[0], 2)) * [3, 2], patterns, 1)
    if holes in ("land", "both"):
        values[:, 0, 1] = values[:, 2, 3] = np.nan
    if holes in ("scattered", "both"):
        values[rng.random(shape) < 0.1] = np.nan
    coords = {"a": np.arange(shape[1]) * 10, "b": np.arange(shape[2])}
    return xr.DataArray(values, coords, ("time", "a", "b"))


def rows(array):
    return array.values.reshape(len(array), -1)


def covariance(fit):
    patterns = np.nan_to_num(rows(fit.patterns))
    return fit.scale * kronecker([fit.cov["a"], fit.cov["b"]]) + patterns.T @ patterns


def densities(residuals, matrix):
    out = np.zeros(len(residuals))
    masks, which = np.unique(np.isfinite(residuals), axis=0, return_inverse=True)
    for k, seen in enumerate(masks):
        lower = np.linalg.cholesky(matrix[seen][:, seen])
        white = np.linalg.solve(lower, residuals[which == k][:, seen].T)
        out[which == k] = stats.norm._logpdf(white).sum(0) - np.log(lower.diagonal()).sum()
    return out


TREND = {"time": np.c_[np.ones(30), np.arange(30.0)]}
CASES = [
    ("none", None, None),
    ("none", {"a": "diagonal", "b": "ar1"}, 5.0),
    ("none", {"a": "identity", "b": "identity"}, TREND),
    ("none", {"a": "exchangeable"}, "constant"),
    ("land", None, None),
    ("land", {"a": an.Matern(), "b": an.Autoregressive(2)}, None),
    ("land", {"a": "identity", "b": "ar1"}, TREND),
    ("land", {"b": "ar1"}, "constant"),
    ("scattered", None, None),
    ("both", {"b": "ar1"}, TREND),
    ("both", {"a": "diagonal"}, 5.0),
]


@pytest.mark.parametrize(("holes", "cov", "mean"), CASES)
def test_the_likelihood_is_the_dense_one(holes, cov, mean):
    y = simulated(holes)
    fit = an.fit(y.transpose("a", "time", "b"), replicates="time", cov=cov, mean=mean, patterns=2)
    assert fit.converged
    assert fit.patterns.dims == ("pattern", "a", "b")
    assert (fit.patterns.isnull() == y.isnull().all("time")).all()
    expected = densities(rows(y - fit.mean), covariance(fit))
    assert fit.loglik == pytest.approx(expected.sum(), abs=1e-8)
    assert float(np.sum(fit.distribution.logpdf(y))) == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("holes", "mean"),
    [
        ("none", None),
        ("land", None),
        ("none", "constant"),
        pytest.param("both", None, marks=pytest.mark.slow),
        pytest.param("scattered", "constant", marks=pytest.mark.slow),
    ],
)
def test_an_optimiser_cannot_improve(holes, mean):
    y = simulated(holes)
    fit = an.fit(y, replicates="time", mean=mean, patterns=2)
    residuals, patterns = rows(y - fit.mean), np.nan_to_num(rows(fit.patterns))
    lowers = [np.linalg.cholesky(fit.cov[dim].values) for dim in "ab"]

    def deviance(x):
        a, b, c, shift = np.split(x, [9, 25, 29])
        root = np.kron(lowers[0] + a.reshape(3, 3), lowers[1] + b.reshape(4, 4))
        moved = patterns + c.reshape(2, 2) @ patterns
        return -densities(residuals - shift, fit.scale * root @ root.T + moved.T @ moved).sum()

    found = optimize.minimize(deviance, np.zeros(29 + fit.mean.size), options={"maxiter": 3})
    assert -found.fun < fit.loglik + 1e-7


@settings(max_examples=6)
@given(st.integers(8, 40), st.integers(1, 2), st.integers(0, 99), st.booleans())
def test_the_patterns_lie_in_the_leading_eofs(count, rank, seed, iterated):
    y = simulated("land", (count, 4, 5), seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eofs, "_LARGEST_GRAM", 0 if iterated else 4096)
        fit = an.fit(y, replicates="time", cov={"a": "identity", "b": "ar1"}, patterns=rank)
    basis = np.linalg.svd(np.nan_to_num(rows(y - y.mean("time"))))[2][:rank]
    patterns = np.nan_to_num(rows(fit.patterns))
    np.testing.assert_allclose(patterns @ basis.T @ basis, patterns, atol=1e-4)


@pytest.mark.slow
def test_conjugate_gradients_come_near():
    y, model = simulated("both"), {"replicates": "time", "patterns": 2, "tol": 1e-3}
    rough = an.fit(y, solver="cg", **model)
    assert 0 < abs(rough.loglik - an.fit(y, **model).loglik) < 5 * rough.loglik_error


@pytest.mark.parametrize("holes", ["none", pytest.param("scattered", marks=pytest.mark.slow)])
def test_very_strong_patterns(holes):
    y = simulated(holes) + 1e4 * np.random.default_rng(0).normal(size=(30, 1, 1))
    assert an.fit(y, replicates="time", patterns=3).converged


def test_several_dims_of_replicates():
    y = simulated("land")
    split = xr.DataArray(y.values.reshape(5, 6, 3, 4), dims=("u", "v", "a", "b"))
    fit = an.fit(split.transpose("u", "a", "v", "b"), replicates=["u", "v"], patterns=2)
    np.testing.assert_allclose(
        fit.patterns, an.fit(y, replicates="time", patterns=2).patterns, atol=1e-5
    )


@pytest.fixture(scope="module")
def fit():
    return an.fit(simulated("land"), replicates="time", patterns=2)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shared", [False, True])
def test_impute_and_logpdf_are_the_dense_ones(fit, lazy, shared):
    y = simulated("land" if shared else "both", seed=1)[:6]
    y[:, 1, 1] = np.nan
    given_ = y.isel(a=[2, 0, 1]).transpose("b", "time", "a")
    given_ = given_.chunk(time=2) if lazy else given_
    filled = fit.impute(given_)
    assert (filled["mean"].chunks is not None) == lazy
    filled = filled.compute().sortby("a").transpose(*y.dims)
    sea, matrix = fit.mean.notnull().values.ravel(), covariance(fit)
    for values, mean, std in zip(*map(rows, (y, filled["mean"], filled["std"])), strict=True):
        seen = np.isfinite(values[sea])
        centre, left = conditional(
            fit.mean.values.ravel()[sea], matrix[sea][:, sea], values[sea], seen
        )
        np.testing.assert_allclose(mean[sea][~seen], centre, atol=1e-8)
        np.testing.assert_allclose(std[sea][~seen] ** 2, left.diagonal(), atol=1e-8)
        assert (mean[sea][seen] == values[sea][seen]).all()
        assert not std[sea][seen].any()
        assert np.isnan(mean[~sea]).all()
    expected = densities(rows(y - fit.mean), matrix)
    np.testing.assert_allclose(fit.distribution.logpdf(given_), expected, atol=1e-8)
    assert fit.distribution.logpdf(y[0]) == pytest.approx(expected[0])


def test_draws_have_the_covariance(fit):
    sea, matrix = fit.mean.notnull().values.ravel(), covariance(fit)
    lower = np.linalg.cholesky(matrix[sea][:, sea])
    sample = fit.distribution.sample(3000, seed=1)
    like_data = [evaluated(fit._draw(1, k), RunOptions(), "draw") for k in range(400)]
    hidden = sample.where(sample.a == 10).rename(replicate="time")
    imputed = fit.impute(hidden, draws=1, seed=1)["draws"][0]
    for draws in (sample.values, np.concatenate(like_data), imputed.values):
        white = np.linalg.solve(lower, (draws - fit.mean.values).reshape(-1, 12)[:, sea].T)
        np.testing.assert_allclose(white @ white.T / len(draws), np.eye(10), atol=0.1)
    lazy = fit.distribution.sample(3000, seed=1, memory_limit="1MB")
    assert lazy.chunks is not None
    np.testing.assert_allclose(lazy, sample)


def test_marginal_transform_and_standard_errors():
    fit = an.fit(simulated(), replicates="time", patterns=2)
    matrix, weights = covariance(fit), np.array([[1.0, 2, 0, -1], [0, 1, 1, 1]])
    for part, linear in [
        (fit.distribution.marginal(a=10), np.eye(12)[4:8]),
        (fit.distribution.transform({"b": weights}), np.kron(np.eye(3), weights)),
    ]:
        whole = moments(part)[1] + rows(part.patterns).T @ rows(part.patterns)
        np.testing.assert_allclose(whole, linear @ matrix @ linear.T, atol=1e-10)
    np.testing.assert_allclose(fit.standard_errors.values.ravel() ** 2, matrix.diagonal() / 30)
    for refused in (fit.distribution.whiten, fit.distribution.condition):
        with pytest.raises(an.InputError, match="patterns"):
            refused(simulated())


def test_other_labels_are_refused(fit):
    wider = an.ArrayNormal(0, sizes={"a": [0, 10, 20, 35], "b": [0, 1, 2, 3]})
    with pytest.raises(an.InputError, match="fitted labels of 'a', and not at 35"):
        fit._distribution(wider._params)


def test_it_is_saved_pickled_and_described(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    for copy in (an.load(tmp_path / "fit.zarr"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_identical(copy.patterns, fit.patterns)
        assert copy.summary() == fit.summary()
    assert "with 2 patterns" in fit.summary()
    assert "2 patterns" in repr(fit.distribution)
    assert "patterns" in fit.distribution._repr_html_()
    assert fit.n_params == an.fit(simulated("land"), replicates="time").n_params + 2 * 10 - 1


@pytest.mark.parametrize("holes", ["land", pytest.param("scattered", marks=pytest.mark.slow)])
def test_a_checkpoint_resumes(holes, tmp_path):
    y, path = simulated(holes), tmp_path / "state"
    whole = an.fit(y, replicates="time", patterns=2)
    with pytest.warns(an.AnormWarning, match="max_passes"):
        an.fit(y, replicates="time", patterns=2, checkpoint=path, max_passes=4)
    for _ in range(2):
        resumed = an.fit(y, replicates="time", patterns=2, checkpoint=path)
        assert resumed.passes == whole.passes
        np.testing.assert_allclose(resumed.patterns, whole.patterns, atol=1e-5)
    with pytest.raises(an.InputError, match="checkpoint"):
        an.fit(y, replicates="time", patterns=1, checkpoint=path)


def out_of_core(holes, limit):
    y = simulated(holes, (160, 24, 40))
    model = {"replicates": "time", "cov": {"b": "ar1"}, "patterns": 2, "tol": 1e-4}
    lazy = an.fit(y.chunk(time=20), memory_limit=limit, **model)
    assert lazy._metadata.path == "slabs"
    np.testing.assert_allclose(lazy.patterns, an.fit(y, **model).patterns, atol=1e-6)


def test_out_of_core():
    out_of_core("land", "1300kB")
    with pytest.raises(an.MemoryLimitError, match="holes that differ"):
        an.fit(simulated("both", (9000, 3, 4)), replicates="time", patterns=2, memory_limit="6MB")


@pytest.mark.slow
@pytest.mark.parametrize("holes", ["none", "land"])
def test_on_a_cluster(client, holes):
    out_of_core(holes, "1300kB")


def test_a_pattern_without_variance_is_reported():
    y = simulated()
    flat = y[:, 0]
    known = np.cov(flat.values.T) + 1e3 * np.outer(*[np.linalg.eigh(np.cov(flat.T))[1][:, -1]] * 2)
    with pytest.warns(an.AnormWarning, match="1 of the 1 is 0"):
        fit = an.fit(flat, replicates="time", cov={"b": known}, patterns=1)
    assert not fit.patterns.any()
    assert fit.loglik == pytest.approx(an.fit(flat, replicates="time", cov={"b": known}).loglik)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda y: y, {"cov": {"time": "ar1"}}, "independent replicates"),
        (lambda y: y[:5], {"patterns": 3}, "more than 5 replicates allow.*at most 2"),
        (lambda y: y[:7], {"patterns": 3}, "or ask for fewer patterns"),
        (lambda y: y, {"patterns": 12}, "only 12 cells"),
        (lambda y: y[:, 0], {}, "'b' can already take any value"),
        (lambda y: y.rename(a="pattern"), {}, "needs the name 'pattern'"),
        (lambda y: y[[0, 1, 2] * 9], {}, "only 2 directions"),
        (lambda y: y * 0 + 1, {}, "fits the data exactly"),
        (lambda y: y * 1e200, {}, "too large"),
    ],
)
def test_refusals(change, arguments, message):
    with pytest.raises(an.AnormError, match=message):
        an.fit(change(simulated()), **{"replicates": "time", "patterns": 2} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sst_monthly", "era5_uk"])
def test_real_fields_get_their_variances(data_dir, name):
    y = xr.load_dataarray(data_dir / f"{name}.nc").astype(float)
    fit = an.fit(y, replicates=y.dims[0], patterns=10)
    residuals, dims = y - fit.mean, y.dims[1:]

    def variances(region):
        """Of the mean over a region: the model's, and the data's."""
        weights = (region / region.sum()).transpose(*dims).values
        spread = weights
        for axis, dim in enumerate(dims):
            spread = np.moveaxis(np.tensordot(fit.cov[dim].values, spread, (1, axis)), 0, axis)
        model = fit.scale * np.vdot(weights, spread)
        model += float(((fit.patterns * weights).sum(dims) ** 2).sum())
        return model, float(((residuals * weights).sum(dims) ** 2).mean())

    sea = fit.mean.notnull()
    diagonals = kronecker([np.diag(fit.cov[dim]) for dim in dims]).reshape(sea.shape)
    cell = float((fit.scale * diagonals + (fit.patterns**2).sum("pattern")).where(sea).mean())
    pairs = [(cell, float((residuals**2).mean())), variances(sea)]
    if name == "sst_monthly":
        pairs.append(variances(sea & (abs(y.lat) <= 5) & (y.lon >= 190) & (y.lon <= 240)))
    assert fit.converged
    for model, data in pairs:
        assert model == pytest.approx(data, rel=0.25)
