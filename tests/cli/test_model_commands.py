"""`sample`, `fit --rank`, `compare` and `impute`."""

import sys

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._api.bayes import sample as sampling

SAMPLE = "sample y.nc --replicates day --draws 8 --warmup 2 --chains 2 --seed 5"


def test_sample_passes_on_the_prior_and_its_store_is_a_result(cli, y):
    np.savetxt("centre.txt", [1, 2, 3, 4])
    np.save("mean.npy", y[0].values)
    prior = "mean=mean.npy kappa=0.5 gamma=2,1 df.site=9 centre.depth=centre.txt"
    line = f"{SAMPLE} --cov depth=diagonal --store post.zarr --prior " + " --prior ".join(
        prior.split()
    )
    found = cli.json(line)
    expected = an.sample_posterior(
        y,
        replicates="day",
        cov={"depth": "diagonal"},
        prior=an.Prior(y[0].values, 0.5, (2, 1), df={"site": 9}, centre={"depth": [1, 2, 3, 4]}),
        **{"draws": 8, "warmup": 2, "chains": 2, "seed": 5},
    )
    np.testing.assert_allclose(found["corr"]["site"], expected.corr["site"])
    assert found["summary"]["gamma"]["mean"] == pytest.approx(expected.gamma)
    assert cli.json("show post.zarr") == found
    assert "another run" in cli.error(line, "--quiet", "--thin", 2)


def test_overwrite_spares_an_unfinished_store(cli, y, monkeypatch):
    sweeps, run_jobs = [], sampling.run_jobs

    def counted(*arguments):
        sweeps.append(1)
        if len(sweeps) == 6:
            raise an.InputError("The cluster is gone.")
        return run_jobs(*arguments)

    monkeypatch.setattr(sampling, "run_jobs", counted)
    monkeypatch.setattr(sampling, "_STRETCH_SECONDS", 1e-9)
    line = f"{SAMPLE} --store run.zarr --out post.zarr --overwrite --quiet"
    cli.error(line)
    assert "remove this one" in cli.error(line, "--thin", 2)
    assert an.load("run.zarr").draws == 3
    assert cli.json(line)["complete"]
    assert len(sweeps) == 10 + 1  # only the one that failed was run again
    assert cli.json(line, "--seed", 6)["seed"] == an.load("run.zarr").seed == 6


def test_sample_as_text_and_without_arviz(cli, y, monkeypatch):
    result = cli(f"{SAMPLE} --out post.zarr")
    assert "sample: 100%" in result.stderr
    assert "Warning: The chains may not have converged" in result.stderr
    assert result.stdout.startswith("Posterior: 2 chains of 8 draws")
    assert "r_hat" in result.stdout
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert "dask-anorm[bayes]" in cli("show post.zarr").stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--prior kapa=1", "The forms are"),
        ("--prior kappa=-1", "kappa must be"),
        ("--prior df.year=3", "--prior names 'year'"),
        ("--family cauchy", "family is --family"),
        ("--store y.nc", "--store y.nc is y.nc"),
        ("--store a.zarr --out a.zarr", "--store a.zarr is a.zarr"),
    ],
)
def test_sample_refuses(cli, y, flags, words):
    assert words in cli.error(f"{SAMPLE} {flags}")


def test_rank_fits_the_factor_model(cli, y):
    found = cli.json("fit y.nc --replicates day --rank site=1 --rank depth=1 --tol 1e-3")
    expected = an.fit_factor(y, {"site": 1, "depth": 1}, replicates="day", tol=1e-3)
    assert (found["kind"], found["loglik"]) == ("factor_fit", pytest.approx(expected.loglik))
    np.testing.assert_allclose(found["parameters"]["site"]["loadings"], expected.loadings["site"])
    assert "--method" in cli.error("fit y.nc --rank site=1 --method flip-flop", status=2)


def test_compare(cli, y):
    names = {"small.zarr": "identity", "large.zarr": "exchangeable"}
    fits = {name: an.fit(y, replicates="day", cov={"depth": each}) for name, each in names.items()}
    for name, fit in fits.items():
        fit.save(name)
    expected = an.compare(fits, held_out=y, bootstrap=True, draws=3, seed=2)
    line = "compare small.zarr large.zarr --held-out y.nc --bootstrap --draws 3 --seed 2"
    small, large = cli.json(line)["models"]
    assert (small["p_value"], small["df"], large["df"]) == (None, None, 1)
    assert (large["against"], large["test"]) == ("small.zarr", expected.test["large.zarr"])
    assert large["held_out"] == pytest.approx(large["loglik"])
    assert large["p_value"] == expected.p_value["large.zarr"]
    assert f"{small['bic']:.2f}" in cli("compare small.zarr large.zarr --no-bootstrap").stdout
    an.fit(y * 2, replicates="day").save("other.zarr")
    assert "different data" in cli.error("compare small.zarr other.zarr")


@pytest.mark.parametrize("model", ["--fit fit.zarr", "--replicates day"])
def test_impute_is_gaussian_conditioning(cli, y, model):
    gappy = y.copy()
    gappy[3, 1, 2] = -999
    gappy.to_netcdf("gappy.nc")
    data = "gappy.nc --missing -999"
    cli(f"fit {data} --replicates day --out fit.zarr")
    assert cli.json(f"impute {data} {model} --draws 2 --seed 1 --out f.zarr")["n_missing"] == 1
    filled, fit = xr.open_zarr("f.zarr"), an.load("fit.zarr")
    precision = np.linalg.inv(fit.scale * np.kron(fit.cov["site"].values, fit.cov["depth"].values))
    expected = y.copy()
    expected[3, 1, 2] -= precision[6] @ (y[3] - fit.mean).values.ravel() / precision[6, 6]
    xr.testing.assert_allclose(filled["mean"], expected)
    assert float(filled["std"].sum()) == pytest.approx(precision[6, 6] ** -0.5)
    assert filled["draws"].shape == (2, *y.shape)
    assert cli.json(f"plan {data} --replicates day --survey")["n_missing"] == 1


def test_impute_refuses(cli, y):
    cli("fit y.nc --replicates day --rank site=1 --tol 0.1 --out fit.zarr")
    line = "impute y.nc --fit fit.zarr --out"
    assert "does not impute" in cli.error(f"{line} filled.zarr")
    assert "is the input" in cli.error(f"{line} fit.zarr --overwrite")
    assert "has a model" in cli.error(f"{line} filled.zarr --replicates day", status=2)
