"""Sweeps over a float32 copy in memory change the way to the maximum, not the maximum."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Likelihood
from dask_anorm._inference.mle import flip_flop

# Far from separable, so that the modes interact and sweeps have something to do.
_RNG = np.random.default_rng(0)
Y = _RNG.normal(size=(24, 12, 10, 9)).cumsum(1).cumsum(2) * _RNG.lognormal(0, 1, (12, 10, 9)) + 1e6


@pytest.fixture
def swept(monkeypatch):
    """Lets a small array be swept, and lists the number of sweeps that each fit kept."""
    monkeypatch.setattr(shortcuts, "_LEAST_FLOAT32_CELLS", 0)
    counts, approach = [], flip_flop.approach

    def counted(*arguments):
        counts.append(0)
        steps = [*approach(*arguments)]
        counts[-1] = len(steps)
        return steps

    monkeypatch.setattr(flip_flop, "approach", counted)
    return counts


def assert_exact(fit, y, **model):
    expected = an.fit(y, method="flip-flop", tol=1e-9, max_passes=5000, **model)
    assert fit.converged
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-11)
    for dim, corr in expected.corr.items():
        np.testing.assert_allclose(fit.corr[dim], corr, atol=1e-5)
    assert (fit.history.loglik.diff("pass") > -1e-6).all()
    assert fit.history.sizes["pass"] == fit.passes


@pytest.mark.parametrize(
    "model",
    [{}, {"cov": {2: np.eye(10) + 1}}, {"cov": {3: "identity"}}, {"mean": 1e6}],
    ids=["plain", "known mode", "identity", "known mean"],
)
def test_the_result_is_exact(model, swept):
    before = Y.copy()
    fit = an.fit(Y, replicates=0, **model)
    assert 0 < swept[0] >= fit.passes - 2
    assert_exact(fit, Y, replicates=0, **model)
    np.testing.assert_array_equal(Y, before)


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(cell=st.lists(st.integers(1, 7), min_size=1, max_size=4), seed=st.integers(0, 99))
def test_any_shape(cell, seed, swept):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, *cell)).cumsum(-1) * rng.lognormal(0, 0.5, cell)
    assert_exact(an.fit(y, replicates=0), y, replicates=0)


def test_they_save_passes(swept, monkeypatch):
    passes = an.fit(Y, replicates=0).passes
    monkeypatch.setattr(Likelihood, "working_copy", lambda _: None)
    assert passes < an.fit(Y, replicates=0).passes


@pytest.mark.parametrize("most", [1, 2, 4])
def test_they_count_as_passes_and_the_last_is_in_float64(most, swept):
    with pytest.warns(an.AnormWarning, match="stopped"):
        fit = an.fit(Y, replicates=0, max_passes=most)
    assert fit.passes == most
    assert fit.loglik == pytest.approx(float(fit.distribution.logpdf(Y).sum()), rel=1e-11)


def test_a_checkpoint_resumes_after_them(swept, tmp_path):
    with pytest.warns(an.AnormWarning, match="stopped"):
        an.fit(Y, replicates=0, max_passes=4, checkpoint=tmp_path / "state")
    assert_exact(an.fit(Y, replicates=0, checkpoint=tmp_path / "state"), Y, replicates=0)
    assert swept == [3]


@pytest.mark.parametrize("change", ["huge", "tiny", "nearly dependent"])
def test_what_float32_cannot_hold_is_left_to_float64(change, swept):
    y = (Y - 1e6) * {"huge": 1e25, "tiny": 1e-25}.get(change, 1)
    if change == "nearly dependent":
        y[:, 1] = y[:, 0] + 1e-5 * y[:, 1]
    fit = an.fit(y, replicates=0)
    assert swept == [0]
    assert_exact(fit, y, replicates=0)


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_after_a_warm_start_that_may_mislead(noise, swept, monkeypatch):
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", 2**12)
    y = np.tile(Y - 1e6, (4, 1, 1, 1))
    y[:12, 3] = y[12:, 3].mean(0) + noise * y[:12, 3]
    fit, expected = an.fit(y, replicates=0), an.fit(y, replicates=0, method="flip-flop", tol=1e-9)
    assert swept
    assert fit.converged
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-11)


@pytest.mark.parametrize("values", [0.1, Y[:, :, 3] + Y[:, :, 5]], ids=["constant", "dependent"])
def test_no_maximum_is_explained_as_without_them(values, swept, monkeypatch):
    y = Y.copy()
    y[:, :, 4] = values
    with pytest.raises(an.NoMLEError) as found:
        an.fit(y, replicates=0)
    assert swept
    monkeypatch.setattr(Likelihood, "working_copy", lambda _: None)
    with pytest.raises(an.NoMLEError) as expected:
        an.fit(y, replicates=0)
    assert str(found.value) == str(expected.value)


def test_the_copy_is_in_the_plan_and_needs_room(swept, monkeypatch):
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", np.inf)
    y = np.tile(Y, (200, 1, 1, 1))
    planned = an.plan(y, replicates=0).memory
    tracemalloc.start()
    try:
        an.fit(y, replicates=0)
        assert y.nbytes / 2 < tracemalloc.get_traced_memory()[1] < planned
    finally:
        tracemalloc.stop()
    limit = planned - y.nbytes // 2
    assert an.plan(y, replicates=0, memory_limit=limit).memory <= limit
    an.fit(y, replicates=0, memory_limit=limit)
    assert len(swept) == 1
