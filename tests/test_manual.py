"""The code and the commands of the README and the manual run as they are written."""

import pkgutil
import re
import shlex
import shutil
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._cli.main import main

ROOT = Path(__file__).parents[1]
QUICK = ("algebra", "noise", "patterns", "student")
# Their blocks are excerpts of the source, or have tests of their own.
ELSEWHERE = ("architecture", "covariates", "nlme", "tutorial")

pytestmark = pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")


def blocks(page, language):
    return re.findall(f"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("dask-anorm ")]


def run(*pages):
    names = {}
    with warnings.catch_warnings():
        for page in pages:
            exec("\n".join(blocks(page, "python")), names)
    plt.close("all")
    return names


def succeeds(words):
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, (words, result.output)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def files(data_dir, tmp_path):
    """The real data, and small files under the names that examples give to a user's own."""
    shutil.copytree(data_dir, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    t2m = xr.load_dataarray("era5_uk.nc")[..., ::8, ::8].drop_encoding()
    hours = pd.date_range("2019-03-01", periods=31 * 24, freq="h")
    flat = xr.DataArray(t2m.values.reshape(len(hours), 5, 7), dims=["time", *t2m.dims[2:]])
    flat = flat.assign_coords({**t2m[0, 0].reset_coords(drop=True).coords, "time": hours})
    flat.name = "t2m"
    for name, part in {"t2m_1": flat[:240], "t2m_2": flat[240:], "t2m": t2m}.items():
        part.to_netcdf(f"{name}.nc")
    t2m.where(np.random.default_rng(0).random(t2m.shape) > 0.02).to_netcdf("gappy.nc")
    t2m[-7:].to_netcdf("april.nc")
    an.datasets.trade()[:4, 4:8, 0].drop_vars("commodity").rename("value").to_series().to_csv(
        "trade.csv"
    )
    pd.DataFrame({"date": [1, 2], "a": [0, 1], "b": [2, 3]}).to_excel("rain.xlsx", index=False)
    places = pd.DataFrame({"station": ["a", "b"], "lon": [-88, -87], "lat": [41, 42]})
    for name in ("stations.csv", "sites.csv"):
        places.to_csv(name, index=False)


def test_the_readme_draws_its_map(data_dir):
    day = run("README.md")["day"]
    assert day["mean"].max() > 140 > 20 > day["std"].max()
    assert Path("ozone.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_commands_of_the_readme_end_in_reports_with_maps(files):
    for words in commands("README.md"):
        succeeds(words)
    for name in ("sst.html", "ozone.html"):
        assert "Standard deviation in the data" in Path(name).read_text(encoding="utf-8")


def test_the_tutorial():
    names = run("docs/tutorial.md")
    assert float(names["simple"].parameters["hour"].rho) == pytest.approx(0.7, abs=0.03)
    assert names["simple"].bic < names["full"].bic
    assert an.load("fit.zarr").loglik == pytest.approx(names["full"].loglik)


def pages(has, quick=()):
    names = sorted(path.stem for path in (ROOT / "docs").glob("*.md") if has(path))
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize(
    "page", pages(lambda path: blocks(path, "python") and path.stem not in ELSEWHERE, QUICK)
)
def test_the_code_of_a_page(page, request):
    request.getfixturevalue("data_dir" if page in QUICK else "files")
    assert "an" in run("docs/index.md", f"docs/{page}.md")


@pytest.mark.parametrize("page", pages(commands))
def test_the_commands_of_a_page(page, files):
    for words in commands(f"docs/{page}.md"):
        succeeds(words)


def test_the_reference_has_every_public_name_and_the_classes_that_they_return():
    listed = re.findall(r"::: dask_anorm\.([\w.]+)", (ROOT / "docs/api.md").read_text())
    assert sorted(name for name in listed if "." not in name) == sorted(an.__all__)
    assert all(pkgutil.resolve_name(f"dask_anorm.{name}").__doc__ for name in listed)


def test_the_diagram_has_every_folder():
    (diagram,) = blocks("docs/architecture.md", "text")
    folders = {path.parent.name for path in (ROOT / "dask_anorm").glob("*/**/*.py")}
    assert folders == set(re.findall(r"(\w+)/", diagram))


def test_every_required_dependency_is_weighed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    names = [re.match(r"[\w-]+", each)[0] for each in project["dependencies"]]
    assert [name for name in names if f"`{name}`" not in page] == []
