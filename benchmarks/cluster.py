"""Fits on one-thread workers of 1 GB each, beside the cost model of `docs/scaling.md`."""

import statistics
import time
from functools import partial

from distributed import Client, LocalCluster, get_task_stream

import dask_anorm as an
from benchmarks.harness import folder, measure, peak_mb, simulated, write
from benchmarks.memory import worst_error
from benchmarks.pages import Section

CASES = [
    ("2048 x 64³, 4 GiB", (2048, 64, 64, 64), True, (1, 2)),
    ("16384 x 64³, 32 GiB", (16384, 64, 64, 64), True, (2,)),
    ("256² x 128², 8 GiB, no replicates", (256, 256, 128, 128), False, (2,)),
]
HEADER = [
    *("data", "workers", "fit s", "passes", "a pass: s", "GB moved", "GFlop", "tasks"),
    *("scheduler ms", "worker peak MB", "worst correlation error"),
]


def _fit(path, replicated, workers):
    def work():
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit="1GB", **local) as c,
            Client(c) as client,
        ):
            replicates = 0 if replicated else None
            plan = an.plan(path, replicates=replicates)
            addresses = set(client.run(_import))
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
        ], seconds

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
    """The time of a pass is that of the last one, which is in float64."""
    rows = []
    for name, shape, replicated, counts in CASES:
        with folder() as place:
            path = write(simulated(shape, replicated), place / "y.zarr")
            rounds = [
                [measure(partial(_fit, path, replicated, count)).value for count in counts]
                for _ in range(repeats if len(counts) > 1 else 1)
            ]
        for number, count in enumerate(counts):
            figures = rounds[0][number][0]
            if number:
                ratio = statistics.median(each[0][1] / each[number][1] for each in rounds)
                figures[0] += f" (**{ratio:.2f}** times as fast)"
            rows.append([name, str(count), *figures])
        print(rows[-1], flush=True)
    return Section("scaling.md", HEADER, rows)
