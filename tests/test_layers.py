"""Imports point down the layers of docs/architecture.md."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dask_anorm"
LAYERS = [
    *("_errors", "_extras", "_kernels", "_engine", "_model", "_inference", "_io", "_api"),
    *("datasets", "_plots", "plot", "_report", "_cli"),
]
STRANGERS = {
    "_kernels": {"dask", "distributed", "xarray", "zarr", "pandas"},
    "_engine": {"xarray", "pandas"},
    "_model": {"dask", "distributed", "xarray", "zarr", "pandas"},
    "_inference": {"dask", "distributed", "xarray", "zarr", "pandas"},
}


def imports():
    for file in set(PACKAGE.glob("**/*.py")) - {PACKAGE / "__init__.py"}:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield (
                        file.relative_to(PACKAGE).with_suffix(""),
                        (prefix + alias.name).split("."),
                    )


def test_no_import_points_up():
    upward = [
        (str(file), name[1])
        for file, name in imports()
        if name[0] == "dask_anorm" and set(name[1:2]) & set(LAYERS)
        if LAYERS.index(name[1]) > LAYERS.index(file.parts[0])
    ]
    assert upward == []


def test_lower_layers_know_no_labels_and_no_graphs():
    found = [(str(f), name[0]) for f, name in imports() if name[0] in STRANGERS.get(f.parts[0], ())]
    assert found == []
