"""Imports point down the layers of docs/architecture.md, wherever in a file they stand."""

import ast
import functools
import graphlib
import itertools
import re
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dask_anorm"
FILES = sorted(set(PACKAGE.glob("**/*.py")) - {PACKAGE / "__init__.py"})
LAYERS = [
    *("_errors", "_extras", "_owners", "_kernels", "_engine", "_model", "_inference"),
    *("_io", "_api", "datasets", "_plots", "plot", "_report", "_cli"),
]
# From the bottom up. Those of one row do not import each other.
ROWS = {
    "_api": [
        "common",
        "covariates",
        "model algebra prepare",
        "distribution results",
        "diagnostics prediction",
        "uncertainty",
        "mle bayes",
        "fitting",
        "selection load",
    ],
    "_io": [
        "arrays paths",
        "tables zarr checkpoints",
        "readers export",
        "table_files",
        "open_array",
    ],
}
STRANGERS = {
    "_kernels": {"dask", "distributed", "xarray", "zarr", "pandas"},
    "_engine": {"xarray", "pandas"},
    "_model": {"dask", "distributed", "xarray", "zarr", "pandas"},
    "_inference": {"dask", "distributed", "xarray", "zarr", "pandas"},
}


@functools.cache
def imports():
    return list(_imports())


def _imports():
    for file in FILES:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield (
                        file.relative_to(PACKAGE).with_suffix(""),
                        (prefix + alias.name).split("."),
                    )


def edges():
    """Pairs of modules, each as the parts of its path."""
    modules = {file.relative_to(PACKAGE).with_suffix("").parts for file in FILES}
    for file, name in imports():
        if name[0] == "dask_anorm":
            stems = (tuple(name[1:stop]) for stop in range(2, len(name) + 1))
            yield from ((file.parts, stem) for stem in stems if stem in modules)


def circle(pairs):
    graph = defaultdict(set)
    for source, target in pairs:
        graph[source] |= {target} - {source}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_a_circle_is_found():
    assert circle(itertools.pairwise("abca")) is not None
    assert circle(itertools.pairwise("abbc")) is None


@pytest.mark.parametrize(
    "node",
    [
        pytest.param(lambda path: path, id="files"),
        pytest.param(lambda path: path[:-1] or path, id="folders"),
        pytest.param(lambda path: path[:1], id="layers"),
        pytest.param(lambda path: path[:2], id="within a layer"),
    ],
)
def test_no_import_circle(node):
    assert circle((node(source), node(target)) for source, target in edges()) is None


def test_no_import_points_up():
    upward = [
        (str(file), name[1])
        for file, name in imports()
        if name[0] == "dask_anorm" and set(name[1:2]) & set(LAYERS)
        if LAYERS.index(name[1]) > LAYERS.index(file.parts[0])
    ]
    assert upward == []


@pytest.mark.parametrize("layer", ROWS)
def test_imports_point_down_the_rows_of_a_layer(layer):
    rows = {name: number for number, row in enumerate(ROWS[layer]) for name in row.split()}
    inner = [(a, b) for a, b in edges() if a[0] == b[0] == layer and a[1] != b[1]]
    assert [(a, b) for a, b in inner if rows[a[1]] <= rows[b[1]]] == []


def test_lower_layers_know_no_labels_and_no_graphs():
    found = [(str(f), name[0]) for f, name in imports() if name[0] in STRANGERS.get(f.parts[0], ())]
    assert found == []


def test_no_folder_has_more_than_20_files():
    folders = [file.parent for file in [*FILES, *Path(__file__).parent.glob("**/*.py")]]
    assert [str(each) for each in set(folders) if folders.count(each) > 20] == []


def test_only_a_structure_knows_which_it_is():
    names = "unstructured|identity|diagonal|ar1|exchangeable|factor|markov"
    classes = "Unstructured|Identity|Diagonal|AR1|Exchangeable|Factor|FactorCovariance|LowRank"
    asking = re.compile(rf"""([=!]=|\bin) [(\[{{]?"({names})"|isinstance\(.*\b({classes})\b""")
    lines = [
        f"{file.name}: {line}"
        for file in FILES
        if file.parent.name != "structures"
        for line in file.read_text(encoding="utf-8").splitlines()
        if asking.search(line)
    ]
    assert lines == []
