"""Fits on two one-thread workers of 1 GB each, beside the cost model of `docs/scaling.md`."""

import contextlib
import time
from functools import partial

from distributed import Client, LocalCluster, get_task_stream

import dask_anorm as an
from benchmarks.harness import folder, measure, peak_mb, simulated, write
from benchmarks.memory import worst_error
from benchmarks.pages import Section

CASES = [
    ("2048 x 64³, 4 GiB", (2048, 64, 64, 64), True),
    ("16384 x 64³, 32 GiB", (16384, 64, 64, 64), True),
    ("256² x 128², 8 GiB, no replicates", (256, 256, 128, 128), False),
]
HEADER = [
    *("data", "fit s", "passes", "a pass: s", "GB moved", "GFlop", "tasks"),
    *("scheduler ms", "worker peak MB", "worst correlation error"),
]


@contextlib.contextmanager
def workers(count):
    """A client of local workers that have imported the package."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(_import)
        yield client


def _fit(path, replicated):
    def work():
        with workers(2) as client:
            replicates = 0 if replicated else None
            plan = an.plan(path, replicates=replicates)
            addresses = set(client.nthreads())
            start, scheduler = time.perf_counter(), client.run_on_scheduler(time.thread_time)
            with get_task_stream(client) as stream:
                fit = an.fit(path, replicates=replicates)
                seconds = time.perf_counter() - start
                scheduler = client.run_on_scheduler(time.thread_time) - scheduler
            peaks = client.run(peak_mb)
            assert fit.converged
            assert set(peaks) == addresses, "a worker was killed"
            assert "paused" not in str(client.get_events()), "a worker was paused"
        stages = _stage_seconds(stream.data)
        return [
            f"{seconds:.0f}",
            str(fit.passes),
            f"{sum(stages[-len(plan.blocks) :]):.1f}",
            f"{(plan.bytes_read + plan.bytes_written) / 1e9:.0f}",
            f"{plan.flops / 1e9:.0f}",
            str(plan.tasks),
            f"{1000 * scheduler / len(stream.data) * plan.tasks:.0f}",
            f"**{max(peaks.values()):.0f}**",
            f"{worst_error(fit):.4f}",
        ]

    return work


def _import():
    return an.fit.__name__


def _stage_seconds(tasks):
    """From the first to the last task of each stage of the likelihood's passes, in order."""
    spans = {}
    for task in tasks:
        if isinstance(key := task["key"], tuple) and "scatter" in key[0]:
            times = spans.setdefault(key[0].rsplit("-", 1)[1], [])
            times += [each[end] for each in task["startstops"] for end in ("start", "stop")]
    return [max(times) - min(times) for times in sorted(spans.values(), key=min)]


def run(repeats):
    """Each store is fitted once. The time of a pass is that of the last, which is in float64."""
    rows = []
    for name, shape, replicated in CASES:
        with folder() as place:
            path = write(simulated(shape, replicated), place / "y.zarr")
            rows.append([name, *measure(partial(_fit, path, replicated)).value])
    return Section("scaling.md", HEADER, rows)
