"""Writing measurements into the manual, between the markers that name their benchmark."""

import importlib.metadata
import platform
import re
from pathlib import Path
from typing import NamedTuple

import psutil
import scipy.linalg  # noqa: F401 - loads BLAS
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

DOCS = Path(__file__).parents[1] / "docs"


class Section(NamedTuple):
    """A table, and the page that shows it."""

    page: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        """The table."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Replace what stands between the markers of `name`."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    old = (DOCS / page).read_text(encoding="utf-8")
    new, count = re.subn(f"(?s){start}.*{end}", lambda _: f"{start}\n\n{text}\n\n{end}", old)
    if not count:
        raise SystemExit(f"docs/{page} has no markers {start} and {end}.")
    (DOCS / page).write_text(new, encoding="utf-8")


def machine() -> str:
    """The hardware, the BLAS kernel and the versions."""
    described = Path("/proc/cpuinfo").read_text() if platform.system() == "Linux" else ""
    model = re.search(r"model name\s*: (.*)", described)
    blas = next(each for each in threadpool_info() if each["user_api"] == "blas")
    packages = ("numpy", "scipy", "dask", "zarr", "xarray", "tensorly", "pyttb")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{CPU_COUNT} cores of an {model[1] if model else platform.processor()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB of memory; {blas['internal_api']} "
        f"{blas['version']} with its {blas.get('architecture')} kernel; "
        f"Python {platform.python_version()}, {versions}."
    )


def bar_chart(values: dict[str, float], label: str, name: str) -> None:
    """Draw ratios, with a line at 1."""
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 0.4 * len(values) + 0.9), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(values), list(values.values())), fmt="%.1f", padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.set_xlabel(label)
    axes.spines[["top", "right"]].set_visible(False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(DOCS / name, metadata={"Date": None})
