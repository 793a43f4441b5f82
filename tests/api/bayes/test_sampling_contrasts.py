"""Exact sweeps that take the contrasts of the replicates apart from their mean."""

import functools

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._api.bayes import exact, forecast
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.runner import Runner
from dask_anorm._inference.gibbs import condensing, moments
from dask_anorm._kernels.operators import Gram
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured
from tests.api.bayes.test_sampling import SHORT, assert_same, data
from tests.api.bayes.test_sampling_store import assert_identical, interrupted

Y = data((5, 1200, 4, 6), ("a", "r", "b", "c")) + 1e6
TREND = np.vander(np.arange(1200.0), 2)
MODELS = [
    {},
    {"cov": {"a": "ar1", "b": "diagonal", "c": "exchangeable"}},
    {"mean": "constant", "prior": an.Prior(1e6, 1, (2, 1)), "cov": {"b": np.eye(4) + 0.5}},
    {"mean": {"r": TREND, "a": np.vander(range(5), 2)}, "prior": an.Prior(1e6, 2)},
    {"mean": Y.roll(r=1)},
    {"replicates": ["r", "b"]},
]


@pytest.fixture
def passes(monkeypatch):
    """The name of each pass that is planned. Replicates are not condensed."""
    names, run = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *a: names.append(a[2]) or run(*a))
    monkeypatch.setattr(condensing, "replicate_axis", lambda *_: None)
    return names


def always_summarise(monkeypatch, in_memory=True):
    chosen = exact._summarising
    monkeypatch.setattr(exact, "_summarising", lambda *a: chosen(*a)._replace(in_memory=in_memory))
    monkeypatch.setattr(exact, "_LEAST_CELLS", 0)
    monkeypatch.setattr(exact, "_LEAST_GAIN", 0)


@given(st.lists(st.integers(2, 4), min_size=2, max_size=4), st.sampled_from([4e5, 1e7]))
def test_moments_give_the_scatters_of_dense_algebra(sizes, room):
    rng, axes = np.random.default_rng(sizes), range(1, len(sizes) + 1)
    y = rng.normal(size=(40, *sizes))
    frames, wanted = (
        (Identity(40), *(Unstructured(np.eye(m) + np.tril(rng.random((m, m)))) for m in sizes))
        for _ in range(2)
    )
    with Engine(y, lambda data: [data]) as engine:
        batches = moments.batches(y.shape, axes, room)._replace(pairs=2)
        parts = list(moments.of_long_modes(engine, engine.data, frames, batches))
        long = moments.Moments(batches.axes, frames, np.concatenate(parts))
        short = moments.of_short_modes(engine, engine.data, frames, axes[::-1])
    for axis in axes:
        others = [np.linalg.inv(wanted[k].dense()) for k in axes if k != axis]
        unfolded = np.moveaxis(y, axis, 1).reshape(40, y.shape[axis], -1)
        expected = (unfolded @ functools.reduce(np.kron, others) @ unfolded.mT).sum(axis=0)
        for each in (long, short):
            np.testing.assert_allclose(each.scatter(wanted, axis, Gram(1)), expected, atol=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_the_draws_are_those_of_the_plain_sweep(model, passes, monkeypatch):
    options = SHORT | {"draws": 1} | model
    plain = an.sample_posterior(Y, **options)
    passes.clear()
    assert_same(plain, an.sample_posterior(Y.chunk(r=200), memory_limit="1MB", **options), 1e-6)
    assert 2 <= passes.count("scatter") <= 4  # in two sweeps, shared by the modes and the chains
    always_summarise(monkeypatch)
    assert_same(plain, an.sample_posterior(Y.chunk(r=600), memory_limit="8MB", **options), 1e-6)
    assert "moments" in passes


def test_moments_may_be_kept_in_scratch(passes, monkeypatch):
    y, options = data((800, 12, 8, 6), ("r", "a", "b", "c")), SHORT | {"draws": 1}
    plain = an.sample_posterior(y, **options)
    always_summarise(monkeypatch, in_memory=False)
    with dask.config.set(num_workers=1):
        assert_same(plain, an.sample_posterior(y.chunk(r=200), memory_limit="3.5MB", **options))
    assert passes.count("moments") > 1
    assert passes.count("contract") == 4  # two a sweep, which the chains share


def test_a_long_run_on_many_replicates_stops_reading(passes):
    y = data((600, 30, 30), ("r", "a", "b"))
    an.sample_posterior(y, **SHORT)
    assert "moments" not in passes
    passes.clear()
    an.sample_posterior(y, **SHORT | {"draws": 30})
    assert "scatter" not in passes[passes.index("moments") :]


@pytest.mark.filterwarnings("ignore:Along")
def test_moments_lose_no_digits_on_smooth_fields_in_odd_units(passes, monkeypatch):
    y = (Y - 1e6).cumsum("a").cumsum("c").cumsum("c").cumsum("c") * 10.0 ** (Y.b / 10)
    plain = an.sample_posterior(y, **SHORT)
    always_summarise(monkeypatch)
    assert_same(plain, an.sample_posterior(y.chunk(r=600), memory_limit="8MB", **SHORT))
    assert "moments" in passes


@pytest.mark.slow
@pytest.mark.parametrize("summarised", [False, True])
def test_a_run_resumes(summarised, passes, tmp_path, monkeypatch):
    if summarised:
        always_summarise(monkeypatch)
    y, options = Y.chunk(r=200), SHORT | {"memory_limit": "8MB" if summarised else "1MB"}
    interrupted(monkeypatch, 2, y, store=tmp_path / "run", **options)
    resumed = an.sample_posterior(y, store=tmp_path / "run", **options)
    assert_identical(resumed, an.sample_posterior(y, store=tmp_path / "whole", **options))
    assert ("moments" in passes) == summarised


@pytest.mark.slow
@pytest.mark.parametrize("in_memory", [True, False])
def test_a_cluster_gives_the_same_draws(in_memory, client, passes, monkeypatch):
    y, options = data((200, 20, 16, 9), ("r", "a", "b", "c")), SHORT | {"draws": 1}
    with dask.config.set(scheduler="threads"):
        plain = an.sample_posterior(y, **options)
    assert_same(plain, an.sample_posterior(y.chunk(r=100), **options))
    always_summarise(monkeypatch, in_memory)
    assert_same(plain, an.sample_posterior(y.chunk(r=100), **options))
    assert "moments" in passes


def test_a_long_run_says_how_long_it_will_take(recwarn):
    clock = forecast.Forecast(can_subsample=True, stored=True)
    clock.note(2.0, 1, 1199)
    assert not recwarn.list
    clock.note(60.0, 1, 1198)
    clock.note(60.0, 1, 1197)
    (said,) = [str(each.message) for each in recwarn]
    assert "about 40 minutes" in said
    assert "subsample='auto'" in said
    assert "store" not in said
    forecast.Forecast(True, True).note(4.0, 10, 1000)
    assert len(recwarn) == 1


@pytest.mark.parametrize("replicates", ["r", None])
def test_the_forecast_names_a_subsample_only_if_it_applies(replicates, monkeypatch):
    monkeypatch.setattr(forecast, "_TIMED_SECONDS", 0)
    monkeypatch.setattr(forecast, "_LONG_SECONDS", 0)
    with pytest.warns(an.AnormWarning, match="will take about") as caught:
        an.sample_posterior(data(), **SHORT | {"replicates": replicates})
    assert ("subsample" in str(caught[0].message)) == (replicates is not None)
