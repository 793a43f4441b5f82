"""Geweke's joint-distribution test, with independent repetitions.

If theta is from the prior and y from the model, a sweep must leave the law of (theta, y) as it is.
So f(after, y) - f(before, y) has mean 0 for every f, and its z-score needs no allowance for
autocorrelation. Priors and data are drawn here by SciPy and dense algebra. Under a flat prior on
the mean the same holds of every f that sees the mean only through the residuals.
"""

import copy
import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import dask_anorm as an
from dask_anorm._api.bayes.plan import plan_sweep
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.model.prior import prior_coefficients, resolve_prior
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference import means
from dask_anorm._inference.data_summary import summarise_data
from dask_anorm._inference.gibbs.setup import for_normal_data
from dask_anorm._model.priors import inverse_wishart
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.unstructured import Unstructured

LARGEST_Z = 4.2
TREND = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 3.0], [1.0, 7.0]])
KNOWN = np.array([[2.0, 0.6], [0.6, 1.0]])


def case(shape=(3, 2, 3), kappa=0.7, gamma=2.0, missing=False, prior=None, times=None, **model):
    prior = an.Prior(0.5, kappa, gamma, **(prior or {}))
    return shape, prior, missing, times, {"replicates": 0, "cov": None, "mean": None} | model


CASES = {
    f"{g}-{r}-{d}": case(
        gamma=2.0 if g == "fixed" else (3.0, 2.0),
        cov={0: "unstructured"} if r == "correlated" else None,
        missing=d == "missing",
    )
    for g, r, d in itertools.product(
        ["fixed", "random"], ["independent", "correlated"], ["complete", "missing"]
    )
} | {
    "flat": case(kappa=0, missing=True),
    "flat-correlated": case(kappa=0, cov={0: "unstructured"}),
    "no-replicates": case(shape=(3, 2, 2), replicates=None),
    "centres": case(
        cov={0: "unstructured", 2: "diagonal"},
        prior={"df": {0: 6.5, 1: 2.5, 2: 7}, "centre": {0: np.eye(3) + 1, 2: [1, 2, 5]}},
    ),
    "all-known": case(cov={1: KNOWN, 2: "identity"}, gamma=(3.0, 2.0)),
    "known-mean": case(cov={1: KNOWN}, mean="zero", missing=True),
    "diagonal": case(cov={0: "diagonal", 2: "diagonal"}, gamma=(3.0, 2.0)),
    "ar1": case(cov={0: "ar1", 2: "ar1"}, gamma=(3.0, 2.0), missing=True),
    "ar1-uneven": case(shape=(2, 2, 4), cov={2: "ar1"}, times=[0, 1, 1.5, 4]),
    "exchangeable": case(cov={0: "exchangeable", 2: "exchangeable"}, gamma=(3.0, 2.0)),
    "exchangeable-flat": case(cov={0: "exchangeable"}, kappa=0),
    "factor": case(shape=(3, 2, 5), cov={2: an.Factor(2)}, gamma=(3.0, 2.0)),
    "factor-replicates": case(shape=(3, 2), cov={0: an.Factor(1)}, missing=True),
    "design": case(shape=(4, 3), mean={0: TREND}),
    "design-correlated": case(shape=(4, 3), mean={0: TREND}, cov={0: "unstructured"}),
    "design-flat": case(shape=(4, 3), mean={0: TREND}, cov={0: "unstructured"}, kappa=0),
    "slope": case(shape=(4, 3), mean={0: -TREND[:, 1]}, cov={0: "unstructured"}),
    "two-designs": case(
        shape=(4, 4), mean={0: TREND, 1: TREND[::-1]}, cov={0: "ar1"}, missing=True
    ),
}


def kron(matrices):
    return functools.reduce(np.kron, matrices)


def from_prior(like, gamma, df, centre, rng):
    """A covariance with mean diagonal 1, and its scale, as the documentation states the prior."""
    m = like.size
    if isinstance(like, Unstructured):
        df, centre = df or m + 2, np.eye(m) if centre is None else centre
        scale = gamma * max(df - m - 1, 1) * centre / np.trace(centre)
        return Unstructured.from_matrix(stats.invwishart.rvs(df, scale, random_state=rng))
    df, centre = df or 3, np.ones(m) if centre is None else np.asarray(centre)
    variances = gamma * max(df - 2, 1) * centre / centre.sum() / rng.chisquare(df, m)
    if isinstance(like, Diagonal):
        return Diagonal(variances)
    if isinstance(like, FactorCovariance):
        noise = variances / (1 + like.rank)
        return FactorCovariance(rng.normal(0, np.sqrt(noise)[:, None], (m, like.rank)), noise)
    if isinstance(like, Exchangeable):
        return Exchangeable(m, rng.uniform(-1 / (m - 1), 1)), variances[0]
    even = (np.diff(like.times) == 1).all()
    return AR1(m, rng.uniform(-1 if even else 0, 1), like.times), variances[0]


