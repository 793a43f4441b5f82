"""Friendship among 32 students over 7 waves, as an ordinal array.

    python examples/friendship.py [dutch_college.nc] [--sweeps 12000] [--workers 2] [--store RUN]

Each student rated each other one from -1 to 4 (van de Bunt, van Duijn and Snijders, 1999; the data
is `dutchcollege` in the R package amen). A tenth of the ratings are held out. The full model lets
senders, receivers and waves all be correlated, and the other has identity covariances.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import dask_anorm as an

DRAWS = 500  # of each chain
HELD_OUT = 0.1


def log_scores(post, ratings):
    """The log predictive probability of each rating that is not NaN."""
    chances = post.probabilities.where(post.probabilities["level"] == ratings).sum("level")
    return np.log(chances.values[ratings.notnull().values])


def strongest_pairs(post, dim):
    """The summary of each pair's correlation along a dim, from the highest down."""
    upper = np.triu(np.ones((post.sizes[dim],) * 2, bool), 1)
    return post.summary(f"corr_{dim}")[upper.ravel()].sort_values("mean", ascending=False)


def main():
    folder = Path(os.environ.get("DASK_ANORM_DATA", "."))
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", nargs="?", default=folder / "dutch_college.nc")
    parser.add_argument("--sweeps", type=int, default=12_000, help="of each chain, after warm-up")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count(), 4))
    parser.add_argument("--store", help="stream the full model's draws here, to resume from")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    y = an.open_array(options.data).load()  # a student's rating of themselves is NaN
    hidden = np.random.default_rng(options.seed).random(y.shape) < HELD_OUT
    seen, held_out = y.where(~hidden), y.where(hidden)

    shared = {"family": "ordinal", "mean": {"wave": "free"}, "seed": options.seed, "progress": True}
    thin = max(options.sweeps // DRAWS, 1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with Client(n_workers=options.workers, **local):  # the chains run side by side
        full = an.sample_posterior(
            seen, draws=DRAWS, thin=thin, warmup=50 * thin, store=options.store, **shared
        )
        plain = an.sample_posterior(
            seen, cov=dict.fromkeys(y.dims, "identity"), draws=DRAWS, **shared
        )

    with warnings.catch_warnings():  # the diagnostics are printed instead
        warnings.filterwarnings("ignore", "The chains may not have converged")
        scalars = full.summary([*(f"dependence_{dim}" for dim in y.dims), "cut_points"])
        pairs = {dim: strongest_pairs(full, dim) for dim in y.dims}
    print("\nHow far each dim is from independence, and the cut points (the first is fixed)")
    print(scalars.round(3).to_string())
    for dim in ("sender", "receiver"):
        print(f"\nThe most alike {dim}s; the average pair has {pairs[dim]['mean'].mean():.2f}")
        print(pairs[dim].head(5).round(3).to_string())
    print("\nCorrelations between waves")
    print(full.corr["wave"].to_pandas().round(2).to_string())
    everything = pd.concat([scalars, *pairs.values()]).dropna()
    print(
        f"\nOver these {len(everything):,} quantities, R-hat is at most "
        f"{everything['r_hat'].max():.3f}, with at least {everything['ess_bulk'].min():.0f} "
        "effective draws."
    )

    scores = {"full": log_scores(full, held_out), "identity": log_scores(plain, held_out)}
    gains = scores["full"] - scores["identity"]
    print(f"\nMean log score of {len(gains)} held-out ratings (higher is better)")
    for name, each in scores.items():
        print(f"  {name:9}{each.mean():7.3f}")
    print(f"  {'gain':9}{gains.mean():7.3f} +- {gains.std(ddof=1) / len(gains) ** 0.5:.3f}")


if __name__ == "__main__":
    main()
