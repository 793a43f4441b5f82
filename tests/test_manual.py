"""The code of the README and the tutorial runs as it is written."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._cli.main import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(f"(?s)```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"))


def run(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme():
    fit = run("README.md")["fit"]
    assert float(fit.parameters["hour"].rho) == pytest.approx(0.8, abs=0.02)
    lines = "".join(blocks("README.md", "sh")).splitlines()
    for line in (line for line in lines if line.startswith("dask-anorm")):
        assert CliRunner().invoke(main, shlex.split(line)[1:]).exit_code == 0
    assert "<html" in Path("report.html").read_text(encoding="utf-8")


def test_the_tutorial():
    names = run("docs/tutorial.md")
    assert float(names["simple"].parameters["hour"].rho) == pytest.approx(0.7, abs=0.03)
    assert names["simple"].bic < names["full"].bic
    assert an.load("fit.zarr").loglik == pytest.approx(names["full"].loglik)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"::: dask_anorm\.(\w+)", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(an.__all__)
    assert all(getattr(an, name).__doc__ for name in listed)
