"""The banded solver against dense Gaussian conditioning."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map
from dask_anorm._inference.missing.banded import split
from dask_anorm._inference.missing.banded.factor import Factor
from dask_anorm._inference.missing.banded.needs import Needs
from dask_anorm._inference.missing.banded.solver import Banded, LastPass
from dask_anorm._inference.missing.banded.split import Banding, Split
from dask_anorm._inference.missing.banded.traces import traces
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.autoregressive import Autoregressive
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured
from tests import dense


def mode(kind, size, rng):
    lags = np.abs(np.subtract.outer(*[np.arange(size)] * 2)) / 4
    return {
        "ar1": lambda: AR1(size, rng.uniform(-0.5, 0.98)),
        "ar2": lambda: Autoregressive(2, np.arange(size, dtype=float), {"z1": 1.5, "z2": -0.7}),
        "exchangeable": lambda: Exchangeable(size, 0.4),
        "rough": lambda: Unstructured.from_matrix(dense.random_covariance(rng, size)),
        "smooth": lambda: Unstructured.from_matrix((1 + lags) * np.exp(-lags)),
    }[kind]()


@st.composite
def masks(draw, shape):
    """Boxes and specks, which may hide whole labels, or everything."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    mask = rng.random(shape) < draw(st.sampled_from([0, 0.1, 0.6]))
    for _ in range(draw(st.integers(1, 3))):
        starts = [draw(st.integers(0, size - 1)) for size in shape]
        mask[tuple(slice(at, at + draw(st.integers(1, 12))) for at in starts)] = True
    return mask


