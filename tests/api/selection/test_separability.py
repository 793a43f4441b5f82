import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dask_anorm as an
from dask_anorm._inference import separability
from tests.dense import kronecker, random_covariance, tucker


def separable(shape, seed=0):
    rng = np.random.default_rng(seed)
    roots = {k: np.linalg.cholesky(random_covariance(rng, m)) for k, m in enumerate(shape) if k}
    return tucker(rng.normal(size=shape), roots) + 100 * rng.normal(size=shape[1:])


def test_the_statistic_is_that_of_the_dense_covariance():
    y = separable((30, 3, 4, 2))
    tested = np.delete(y, slice(None, None, 3), axis=0)
    fit = an.fit(tested, replicates=0, tol=1e-10)
    estimate = fit.scale * kronecker(fit.cov.values())
    ratio = np.linalg.solve(estimate, np.cov(tested.reshape(20, -1).T, bias=True))
    result = an.separability_test(y, 0, draws=9)
    assert result.statistic == pytest.approx(np.trace(ratio @ ratio) / 24 - 1, rel=1e-5)
    assert result.n_tested == 20


def test_a_kronecker_product_is_at_no_distance():
    rng = np.random.default_rng(0)
    product = kronecker([random_covariance(rng, 3), np.diag([1e-12, 1, 1e12])])
    assert separability.distance(product, (3, 3)) == pytest.approx(0, abs=1e-9)


def test_p_values_are_uniform_under_the_null():
    found = [an.separability_test(separable((12, 9, 20), s), 0).p_value for s in range(150)]
    assert stats.kstest(found, "uniform").pvalue > 0.01


@pytest.mark.parametrize("shape", [(6, 9, 9), (7, 9, 2), (8, 5, 5, 5), (6, 3, 3, 3, 3, 3)])
def test_the_fewest_replicates_are_enough(shape):
    result = an.separability_test(separable(shape), 0)
    assert 0.01 < result.p_value <= 1
    assert 0 < result.expected < np.prod(list(result.components.values()))


def test_a_sum_of_two_separable_arrays_is_rejected():
    rng = np.random.default_rng(0)
    pattern = np.outer(rng.normal(size=200), rng.normal(size=150))
    y = rng.normal(size=(30, 200, 150)) + 0.2 * rng.normal(size=(30, 1, 1)) * pattern
    assert an.separability_test(y, 0, draws=199).p_value == 0.005


@pytest.mark.parametrize("limit", [300_000, 60_000])
def test_out_of_core_gives_the_same(limit):
    y = xr.DataArray(separable((12, 40, 50)), dims=("rep", "a", "b")).transpose("a", "rep", "b")
    options = {"components": 3, "draws": 9}
    found = an.separability_test(y.chunk(rep=1, a=20), "rep", memory_limit=limit, **options)
    assert found.statistic == pytest.approx(an.separability_test(y, "rep", **options).statistic)


def test_two_replicate_dims_on_a_cluster(client):
    y = separable((18, 30, 20))
    lazy = xr.DataArray(y.reshape(9, 2, 30, 20)).chunk(dim_0=3)
    found = an.separability_test(lazy, [0, 1], draws=9, memory_limit="250kB")
    order = [0, 2, 3, 1, 4, 5, 6, 8, 9, 7, 10, 11, 12, 14, 15, 13, 16, 17]  # the same thirds
    assert found.statistic == pytest.approx(an.separability_test(y[order], 0, draws=9).statistic)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y[:, 0], {}, "two dims"),
        (lambda y: y[:4], {}, "Add replicates"),
        (lambda y: y * np.nan, {}, "NaN"),
        (lambda y: y * 0, {}, "too few directions"),
        (lambda y: y[:, [0, 0, 1]], {}, "too few directions"),
        (lambda y: y, {"components": {0: 2}}, "replicate dim"),
        (lambda y: y, {"components": 0}, "whole number"),
        (lambda y: y, {"replicates": None}, "needs independent replicates"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(an.InputError, match=message):
        an.separability_test(change(separable((20, 3, 4))), **{"replicates": 0} | options)
