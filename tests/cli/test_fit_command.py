import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_anorm as an

FIT = "fit y.nc --replicates day"


def test_era5_matches_the_reference(cli, data_dir):
    reference = json.loads((data_dir.parent / "reference/era5_mle.json").read_text())
    found = cli.json("fit --replicates day", data_dir / "era5_uk.nc")
    assert found["loglik"] == pytest.approx(reference["loglik"], rel=1e-8)
    assert found["converged"]
    assert found["passes"] <= 23
    assert found["cov"].keys() == reference["cov"].keys()
    for dim, matrix in reference["cov"].items():
        np.testing.assert_allclose(found["cov"][dim], matrix, rtol=0, atol=1e-4)


def test_show_prints_what_fit_printed(cli, y):
    fitted = cli.json(f"{FIT} --cov depth=ar1 --out fit.zarr")
    assert cli.json("show fit.zarr") == fitted
    expected = an.fit(y, replicates="day", cov={"depth": "ar1"})
    assert fitted["parameters"]["depth"]["rho"] == pytest.approx(expected.parameters["depth"].rho)
    assert fitted["labels"]["site"] == ["NA", "007", "Oslo"]
    assert fitted["labels"]["day"][0] == "2020-01-01T00:00:00"
    assert cli("show fit.zarr").stdout == f"{an.load('fit.zarr').summary()}\n"


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("--cov depth=factor:1 --cov 1=diagonal", {"cov": {"depth": an.Factor(1), 1: "diagonal"}}),
        ("--cov depth=ar1:0.5 --mean zero", {"cov": {"depth": an.AR1(0.5)}, "mean": "zero"}),
        ("--mean site=constant --method flip-flop", {"mean": {"site": "constant"}}),
        ("--replicates depth", {"replicates": ["day", "depth"]}),
    ],
)
def test_flags_are_the_library_arguments(cli, y, flags, arguments):
    expected = an.fit(y, **{"replicates": "day"} | arguments)
    found = cli.json(f"{FIT} {flags}")
    assert found["loglik"] == pytest.approx(expected.loglik, rel=1e-9)
    assert found["n_params"] == expected.n_params


MATRIX = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.3], [0.1, 0.3, 3.0]])
SHUFFLED = pd.DataFrame(MATRIX, *[["NA", "007", "Oslo"]] * 2).iloc[[2, 0, 1], [1, 2, 0]]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", lambda path: np.save(path, MATRIX)),
        ("m.npz#b", lambda path: np.savez("m.npz", a=np.eye(3), b=MATRIX)),
        ("m.txt", lambda path: np.savetxt(path, MATRIX)),
        ("m.csv", SHUFFLED.to_csv),
        ("m.csv", lambda path: SHUFFLED.to_csv(path, sep=";", decimal=",", encoding="utf-16")),
        ("m.csv", lambda path: SHUFFLED.to_csv(path, sep=" ", index_label=False)),
        ("m.csv", lambda path: SHUFFLED.loc[SHUFFLED.columns].to_csv(path, index=False)),
    ],
)
def test_a_known_matrix_is_matched_by_label(cli, y, name, write):
    write(name)
    expected = an.fit(y, replicates="day", cov={"site": MATRIX})
    assert cli.json(f"{FIT} --cov site={name}")["loglik"] == pytest.approx(expected.loglik)


def test_separators_of_thousands_in_a_matrix_are_not_decimal_marks(cli, y):
    Path("m.csv").write_text('"2,000.0",500,100\n500,"1,000",300\n100,300,"3,000"\n')
    expected = an.fit(y, replicates="day", cov={"site": 1000 * MATRIX})
    assert cli.json(f"{FIT} --cov site=m.csv")["loglik"] == pytest.approx(expected.loglik)
    Path("d.csv").write_text("one,people\n" + "".join(f'1,"{980 + i:,}"\n' for i in range(40)))
    assert "decimal mark of" in cli.error(f"{FIT} --mean day=d.csv")


def test_labels_that_are_bytes_are_matched_and_shown_as_text(cli, y):
    y.assign_coords(site=y["site"].astype("S")).to_netcdf("bytes.nc", format="NETCDF3_64BIT")
    SHUFFLED.to_csv("m.csv")
    found = cli.json("fit bytes.nc --replicates day --cov site=m.csv")
    assert found["labels"]["site"] == ["NA", "007", "Oslo"]


def test_a_known_matrix_from_an_earlier_fit_and_with_float32_labels(cli, y):
    first = cli.json(f"{FIT} --out fit.zarr")
    an.load("fit.zarr").cov["depth"].to_pandas().iloc[::-1].to_csv("depth.csv")
    second = cli.json(f"{FIT} --cov site=fit.zarr#cov_site --cov depth=depth.csv")
    assert second["loglik"] == pytest.approx(first["loglik"])
    assert second["n_params"] == 13


