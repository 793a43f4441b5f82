"""The Gibbs sampler: effective draws a second, and a large store on two workers.

    python -m benchmarks.sampler speed [--sweeps 20000] [--plain-sweeps 10000]
    python -m benchmarks.sampler large [--gib 4] [--sweeps 3]

`speed` runs the trade analysis beside the paper's sampler written plainly in NumPy, each as one
chain on one thread. `large` samples a simulated store undisturbed, and then once more in a process
that is killed and resumed. Each prints its figures as JSON.
"""

import argparse
import json
import multiprocessing
import time

import numpy as np
import psutil
import xarray as xr
import zarr
from scipy import stats
from threadpoolctl import threadpool_limits

import dask_anorm as an
from benchmarks import harness

PAPER = {  # effective draws from 200,000 sweeps
    "total_variance": 2545,
    "trace_exporter": 904,
    "trace_importer": 960,
    "trace_commodity": 548,
    "trace_year": 1734,
}
WARMUP = 200
CELL = (32, 32, 16)  # of one replicate


def times(array, matrices):
    """The Tucker product with a matrix for each of some axes."""
    for axis, matrix in matrices.items():
        array = np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)
    return array


def plain_sweeps(y, start, sweeps, rng):
    """Section 4's sampler, for a square array with a missing diagonal. Yields the four traces."""
    gamma, sigmas, mean = start
    y, diagonal = y.copy(), np.arange(len(y))
    for _ in range(sweeps):
        roots = [np.linalg.cholesky(sigma) for sigma in sigmas]
        whiteners = [np.linalg.inv(root) for root in roots]
        first, second = (each.T @ each for each in whiteners[:2])

        # The diagonal's precision is P_1 * P_2, elementwise, times P_3 and P_4.
        errors = y - mean[..., None]
        errors[diagonal, diagonal] = 0
        pull = times(errors, {0: first, 1: second})[diagonal, diagonal]
        cov = np.linalg.inv(first * second)
        square_roots = {0: np.linalg.cholesky(cov), 1: roots[2], 2: roots[3]}
        noise = times(rng.standard_normal(pull.shape), square_roots)
        y[diagonal, diagonal] = mean[diagonal, diagonal, :, None] - times(pull, {0: cov}) + noise

        c = whiteners[3].sum(axis=1)
        noise = times(rng.standard_normal(mean.shape), dict(enumerate(roots[:3])))
        mean = y @ (whiteners[3].T @ c) / (1 + c @ c) + noise / np.sqrt(1 + c @ c)

        for k, size in enumerate(y.shape):
            scatter, df = gamma * np.eye(size) / size, size + 2
            for array in [y - mean[..., None], mean][: 2 if k < 3 else 1]:
                others = {j: whiteners[j] for j in range(array.ndim) if j != k}
                columns = np.moveaxis(times(array, others), k, 0).reshape(size, -1)
                scatter, df = scatter + columns @ columns.T, df + columns.shape[1]
            sigmas[k] = stats.invwishart.rvs(df, scatter, random_state=rng)
            whiteners[k] = np.linalg.inv(np.linalg.cholesky(sigmas[k]))
        yield [sigma.trace() for sigma in sigmas]


def speed(options):
    import arviz

    def figures(draws, seconds):
        sizes = {name: round(float(arviz.ess(np.asarray(draws[name])))) for name in PAPER}
        return {
            "seconds": round(seconds, 1),
            "means": {name: round(float(draws[name].mean()), 3) for name in PAPER},
            "effective_draws": sizes,
            "least_a_second": min(sizes.values()) / seconds,
        }

    trade, began = an.datasets.trade().load(), time.perf_counter()
    post = an.sample_posterior(
        trade,
        replicates="year",
        cov={"year": "unstructured"},
        prior=an.Prior(mean=0, kappa=1),
        draws=options.sweeps - WARMUP,
        warmup=WARMUP,
        chains=1,
        seed=1,
    )
    seconds, draws = time.perf_counter() - began, post.tree["posterior"]
    ours = figures(draws, seconds)

    # The plain sampler starts at our last draw, so that it pays for no warm-up.
    last = draws.to_dataset().isel(chain=0, draw=-1)
    sigmas = [(last[f"cov_{d}"] * last[f"trace_{d}"]).values / m for d, m in trade.sizes.items()]
    start, began = (post.gamma, sigmas, post.mean.values), time.perf_counter()
    with threadpool_limits(1):
        rng = np.random.default_rng(1)
        traces = np.array(list(plain_sweeps(trade.values, start, options.plain_sweeps, rng))).T
    named = dict(zip(PAPER, [traces.prod(axis=0), *traces], strict=True))
    plain = figures(named, time.perf_counter() - began)
    return {
        "dask_anorm": {"sweeps": options.sweeps} | ours,
        "plain": {"sweeps": options.plain_sweeps} | plain,
        "ratio": ours["least_a_second"] / plain["least_a_second"],
        "more_than_the_paper": all(ours["effective_draws"][k] > v for k, v in PAPER.items()),
    }


