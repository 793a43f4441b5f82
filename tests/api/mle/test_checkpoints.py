import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._io.checkpoints import Checkpoint
from tests.io.paths.writers import another_writer

Y = np.random.default_rng(0).normal(size=(5, 8, 7, 3)).cumsum(1).cumsum(2)
MODELS = [
    {"replicates": 0},
    {"replicates": 0, "method": "flip-flop"},
    {"cov": {0: "diagonal", 1: "ar1", 3: "exchangeable"}},
]

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped")


@pytest.mark.parametrize("model", MODELS)
def test_resuming_after_every_pass_changes_nothing(model, tmp_path):
    whole = an.fit(Y, **model)
    for passes in range(1, whole.passes + 2):
        resumed = an.fit(Y, max_passes=passes, checkpoint=tmp_path / "state", **model)
        assert resumed.passes == min(passes, whole.passes)
    np.testing.assert_allclose(resumed.history.loglik, whole.history.loglik, rtol=1e-13)
    np.testing.assert_allclose(resumed.cov[2], whole.cov[2], atol=1e-12)
    np.testing.assert_allclose(resumed.mean, whole.mean, atol=1e-12)


def test_another_limit_may_resume(tmp_path):
    an.fit(Y, replicates=0, max_passes=3, checkpoint=tmp_path / "state")
    resumed = an.fit(Y, replicates=0, checkpoint=tmp_path / "state", memory_limit=30_000)
    assert resumed.loglik == pytest.approx(an.fit(Y, replicates=0).loglik, rel=1e-12)


@pytest.mark.parametrize(
    ("y", "change", "cause"),
    [
        (Y[::-1], {}, "data"),
        (-Y, {}, "data"),
        (Y, {"cov": {1: "ar1", 3: np.eye(3) + 1}}, "model"),
        (
            Y,
            {"cov": {3: np.eye(3) + 1 + np.diag([0.1, 0.1], 1) + np.diag([0.1, 0.1], -1)}},
            "model",
        ),
        (Y, {"mean": Y[1]}, "model"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_kept(y, change, cause, tmp_path):
    options = {"replicates": 0, "cov": {3: np.eye(3) + 1}, "mean": Y[0]}
    an.fit(Y, max_passes=2, checkpoint=tmp_path / "state", **options)
    before = (tmp_path / "state").read_bytes()
    with pytest.raises(an.InputError, match=f"differs in its {cause}"):
        an.fit(y, checkpoint=tmp_path / "state", **options | change)
    assert (tmp_path / "state").read_bytes() == before


def test_other_labels_are_refused(tmp_path):
    options = {"replicates": 0, "checkpoint": tmp_path / "state", "max_passes": 1}
    y = xr.DataArray(Y, {"dim_3": list("abc")})
    an.fit(y, **options)
    before = (tmp_path / "state").read_bytes()
    with pytest.raises(an.InputError, match=r"differs in its labels along 'dim_3'\."):
        an.fit(y.assign_coords(dim_3=list("bac")), **options)
    assert (tmp_path / "state").read_bytes() == before


def test_a_checkpoint_has_one_writer_from_pass_to_pass(tmp_path, monkeypatch):
    options = {"replicates": 0, "checkpoint": tmp_path / "state", "max_passes": 2}
    with another_writer(tmp_path / "state"), pytest.raises(an.InputError, match="being written"):
        an.fit_factor(Y, {1: 1}, **options)
    save = Checkpoint.save

    def contested(self, arrays):
        save(self, arrays)
        with ThreadPoolExecutor() as pool, pytest.raises(an.InputError, match="being written"):
            pool.submit(an.fit, Y, **options).result()

    monkeypatch.setattr(Checkpoint, "save", contested)
    assert an.fit(Y, **options).passes == 2
    assert os.listdir(tmp_path) == ["state"]


def _changed_models():
    """Pairs of calls that differ in one detail of the model."""
    times = [xr.DataArray(Y, {"dim_3": labels}) for labels in ([1, 2, 3], [1, 2, 30])]
    yield [{"y": y, "cov": {3: "ar1"}} for y in times]
    corner = np.zeros((8, 8))
    corner[0, 7] = corner[7, 0] = 0.5
    yield [{"y": Y, "cov": {1: np.eye(8) + each}} for each in (0, corner)]
    yield [{"y": Y, "cov": {1: an.LowRank(b, np.ones(8))}} for b in (corner[0], corner[7])]
    seconds = 1e9 + np.array([[0, 1, 2, 3, 4], [0, 1, 2, 4, 3]])  # the same in float32
    yield [{"y": Y, "mean": {0: np.c_[np.ones(5), each]}} for each in seconds]


@pytest.mark.parametrize(("first", "second"), list(_changed_models()))
def test_every_detail_of_the_model_counts(first, second, tmp_path):
    options = {"replicates": 0, "checkpoint": tmp_path / "state"}
    an.fit(**first, **options, max_passes=2)
    assert an.fit(**first, **options, max_passes=3).passes == 3
    with pytest.raises(an.InputError, match="differs in its model"):
        an.fit(**second, **options)
