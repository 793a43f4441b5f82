"""What each format version stored still opens, with the values that it had.

When a format gains a version, run this as a module with the name of a new folder beside it.
Never write an old folder again.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

import dask_anorm as an
from tests.api.bayes.test_sampling import assert_same
from tests.api.bayes.test_sampling_store import interrupted

HERE = Path(__file__).parent
VERSIONS = sorted(path.parent.name for path in HERE.glob("*/expected.json"))

# Exact integer arithmetic, so that the checkpoint's data is the same on every machine.
_UNIFORM = np.array([pow(7, 50 + i * i, 1009) / 1009 for i in range(1440)])
Y = xr.DataArray(
    np.round(64 * ndtri(_UNIFORM)).reshape(20, 4, 6, 3).cumsum(2) / 64,
    {"site": list("abcdef"), "hour": [0, 1, 3, 4]},
    ["day", "hour", "site", "band"],
)
NOISY = Y.cumsum("hour").cumsum("band") + 2 * np.diff(Y[::-1], axis=2, prepend=0)
SAMPLING = {"replicates": "day", "draws": 4, "warmup": 2, "chains": 2, "seed": 1}
SPACE_TIME = {"hour": an.Matern(None, nugget=True), "site": an.Autoregressive(2, variances=True)}
FITS = {  # by the name of their checkpoint
    "checkpoint": {},
    "checkpoint_space_time": {"cov": SPACE_TIME | {"hour": an.Matern(1.5)}},
    "checkpoint_shrunk": {"cov": {"site": "shrunk"}},
    "checkpoint_noise": {"noise": True, "cov": {"hour": "ar1"}},
    "checkpoint_patterns": {"patterns": 2},
    "checkpoint_student": {"family": "student"},
}
RESULTS = {
    "fit": lambda: an.fit(
        Y.where(Y < 4),
        replicates="day",
        cov={"hour": "ar1", "site": an.Factor(1)},
        mean={"day": np.c_[np.ones(20), np.arange(20)]},
    ),
    "known": lambda: an.fit(
        Y, cov={"day": "identity", "hour": "exchangeable", "site": "diagonal"}, mean=Y[0] / 9
    ),
    "factor_fit": lambda: an.fit_factor(Y, {"site": 1, "hour": 1}, replicates="day"),
    "posterior": lambda: an.sample_posterior(Y, cov={"hour": "ar1"}, **SAMPLING),
    "ordinal": lambda: an.sample_posterior((Y > 0) * 1 + (Y > 1), family="ordinal", **SAMPLING),
    "space_time": lambda: an.fit(Y, replicates="day", cov=SPACE_TIME | {"band": "shrunk"}),
    "left_out": lambda: an.fit(Y.where(Y.hour != 1), replicates="day", cov={"hour": an.AR1(0.5)}),
    "noisy_fit": lambda: an.fit(NOISY, replicates="day", noise=True),
    "patterned_fit": lambda: an.fit(Y, replicates="day", patterns=2),
    "student_fit": lambda: an.fit(Y * (1 + Y.day % 3), replicates="day", family="student"),
}
UNFINISHED = {
    "run": (Y.isel(day=np.arange(240) % 20), SAMPLING | {"cov": {"hour": "ar1"}}),
    "ordinal_run": ((Y > 0) * 1 + (Y > 1), SAMPLING | {"family": "ordinal"}),
}


def values(result):
    found = {"mean": result.mean[..., 0, 0], "labels": result.mean.site == "c"}
    if isinstance(result, an.FactorFit):
        found |= {"loglik": result.loglik, "loadings": result.loadings["site"]}
    else:
        found |= {dim: result.corr[dim] for dim in ("hour", "site", "band")}
    if isinstance(result, an.Fit):
        found |= {"bic": result.bic, "scale": result.scale, "history": result.history.loglik}
        found |= {"noise": result.noise, "lightness": 1 / result.df}
        found |= {
            name: x for name in ("patterns", "weights") if (x := getattr(result, name)) is not None
        }
    if isinstance(result, an.Posterior):
        found["draws"] = result.tree["posterior"]["cov_band"]
    return {name: np.asarray(each, float).tolist() for name, each in found.items()}


def frozen(names, suffix=""):
    """Each version with each of the names that it has."""
    return [(v, name) for v in VERSIONS for name in names if (HERE / v / (name + suffix)).exists()]


@pytest.mark.parametrize(("version", "name"), frozen(RESULTS, ".zip"))
def test_a_result_opens(version, name, tmp_path):
    shutil.unpack_archive(HERE / version / f"{name}.zip", tmp_path)
    found = values(an.load(tmp_path))
    for key, expected in json.loads((HERE / version / "expected.json").read_text())[name].items():
        np.testing.assert_allclose(found[key], expected, atol=1e-12)


@pytest.mark.parametrize(("version", "name"), frozen(FITS))
def test_a_checkpoint_resumes(version, name, tmp_path):
    checkpoint, model = shutil.copy(HERE / version / name, tmp_path), FITS[name]
    with pytest.warns(
        an.AnormWarning, match="after 3 passes" if not model else r"after \d+ passes"
    ):
        an.fit(Y, replicates="day", checkpoint=checkpoint, max_passes=1, **model)
    resumed = an.fit(Y, replicates="day", checkpoint=checkpoint, **model)
    assert resumed.loglik == pytest.approx(an.fit(Y, replicates="day", **model).loglik, rel=1e-10)


@pytest.mark.parametrize("name", UNFINISHED)
@pytest.mark.parametrize("version", VERSIONS)
def test_a_run_resumes(version, name, tmp_path):
    y, options = UNFINISHED[name]
    shutil.unpack_archive(HERE / version / f"{name}.zip", tmp_path)
    assert an.load(tmp_path).draws == 2
    assert_same(
        an.sample_posterior(y, store=tmp_path, **options), an.sample_posterior(y, **options)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", an.AnormWarning)
    (folder := HERE / sys.argv[1]).mkdir()
    made = {name: make() for name, make in RESULTS.items()}
    for name, result in made.items():
        with tempfile.TemporaryDirectory() as place:
            result.save(f"{place}/store")
            shutil.make_archive(str(folder / name), "zip", f"{place}/store")
    (folder / "expected.json").write_text(json.dumps({k: values(v) for k, v in made.items()}))
    for name, model in FITS.items():
        an.fit(Y, replicates="day", checkpoint=folder / name, max_passes=3, **model)
    for name, (y, options) in UNFINISHED.items():
        with tempfile.TemporaryDirectory() as place:
            interrupted(pytest.MonkeyPatch(), 4, y, store=f"{place}/store", **options)
            shutil.make_archive(str(folder / name), "zip", f"{place}/store")