def write_store(path, replicates):
    """Independent arrays with `harness.true_correlation` along each axis, in chunks of 16 MiB."""
    chunks, rng = (128, *CELL), np.random.default_rng(0)
    array = zarr.create_array(
        path, shape=(replicates, *CELL), chunks=chunks, dtype="f8", compressors=None
    )
    roots = {k + 1: np.linalg.cholesky(harness.true_correlation(m, k)) for k, m in enumerate(CELL)}
    for start in range(0, replicates, chunks[0]):
        noise = rng.standard_normal((min(chunks[0], replicates - start), *CELL))
        array[start : start + len(noise)] = 10 + an.tucker_product(noise, roots)


def sample(path, store, options):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **settings)
    with cluster, Client(cluster) as client:
        began = time.perf_counter()
        schedule = {"draws": options.sweeps, "warmup": 0, "chains": options.chains}
        post = an.sample_posterior(path, replicates=0, seed=1, store=store, **schedule)
        seconds = time.perf_counter() - began
        return post, seconds, sorted(client.run(harness.peak_mb).values())


def kill_midway(path, store, options):
    """Start a run, and kill it and its workers once it has committed a sweep."""
    process = multiprocessing.get_context("spawn").Process(
        target=sample, args=(path, store, options)
    )
    process.start()
    metadata = store / "zarr.json"
    while process.is_alive() and not (metadata.exists() and "chains_" in metadata.read_text()):
        time.sleep(0.02)
    if not process.is_alive():
        raise SystemExit("The run ended before it could be killed. Raise --gib or --sweeps.")
    started = psutil.Process(process.pid)
    for each in [started, *started.children(recursive=True)]:
        each.kill()
    process.join()


def large(options):
    replicates = round(options.gib * 2**30 / (8 * np.prod(CELL)))
    with harness.folder() as folder:
        path, store = folder / "y.zarr", folder / "killed.zarr"
        write_store(path, replicates)
        whole, seconds, peaks = sample(path, folder / "whole.zarr", options)
        kill_midway(path, store, options)
        survived = an.load(store).draws
        resumed, _, more_peaks = sample(path, store, options)
        xr.testing.assert_allclose(resumed.tree, whole.tree, rtol=1e-10, atol=1e-12)
        errors = [
            np.abs(whole.corr[k + 1].values - harness.true_correlation(m, k)).max()
            for k, m in enumerate(CELL)
        ]
        return {
            "gib": options.gib,
            "chains": options.chains,
            "sweeps": options.sweeps,
            "seconds_with_setup": round(seconds, 1),
            "worker_peak_mb": [round(each) for each in map(max, peaks, more_peaks)],
            "client_peak_mb": round(harness.peak_mb()),
            "draws_at_the_kill": survived,
            "resumed_bit_for_bit": resumed.tree.equals(whole.tree)
            and resumed.mean.equals(whole.mean),
            "largest_correlation_error": float(max(errors)),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    first, second = commands.add_parser("speed"), commands.add_parser("large")
    first.add_argument("--sweeps", type=int, default=20_000)
    first.add_argument("--plain-sweeps", type=int, default=10_000)
    first.set_defaults(run=speed)
    second.add_argument("--gib", type=float, default=4)
    second.add_argument("--sweeps", type=int, default=3)
    second.add_argument("--chains", type=int, default=2)
    second.set_defaults(run=large)
    options = parser.parse_args()
    print(json.dumps(options.run(options), indent=2))


if __name__ == "__main__":
    main()
