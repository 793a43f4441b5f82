import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_anorm as an
from dask_anorm._cli.main import main

SITES = ["<i>Oslo</i>", "R&D $5 to $6", '"東京" -->', "=1+1"]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    """The tags of a page, its texts by their tag, and what it refers to."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = [], {}, []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.tags[-1], []).append(data)


def report(*words, status=0):
    result = CliRunner().invoke(main, ["report", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr


def page_of(result, *words):
    result.save("result.zarr")
    report("result.zarr", "--out", "report.html", *words)
    page = Page(Path("report.html").read_text("utf-8"))
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not {"i", "b", "script"} & set(page.tags)
    assert page.tags.count("svg") == len(page.texts["figcaption"])
    return page


@pytest.fixture
def y(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(60, 4, 5)).cumsum(axis=1)
    return xr.DataArray(values, {"<b>site": SITES}, ("n", "<b>site", "time"))


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_browser_shows_labels_as_text(y, tmp_path):
    fit = an.fit(y, replicates="n", cov={"time": "diagonal"})
    page_of(fit)
    browser = subprocess.run(
        [
            CHROMIUM,
            "--headless",
            *["--no-sandbox"] * (os.getuid() == 0),  # as root it starts in no other way
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--enable-logging=stderr",
            f"--user-data-dir={tmp_path / 'profile'}",
            "--dump-dom",
            (tmp_path / "report.html").as_uri(),
        ],
        env=os.environ | {f"DBUS_{bus}_BUS_ADDRESS": "disabled:" for bus in ("SESSION", "SYSTEM")},
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    assert "CONSOLE" not in browser.stderr  # where it reports what it could not draw or load
    page = Page(browser.stdout)
    assert not {"i", "b", "script"} & set(page.tags)
    assert page.texts["h2"] == ["Model", "Estimates", "Along <b>site", "Along time", "Diagnostics"]
    assert page.tags.count("svg") == 3
    assert set(SITES) <= set(page.texts["td"]) & set(page.texts["text"])
    assert f"{fit.loglik:.10g}" in page.texts["td"]
    assert f"{float(fit.corr[1][3, 2]):.3f}" in page.texts["td"]


def test_a_fit_has_its_coefficients_and_its_warnings(y):
    with pytest.warns(an.AnormWarning, match="stopped"):
        fit = an.fit(y, replicates=[0, 1], cov={"time": "ar1"}, max_passes=1)
    page = page_of(fit)
    assert any("stopped before it converged" in text for text in page.texts["p"])
    assert f"rho = {float(fit.parameters['time'].rho):.4g}" in page.texts["p"]
    expected = {f"{float(fit.coefficients[4]):.5g}", f"{float(fit.standard_errors[4]):.3g}"}
    assert expected <= set(page.texts["td"])


def test_a_factor_fit_has_its_loadings(y):
    fit = an.fit_factor(y, {1: 1}, replicates=[0, 2])
    page = page_of(fit)
    assert {f"{value:.4g}" for value in fit.loadings["<b>site"].values[:, 0]} <= {*page.texts["td"]}


def test_a_posterior_has_intervals_diagnostics_and_a_check(y):
    y = y.rename({"<b>site": "site"})
    y.to_netcdf("y.nc")
    model = {"replicates": [0, 2], "cov": {"site": "exchangeable"}}
    post = an.sample_posterior(y, **model, draws=10, warmup=5, chains=2, seed=0)
    page = page_of(post, "--data", "y.nc")
    assert any("may not have converged" in text for text in page.texts["p"])
    assert {"R-hat", "95% interval", "99% predictive interval"} <= set(page.texts["th"])
    assert "outside" in page.texts["td"]  # a cumulative sum is not exchangeable


def test_refusals_lose_nothing(y, monkeypatch):
    an.fit(y, replicates="n").save("fit.zarr")
    Path("notes.txt").write_text("notes")
    Path("old.html").write_text("<!DOCTYPE html>")
    for line, words in [
        ("fit.zarr --out old.html", "--overwrite"),
        ("fit.zarr --out notes.txt --overwrite", "not an HTML page"),
        ("fit.zarr --out fit.zarr/zarr.json --overwrite", "lies inside the input"),
        ("notes.txt --out old.html --overwrite", "not a result"),
        ("fit.zarr --out new.html --data notes.txt", "Only a posterior"),
    ]:
        assert re.match(f"Error: .*{words}", report(*line.split(), status=1))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "dask-anorm[plot]" in report("fit.zarr", "--out", "new.html", status=1)
    assert sorted(os.listdir()) == ["fit.zarr", "notes.txt", "old.html"]
    assert Path("old.html").read_text() == "<!DOCTYPE html>"
