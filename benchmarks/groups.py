"""Intervals and tests by groups of replicates, where the model is true and where it is not.

    python -m benchmarks.groups [--scale 1] [--only WORD ...] [--kinds WORD ...]

Every data set is seeded by its number, so the rates are reproducible.
"""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import xarray as xr
from scipy import signal

import dask_anorm as an
from benchmarks.calibration import LEVEL, coloured, decay
from dask_anorm._api.uncertainty import jackknife

GROUPS = 20
KINDS = ("normal", "non-separable", "heavy tails", "serial")


def alike(rho, size):
    return rho + (1 - rho) * np.eye(size)


def drawn(rng, kind, count, first, second, other=None):
    """Replicates with the covariance `first` x `second`, or the mean of that and `other`."""
    y = coloured(rng, count + 20, first, second)
    if kind == "non-separable":
        y = (y + coloured(rng, count + 20, *other)) / np.sqrt(2)
    if kind == "heavy tails":
        y /= np.sqrt(rng.chisquare(5, (len(y), 1, 1)) / 3)
    if kind == "serial":
        y = signal.lfilter([0.8], [1, -0.6], y, axis=0)
    return y[20:]


FIELD = (
    decay(0.8, range(6)),
    decay(0.7, range(5)),
    (0.2 * decay(-0.3, range(6)), alike(0.1, 5)),
)


@cache
def truth(kind):
    """The correlations that a fit tends to: if need be, those of a fit to the true covariance."""
    if kind != "non-separable":
        return FIELD[:2]
    root = np.linalg.cholesky(np.kron(*FIELD[:2]) + np.kron(*FIELD[2]))
    fit = an.fit(root.T.reshape(-1, 6, 5), replicates=0, mean="zero")
    return [each.values for each in fit.corr.values()]


def coverage(rng, kind, count):
    """Of the correlations, by the default groups, by the same fitted alone, and by the model."""
    y = drawn(rng, kind, count, *FIELD)
    fit, shares = an.fit(y, replicates=0), []
    for method, cheap in (("jackknife", np.inf), ("jackknife", 0), ("model", 0)):
        jackknife._CHEAP_CELLS = cheap  # 0 treats the data as if it were large
        found, inside = fit.uncertainty(y, method=method).interval().corr.values(), []
        for bounds, true in zip(found, truth(kind), strict=True):
            pairs = np.triu_indices(len(true), 1)
            lower, upper = bounds.values[pairs].T
            inside += [*((lower <= true[pairs]) & (true[pairs] <= upper))]
        shares.append(np.mean(inside))
    return shares


def compared(y, *models):
    fits = [an.fit(y, replicates=0, **each) for each in models]
    plain = partial(an.compare, fits, bootstrap=False)
    return partial(_p_value, plain), partial(_p_value, plain, data=y, groups=GROUPS)


def _p_value(compare, **more):
    return compare(**more)["p_value"].iloc[1]


def one_correlation(rng, kind, effect):
    first = alike(0.04 * effect, 4)
    y = drawn(rng, kind, 300, first, alike(0.8, 3), (0.3 * first, np.eye(3)))
    return compared(y, {"cov": {1: "identity"}}, {"cov": {1: "exchangeable"}})


def many_correlations(rng, kind, effect):
    first = alike(0.5, 6) + 0.13 * effect * decay(0.6, range(6))
    y = drawn(rng, kind, 300, first, alike(0.8, 3), (0.3 * alike(-0.1, 6), np.eye(3)))
    return compared(y, {"cov": {1: "exchangeable"}}, {})


def trend(rng, kind, effect):
    line = np.vander(np.linspace(-1, 1, 300), 2)
    y = drawn(rng, kind, 300, alike(0.6, 2), alike(0.8, 2), (np.eye(2), 0.3 * np.eye(2)))
    return compared(y + 0.33 * effect * line[:, :1, None], {}, {"mean": {0: line}})


def separability(rng, kind, effect, sizes=(5, 4), count=300):
    matrices = [decay(0.7, range(sizes[0])), decay(0.4, range(sizes[1]))]
    y = drawn(rng, kind, count, *matrices)
    y += 0.22 * effect * drawn(rng, kind, count, *(decay(-0.5, range(m)) for m in sizes))
    test = partial(an.separability_test, xr.DataArray(y), 0)
    return lambda: test().p_value, lambda: test(groups=GROUPS).p_value


def projected(rng, kind, effect):
    return separability(rng, kind, 3 * effect, (12, 10))


def rejections(case, rng, kind, effect):
    """By default, and by groups; and whether the default warned."""
    default, by_groups = case(rng, kind, effect)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p_value = default()
    warned = any("assumes independent normal" in str(each.message) for each in caught)
    return p_value <= LEVEL, by_groups() <= LEVEL, warned


def rates(function, count, stream):
    found = [function(np.random.default_rng([stream, number])) for number in range(count)]
    return [f"{each:.1%}" for each in np.mean(found, axis=0)]


# Each case, and the number of its data sets.
COVERAGE = {"many": (400, 60), "few": (30, 40)}
TESTS = {
    one_correlation: 80,
    many_correlations: 80,
    separability: 300,
    projected: 200,
    trend: 80,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the data sets")
    parser.add_argument("--only", nargs="*", help="the names of some cases")
    parser.add_argument("--kinds", nargs="*", default=KINDS, help="some kinds of data")
    options = parser.parse_args()
    warnings.simplefilter("ignore", an.AnormWarning)
    for name, (replicates, count) in COVERAGE.items():
        count = max(round(count * options.scale), 1)
        for kind in options.kinds if not options.only or name in options.only else ():
            found = rates(partial(coverage, kind=kind, count=replicates), count, 0)
            print(
                f"{replicates} replicates, {kind}, {count} sets: left out, alone, model",
                *found,
                flush=True,
            )
    for case, count in TESTS.items():
        count = max(round(count * options.scale), 8)
        for kind in options.kinds if not options.only or case.__name__ in options.only else ():
            if kind == "non-separable" and case in (separability, projected):
                continue
            size = rates(partial(rejections, case, kind=kind, effect=0), count, 0)
            fewer = count // (2 if kind == "normal" else 8)
            power = rates(partial(rejections, case, kind=kind, effect=1), fewer, 1)
            print(
                f"{case.__name__}, {kind}, {count} sets: size by default {size[0]}, by groups "
                f"{size[1]}; warned {size[2]}; power of {fewer}: {power[0]}, {power[1]}",
                flush=True,
            )


if __name__ == "__main__":
    main()