@st.composite
def grids(draw, leading):
    """Modes, which of them leads, and the masks of some fibres."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    kinds = st.sampled_from(["ar1", "exchangeable", "rough", "smooth"])
    others = draw(st.lists(st.tuples(kinds, st.integers(2, 4)), max_size=2))
    lead = draw(st.integers(0, len(others)))
    others.insert(lead, (draw(st.sampled_from(leading)), draw(st.integers(5, 14))))
    distinct = draw(st.lists(masks([size for _, size in others]), min_size=1, max_size=2))
    return [mode(*each, rng) for each in others], lead, np.array([*distinct, distinct[0]])


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(split, "_LEAST_BLOCK", 3)
        yield


def scatter(inverse, precisions, number):
    """Of one mode, for a covariance over all the cells."""
    shape = [len(each) for each in precisions]
    others = [np.ones(p.shape) if k == number else p for k, p in enumerate(precisions)]
    weighted = (inverse * dense.kronecker(others)).reshape(shape * 2)
    return np.einsum(weighted, range(2 * len(shape)), (number, len(shape) + number))


def inverse_at(precision, mask):
    out, at = np.zeros(precision.shape), np.ix_(mask.ravel(), mask.ravel())
    out[at] = np.linalg.inv(precision[at])
    return out, np.linalg.slogdet(precision[at])[1]


class Case:
    def __init__(self, modes, holes, banding, probes=0, last=None):
        self.y = y = np.where(holes, np.nan, np.random.default_rng(0).normal(size=holes.shape))
        self.estimates = dict(enumerate(modes, 1))
        needs = Needs(banding, holes.reshape(len(y), -1).sum(axis=1).max(), 0, 0, 0, 0)
        shared = holes[0] if (holes == holes[0]).all() else None
        given = needs, CGSettings(probes), shared, last
        self.solver = Banded((Identity(len(y)), *modes), list(self.estimates), *given)
        precisions = [np.linalg.inv(each.dense()) for each in modes]
        precision = dense.kronecker(precisions)
        inverses, self.log_dets = zip(*(inverse_at(precision, m) for m in holes), strict=True)
        rows = np.nan_to_num(y).reshape(len(y), -1)
        filled = [row - each @ precision @ row for row, each in zip(rows, inverses, strict=True)]
        self.mean = np.reshape(filled, y.shape)
        self.variances = np.reshape([each.diagonal() for each in inverses], y.shape)
        self.scatters = [scatter(sum(inverses), precisions, k) for k in range(len(modes))]

    def run(self, name, *arguments):
        with Engine(self.y, lambda data: [squared_norm(data)]) as engine:
            found = getattr(self.solver, name)(engine, engine.data, *arguments)
            whole = functools.partial(self._whole, engine)
            return tuple(map(whole, found)) if isinstance(found, tuple) else whole(found)

    def _whole(self, engine, field):
        if field is None or isinstance(field, dict):
            return field
        return np.broadcast_to(engine.keep(Map(np.copy, field)).array, self.y.shape)


close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(grids(["ar1", "ar2"]))
def test_a_banded_precision_is_solved_exactly(grid):
    modes, lead, holes = grid
    case = Case(modes, holes, Banding(lead, split.bandwidth(modes[lead]), True))
    filled, terms = case.run("completed_with_terms", case.estimates)
    close(filled, case.mean)
    close(terms["log_det"], sum(case.log_dets))
    assert terms["variance"] == 0
    for axis, each in case.estimates.items():
        close(terms[axis], each.summarise(case.scatters[axis - 1]))
    variances, errors = case.run("variances")
    close(variances, case.variances)
    assert errors is None
    close(case.run("log_dets")[0].reshape(len(holes), -1).sum(axis=1), case.log_dets)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(grids(["rough", "smooth"]), st.integers(1, 3))
def test_the_stand_in_has_exact_sums_for_all_pairs(grid, width):
    modes, lead, holes = grid
    parts = Split(modes, Banding(lead, width, False))
    precisions = [np.linalg.inv(each.dense()) for each in modes]
    precisions[lead] = parts.whiteners[lead].T @ parts.whiteners[lead]
    inverse, log_det = inverse_at(dense.kronecker(precisions), holes[0])
    factor = Factor(parts, holes[0])
    sums = traces(factor, far=True)
    close(factor.log_det, log_det)
    for k in range(len(modes)):
        own = sums.leading.toarray() if k == lead else parts.of_mode(k, sums.rest)
        close(own, scatter(inverse, precisions, k))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(grids(["rough", "smooth", "exchangeable"]), st.integers(1, 3))
def test_any_precision_is_solved_within_the_stated_errors(grid, width):
    modes, lead, holes = grid
    case = Case(modes, holes, Banding(lead, width, False), probes=100)
    filled, terms = case.run("completed_with_terms", case.estimates)
    close(filled, case.mean)
    close(case.run("completed"), case.mean)
    assert abs(terms["log_det"] - sum(case.log_dets)) <= 4 * terms["variance"] ** 0.5 + 1e-7
    variances, errors = case.run("variances")
    assert (np.abs(variances - case.variances) <= 5 * errors + 1e-6).all()
    log_dets, spread = (each.reshape(len(holes), -1).sum(axis=1) for each in case.run("log_dets"))
    assert (np.abs(log_dets - case.log_dets) <= 4 * spread**0.5 + 1e-7).all()


def island(count):
    rows, columns = np.ogrid[-1:1:16j, -1:1:9j]
    return np.tile(np.hypot(rows, columns - 0.3) < 0.8, (count, 1, 1))


def test_the_errors_of_the_scatters_fall_with_the_root_of_the_probes():
    rng = np.random.default_rng(2)
    modes = [mode("rough", 16, rng), mode("smooth", 9, rng)]
    errors = []
    for probes in (16, 1024):
        case = Case(modes, island(2), Banding(0, 1, False), probes)
        terms = case.run("terms", case.estimates)
        exact = (each.summarise(x) for each, x in zip(modes, case.scatters, strict=True))
        errors.append([np.linalg.norm(terms[k] - x) for k, x in enumerate(exact, 1)])
    assert (np.divide(*errors) > math.sqrt(1024 / 16) / 2).all()


def test_passes_from_the_last_fill_close_in_and_state_what_is_left():
    rng, last = np.random.default_rng(3), LastPass()
    cases = [
        Case([mode(kind, 16, rng), AR1(9, 0.9)], island(3), Banding(0, 1, False), 4, last)
        for kind in ("smooth", "rough")
    ]
    cases[0].run("completed_with_terms", {})
    runs = [cases[1].run("completed_with_terms", {}) for _ in range(6)]
    errors = [np.abs(filled - cases[1].mean).max() for filled, _ in runs]
    assert errors[0] > 1e-4 > 1e-6 > errors[-1]
    assert runs[0][1]["variance"] > runs[-1][1]["variance"]


@pytest.mark.parametrize("adjustable", [True, False])
def test_a_default_of_too_few_probes_is_raised(adjustable):
    rng, last, mask = np.random.default_rng(4), LastPass(), island(1)[0]
    modes = [mode("rough", 16, rng), mode("smooth", 9, rng)]
    needs = Needs(Banding(0, 1, False), mask.sum(), 0, 0, 0, 0)
    given = (1, 2), needs, CGSettings(4, adjustable=adjustable), mask, last
    variances = []
    with Engine(np.zeros((1000, 16, 9)), lambda data: [squared_norm(data)]) as engine:
        for _ in range(3):
            solver = Banded((Identity(1000), *modes), *given)
            variances.append(
                solver.terms(engine, engine.data, dict(enumerate(modes, 1)))["variance"]
            )
    assert variances[1] == pytest.approx(variances[0], rel=1e-4)
    assert (variances[2] < variances[0] / 4) == adjustable