class Experiment:
    def __init__(self, name):
        shape, self.prior, missing, times, model = CASES[name]
        self.rng = np.random.default_rng(list(name.encode()))
        y = as_data_array(self.rng.normal(size=shape))
        if missing:
            y.values.flat[[1, 4]] = np.nan
        self.y = y if times is None else y.assign_coords({y.dims[-1]: times})
        self.spec = specify(self.y, options=RunOptions(), **model)
        self.model = self.spec.model
        self.observed = ~np.isnan(self.y.transpose(*self.spec.dims).values.ravel())
        self.designs = designs = self.model.designs or {}
        self.design = kron([designs.get(k, np.eye(m)) for k, m in enumerate(self.model.shape)])
        self.centre = np.linalg.lstsq(self.design, np.full(len(self.design), 0.5))[0]

    def covariances(self, state):
        """Of the data, and of the coefficients times kappa."""
        sigmas = [each.dense() * state.scales.get(k, 1) for k, each in enumerate(state.covariances)]
        rows = {k: np.linalg.inv(x.T @ x / len(x)) for k, x in self.designs.items()}
        shared = 1 if self.model.estimated else state.scale
        return kron(sigmas), shared * kron([rows.get(k, s) for k, s in enumerate(sigmas)])

    def draw(self, first):
        prior, rng, covariances, scales = self.prior, self.rng, list(first.covariances), {}
        random = isinstance(prior.gamma, tuple)
        gamma = rng.gamma(prior.gamma[0], 1 / prior.gamma[1]) if random else prior.gamma
        for k in self.model.estimated:
            axis = self.y.dims.index(self.spec.dims[k])
            given = [(each or {}).get(axis) for each in (prior.df, prior.centre)]
            drawn = from_prior(covariances[k], gamma, *given, rng)
            covariances[k], scales[k] = drawn if isinstance(drawn, tuple) else drawn.normalised()
        scales = scales or {0: gamma / rng.chisquare(3)}
        state = replace(first, covariances=tuple(covariances), scales=scales, gamma=gamma)
        of_data, of_mean = self.covariances(state)
        y = np.linalg.cholesky(of_data) @ rng.normal(size=len(of_data))
        if self.model.designs is not None:
            spread = np.linalg.cholesky(of_mean / (prior.kappa or 1))
            b = self.centre + spread @ rng.normal(size=len(of_mean))
            y += self.design @ b
            state = replace(state, coefficients=InMemory(b.reshape(self.model.coefficient_shape)))
        return state, np.where(self.observed, y, np.nan).reshape(self.model.shape)

    def features(self, state, y):
        of_data, of_mean = self.covariances(state)
        b = state.coefficients.array.ravel()
        e = (y.ravel() - (0 if self.model.designs is None else self.design @ b))[self.observed]
        z = np.linalg.solve(np.linalg.cholesky(of_data[self.observed][:, self.observed]), e)
        found = [np.log(state.scale), np.log(z @ z), z[0], z[-1], z.sum()]
        if isinstance(self.prior.gamma, tuple):
            found += [np.log(state.gamma), np.log(state.gamma / state.scales[min(state.scales)])]
        if self.model.designs is not None and self.prior.kappa:
            w = np.linalg.solve(np.linalg.cholesky(of_mean), b - self.centre)
            found += [np.log(w @ w), w[0], w[-1]]
        for k in self.model.estimated:
            matrix = state.covariances[k].dense()
            found += [np.log(state.scales[k]), state.covariances[k].log_det]
            found += [np.log(matrix.sum() * state.scales[k])]
            if state.covariances[k].name != "diagonal":
                found += [matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])]
        return found

    def z_scores(self, repetitions, sweeps):
        joint, mean = resolve_prior(self.prior, self.spec)
        pairs, model = [], self.model
        with plan_sweep(self.spec, RunOptions()).engine as engine:
            known = self.spec.mean.known
            given = prior_coefficients(engine, self.spec, mean if known is None else known)
            found = summarise_data(engine, model)
            setup = for_normal_data(
                engine, model, joint, given, found, seed=5, chains=1, resident=True
            )
            for number in range(repetitions):
                before, y = self.draw(replace(setup.states[0], chain=number))
                data, draw = InMemory(y), copy.copy(setup.sampler.mean)
                if draw.estimate is not None:
                    draw.estimate = engine.keep(
                        means.estimate(engine, data, model, model.covariances)
                    )
                observations = setup.sampler.observations._replace(data=data)
                sampler, after = (
                    replace(setup.sampler, observations=observations, mean=draw),
                    before,
                )
                for _ in range(sweeps):
                    after = sampler.step(after)
                pairs.append([self.features(before, y), self.features(after, y)])
        values = np.array(pairs)
        bounded = np.tanh((values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1)) / 2)
        changes = np.diff(np.concatenate([bounded, bounded**2], axis=2), axis=1)[:, 0]
        assert (changes.std(axis=0) > 0.01).all(), "something does not move"
        return changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(repetitions)


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(name):
    assert np.abs(Experiment(name).z_scores(150, 1)).max() < LARGEST_Z


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_sweeps_keep_the_joint_distribution_closely(name):
    assert np.abs(Experiment(name).z_scores(1000, 2)).max() < LARGEST_Z


def test_one_wrong_degree_of_freedom_is_noticed(monkeypatch):
    right = inverse_wishart.draw_whitener
    monkeypatch.setattr(inverse_wishart, "draw_whitener", lambda s, df, rng: right(s, df + 1, rng))
    assert np.abs(Experiment("fixed-independent-complete").z_scores(1000, 1)).max() > LARGEST_Z
