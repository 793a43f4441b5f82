"""How often a fit reads the data, and that reading it less changes no answer."""

import math
import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy.signal import lfilter

import dask_anorm as an
from dask_anorm._engine.expressions import tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.stages import Stage
from dask_anorm._engine.stored import Stored, as_source
from dask_anorm._inference import means, shortcuts
from dask_anorm._inference.mle import first_read
from dask_anorm._model.model import Model, projection
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.autoregressive import Autoregressive

SHAPE = (640, 12, 14)
AR = {0: "ar1"}


def field(rhos, shape=SHAPE, seed=0):
    y = np.random.default_rng(seed).normal(size=shape)
    for axis, rho in enumerate(rhos):
        y = lfilter([1], [1, -rho], y, axis)
    return y + 300 + np.arange(shape[-1])


def fit_on_disk(y, **arguments):
    stored = zarr.create_array({}, data=y, chunks=(40, *y.shape[1:]), compressors=None)
    return an.fit(stored, replicates=0, memory_limit="800kB", **arguments)


@pytest.fixture(autouse=True)
def _small_arrays_take_the_shortcuts(monkeypatch):
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", 2**13)


@pytest.fixture
def cells_read(monkeypatch):
    """What the store is really asked for, in whole chunks of 40 replicates."""
    counts, read, lock = [], Stored.read, threading.Lock()

    def counted(source, region):
        chunks = math.ceil(region[0].stop / 40) - region[0].start // 40
        with lock:
            counts.append(40 * chunks * math.prod(source.shape[1:]))
        return read(source, region)

    monkeypatch.setattr(Stored, "read", counted)
    return counts


@pytest.mark.parametrize("cov", [None, AR])
def test_reads_are_what_the_store_is_asked_for(cov, cells_read):
    y = field([0.6 * bool(cov), 0.8, 0.5])
    fit = fit_on_disk(y, cov=cov)
    assert fit.reads == pytest.approx(sum(cells_read) / y.size, abs=1e-3)
    assert f"{fit.passes} passes and {fit.reads:.1f} reads" in fit.summary()


@pytest.mark.parametrize("mean", [None, "constant", 305.0])
@pytest.mark.parametrize("cov", [None, AR, {0: an.Autoregressive(2)}])
def test_one_read_a_pass_gives_the_same_maximum(cov, mean):
    y = field([0.6 * bool(cov), 0.8, 0.5]) - (np.arange(14) - 5) * (mean is not None)
    fit = an.fit(
        da.from_array(y, (80, -1, -1)), replicates=0, cov=cov, mean=mean, memory_limit="800kB"
    )
    plain = an.fit(y, replicates=0, cov=cov, mean=mean, method="flip-flop", tol=1e-8)
    assert fit.loglik == pytest.approx(plain.loglik, rel=1e-11)
    np.testing.assert_allclose(fit.mean, plain.mean, atol=1e-6)
    np.testing.assert_allclose(fit.corr[2], plain.corr[2], atol=1e-5)
    assert fit.history.score[0] < 0.2  # from the identity it is above 1


@pytest.mark.parametrize("cov", [None, AR])
def test_the_first_pass_is_about_the_mean_of_all(cov, monkeypatch):
    """Although it was centred on the mean of the first replicates, which is far from that."""
    y = field([0.6 * bool(cov), 0.8, 0.5])
    y[:80] += np.random.default_rng(1).normal(size=SHAPE[1:])
    seen, advance = [], first_read.advance
    monkeypatch.setattr(first_read, "advance", lambda *a: seen.append(a) or advance(*a))
    fit_on_disk(y, cov=cov)
    [(state, evaluation, *_)] = seen
    matrices = [each.dense() for each in state.trial]
    weights = np.linalg.solve(matrices[0], np.ones(len(y)))
    z = y - np.tensordot(weights / weights.sum(), y, 1)
    for axis, matrix in enumerate(matrices):
        z = np.moveaxis(
            np.tensordot(np.linalg.inv(np.linalg.cholesky(matrix)), z, (1, axis)), 0, axis
        )
    gram = np.einsum("aib,ajb->ij", z, z)
    assert evaluation.scale == pytest.approx(np.mean(z**2), rel=1e-10)
    np.testing.assert_allclose(evaluation.scatters[1], gram * 12 / gram.trace(), atol=1e-10)


@pytest.mark.parametrize("where", [3, 600])
def test_a_hole_or_an_infinity_is_still_found(where):
    y = field([0, 0.8, 0.5])
    y[where, 2, 2] = np.nan
    assert fit_on_disk(y, tol=1e-3).n_missing == 1
    y[where, 2, 2] = np.inf
    with pytest.raises(an.InputError, match="1 infinite"):
        fit_on_disk(y)


