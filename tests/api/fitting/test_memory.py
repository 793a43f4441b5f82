import re
import tracemalloc
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._engine import engine
from dask_anorm._engine.memory import account, shelf
from dask_anorm._inference.mle import lbfgs

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped")


@pytest.fixture(autouse=True)
def _two_threads():
    with dask.config.set(num_workers=2):
        yield


def field(*shape):
    """Its modes interact, so that a fit takes many passes."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=shape).cumsum(1) + 3 * rng.normal(size=shape).cumsum(2)
    return xr.DataArray(y, dims=["day", "a", "b"], coords={"a": np.arange(shape[1])})


def unread(*shape):
    def fail(block):
        raise AssertionError("The data was read.")

    y = da.zeros(shape, chunks=(1, -1, -1)).map_blocks(fail, meta=np.empty((0, 0, 0)))
    return xr.DataArray(y, dims=["day", "a", "b"])


def traced_peak(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def shelved(monkeypatch):
    """The sizes of the arrays that go to files, which small ones now do too."""
    sizes, make = [], shelf._Shelved.__init__
    monkeypatch.setattr(account, "_LEAST_SPARE_BYTES", 0)
    monkeypatch.setattr(
        shelf._Shelved, "__init__", lambda *a: sizes.append(a[1].nbytes) or make(*a)
    )
    return sizes


@pytest.mark.parametrize(
    ("structure", "limit", "passes"),
    [("unstructured", "1GB", 12), ("unstructured", "8MB", 12), (an.Matern(nugget=True), "1GB", 3)],
)
def test_the_plan_states_what_is_allocated(structure, limit, passes, shelved):
    """LAPACK's workspace, three matrices, is hidden from tracemalloc."""
    y = field(16, 180, 16)
    model = {"replicates": "day", "cov": {"a": structure}, "memory_limit": limit}
    an.fit(y[:, :5], **model, max_passes=1)  # for its imports
    fit, peak = traced_peak(lambda: an.fit(y, **model, max_passes=passes, tol=1e-12))
    assert fit.passes == passes
    assert bool(shelved) == (limit == "8MB")
    assert 0.55 < peak / an.plan(y, **model).memory < 1.05


def test_a_history_in_files_changes_nothing_and_is_resumed(shelved, tmp_path, monkeypatch):
    y, options = field(8, 40, 12), {"replicates": "day", "scratch": tmp_path}
    whole = an.fit(y, **options)
    assert not shelved
    options |= {"memory_limit": "500kB", "checkpoint": tmp_path / "state"}
    an.fit(y, **options, max_passes=6)
    before, remembered, two_loops = len(shelved), [], lbfgs._quasi_newton
    monkeypatch.setattr(
        lbfgs, "_quasi_newton", lambda *a: remembered.append(len(a[2])) or two_loops(*a)
    )
    resumed = an.fit(y, **options)
    assert 0 < before < len(shelved)
    assert remembered[0] > 1
    np.testing.assert_allclose(resumed.history.loglik, whole.history.loglik, rtol=1e-13)
    assert [each.name for each in tmp_path.iterdir()] == ["state"]


def test_a_history_that_cannot_be_written_stays_in_memory(shelved, monkeypatch):
    def full(**_):
        raise OSError("No space left on device")

    monkeypatch.setattr(shelf.tempfile, "TemporaryFile", full)
    with pytest.warns(an.AnormWarning, match="so they stay in memory"):
        assert an.fit(field(8, 40, 12), replicates="day", memory_limit="500kB").converged


def test_an_excess_is_warned_of_once_with_the_limit_that_would_do(monkeypatch):
    y, options = field(8, 40, 12), {"replicates": "day", "memory_limit": "250kB"}
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The fitted model")
        expected = an.fit(y, **options)
    monkeypatch.setattr(account, "SLACK_BYTES", 0)
    with pytest.warns(an.AnormWarning, match="matrices of 'a'.*give 'a' a structure") as caught:
        assert an.fit(y, **options).loglik == pytest.approx(expected.loglik, rel=1e-12)
    said = [str(each.message) for each in caught if "will hold" in str(each.message)]
    assert said == [an.plan(y, **options).memory_warning]


