import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib import pyplot
from scipy import stats

import dask_anorm as an
from dask_anorm._cli.advice import as_flags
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
    assert page.tags.count("figure") == len(page.texts["figcaption"])
    return page


@pytest.fixture
def y(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(60, 4, 5)).cumsum(axis=1)
    return xr.DataArray(values, {"<b>site": SITES}, ("n", "<b>site", "time"))


@pytest.fixture
def ozone(y):
    """Stations on successive days, too many for an unstructured covariance."""
    random = np.random.default_rng(1)
    lon, lat = random.uniform(-90, -85, 30), random.uniform(38, 42, 30)
    near = np.exp(-np.hypot(lon - lon[:, None], lat - lat[:, None]) / 3) + np.eye(30) / 5
    values = an.ArrayNormal(50, {"day": an.AR1(0.8), "station": near}, sizes={"day": 25}).sample(
        seed=0
    )
    values = values.assign_coords(day=range(25), lon=("station", lon), lat=("station", lat))
    values = values.where(random.random(values.shape) > 0.02).rename("o3")
    return values.assign_attrs(long_name="<i>ozone</i>", units="$ppb^$")


def in_browser(path, width):
    """The page's elements, and the widths of the page and of each plot, as Chromium has them."""
    script = """<script>addEventListener("load", () => {
        const page = frames[0].document, all = (query) => [...page.querySelectorAll(query)];
        all("details").forEach((each) => (each.open = true));
        const box = (each) => each.getBoundingClientRect();
        const cut = (text) => {
            const [own, plot] = [box(text), box(text.closest("svg"))];
            return own.left < plot.left - 1 || own.right > plot.right + 1 || own.top < plot.top - 1;
        };
        document.body.textContent = JSON.stringify({
            html: page.documentElement.outerHTML,
            width: page.documentElement.scrollWidth,
            tiles: all(".tiles").map((each) => [...each.children].map((x) => box(x).left)),
            cut: all(".tiles text").filter(cut).map((each) => each.textContent),
        });
    })</script>"""
    frame = f'<iframe src="{path}" style="width: {width}px; border: 0"></iframe>'
    Path("frame.html").write_text(f"<!doctype html><body>{frame}{script}")
    browser = subprocess.run(
        [
            CHROMIUM,
            *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),  # or it won't start
            *["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
            *["--disable-background-networking", "--disable-component-update"],
            "--host-resolver-rules=MAP * ~NOTFOUND",
            "--allow-file-access-from-files",  # the page runs no script, so its frame measures it
            "--enable-logging=stderr",
            f"--user-data-dir={Path('profile').resolve()}",
            "--dump-dom",
            Path("frame.html").resolve().as_uri(),
        ],
        env=os.environ | {f"DBUS_{bus}_BUS_ADDRESS": "disabled:" for bus in ("SESSION", "SYSTEM")},
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    assert "CONSOLE" not in browser.stderr  # where it reports what it could not draw or load
    return json.loads(Page(browser.stdout).texts["body"][0])


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [360, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_browser_shows_labels_as_text_within_the_screen(y, width):
    y = y.assign_coords(lon=("<b>site", [1, 2, 3, 4]), lat=("<b>site", [50, 52, 51, 53]))
    y = y.assign_attrs(long_name="<i>rain</i>", units="$mm^$")
    fit = an.fit(y, replicates="n", cov={"time": "diagonal"})
    an.report(fit, "report.html", y)
    shown = in_browser("report.html", width)
    page = Page(shown["html"])
    assert not {"i", "b", "script"} & set(page.tags)
    assert page.texts["h1"] == ["A model of <i>rain</i> ($mm^$)"]
    assert re.fullmatch(r"The model passes (\d+) of \1 checks .*", page.texts["h2"][0])
    assert page.texts["h3"] == ["Along <b>site", "Along time"]
    assert set(SITES) <= set(page.texts["td"]) & set(page.texts["text"])
    assert "standard deviation of <i>rain</i> ($mm^$)" in page.texts["text"]
    assert f"{fit.loglik:.10g}" in page.texts["td"]
    assert f"{float(fit.corr[1][3, 2]):.3f}" in page.texts["td"]
    assert shown["width"] <= width
    assert not shown["cut"]
    assert len(set(shown["tiles"][1])) == (2 if width > 800 else 1)


def test_the_messages_lead_from_stations_to_a_checked_model(ozone):
    ozone.to_dataset().assign(other=ozone * 2).to_netcdf("o3.nc")
    fit = "fit o3.nc --variable o3 --replicates day --out fit.zarr"
    refused = CliRunner().invoke(main, fit).stderr
    assert "Hint" not in refused
    flag = re.search(r"--cov \S+[^.\s]", refused)[0]
    step = CliRunner().invoke(main, f"{fit} {flag}").stderr.partition("dask-anorm report ")[2]
    assert "The model fails" in report(*step.split(), "--variable", "o3")
    page = Page(Path("report.html").read_text("utf-8"))
    assert re.fullmatch(r"The model fails \d of \d+ checks against the data.", page.texts["h2"][0])
    assert any(text.startswith("Successive replicates are more alike") for text in page.texts["li"])
    assert "Try --cov day=ar1, or put a trend or a cycle in the mean." in page.texts["li"]
    titles = {"Mean", "Share missing", "Standard deviation in the data", "Correlation in the model"}
    assert titles | {"distance (km)", "<i>ozone</i> ($ppb^$)"} <= set(page.texts["text"])


def test_without_data_the_model_is_unchecked(ozone):
    near = an.Matern(coords=("lon", "lat"), metric="sphere")
    page = page_of(an.fit(ozone, replicates="day", cov={"station": near}), "--title", "<b>Smog")
    assert page.texts["h1"] == ["<b>Smog"]
    assert page.texts["h2"][0] == "This model has not been checked against its data."
    assert "dask-anorm report RESULT DATA" in page.texts["pre"][0]
    assert "Standard deviation in the model" in page.texts["text"]
    assert not any("in the data" in text for text in page.texts["text"])


@pytest.mark.parametrize(
    ("advice", "flags"),
    [
        ("Try patterns=10, which", "Try --patterns 10, which"),
        ('Try noise=True, or family="student".', "Try --noise, or --family student."),
        ("Try patterns= with more than 3", "Try --patterns with more than 3"),
        ("patterns=10 is more than", "patterns=10 is more than"),
    ],
)
def test_advice_is_given_in_flags(advice, flags):
    assert as_flags(advice) == flags


def test_a_fit_has_its_coefficients_and_its_warnings(y):
    with pytest.warns(an.AnormWarning, match="stopped"):
        fit = an.fit(y, replicates=[0, 1], cov={"time": "ar1"}, max_passes=1)
    page = page_of(fit)
    assert any("stopped before it converged" in text for text in page.texts["p"])
    assert f"rho = {float(fit.parameters['time'].rho):.4g}" in page.texts["p"]
    expected = {f"{float(fit.coefficients[4]):.5g}", f"{float(fit.standard_errors[4]):.3g}"}
    assert expected <= set(page.texts["td"])


def test_effects_have_students_intervals(y, monkeypatch):
    fit = an.fit(y.assign_attrs(units="mm"), replicates=[0, 1], cov={"time": "identity"})
    columns = {"estimate": [9, 2, np.nan], "std_error": [1, 0.5, np.nan], "df": 4, "p_value": 0.02}
    table = pd.DataFrame(columns, ["Intercept", "<b>dose", "age"])
    table["upper"] = table.estimate + stats.t.ppf(0.975, 4) * table.std_error
    monkeypatch.setattr(fit, "_effects", lambda: table)
    an.report(fit, "report.html")
    page = Page(Path("report.html").read_text("utf-8"))
    assert "{:.4g} to {:.4g}".format(*stats.t(4, 2, 0.5).interval(0.95)) in page.texts["td"]
    assert {"<b>dose", "effect on value (mm)"} <= set(page.texts["text"])
    assert not {"Intercept", "age"} & set(page.texts["text"])
    assert "Left out, since the rest of the mean already has them: age." in page.texts["p"]
    figure = an.plot.effects(fit)
    pyplot.close(figure)
    assert [text.get_text() for text in figure.axes[0].get_yticklabels()] == ["<b>dose"]


def test_a_factor_fit_has_its_loadings(y):
    fit = an.fit_factor(y, {1: 1}, replicates=[0, 2])
    np.save("y.npy", y)
    page = page_of(fit, "y.npy")
    assert "There is no check for this kind of model." in page.texts["p"]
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
        ("fit.zarr old.html --out old.html --overwrite", "input"),
        ("fit.zarr absent.nc --out new.html", "absent.nc"),
    ]:
        assert re.match(f"Error: .*{words}", report(*line.split(), status=1))
    fit = an.load("fit.zarr")
    for arguments, words in [
        ((fit, "old.html"), "overwrite=True"),
        ((fit, y), "The order is"),
        ((y, "new.html"), "no model of data"),
        ((fit, "new.html", y.rename(time="hour")), "has the dims"),
    ]:
        with pytest.raises(an.InputError, match=words):
            an.report(*arguments)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "dask-anorm[plot]" in report("fit.zarr", "--out", "new.html", status=1)
    assert sorted(os.listdir()) == ["fit.zarr", "notes.txt", "old.html"]
    assert Path("old.html").read_text() == "<!DOCTYPE html>"


def test_advice_names_what_it_does_not_combine_with(ozone):
    fit = an.fit(ozone, replicates="day", cov={"day": "ar1", "station": "diagonal"}, tol=1e-2)
    advice = " ".join(fit.check(ozone, draws=8).table.advice)
    assert "patterns=10 with no structure for 'day'" in advice
    assert "Try --cov station=matern:coords=lon+lat:sphere:nugget." in as_flags(advice)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ozone.nc", "sst_monthly.nc"])
def test_three_commands_lead_from_a_real_file_to_maps(name, y, data_dir):
    fit = ["fit", str(data_dir / name), "--replicates", "time"]
    advised = re.search(r"(--cov|--patterns) \S+\w", CliRunner().invoke(main, fit).stderr)[0]
    second = CliRunner().invoke(main, [*fit, *advised.split(), "--out", "fit.zarr"])
    report(*shlex.split(second.stderr.partition("dask-anorm report ")[2]))
    page = Page(Path("report.html").read_text("utf-8"))
    assert "checks against the data" in page.texts["h2"][0]
    assert "Correlation in the data" in page.texts["text"]
    assert ("Pattern 1 of 10" in page.texts["text"]) == (name == "sst_monthly.nc")
    assert Path("report.html").stat().st_size < 1e6
