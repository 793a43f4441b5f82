"""Many replicates, sampled from their sufficient statistics."""

import dask
import numpy as np
import pytest
from scipy import stats

import dask_anorm as an
from dask_anorm._engine.resources import Resources
from dask_anorm._inference.gibbs import condensing
from tests.api.bayes.test_sampling import SHORT, assert_same, data
from tests.api.bayes.test_sampling_store import assert_identical, interrupted

MANY = data((5, 900, 4)) + 1e6
TREND = np.vander(np.arange(900.0), 2)


@pytest.fixture
def rows(monkeypatch):
    """How many were left, each time that replicates were condensed."""
    counts, condense = [], condensing.condense

    def noting(sampler, axis):
        left = condense(sampler, axis)
        counts.append(left.values.shape[axis])
        return left

    monkeypatch.setattr(condensing, "condense", noting)
    return counts


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (MANY, {}),
        (MANY.chunk(r=200), {"memory_limit": "300kB", "cov": {"a": "ar1", "b": "diagonal"}}),
        (MANY, {"mean": "constant", "prior": an.Prior(1e6, 1, (2, 1))}),
        (MANY, {"mean": "constant", "cov": {"a": "exchangeable", "b": np.eye(4) + 0.5}}),
        (MANY, {"mean": {"r": TREND, "a": np.vander(range(5), 2)}, "prior": an.Prior(1e6, 2)}),
        (MANY, {"mean": MANY.roll(r=1), "cov": {"a": "identity", "b": "identity"}}),
        (MANY.isel(b=[0, 1, 2, 2]).drop_vars("b").astype("f4"), {}),  # of deficient rank
    ],
)
def test_the_draws_are_those_from_all_replicates(y, options, rows, monkeypatch):
    post = an.sample_posterior(y, **SHORT | options)
    monkeypatch.setattr(condensing, "replicate_axis", lambda *_: None)
    assert_same(post, an.sample_posterior(y, **SHORT | options), 1e-6)
    assert len(rows) == 1
    assert 20 <= rows[0] <= 22


def test_a_regression_has_the_conjugate_posterior(rows):
    count, draws = 6000, 500
    design = np.vander(np.linspace(0, 1, count), 2)
    y = np.random.default_rng(0).normal(size=(count, 3)).cumsum(1) + design @ np.eye(2, 3)
    post = an.sample_posterior(
        y, replicates=0, mean={0: design}, draws=draws, warmup=5, chains=1, seed=1
    )
    assert rows == [5]
    best = np.linalg.lstsq(design, y)[0]
    scatter = (y - design @ best).T @ (y - design @ best)
    exact = stats.invwishart(5 + count - 2, scatter + post.gamma * np.eye(3) / 3)
    of_best = np.outer(np.linalg.inv(design.T @ design).diagonal(), exact.mean().diagonal())
    found = post.tree["posterior"].dataset.isel(chain=0)
    for values, mean, variance in [
        (found["cov_dim_1"] * found["scale"], exact.mean(), exact.var()),
        (found["coefficients"], best, of_best),
    ]:
        scores = (values.values - mean) / np.sqrt(variance)
        assert np.abs(scores.mean(0)).max() < 4 / np.sqrt(draws)
        assert np.abs(scores.var(0) - 1).max() < 4 * np.sqrt(2 / draws)


def test_a_wide_design_stays_within_the_memory_limit(rows, monkeypatch):
    rng, limit, sizes, qr = np.random.default_rng(0), 2_000_000, [], np.linalg.qr
    y, design = data((70_000, 2), ("r", "b")).chunk(r=5000), rng.normal(size=(70_000, 30))

    def noting(matrix, *arguments, **options):
        sizes.extend([matrix.nbytes] * (matrix.shape[1] == 32))
        return qr(matrix, *arguments, **options)

    monkeypatch.setattr(np.linalg, "qr", noting)
    an.sample_posterior(y, mean={"r": design}, memory_limit=limit, **SHORT)
    assert rows == [32]
    assert 4 * max(sizes) < limit  # the rows are held four times while they are decomposed


@pytest.mark.parametrize("mean", [None, MANY.roll(r=1)], ids=["free", "known"])
def test_a_run_resumes_exactly(mean, rows, tmp_path, monkeypatch):
    options = SHORT | {"mean": mean}
    interrupted(monkeypatch, 2, MANY, store=tmp_path / "run.zarr", **options)
    resumed = an.sample_posterior(MANY, store=tmp_path / "run.zarr", **options)
    assert_identical(resumed, an.sample_posterior(MANY, **options))
    assert len(rows) == 3


def test_a_cluster_gives_the_same_draws(client, rows, tmp_path):
    y = data((5, 30_000, 4))
    options = SHORT | {"mean": {"r": np.vander(np.arange(30_000.0), 2)}}
    chunked = an.sample_posterior(y.chunk(r=8000), store=tmp_path / "run.zarr", **options)
    with dask.config.set(scheduler="threads"):
        assert_same(chunked, an.sample_posterior(y, **options))
    assert rows == [22, 22]


@pytest.mark.parametrize(
    ("slots", "memory", "expected"), [(8, 10**9, [21]), (1, 10**9, []), (8, 50_000, [])]
)
def test_the_rows_do_not_move_to_a_process_too_weak_for_them(
    slots, memory, expected, rows, monkeypatch
):
    here = Resources(slots, memory, memory // slots)
    monkeypatch.setattr(condensing, "local_resources", lambda _: here)
    with dask.config.set(num_workers=32):
        an.sample_posterior(MANY, memory_limit="1GB", **SHORT)
    assert rows == expected