@pytest.mark.parametrize("limit", ["150MB", "300MB", "400MB"])
def test_the_advice_holds(limit):
    y = unread(400, 1500, 50)
    plan = an.plan(y, replicates="day", memory_limit=limit)
    assert plan.memory == sum(plan.memory_parts.values()) > plan.memory_limit
    assert plan.memory_warning in repr(plan)
    enough = re.search(r"memory_limit='(\w+)'", plan.memory_warning)[1]
    for advised in ({"memory_limit": enough}, {"memory_limit": limit, "cov": {"a": "ar1"}}):
        better = an.plan(y, replicates="day", **advised)
        assert better.memory <= better.memory_limit
        assert better.memory_warning is None
    assert dask.utils.parse_bytes(enough) < 1.5 * plan.memory


def test_a_refusal_names_a_limit_that_would_do():
    y = unread(4, 1000, 1000)
    with pytest.raises(an.MemoryLimitError, match="would do") as refusal:
        an.plan(y, replicates="day", memory_limit="60MB")
    enough = re.search(r"memory_limit='(\w+)'", str(refusal.value))[1]
    assert an.plan(y, replicates="day", memory_limit=enough).memory_warning is None


def test_what_the_machine_cannot_hold_is_refused_before_reading(monkeypatch):
    monkeypatch.setattr(engine, "whole_machine_bytes", lambda: 400e6)
    with pytest.raises(an.MemoryLimitError, match=r"machine has 400 MB.*give 'a' a structure"):
        an.fit(unread(400, 1600, 50), replicates="day", memory_limit="300MB")


def test_the_data_makes_way_for_the_matrices():
    y = unread(100, 1000, 300)  # 240 MB
    assert an.plan(y, replicates="day", memory_limit="700MB").path == "memory"
    plan = an.plan(y, replicates="day", memory_limit="420MB")
    assert (plan.path, plan.memory_warning) == ("slabs", None)


def test_blocks_make_way_for_the_matrices():
    y = unread(400, 1000, 300)
    with dask.config.set(num_workers=8):
        plan = an.plan(y, replicates="day", memory_limit="600MB")
        roomy = an.plan(y, replicates="day", memory_limit="900MB")
    assert plan.memory_warning is None
    assert roomy.memory > plan.memory_limit + account.SLACK_BYTES
    assert plan.blocks[0]["day"] < roomy.blocks[0]["day"]


@pytest.mark.parametrize("solver", ["kronecker", "direct", "cg"])
def test_a_survey_counts_the_solver(solver):
    """The solvers state bounds, which a small problem does not reach."""
    y = field(12, 40, 40)
    y[:, 5:35, 5:30] = np.nan
    model = {"replicates": "day", "cov": {"a": "exchangeable", "b": "exchangeable"}}
    model |= {"solver": solver, "probes": 2}
    plain, surveyed = an.plan(y, **model), an.plan(y, **model, survey=True)
    assert surveyed.flops == plain.flops + surveyed.solver_flops > 10 * plain.flops
    assert surveyed.seconds > 10 * plain.seconds
    assert "of it solving" in repr(surveyed)
    an.fit(y[:, :8, :8], **model, max_passes=1)
    _, peak = traced_peak(lambda: an.fit(y, **model, max_passes=2))
    assert surveyed.memory / 4 < peak < 1.25 * surveyed.memory
    assert surveyed.memory > 1.5 * plain.memory


@pytest.mark.slow
def test_on_a_cluster_the_matrices_are_the_caller_s(client):
    plan = an.plan(unread(400, 1500, 50), replicates="day", memory_limit="300MB")
    assert plan.memory < plan.memory_parts["the matrices of 'a'"]
    assert plan.memory_warning.startswith("This process will hold")
