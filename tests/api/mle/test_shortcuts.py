"""The warm start and the float32 passes change the way to the maximum, not the maximum."""

import numpy as np
import pytest
import zarr

import dask_anorm as an
from dask_anorm._inference import shortcuts
from dask_anorm._inference.likelihood import Likelihood

Y = np.random.default_rng(0).normal(size=(256, 12, 10, 9)).cumsum(1).cumsum(2) + 1e6


@pytest.fixture
def float32_passes(monkeypatch):
    """Lets a small array take the shortcuts, and lists the sizes of its float32 passes."""
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", 2**14)
    monkeypatch.setattr(shortcuts, "_LEAST_FLOAT32_CELLS", 2**14)
    monkeypatch.setattr(Likelihood, "working_copy", lambda _: None)  # sweeps have their own tests
    sizes, evaluate = [], Likelihood.evaluate_float32

    def counted(likelihood, covariances):
        sizes.append(likelihood.data.size)
        return evaluate(likelihood, covariances)

    monkeypatch.setattr(Likelihood, "evaluate_float32", counted)
    return sizes


def assert_exact(fit, y):
    expected = an.fit(y, replicates=0, method="flip-flop", tol=1e-9)
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-11)
    np.testing.assert_allclose(fit.corr[1], expected.corr[1], atol=1e-5)
    assert (fit.history.loglik.diff("pass") > -1e-6).all()


@pytest.mark.parametrize("limit", [None, "1MB"])
def test_the_result_is_exact(limit, float32_passes):
    fit = an.fit(zarr.array(Y, chunks=(16, 12, 10, 9)), replicates=0, memory_limit=limit)
    assert Y.size in float32_passes
    assert fit.history.score[0] < 0.1  # from the identity it is above 1
    assert_exact(fit, Y)


def test_a_loose_tolerance_or_a_last_pass_is_still_in_float64(float32_passes):
    with pytest.warns(an.AnormWarning, match="stopped"):
        short = an.fit(Y, replicates=0, max_passes=1)
    for fit in (short, an.fit(Y, replicates=0, tol=0.05)):
        assert fit.loglik == pytest.approx(float(fit.distribution.logpdf(Y).sum()), rel=1e-11)


@pytest.mark.parametrize("change", ["constant at first", "huge later", "tiny"])
def test_a_subsample_that_misleads(change, float32_passes):
    y = Y - 1e6
    if change == "constant at first":
        y[:32, 3] = y[32:, 3].mean(0)
    elif change == "huge later":
        y[100:102] = [1e25 * y[100], -1e25 * y[100]]
        y[102:] *= 1e25
    else:
        y *= 1e-25
    assert_exact(an.fit(y, replicates=0), y)


def test_a_constant_slice_is_still_named(float32_passes):
    y = Y.copy()
    y[:, :, 4] = 0.1
    with pytest.raises(an.NoMLEError, match="at 4 are constant"):
        an.fit(y, replicates=0)
