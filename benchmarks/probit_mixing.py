"""Effective draws of the latent correlations under the two updates of the latent array.

python -m benchmarks.probit_mixing [--sweeps 4000] [--rho 0.3 0.6 0.9]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import dask_anorm as an

REPLICATES, SIZES = 60, (5, 4)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=4000)
    parser.add_argument("--rho", type=float, nargs="+", default=[0.3, 0.6, 0.9])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains may not have converged")
    print("| rho | method | effective draws in 1,000 sweeps: median | least | ms a sweep |")
    print("|---|---|---|---|---|")
    for rho in options.rho:
        lags = (np.abs(np.subtract.outer(np.arange(m), np.arange(m))) for m in SIZES)
        first, second = (np.linalg.cholesky(rho**each) for each in lags)
        y = first @ np.random.default_rng(0).normal(size=(REPLICATES, *SIZES)) @ second.T > 0
        for method in ("cells", "blocks"):
            model = {"family": "probit", "replicates": 0, "method": method, "chains": 1, "seed": 1}
            an.sample_posterior(y, draws=1, warmup=0, **model)  # compiles
            warmup, began = options.sweeps // 8, time.process_time()
            post = an.sample_posterior(y, draws=options.sweeps // 2, thin=2, warmup=warmup, **model)
            milliseconds = 1000 * (time.process_time() - began) / (options.sweeps + warmup)
            table = pd.concat(post.summary(f"corr_{dim}") for dim in post.corr)
            sizes = 1000 * table["ess_bulk"].dropna() / options.sweeps
            figures = f"{sizes.median():.1f} | {sizes.min():.1f} | {milliseconds:.1f}"
            print(f"| {rho} | {method} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
