"""What pyproject.toml declares, against what the code imports and what its messages advise."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

from dask_anorm._extras import MissingExtraError, require

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
DISTRIBUTIONS = {"sklearn": "scikit-learn", "yaml": "pyyaml"}
OWN = {"dask_anorm", "tests", "benchmarks", "examples"}


def declared(*extras):
    """The distributions of the core and of some extras."""
    names = set()
    for requirement in PROJECT["dependencies"] + [each for e in extras for each in EXTRAS[e]]:
        name, inner = re.match(r"([\w-]+)(?:\[(.*)\])?", requirement).groups()
        names |= declared(*inner.split(",")) if name == PROJECT["name"] else {name.lower()}
    return names


def distribution(module):
    top = module.partition(".")[0]
    return DISTRIBUTIONS.get(top, top.lower().replace("_", "-"))


def nodes(folder, top_level=False):
    for path in (ROOT / folder).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        yield from tree.body if top_level else ast.walk(tree)


def imported(nodes):
    modules = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module)
    known = OWN | sys.stdlib_module_names
    return {distribution(each) for each in modules if each.partition(".")[0] not in known}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("dask_anorm", ["all"]),
        ("examples", ["all"]),
        ("tests", ["test"]),
        ("benchmarks", ["bench"]),
    ],
)
def test_every_import_is_declared(folder, extras):
    assert imported(nodes(folder)) - declared(*extras) == set()


def test_the_core_is_enough_to_import_any_module():
    assert imported(nodes("dask_anorm", top_level=True)) - declared() == set()


def test_every_optional_import_names_an_extra_that_has_it():
    calls = [
        (node.args[0].value, node.args[1].value)
        for node in nodes("dask_anorm")
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("require", "_extras.require")
    ]
    assert [call for call in calls if distribution(call[0]) not in declared(call[1])] == []
    assert declared(*(extra for _, extra in calls)) == declared("all")


@pytest.mark.parametrize("extra", ["bayes", "plot", "formats", "grib", "datasets", "s3"])
def test_a_missing_extra_names_its_packages_and_this_interpreter(extra):
    with pytest.raises(MissingExtraError, match=rf"'absent' of .*\[{extra}\]\. Install") as caught:
        require("absent.part", extra, "This")
    command = shlex.split(str(caught.value).partition("Install it with: ")[2])
    assert command[:4] == [sys.executable, "-m", "pip", "install"]
    assert {each.partition(">")[0] for each in command[4:]} == {
        each.partition(">")[0] for each in EXTRAS[extra]
    }


def test_a_source_tree_that_is_not_installed_names_the_one_package(monkeypatch):
    def not_installed(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "requires", not_installed)
    with pytest.raises(MissingExtraError, match=r'pip install "absent"$'):
        require("absent", "plot", "This")


def test_a_broken_package_is_told_from_an_absent_one(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import its_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtraError, match=r"failed to load .*its_dependency"):
        require("broken", "plot", "This")


def test_the_lowest_versions_come_from_the_declared_bounds():
    lowest = runpy.run_path(str(ROOT / ".ci" / "lowest.py"))["lowest"]
    extras = {"x": ["own[y]", "b>=1,<2"], "y": ["b>=1"]}
    project = {"name": "own", "dependencies": ["a[z]>=2.1"], "optional-dependencies": extras}
    assert lowest(project) == ["a==2.1", "b==1"]
    with pytest.raises(SystemExit, match="c needs a lower bound"):
        lowest(project | {"dependencies": ["c"]})
    # One bound a package, or the pins would contradict each other.
    assert len(lowest(PROJECT)) == len(declared(*EXTRAS))


def test_a_plain_fit_waits_for_no_slow_import():
    code = (
        "import sys, numpy, dask_anorm\n"
        "dask_anorm.fit(numpy.random.default_rng(0).normal(size=(9, 2, 3)), replicates=0)\n"
        "print({'scipy.signal', 'scipy.stats', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
