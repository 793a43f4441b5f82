"""Every function accepts and refuses the same arguments, in the same words."""

from functools import partial

import numpy as np
import pytest

import dask_anorm as an

Y = np.random.default_rng(0).normal(size=(30, 4, 3))
FIT = partial(an.fit, Y, replicates=0)
PLAN = partial(an.plan, Y, replicates=0)
FACTOR = partial(an.fit_factor, Y, {1: 1}, replicates=0)
SAMPLE = partial(an.sample_posterior, Y, replicates=0, draws=2, warmup=0, chains=1)
TEST = partial(an.separability_test, Y, 0, draws=5)


def compare(**given):
    return an.compare(FIT(), **given)


@pytest.mark.parametrize(
    ("given", "functions"),
    [
        ({"seed": -1}, [FIT, PLAN, SAMPLE, TEST, compare]),
        ({"seed": True}, [FIT, PLAN, SAMPLE, TEST, compare]),
        ({"memory_limit": "plenty"}, [FIT, PLAN, FACTOR, SAMPLE, TEST, compare]),
        ({"scratch": 3}, [FIT, PLAN, FACTOR, SAMPLE, TEST, compare]),
        ({"max_passes": True}, [FIT, PLAN, FACTOR]),
        ({"tol": 0}, [FIT, PLAN, FACTOR]),
        ({"draws": 0}, [SAMPLE, TEST, compare]),
        ({"cov": {2: "toeplitz"}}, [FIT, PLAN, FACTOR, SAMPLE]),
        ({"prior": "flat"}, [FIT, PLAN, SAMPLE]),
    ],
)
def test_a_refusal_has_one_wording(given, functions):
    messages = set()
    for function in functions:
        with pytest.raises(an.InputError) as caught:
            function(**given)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.SeedSequence, np.int64])
def test_every_kind_of_seed_repeats_a_result(make):
    holes = np.where(Y > 1.5, np.nan, Y)
    for result in (
        lambda seed: an.fit(holes, replicates=0, solver="cg", probes=2, tol=1e-2, seed=seed).loglik,
        lambda seed: SAMPLE(seed=seed).scale,
        lambda seed: TEST(seed=seed).expected,
    ):
        assert result(make(1)) == result(make(1)) != result(None)
