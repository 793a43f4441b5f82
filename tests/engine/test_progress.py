import math
import os
import signal
import subprocess
import sys
import threading
import time

import dask.array as da
import numpy as np
import pytest

import dask_anorm as an
from dask_anorm._api.common import progress
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.progress import display, steps
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.resources import RunOptions

SHAPE = (64, 128, 128)


def total(data):
    return [Reduction(np.sum, data)]


def looping_until(path):
    """A block's function that is a long solve. It ends once a file exists, and says so."""

    def solve(block):
        try:
            for number in range(60_000):
                steps.step("solving", number, of=60_000)
                if os.path.exists(path):
                    break
                time.sleep(0.005)
        finally:
            open(f"{path}-ended", "w").close()
        return block.sum()

    return solve


@pytest.fixture(params=["memory", "threads", "cluster"])
def engine(request, monkeypatch, tmp_path):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_DRAWS", 0.01)
    if request.param == "cluster":
        request.getfixturevalue("client")
    y = np.ones(SHAPE) if request.param == "memory" else da.ones(SHAPE, chunks=(8, -1, -1))
    limit = "4MB" if request.param == "threads" else None
    with Engine(y, total, RunOptions(limit, tmp_path, progress=True)) as engine:
        assert (engine.layout.path == "memory") == (request.param == "memory")
        yield engine


def test_a_solve_inside_a_pass_is_shown_with_its_time_left(engine, tmp_path):
    shown = []

    def draw(doing, left):
        if "solving" in doing and left > 0:
            shown.append(doing)
            (tmp_path / "seen").touch()

    with display.bar(True, draw):
        (found,) = engine.compute(Reduction(looping_until(tmp_path / "seen"), engine.data))
    assert found == math.prod(SHAPE)
    assert shown[0].startswith("pass 0%, solving step ")


def test_an_interrupt_ends_the_solves_of_other_threads(engine, tmp_path):
    solve, main, sent = looping_until(tmp_path / "never"), threading.get_ident(), [-math.inf]

    def draw(doing, left):
        # Python can lose a signal that comes in a finaliser, or just before a wait for a lock.
        if "solving" in doing and time.monotonic() > sent[-1] + 10:
            sent.append(time.monotonic())
            signal.pthread_kill(main, signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), display.bar(True, draw):
            engine.compute(Reduction(solve, engine.data))
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert len(sent) <= 3
    # Left alone, the solves would hold every thread for five minutes.
    assert engine.compute(*total(engine.data)) == [math.prod(SHAPE)]
    while not (tmp_path / "never-ended").exists():
        time.sleep(0.01)


def test_every_cell_of_a_stage_is_counted_once(monkeypatch):
    counted = []
    monkeypatch.setattr(steps.Work, "record", lambda _, cells, step: counted.append(cells))
    with Engine(np.ones((37, 129, 131)), total, RunOptions("2MB")) as engine:
        engine.compute(*total(engine.data))
    assert len(counted) > 1
    assert sum(counted) == 37 * 129 * 131


def test_the_time_left_follows_the_fall_of_the_score(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.convergence(False, 2e-6, 50) as bar:
        left = []
        for passes, score in enumerate([1.0, 0.1, 0.01, 10.0], 1):
            now[0] += 7
            bar.update(passes, 0.0, score)
            left.append(bar.seconds_left())
    np.testing.assert_array_equal(left, [np.nan, 5 * 7, 4 * 7, 46 * 7])


CHILD = """
import sys, time
import numpy as np
import dask_anorm as an
from dask_anorm._inference.missing.spaces import BlockSpace

def slow(self, direction, product=BlockSpace.product):
    if __import__("os").path.exists(sys.argv[2]):
        time.sleep(0.5)
    return product(self, direction)

BlockSpace.product = slow
an.fit(np.load(sys.argv[1]), replicates=0, solver="cg", probes=64, mean="zero",
       checkpoint=sys.argv[2], progress=True)
"""


@pytest.mark.slow
def test_ctrl_c_inside_a_solve_leaves_a_checkpoint_that_resumes(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1200, 12, 12)).cumsum(1)
    y[rng.random(y.shape) < 0.02] = np.nan
    np.save(tmp_path / "y.npy", y)
    with subprocess.Popen(
        [sys.executable, "-c", CHILD, tmp_path / "y.npy", tmp_path / "state"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert any("pass 1," in line and "solving step" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            # The pass has minutes left.
            assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()
    options = {"replicates": 0, "solver": "cg", "probes": 64, "mean": "zero", "max_passes": 2}
    with pytest.warns(an.AnormWarning, match="stopped after 2"):
        resumed, whole = an.fit(y, checkpoint=tmp_path / "state", **options), an.fit(y, **options)
    assert resumed.loglik == pytest.approx(whole.loglik, rel=1e-10)
