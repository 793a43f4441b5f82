"""Geweke's joint-distribution test for levels, as `test_gibbs_joint` has it for normal data.

The parameters, the cut points and Z come from the prior, and a sweep given Z's levels must leave
their law as it is.
"""

from dataclasses import replace

import numpy as np
import pytest

import dask_anorm as an
from dask_anorm._api.bayes.plan import plan_sweep
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.model.prior import prior_coefficients, resolve_prior
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory
from dask_anorm._inference.probit import cut_points
from dask_anorm._inference.probit.identification import CUTS, LATENT, Identification
from dask_anorm._inference.probit.latent import intervals
from dask_anorm._inference.probit.setup import for_levels
from tests.inference import test_gibbs_joint as normal


def case(levels, missing=False, method="cells", shape=(3, 2, 3), centre=0.0, gamma=3.0, **model):
    model = {"replicates": 0, "cov": None, "mean": None} | model
    return levels, missing, method, shape, an.Prior(centre, 0.7, gamma), model


MAIN = {
    f"{family}-{gaps}-{method}": case(levels, gaps == "missing", method)
    for family, levels in [("probit", 2), ("ordinal", 4)]
    for gaps in ["complete", "missing"]
    for method in ["cells", "blocks"]
}
CASES = MAIN | {
    "probit-constant": case(2, replicates=None, gamma=(6.0, 2.0)),
    "probit-off-centre": case(2, centre=0.5, cov={0: "unstructured"}),
    "probit-zero": case(2, True, "blocks", mean="zero", cov={0: "ar1", 2: "exchangeable"}),
    "ordinal-constant": case(3, True, replicates=None, cov={0: "exchangeable", 1: "diagonal"}),
    "ordinal-off-centre": case(3, centre=0.5, cov={2: an.Factor(1)}, method="blocks"),
    "ordinal-zero": case(3, mean="zero", cov={2: "ar1"}),
    "ordinal-all-known": case(5, cov={1: normal.KNOWN, 2: "identity"}, gamma=1.0),
    "ordinal-design": case(3, True, shape=(4, 3), mean={0: normal.TREND}, cov={0: "unstructured"}),
    "ordinal-slope": case(3, shape=(4, 3), mean={0: normal.TREND[:, 1]}),
}


class Experiment(normal.Experiment):
    def __init__(self, name):
        self.levels, self.missing, self.method, shape, self.prior, model = CASES[name]
        self.rng = np.random.default_rng(list(name.encode()))
        self.y = as_data_array(self.rng.integers(self.levels, size=shape))
        self.spec = specify(self.y, options=RunOptions(), **model)
        self.model, self.observed = self.spec.model, np.full(self.y.size, True)  # of Z
        self.designs = designs = self.model.designs or {}
        self.design = normal.kron(
            [designs.get(k, np.eye(m)) for k, m in enumerate(self.model.shape)]
        )
        self.centre = np.linalg.lstsq(self.design, np.full(self.y.size, self.prior.mean))[0]
        self.identification = Identification.of(
            self.model, self.levels > 2, self.levels, known_unit=False
        )

    def latent_features(self, state):
        z, cuts = state.latent[LATENT].array, state.extras[CUTS]
        found = [*self.features(state, z), z.flat[1], np.log(np.mean(z**2))]
        if self.identification.cuts:
            found += [*cuts, *np.log(np.diff(cuts)), np.log(cuts @ cuts), z.mean() - cuts[0]]
            found += [np.log(np.ptp(cuts) ** 2 / state.scale)]
        return found

    def z_scores(self, repetitions, sweeps):
        (joint, mean), known = resolve_prior(self.prior, self.spec), self.spec.mean.known
        pairs, levels = [], self.levels
        with plan_sweep(self.spec, RunOptions()).engine as engine:
            given = prior_coefficients(engine, self.spec, mean if known is None else known)
            options = {"method": self.method, "seed": 5, "chains": 1, "resident": True}
            setup = for_levels(
                engine, self.identification, joint, given, range(levels), [1] * levels, **options
            )
            for number in range(repetitions):
                state, z = self.draw(replace(setup.states[0], chain=number))
                cuts = np.sort(self.rng.normal(0, 2, levels - 1)) * self.identification.cuts
                codes = np.searchsorted(cuts, z).astype(np.int8)
                codes.flat[[1, 4, 5] * self.missing] = levels
                counts = np.bincount(codes.ravel(), minlength=levels)[:levels]
                data = setup.sampler.observations._replace(codes=InMemory(codes), counts=counts)
                sampler = replace(setup.sampler, observations=data)
                before = after = replace(state, extras={CUTS: cuts}, latent={LATENT: InMemory(z)})
                for _ in range(sweeps):
                    after = sampler.step(after)
                low, high = np.moveaxis(intervals(after.extras[CUTS])[codes], -1, 0)
                assert (
                    after.latent[LATENT].array.clip(low, high) == after.latent[LATENT].array
                ).all()
                pairs.append([self.latent_features(before), self.latent_features(after)])
        values = np.array(pairs)
        bounded = np.tanh((values - values.mean(axis=(0, 1))) / values.std(axis=(0, 1)) / 2)
        changes = np.diff(np.concatenate([bounded, bounded**2], axis=2), axis=1)[:, 0]
        assert (changes.std(axis=0) > 0.01).all(), "something does not move"
        return changes.mean(axis=0) / changes.std(axis=0) * np.sqrt(repetitions)


@pytest.mark.parametrize("name", [name for name in MAIN if name.endswith("cells")])
def test_a_sweep_keeps_the_joint_distribution(name):
    assert np.abs(Experiment(name).z_scores(200, 1)).max() < normal.LARGEST_Z


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_sweeps_keep_the_joint_distribution_closely(name):
    assert np.abs(Experiment(name).z_scores(1000, 2)).max() < normal.LARGEST_Z


@pytest.mark.slow
def test_a_wrong_jacobian_of_the_cut_points_is_noticed(monkeypatch):
    right = cut_points._width
    monkeypatch.setattr(cut_points, "_width", lambda w, c, p, n, rng: right(w, c, p, n + 2, rng))
    assert np.abs(Experiment("ordinal-complete-cells").z_scores(1000, 2)).max() > normal.LARGEST_Z
