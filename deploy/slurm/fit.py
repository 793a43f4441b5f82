"""Fit an array on workers that SLURM starts, and release them afterwards.

The queue, the account and each job's size come from Dask's configuration: see jobqueue.yaml.
"""

import argparse
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import dask_anorm as an


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a store that every node can read")
    parser.add_argument("out", type=Path, help="where to save the fit")
    parser.add_argument("--replicates", nargs="+", metavar="DIM")
    parser.add_argument("--jobs", type=int, default=4, help="how many SLURM jobs to ask for")
    parser.add_argument("--scratch", type=Path, required=True, help="a folder that nodes share")
    arguments = parser.parse_args()
    out, scratch = arguments.out.resolve(), arguments.scratch.resolve()
    if out.exists():
        parser.error(f"{out} exists")

    y = an.open_array(arguments.data.resolve())  # a wrong path fails here, before any job queues
    scratch.mkdir(parents=True, exist_ok=True)
    with (
        # Other users can reach the scheduler's port, so it takes a certificate made for this run.
        SLURMCluster(security=True, shared_temp_directory=str(scratch)) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1)  # each pass uses the workers that have arrived by then
        fit = an.fit(
            y, replicates=arguments.replicates, scratch=scratch, checkpoint=f"{out}.checkpoint"
        )
        fit.save(out)
    print(fit)


if __name__ == "__main__":
    main()