def test_a_constant_slice_is_still_named():
    y = field([0, 0.8, 0.5])
    y[:, :, 4] = 0.1
    with pytest.raises(an.NoMLEError, match="at 4 are constant"):
        fit_on_disk(y)


@pytest.mark.parametrize(
    ("start", "step", "rank"),
    [
        (AR1.start(200), [1.7], 2),
        (AR1.start(200, np.r_[:100, 103:203]), [2.5], 3),
        (Autoregressive(2, np.arange(200.0)), [1.2, -0.4], 3),
    ],
)
def test_a_few_sums_give_the_mean_at_any_correlation(start, step, rank):
    ones, there = np.ones((200, 1)), start.moved(np.array(step))
    basis = means.bases(Model((start,), (0,), {0: ones}))[0]
    weights = np.linalg.solve(there.dense(), ones).T
    assert len(basis) == rank
    np.testing.assert_allclose(
        projection(ones, there) @ basis.T @ basis, weights / weights.sum(), atol=1e-10
    )


def test_uneven_times_leave_rho_in_its_range():
    whole = AR1.start(200, np.r_[:100, 103:203])
    assert whole.continued(AR1(25, -0.5)).rho == 0
    assert whole.continued(AR1(25, 0.5)).rho == pytest.approx(0.5)


@pytest.mark.parametrize(("cov", "noise"), [(None, 0), (AR, 0), (None, 1)])
def test_a_statistical_fit_is_within_a_few_percent_of_a_standard_error(cov, noise):
    y = field([0.6 * bool(cov), 0.9, 0.8])
    y += noise * np.random.default_rng(1).normal(size=SHAPE)
    fit, exact = fit_on_disk(y, cov=cov, tol="statistical"), fit_on_disk(y, cov=cov, tol=1e-9)
    assert fit.converged
    assert fit.reads < exact.reads - 2
    for axis in (1, 2):
        whitener, size = np.linalg.inv(np.linalg.cholesky(exact.cov[axis].values)), SHAPE[axis]
        values = np.linalg.eigvalsh(whitener @ fit.cov[axis].values @ whitener.T)
        assert np.log(values).std() < 0.02 * size / math.sqrt(y.size)
    assert fit.scale == pytest.approx(exact.scale, rel=1e-3)
    true = float(np.sum(fit.distribution.logpdf(y)))
    assert abs(fit.loglik - true) <= 3 * fit.loglik_error + 1e-6
    assert fit.loglik_error < 0.1


def test_a_statistical_fit_is_stored_and_resumed(tmp_path):
    y, run = field([0, 0.8, 0.5]), {"replicates": 0, "checkpoint": tmp_path / "state.zip"}
    fit = an.fit(y, tol="statistical", **run)
    fit.save(tmp_path / "fit.zarr")
    assert zarr.open_group(tmp_path / "fit.zarr").attrs["dask_anorm_format_version"] == 1
    assert an.load(tmp_path / "fit.zarr").summary() == fit.summary()
    assert "converged statistically" in fit.summary()
    again = an.fit(y, tol="statistical", **run)
    assert (again.loglik, again.passes) == (fit.loglik, fit.passes)
    further = an.fit(y, **run)
    assert further.loglik == pytest.approx(an.fit(y, replicates=0).loglik, rel=1e-12)


@pytest.mark.parametrize("order", [1, 3])
def test_a_halo_is_not_read_again(order):
    y, whitener = (
        field([0.6, 0, 0]),
        Autoregressive(order, np.arange(640.0), {f"z{k}": 0.3 for k in (1, 2, 3)}).whitener,
    )
    source = as_source(zarr.create_array({}, data=y, chunks=(40, 12, 14)))
    stage = Stage([Reduction(np.sum, tucker(source, {0: whitener}))], {})
    stage.block = (40, 12, 14)
    (total, cells), _ = stage.run(range(16))
    assert total == pytest.approx(whitener.apply(y, 0).sum(), rel=1e-12)
    assert cells == (y.size,)


def test_other_words_are_refused():
    with pytest.raises(an.InputError, match="or 'statistical'"):
        an.fit(np.ones((3, 2)), tol="loose")


@pytest.mark.slow
def test_on_a_cluster(client, tmp_path):
    y = field([0.6, 0.8, 0.5], (640, 30, 30))
    stored = zarr.create_array(tmp_path / "y.zarr", data=y, chunks=(80, 30, 30), compressors=None)
    fit = an.fit(stored, replicates=0, cov=AR, tol="statistical")
    assert fit.reads < fit.passes + 1.5
    assert float(fit.parameters["dim_0"].rho) == pytest.approx(0.6, abs=0.01)
