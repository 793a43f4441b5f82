"""Long modes step without eigenvectors, and are swept from disk, to the same maximum."""

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import dask_anorm as an
from dask_anorm._inference import shortcuts
from dask_anorm._inference.rereading import Rereading
from dask_anorm._model.structures import unstructured
from dask_anorm._model.structures.unstructured import Unstructured


def noisy(shape):
    random = np.random.default_rng(0)
    return random.normal(size=shape).cumsum(1).cumsum(-1) + 2 * random.normal(size=shape) + 300


def on_disk(y, **arguments):
    stored = zarr.create_array({}, data=y, chunks=(10, *y.shape[1:]), compressors=None)
    return an.fit(stored, replicates=0, memory_limit=y.nbytes // 2, **arguments)


def assert_maximum(fit, y):
    """Every mode's whitened covariance is the identity, and the log-likelihood is that point's."""
    z, log_det = (y - y.mean(0)) / fit.scale**0.5, np.log(fit.scale)
    for axis in range(1, y.ndim):
        root = np.linalg.cholesky(fit.cov[axis].values)
        z = np.moveaxis(np.tensordot(np.linalg.inv(root), z, (1, axis)), 0, axis)
        log_det += 2 * np.log(root.diagonal()).mean()
    for axis in range(1, y.ndim):
        fibres = np.moveaxis(z, axis, 0).reshape(y.shape[axis], -1)
        np.testing.assert_allclose(
            fibres @ fibres.T / len(fibres.T), np.eye(len(fibres)), atol=1e-5
        )
    assert fit.loglik == pytest.approx(-y.size * (np.log(2 * np.pi) + 1 + log_det) / 2, rel=1e-12)
    assert (fit.history.loglik.diff("pass") > -1e-6).all()


@pytest.fixture(autouse=True)
def _short_modes_count_as_long(monkeypatch):
    monkeypatch.setattr(unstructured, "_LONG", 2)
    monkeypatch.setattr(shortcuts, "_LEAST_REREAD_SIZES", 2)
    monkeypatch.setattr(shortcuts, "_LEAST_FLOAT32_CELLS", 2)


@given(
    size=st.integers(2, 30), length=st.sampled_from([1e-4, 0.1, 0.5, 6.0]), seed=st.integers(0, 99)
)
def test_a_step_arrives_at_the_scatter(size, length, seed):
    random = np.random.default_rng(seed)
    start, x = (
        Unstructured(np.tril(random.normal(size=(size, size))) / size + 2 * np.eye(size)),
        random.normal(size=(size, size)),
    )
    scatter = expm((x + x.T) * length / np.linalg.norm(x + x.T, 2))
    scatter *= size / scatter.trace()
    update = start.update(scatter)
    there = start.moved(update.step)
    found = start.lower @ there.dense() @ start.lower.T
    np.testing.assert_allclose(found * size / found.trace(), scatter, atol=1e-10)
    assert there.log_det == pytest.approx(start.log_det, abs=1e-9)
    assert update.score == pytest.approx(np.linalg.norm(scatter - np.eye(size)) / size**0.5)
    assert not np.triu(there.lower, 1).any()


def test_near_the_maximum_no_eigenvectors_are_needed(monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    y = np.random.default_rng(0).normal(size=(60, 9, 10, 11))
    assert_maximum(on_disk(y), y)


def test_far_from_it_too_the_maximum_is_found():
    y = noisy((60, 9, 10, 11))
    assert_maximum(on_disk(y), y)


def test_a_duplicate_is_still_named():
    y = noisy((200, 20, 24))
    y[:, 7] = 3 * y[:, 2]
    with pytest.raises(an.NoMLEError, match=r"2(,| and) 7 are duplicates"):
        on_disk(y)


def test_a_smooth_field_is_swept_past_the_rounding_of_its_gram_matrix():
    y = np.random.default_rng(0).normal(size=(100, 12, 30)).cumsum(2).cumsum(2)
    y += np.random.default_rng(1).normal(size=y.shape).cumsum(1)
    fit = on_disk(y)
    assert fit.reads > 1.5 * fit.passes
    assert ((fit.history.score > 1e-5) & (fit.history.score < 1e-3)).sum() <= 3
    assert_maximum(fit, y)


@pytest.mark.parametrize(
    ("shape", "warm"), [((400, 16, 20), False), ((400, 16, 20), True), ((400, 3, 24, 4), False)]
)
def test_a_long_mode_is_swept_from_disk(shape, warm, monkeypatch):
    y, calls, gram_after = noisy(shape), [], Rereading.gram_after
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", 2**13 if warm else 2**30)
    monkeypatch.setattr(Rereading, "gram_after", lambda *a: calls.append(a) or gram_after(*a))
    fit = on_disk(y)
    assert calls
    assert_maximum(fit, y)


def test_sweeps_from_disk_leave_a_checkpoint(tmp_path, monkeypatch):
    y, calls, gram_after = noisy((200, 20, 24)), [], Rereading.gram_after

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return gram_after(*arguments)

    monkeypatch.setattr(Rereading, "gram_after", interrupted)
    with pytest.raises(KeyboardInterrupt):
        on_disk(y, checkpoint=tmp_path / "state.zip")
    resumed = on_disk(y, checkpoint=tmp_path / "state.zip")
    assert len(calls) == 7
    assert resumed.history.score[3] < resumed.history.score[2]
    assert_maximum(resumed, y)


@pytest.mark.slow
def test_sweeps_on_a_cluster(client, tmp_path):
    y = noisy((300, 40, 50))
    stored = zarr.create_array(tmp_path / "y.zarr", data=y, chunks=(50, 40, 50), compressors=None)
    fit = an.fit(stored, replicates=0)
    assert fit.reads > fit.passes + 3
    assert_maximum(fit, y)
