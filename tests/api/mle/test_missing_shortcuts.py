"""What saves passes over data with holes must leave the maximum where dense algebra has it."""

import functools
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from threadpoolctl import threadpool_limits

import dask_anorm as an
from dask_anorm._inference import shortcuts
from dask_anorm._inference.missing import holes, observed
from dask_anorm._inference.missing.mean_equations import MeanEquations
from dask_anorm._inference.missing.observed import ObservedLikelihood

N = 2000
TREND = np.column_stack([np.ones(N), np.arange(N) / N])


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", 2**11)
    monkeypatch.setattr(observed, "_CHEAP_CELLS", 0)
    with threadpool_limits(1):  # the dense algebra is too small for more
        yield


@pytest.fixture
def reads(monkeypatch):
    """The replicates of each solve for the holes, be it for the covariances or the mean alone."""
    sizes = []

    def counted(method):
        def call(self, *arguments, **options):
            sizes.append(self.data.shape[0])
            return method(self, *arguments, **options)

        return call

    monkeypatch.setattr(ObservedLikelihood, "_pass", counted(ObservedLikelihood._pass))
    monkeypatch.setattr(MeanEquations, "product", counted(MeanEquations.product))
    return sizes


def simulated(kind, shape=(N, 3, 4)):
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape)
    for axis, size in enumerate(shape[1:], 1):
        lags = np.abs(np.subtract(*np.indices((size, size))))
        y = an.mode_product(y, np.linalg.cholesky(0.8**lags), axis)
    mask, chance = np.zeros(shape, bool), rng.random(shape)
    match kind:
        case "scattered":
            mask = chance < 0.1
        case "coast":
            mask[:, 0, 1:] = mask[:, 1, 3] = True
        case "sea":
            mask[:, 1:, 1:] = True
            mask[:, 2, 2] = False
        case "once":
            mask[1:, 1, 1] = mask[:100, 0, 0] = True
        case "ragged":
            mask[:, 1] = chance[:, 1] > np.geomspace(0.004, 0.5, shape[2])
        case "late":
            mask[: N // 4, 0] = True
        case "worn":
            mask[N // 4 :] = chance[N // 4 :] < 0.2
    return np.where(mask, np.nan, y + rng.normal(size=shape[1:]))


def dense(y, fit, design=TREND[:, :1]):
    """At the fit's covariances: the log-likelihood, what the best mean adds, and each score."""
    modes = [fit.cov[axis].values for axis in (1, 2)]
    sigma = float(fit.scale) * np.kron(*modes)
    mean = design @ np.nan_to_num(fit.coefficients.values).reshape(design.shape[1], -1)
    residuals = y.reshape(len(y), -1) - mean
    masks, which = np.unique(np.isnan(residuals), axis=0, return_inverse=True)
    loglik = information = gradient = slope = 0.0
    for number, seen in enumerate(~masks):
        r, x = np.nan_to_num(residuals[which == number]), design[which == number]
        precision = np.zeros(sigma.shape)
        precision[np.ix_(seen, seen)] = np.linalg.inv(sigma[seen][:, seen])
        pull = r @ precision
        log_det = np.linalg.slogdet(2 * np.pi * sigma[seen][:, seen]).logabsdet
        loglik -= (np.vdot(r, pull) + len(r) * log_det) / 2
        information += np.kron(x.T @ x, precision)
        gradient += (x.T @ pull).ravel()
        slope += pull.T @ pull - len(r) * precision
    root = np.sqrt(float(fit.scale)) * np.kron(*map(np.linalg.cholesky, modes))
    white = (root.T @ slope @ root).reshape(2 * y.shape[1:]) / y.size
    scores = [np.einsum(each, white) for each in ("abcb->ac", "abad->bd")]
    left = gradient @ np.linalg.lstsq(information, gradient)[0] / 2
    return loglik, left, [np.linalg.norm(each) * len(each) ** 0.5 for each in scores]


def check(y, fit, design=TREND[:, :1], unstructured=(0, 1)):
    loglik, left, scores = dense(y, fit, design)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert left < 1e-8
    assert all(scores[k] < 1.1e-6 for k in unstructured)


@pytest.mark.parametrize(
    ("kind", "warm", "most"),
    [
        ("scattered", True, 9),
        ("coast", True, 6),
        ("sea", True, 7),
        ("once", True, 13),
        ("ragged", True, 22),
        ("late", False, 10),
        ("worn", False, 9),
    ],
)
def test_the_maximum_is_the_dense_one_in_few_reads(kind, warm, most, reads):
    y = simulated(kind)
    check(y, an.fit(y, replicates=0))
    assert (N // 8 in reads) == warm
    assert reads.count(N) <= most


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_the_mean_of_a_cell_that_is_seen_once_arrives(tol):
    y = simulated("once")
    fit = an.fit(y, replicates=0, tol=tol)
    assert dense(y, fit)[1] < y.size * tol**2 / 32


@pytest.mark.parametrize("kind", ["coast", "ragged"])
def test_a_design_and_a_structured_mode(kind):
    y = simulated(kind)
    check(y, an.fit(y, replicates=0, mean={0: TREND}), TREND)
    fit = an.fit(y, replicates=0, cov={1: "ar1"})
    check(y, fit, unstructured=[1])
    plain = an.fit(y, replicates=0, cov={1: "ar1"}, method="flip-flop", tol=1e-5)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)


def test_a_posterior_mode_has_the_best_mean():
    y = simulated("ragged")
    check(y, an.fit(y, replicates=0, prior=an.Prior()), unstructured=())


@pytest.mark.parametrize("kind", ["coast", "ragged"])
def test_a_fit_resumes_though_its_mean_is_not_saved(kind, tmp_path):
    y = simulated(kind)
    fit = functools.partial(an.fit, y, replicates=0, checkpoint=tmp_path / "state")
    with pytest.warns(an.AnormWarning, match="max_passes"):
        early = fit(max_passes=2)
    loglik, left, _ = dense(y, early)
    assert early.loglik <= loglik + 1e-7
    assert left < 1e-8
    for _ in range(2):  # the second time, nothing is left but the mean
        check(y, fit())


@pytest.mark.parametrize("noise", [1e-6, 1e-5])
@pytest.mark.parametrize(("kind", "solver"), [("coast", "auto"), ("scattered", "cg")])
def test_first_replicates_that_are_stuck_do_not_mislead(kind, solver, noise, monkeypatch):
    y = simulated(kind)
    y[: N // 7] = np.nanmax(y) + noise * y[: N // 7]
    fit = an.fit(y, replicates=0, solver=solver, probes=1)
    assert fit.converged
    loglik, left, _ = dense(y, fit)
    assert abs(fit.loglik - loglik) < 3 * fit.loglik_error + 1e-6
    assert left < 1e-8
    monkeypatch.setattr(shortcuts, "_LEAST_SUBSAMPLE_CELLS", y.size)
    assert fit.passes <= an.fit(y, replicates=0, solver=solver, probes=1).passes + 2


def test_a_warm_start_does_not_hide_an_unbounded_likelihood():
    y = simulated("scattered")
    y[:, 0] = y[:, 1]
    with pytest.raises(an.NoMLEError, match="duplicates"):
        an.fit(y, replicates=0)


@pytest.mark.parametrize(
    ("kind", "solver"),
    [pytest.param("ragged", "direct", marks=pytest.mark.slow), ("coast", "kronecker")],
)
def test_a_cluster_finds_the_dense_maximum(kind, solver, client, monkeypatch, reads):
    monkeypatch.setattr(holes, "_WORTH_COMPILING", 0)
    y = simulated(kind, (6000, 8, 12))
    fit = an.fit(da.from_array(y, (500, 8, 12)), replicates=0, memory_limit="4MB", tol=1e-4)
    loglik, left, scores = dense(y, fit, np.ones((len(y), 1)))
    assert (fit._metadata.path, fit.solver, len(y) // 8 in reads) == ("slabs", solver, True)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert max(left / 10, *scores) < 1e-4


def test_a_mean_that_does_not_fit_in_memory_is_iterated_alike():
    y = simulated("scattered", (4, 20, 2500))
    options = {"replicates": 0, "cov": {1: "ar1", 2: "diagonal"}, "max_passes": 3}
    with pytest.warns(an.AnormWarning, match="max_passes"):
        whole = an.fit(y, **options, tol=1e-2)
    with pytest.warns(an.AnormWarning, match="max_passes"):
        cut = an.fit(da.from_array(y, (4, 20, 250)), memory_limit="1.2MB", **options, tol=1e-2)
    assert cut._metadata.path != "memory"
    assert cut.loglik == pytest.approx(whole.loglik, rel=1e-9)
    np.testing.assert_allclose(cut.mean, whole.mean, atol=1e-6)


def test_two_stages_may_share_residuals_whose_mean_is_copied_first(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4, 20, 20, 250))
    y[rng.random(y.shape) < 0.002] = np.nan
    stored = zarr.create_array(tmp_path / "y", data=y, chunks=(4, 20, 20, 50), compressors=None)
    options = {"replicates": 0, "cov": {3: "identity"}, "tol": 0.5}
    cut = an.fit(stored, memory_limit="3MB", **options)
    assert cut.loglik == pytest.approx(an.fit(y, **options).loglik, rel=1e-9)


@pytest.mark.parametrize("limit", [12_000_000, 20_000_000])
def test_the_copies_of_an_iterated_mean_stay_within_the_limit(limit, tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4, 20, 20, 390))
    y[rng.random(y.shape) < 0.002] = np.nan
    stored = zarr.create_array(tmp_path / "y", data=y, chunks=(4, 20, 20, 30), compressors=None)
    options = {"replicates": 0, "cov": {3: "identity"}, "tol": 1e-6}
    expected = an.fit(y, **options).loglik
    tracemalloc.start()
    try:
        fit = an.fit(stored, memory_limit=limit, **options)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
    assert fit.loglik == pytest.approx(expected, rel=1e-9)
