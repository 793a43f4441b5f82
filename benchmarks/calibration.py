"""How often each test rejects at the 5% level, under a true null and under an alternative.

    python benchmarks/calibration.py [--scale 1] [--only WORD]

Every data set is seeded by its number, so the rates are reproducible.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import xarray as xr
from scipy import stats

import dask_anorm as an

LEVEL = 0.05
DRAWS = 19  # the fewest with which a bootstrap can reject at that level


def along(y, matrix, axis):
    return np.moveaxis(np.tensordot(matrix, y, (1, axis)), 0, axis)


def coloured(rng, count, *covariances):
    y = rng.normal(size=(count, *map(len, covariances)))
    for axis, covariance in enumerate(covariances, 1):
        y = along(y, np.linalg.cholesky(covariance), axis)
    return y


def decay(rho, times):
    return rho ** np.abs(np.subtract.outer(times, times))


def core(rng, count, sizes, strength):
    """One factor for each dim."""
    pattern = np.multiply.outer(*(np.cos(np.arange(size)) + 0.5 for size in sizes))
    return strength * rng.normal(size=(count, 1, 1)) * pattern


def fits(y, *structures):
    return [an.fit(y, replicates=0, cov={1: each}) for each in structures]


def serial(rng, effect):
    y = coloured(rng, 200, decay(0.1 * effect, range(5)), decay(0.5, range(3)))
    return fits(y, "identity", "ar1")


def unstructured(rng, effect):
    covariance = decay(0.6, range(4)) + effect * np.diag([0, 0.3, 0, 0])
    return fits(coloured(rng, 400, covariance, decay(0.5, range(3))), "ar1", "unstructured")


def trend(rng, effect):
    line = np.vander(np.linspace(-1, 1, 150), 2)
    y = coloured(rng, 150, decay(0.6, range(3))) + 0.5 * effect * line[:, :1]
    return [an.fit(y, replicates=0, mean=mean) for mean in (None, {0: line})]


def few_replicates(rng, effect):
    y = coloured(rng, 4, decay(0.7 * effect, range(6)), np.eye(6))
    return [
        an.fit(y, replicates=0, cov={1: c, 2: "identity"}) for c in ("identity", "unstructured")
    ]


def many_means(rng, effect):
    y = coloured(rng, 100, decay(0.3 * effect, range(20)))
    cov = [{0: "identity", 1: each} for each in ("identity", "ar1")]
    return [an.fit(y, replicates=1, cov=each) for each in cov]


def uneven(rng, effect):
    times = np.array([0, 1, 2, 4, 5, 8])
    y = xr.DataArray(coloured(rng, 80, decay(0.3 * effect, times)), {"t": times}, ("rep", "t"))
    return fits(y, "identity", "ar1")


def first_factor(rng, effect):
    return fits(coloured(rng, 100, np.eye(8) + 0.3 * effect), "diagonal", an.Factor(1))


def core_rank(rng, effect):
    y = rng.normal(size=(40, 6, 5)) + core(rng, 40, (6, 5), 1)
    y += effect * core(rng, 40, (6, 5), 0.7)[:, ::-1, ::-1]
    return [an.fit_factor(y, {1: rank, 2: rank}, replicates=0) for rank in (1, 2)]


def small_arrays(rng, effect):
    y = coloured(rng, 150, decay(0.7, range(5)), decay(0.4, range(4)))
    return y + effect * coloured(rng, 150, decay(-0.7, range(5)), decay(-0.4, range(4)))


def large_arrays(rng, effect):
    y = coloured(rng, 24, decay(0.7, range(100)), decay(0.4, range(80)))
    return y + core(rng, 24, (100, 80), 0.3 * effect)


# Each case, and the number of its data sets under the null.
LIKELIHOOD_RATIOS = {
    serial: 1000,
    unstructured: 1000,
    trend: 1000,
    few_replicates: 200,
    many_means: 200,
    uneven: 200,
    first_factor: 100,
    core_rank: 60,
}
SEPARABILITY = {small_arrays: 1000, large_arrays: 300}


def rates(case, effect, count):
    """The share rejected, the share that plain chi-squared would reject, and the usual test."""
    rejected, naive, tests = 0, 0, Counter()
    for number in range(count):
        drawn = case(np.random.default_rng([effect, number]), effect)
        if case in SEPARABILITY:
            rejected += an.separability_test(drawn, 0, seed=number // 100).p_value <= LEVEL
            tests["projections"] += 1
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", an.AnormWarning)
            row = an.compare(drawn, draws=DRAWS, seed=number).iloc[1]
        rejected += row["p_value"] <= LEVEL
        naive += stats.chi2.sf(row["statistic"], row["df"]) <= LEVEL
        tests[row["test"] or "none"] += 1
    return rejected / count, naive / count, dict(tests)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--only", nargs="*", help="the names of some cases")
    options = parser.parse_args()
    warnings.simplefilter("ignore", an.AnormWarning)
    for case, count in (LIKELIHOOD_RATIOS | SEPARABILITY).items():
        if options.only and case.__name__ not in options.only:
            continue
        count = max(round(count * options.scale), 5)
        size, naive, tests = rates(case, 0, count)
        power, _, _ = rates(case, 1, count // 5)
        plain = "" if case in SEPARABILITY else f" (by chi-squared alone {naive:.1%})"
        print(
            f"{case.__name__}: size {size:.1%} of {count}{plain}, "
            f"power {power:.1%} of {count // 5}, {tests}",
            flush=True,
        )


if __name__ == "__main__":
    main()
