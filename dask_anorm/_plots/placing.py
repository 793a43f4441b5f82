"""Labels beside the points of a scatter plot, none on top of another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 60
_DISTANCES = (3, 7, 12, 18, 26, 36, 48, 64)  # from a point to its label, in points
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 22, 158, 338, 202, 68, 112, 292, 248])
_MARGIN = 1.2  # around a label
_DOT = 2.0  # the radius of a point


def label_points(axes: "Axes", points: np.ndarray, labels: Sequence[str]) -> int:
    """Label as many points as there is room for, and count them. The layout must be final."""
    unit = 72 / axes.figure.dpi  # lengths in points hold at any resolution
    spots = axes.transData.transform(points) * unit
    frame = np.array(axes.bbox.extents) * unit
    taken = np.hstack([spots - _DOT, spots + _DOT])  # boxes as left, bottom, right, top
    directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    reaches = np.repeat(_DISTANCES, len(directions))
    directions = np.tile(directions, (len(_DISTANCES), 1))
    placed = 0
    for position in _in_order(spots):
        x, y = points[position]
        text = axes.text(x, y, labels[position], fontsize=8, **PLAIN)
        half = np.array(text.get_window_extent().size) * unit / 2 + _MARGIN
        text.remove()
        # The label touches the end of its line with its nearest side or corner.
        ends = directions * reaches[:, None]
        offsets = ends + half * np.sign(directions.round(6))
        boxes = np.hstack([spots[position] + offsets - half, spots[position] + offsets + half])
        inside = (boxes[:, :2] >= frame[:2]).all(1) & (boxes[:, 2:] <= frame[2:]).all(1)
        lines = spots[position] + ends[:, None] * np.linspace(0, 1, 16)[:, None]
        free = np.flatnonzero(inside & ~_meet(boxes, taken))
        if not len(free):
            continue
        written = taken[len(spots) :]
        clear = (k for k in free if not _meet(np.hstack([lines[k], lines[k]]), written).any())
        best = next(clear, free[0])
        far = reaches[best] > _DISTANCES[0]
        line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
        line["relpos"] = tuple(0.5 - np.sign(directions[best].round(6)) / 2)
        axes.annotate(
            labels[position],
            (x, y),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            bbox={"pad": 0, "facecolor": "none", "edgecolor": "none"},
            arrowprops=line if far else None,
            **PLAIN,
        )
        # Later labels keep off this one's line too.
        taken = np.vstack([taken, boxes[best], *([np.hstack([lines[best]] * 2)] if far else [])])
        placed += 1
    return placed


def _meet(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each box, whether it overlaps any of the others."""
    apart = (boxes[:, None, :2] > others[:, 2:]) | (boxes[:, None, 2:] < others[:, :2])
    return ~np.all(np.any(apart, axis=2), axis=1)


def _in_order(spots: np.ndarray) -> list[int]:
    """The points to label: of many, some that are far apart. The most crowded choose first."""
    distances = np.linalg.norm(spots[:, None] - spots, axis=2)
    chosen = list(range(len(spots)))
    if len(spots) > _MOST_LABELS:
        chosen = [int(distances.sum(axis=1).argmax())]
        while len(chosen) < _MOST_LABELS // 2 and (gaps := distances[chosen].min(axis=0)).any():
            chosen.append(int(gaps.argmax()))
    crowding = (distances < 40).sum(axis=1)
    return sorted(chosen, key=lambda position: -crowding[position])
