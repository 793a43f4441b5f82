"""Heat maps of correlation matrices, and their eigenvalues and eigenvectors."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dask_anorm._plots import lettering, placing
from dask_anorm._plots.lettering import PLAIN
from dask_anorm._plots.matrices import Correlations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMES = 50  # on an axis; of numbers and dates, fewer are enough
_MOST_NUMBERS = 13
_INCHES_A_NAME = 0.135
_INCHES_A_LETTER = 0.075
_MOST_WRITTEN = 8  # up to this size, a heat map also states its numbers
_MOST_EIGENVALUES = 50


def heat_maps(figure: "Figure", dims: Sequence[Correlations]) -> None:
    """One heat map for each dim, on one scale of colours."""
    columns = 2 if len(dims) == 4 else min(len(dims), 3)
    rows = math.ceil(len(dims) / columns)
    ticks = [_ticks(along) for along in dims]
    side = max(3.6, _INCHES_A_NAME * max(len(labels) for _, labels in ticks))
    margin = 0.3 + _INCHES_A_LETTER * max(len(each) for _, labels in ticks for each in labels)
    figure.set_size_inches(columns * (side + margin) + 1.1, rows * (side + margin + 0.45))
    figure.set_layout_engine("compressed")
    # The diagonal is 1 by definition, and would leave weak correlations without colour.
    matrices = [np.ma.array(p.matrix, mask=np.eye(len(p.matrix), dtype=bool)) for p in dims]
    reach = max(math.ceil(10 * abs(each).max() - 1e-9) for each in matrices) / 10 or 0.1
    for number, (along, (at, labels)) in enumerate(zip(dims, ticks, strict=True), 1):
        axes = figure.add_subplot(rows, columns, number)
        matrix = matrices[number - 1]
        image = axes.imshow(matrix, "RdBu_r", vmin=-reach, vmax=reach, interpolation="none")
        axes.set_facecolor("0.6")
        upright = max(map(len, labels)) * len(labels) * _INCHES_A_LETTER > 0.8 * side
        axes.set_xticks(at, labels, fontsize=8, rotation=90 if upright else 0, **PLAIN)
        axes.set_yticks(at, labels, fontsize=8, **PLAIN)
        axes.tick_params(length=2)
        axes.set_title(along.title, fontsize=11, **PLAIN)
        if len(along.matrix) <= _MOST_WRITTEN:
            for (row, column), value in np.ma.ndenumerate(matrix):
                colour = "white" if abs(value) > 0.6 * reach else "black"
                axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=8, c=colour)
    figure.colorbar(image, ax=figure.axes, label="correlation", aspect=30 * rows)


def _ticks(along: Correlations) -> tuple[range, list[str]]:
    size = len(along.labels)
    step = math.ceil(size / (_MOST_NAMES if along.named else _MOST_NUMBERS))
    return range(0, size, step), lettering.shortened(along.labels[::step])


def eigen_panels(figure: "Figure", dims: Sequence[Correlations]) -> None:
    """Figure 2 of the paper: a row for each dim, with its eigenvalues and two eigenvectors."""
    figure.set_size_inches(10, 4.6 * len(dims))
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(dims), 2, squeeze=False, width_ratios=[1, 2])
    scatters = []
    for along, (left, right) in zip(dims, grid, strict=True):
        values, vectors = leading_eigenpairs(along.matrix)
        _spectrum(left, values)
        left.set_title(along.title, fontsize=11, **PLAIN)
        right.plot(*vectors.T, "o", markersize=3)
        right.margins(0.14)
        if np.ptp(vectors[:, 0]) < 1e-9:  # or the axis would magnify rounding errors
            right.set_xlim(0, 2 * vectors[0, 0])
        tied = np.isclose(values[1], np.delete(values, 1), rtol=1e-9, atol=0).any()
        shares = values / len(values)
        right.set_xlabel(f"first eigenvector ({shares[0]:.0%} of the trace)")
        right.set_ylabel(f"second eigenvector ({shares[1]:.0%}{', not unique' if tied else ''})")
        right.set_title(along.title, fontsize=11, **PLAIN)
        scatters.append((right, vectors, lettering.shortened(along.labels)))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for axes, vectors, labels in scatters:
        if (placed := placing.label_points(axes, vectors, labels)) < len(labels):
            axes.set_title(f"{placed} of {len(labels)} labelled", loc="right", size=8, color="0.4")


def leading_eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every eigenvalue, falling, and two eigenvectors, each with its largest entry positive."""
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors[:, :-3:-1]
    return values[::-1], vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]])


def _spectrum(axes: "Axes", values: np.ndarray) -> None:
    shown = values[:_MOST_EIGENVALUES]
    ranks = np.arange(1, len(shown) + 1)
    axes.axhline(1, color="0.6", linewidth=0.8, linestyle=":")
    axes.vlines(ranks, 0, shown, linewidth=1)
    axes.plot(ranks, shown, "o", markersize=3)
    axes.set_ylim(bottom=0)
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.set_xlabel("rank" if len(shown) == len(values) else f"rank (first {len(shown)})")
    axes.set_ylabel("eigenvalue")
