"""Fit a store that is larger than the memory of the cluster's workers.

    python examples/cluster.py [--gib 4] [--scratch FOLDER]

The data is simulated, so that the truth is known. For a cluster of several machines, make the
`Client` from its scheduler's address, and put the store where every worker can read it.
"""

import argparse
import tempfile

import matplotlib.pyplot as plt
import numpy as np
from distributed import Client, LocalCluster

import dask_anorm as an

SIZES = {"depth": 16, "lat": 48, "lon": 64}
RHO = {"depth": 0.6, "lat": 0.9, "lon": 0.95}


def fit_on_workers(days, folder):
    truth = an.ArrayNormal(0, {dim: an.AR1(rho) for dim, rho in RHO.items()}, sizes=SIZES)
    y = an.convert(truth.sample({"day": days}, seed=1), f"{folder}/y.zarr", replicates="day")
    print(an.plan(y, replicates="day"), end="\n\n")
    # After a crash, the same call would resume from the checkpoint.
    fit = an.fit(y, replicates="day", checkpoint=f"{folder}/fit.state", progress=True)
    print(fit.summary(), end="\n\n")
    return {dim: fit.corr[dim][0].values for dim in SIZES}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--gib", type=float, default=4, help="the size of the store")
    parser.add_argument("--scratch", help="where to put it for a while")
    options = parser.parse_args()

    days = int(options.gib * 2**30 / 8 / np.prod(list(SIZES.values())))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory(dir=options.scratch) as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster),
    ):
        found = fit_on_workers(days, folder)

    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    for dim, correlations in found.items():
        true = RHO[dim] ** np.arange(SIZES[dim])
        print(f"Along {dim}, the largest error is {abs(correlations - true).max():.4f}")
        (line,) = axes.plot(true, linewidth=1)
        axes.plot(correlations, ".", color=line.get_color(), label=dim)
    axes.set(xlabel="lag", ylabel="correlation", title="Estimates (dots) and the truth (lines)")
    axes.legend()
    figure.savefig("cluster.png", dpi=90)


if __name__ == "__main__":
    main()