def test_a_design_and_a_known_mean_from_files(cli, y):
    design = pd.DataFrame({"level": 1.0, "trend": np.arange(40.0) ** 2}, y.indexes["day"])
    design.sample(frac=1, random_state=0).to_csv("design.csv")
    cli(f"{FIT} --mean day=design.csv --out fit.zarr")
    expected = an.fit(y, replicates="day", mean={"day": design}).coefficients
    found = an.load("fit.zarr").coefficients
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert list(found.day_term) == ["level", "trend"]

    np.save("mean.npy", y[0].values)
    expected = an.fit(y, replicates="day", mean=y[0].drop_vars("day"))
    assert cli.json(f"{FIT} --mean mean.npy")["loglik"] == pytest.approx(expected.loglik)


def test_a_table_with_its_options(cli, y):
    table = y.to_dataframe().reset_index()
    table.to_csv("y.csv", sep="^", decimal=",", date_format="%d/%m/%Y", index=False)
    flags = "--dims day,site,depth --delimiter ^ --decimal , --date-format %d/%m/%Y"
    found = cli.json(f"fit y.csv --variable t --text-dims site --replicates 0 {flags}")
    assert found["loglik"] == pytest.approx(an.fit(y, replicates="day").loglik)


def test_a_checkpoint_resumes_and_a_short_fit_warns(cli, y):
    short = cli(f"{FIT} --checkpoint state --max-passes 2 --quiet")
    warning, hint = short.stderr.splitlines()
    assert warning.startswith("Warning: The fit stopped after 2 passes")
    assert "max_passes is --max-passes" in hint
    resumed = cli(f"{FIT} --checkpoint state --json")
    assert "pass 1," not in resumed.stderr
    whole = cli.json(FIT)
    assert json.loads(resumed.stdout) == whole | {"reads": whole["reads"] - 2}  # of this call


def test_progress_is_plain_lines(cli, y):
    progress = cli(FIT).stderr_bytes.decode("ascii")
    assert "\r" not in progress
    assert progress.splitlines()[-1].startswith("fit 100%")
    assert cli(f"{FIT} --quiet").stderr == ""


def test_plan(cli, y):
    found = cli.json("plan y.nc --replicates day --memory-limit 50MB")
    assert (found["path"], found["memory_limit"]) == ("memory", 50_000_000)
    assert (
        cli("plan y.nc --memory-limit 1GB").stdout == f"{an.plan('y.nc', memory_limit='1GB')!r}\n"
    )


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fit absent.nc", 1, "no file"),
        ("fit y.nc --replicates year", 1, "--replicates names 'year'"),
        (f"{FIT} --cov site=arl", 1, "neither a structure nor a file"),
        (f"{FIT} --cov site=factor", 1, "--cov site=factor:5"),
        (f"{FIT} --cov site=ar1:2", 1, "'site'"),
        (f"{FIT} --cov site", 2, "DIM=STRUCTURE"),
        (f"{FIT} --cov site=ar1 --cov site=diagonal", 2, "twice"),
        (f"{FIT} --cov site=ragged.csv", 1, "differ in length"),
        (f"{FIT} --mean ragged.csv", 1, "with `dask-anorm convert`"),
        (f"{FIT} --cov site=two.npz", 1, "'a', 'b'. Choose one, as in two.npz#NAME"),
        (f"{FIT} --mean free", 1, "DIM=free"),
        (f"{FIT} --memory-limit lots", 1, "memory_limit is --memory-limit"),
        (f"{FIT} --tol 0", 1, "tol is --tol"),
        (f"{FIT} --workers 1 --scheduler 127.0.0.1:1", 2, "Give one"),
        ("fit y.nc", 1, "Factor(rank) is --cov DIM=factor:RANK"),
        ("show y.nc", 1, "not a result"),
    ],
)
def test_bad_input_gets_one_message(cli, y, line, status, words):
    Path("ragged.csv").write_text("1,0,0\n0,1\n0,0,1\n")
    np.savez("two.npz", a=np.eye(3), b=np.eye(3))
    assert words in cli.error(line, status=status)


def test_outputs_are_refused_before_the_data_is_opened(cli, y):
    cli(f"{FIT} --out fit.zarr")
    assert "--overwrite" in cli.error("fit absent.nc --out fit.zarr")
    assert "is the input" in cli.error(f"{FIT} --out y.nc --overwrite")
    assert "is the input" in cli.error(
        f"{FIT} --cov site=fit.zarr#cov_site --out fit.zarr --overwrite"
    )
    assert "lies inside" in cli.error(f"{FIT} --out new.zarr --checkpoint new.zarr/state")
    cli(f"{FIT} --cov site=diagonal --out fit.zarr --overwrite")
    assert an.load("fit.zarr").structures["site"] == "diagonal"


def test_lists_take_commas_and_a_list_with_spaces_is_explained(cli, y):
    joined = cli.json("fit y.nc --replicates -3 --cov site=identity,depth=ar1")
    apart = cli.json("fit y.nc --replicates day --cov site=identity --cov depth=ar1")
    assert joined["loglik"] == apart["loglik"]
    assert "commas" in cli.error("fit y.nc --replicates day site")
