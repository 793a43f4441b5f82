"""Section 4 of Hoff (2011): yearly changes in trade among 30 countries, in 6 commodities.

    python examples/trade.py [--draws 1250] [--chains 4] [--seed 1] [--out FOLDER]

The full model lets exporters, importers, commodities and years all be correlated. The reduced one
takes exporters and importers to be independent. Predictive checks tell them apart.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import dask_anorm as an

MODELS = {
    "full": {"year": "unstructured"},
    "reduced": {"year": "unstructured", "exporter": "identity", "importer": "identity"},
}


def leading_eigenvectors(corr):
    """The eigenvalues of a correlation matrix, and its labels on the first two eigenvectors."""
    values, vectors = np.linalg.eigh(corr)
    vectors = vectors[:, :-3:-1] * np.sign(vectors[:, :-3:-1].sum(axis=0))
    return values[::-1], pd.DataFrame(vectors, corr.get_index(corr.dims[0]), ["first", "second"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--draws", type=int, default=1250, help="of each chain")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    options = parser.parse_args()

    trade = an.datasets.trade()  # a country's trade with itself is NaN, and is drawn in each sweep
    posteriors, checks = {}, {}
    for name, cov in MODELS.items():
        posteriors[name] = post = an.sample_posterior(
            trade,
            replicates="year",
            cov=cov,
            prior=an.Prior(mean=0, kappa=1),
            draws=options.draws,
            chains=options.chains,
            seed=options.seed,
            progress=True,
        )
        print(f"\nThe {name} model, with gamma = {post.gamma:.4f}")
        print(post.summary().round(3).to_string())

        checks[name] = check = post.predictive_check(draws=1000)
        print("\nThe statistic t, and its 99% predictive interval")
        print(check.drop_vars("replicated").to_dataframe().round(3).to_string())

    for dim in ("exporter", "importer", "commodity"):
        values, vectors = leading_eigenvectors(posteriors["full"].corr[dim])
        print(f"\nCorrelation of {dim}: the largest eigenvalues are {values[:4].round(2)}")
        ordered = vectors.sort_values("second").round(2)
        ends = pd.concat([ordered[:5], ordered[-5:]]) if len(ordered) > 10 else ordered
        print(ends.to_string())

    options.out.mkdir(parents=True, exist_ok=True)
    an.plot.predictive(checks).savefig(options.out / "trade-figure-1.png", dpi=150)
    figure = an.plot.eigen(posteriors["full"], ["exporter", "importer", "commodity"])
    figure.savefig(options.out / "trade-figure-2.png", dpi=150)
    print(f"\nFigures 1 and 2 are in {options.out.resolve()}")


if __name__ == "__main__":
    main()
