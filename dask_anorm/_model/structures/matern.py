"""Correlation that falls with the distance between two labels, on a line, a plane or a sphere."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform

from dask_anorm._errors import InputError
from dask_anorm._model.structures.covariance import Covariance, Labels, as_bytes, from_bytes
from dask_anorm._model.structures.parametric import Parametric

EARTH_RADIUS = 6371.0  # km
SMOOTHNESS = (0.1, 10.0)  # where it is estimated
_SAME_PLACE = 1e-9  # of the largest distance
_NEGLIGIBLE = 1e-4


class Form(NamedTuple):
    """What is given of a Matern covariance. The fields are a stored format."""

    smoothness: float | None
    coords: list[str | None]
    metric: str
    period: float | None
    nugget: bool

    @property
    def label(self) -> str:
        """As the command line takes it."""
        words = [f"{self.smoothness:g}" if self.smoothness else "free"]
        words += [f"coords={'+'.join(map(str, self.coords))}"] * any(self.coords)
        words += ["sphere"] * (self.metric == "sphere") + ["nugget"] * self.nugget
        return ":".join(["matern", *words, *([f"period={self.period:g}"] if self.period else [])])

    def points(self, labels: Labels) -> np.ndarray:
        """The labels as points between which distances are straight lines, and so are chords."""
        first, *rest = (labels.numbers(name) for name in self.coords)
        if self.metric == "sphere":
            if np.abs(rest[0]).max() > 90:
                at = int(np.abs(rest[0]).argmax())
                raise InputError(
                    f"the latitude {self.coords[1]!r} is {rest[0][at]:g} at {labels.name(at)}, "
                    "outside -90 to 90. Give `coords` as (longitude, latitude), in degrees."
                )
            lon, lat = np.radians(first), np.radians(rest[0])
            flat = np.cos(lat)
            return EARTH_RADIUS * np.c_[flat * np.cos(lon), flat * np.sin(lon), np.sin(lat)]
        if self.period is None:
            return np.column_stack([first, *rest])
        radius = self.period / (2 * math.pi)
        return np.column_stack(
            [radius * np.cos(first / radius), radius * np.sin(first / radius), *rest]
        )

    def checked_points(self, labels: Labels) -> np.ndarray:
        """Without a nugget, two labels at one place would have a correlation of 1."""
        points = self.points(labels)
        extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        near = _SAME_PLACE * max(extent, _SAME_PLACE * np.abs(points).max())
        distances, neighbours = KDTree(points).query(points, k=2)  # a map has too many for a matrix
        if (same := distances[:, 1] <= near).any() and (extent <= near or not self.nugget):
            first = int(same.argmax())
            second = next(int(each) for each in neighbours[first] if each != first)
            cure = (
                "Name other `coords`"
                if extent <= near
                else "Pass nugget=True, or drop or merge one"
            )
            raise InputError(
                f"{labels.name(first)} and {labels.name(second)} are at one place. {cure}."
            )
        return points


def shape(u: np.ndarray, smoothness: float) -> np.ndarray:
    """The correlation at `u` ranges: 2^(1 - nu) / Gamma(nu) u^nu K_nu(u), or exp(-u^2)."""
    if smoothness == math.inf:
        return np.exp(-(u**2))
    if smoothness in (0.5, 1.5, 2.5):
        return np.polyval([1 / 3, 1, 1][int(2.5 - smoothness) :], u) * np.exp(-u)
    with np.errstate(all="ignore"):  # K overflows near 0, where the limit is 1
        logs = np.log(special.kve(smoothness, u)) - u + smoothness * np.log(u / 2)
    values = 2 * np.exp(logs - special.gammaln(smoothness))
    return np.where(np.isfinite(logs), values, u < 1).clip(max=1)


class Matern(Parametric):
    """Two different labels have the correlation (1 - nugget) f(distance / range)."""

    name = "matern"
    format_version = 2
    description = (
        "The correlation falls with the distance between two labels, over about one range. A "
        "nugget is the share of the variance that even the nearest neighbours do not share."
    )
    is_word = ordered = False
    has_distances = True

    def __init__(
        self, form: Form, points: np.ndarray, values: Any = None, factor: float = 1
    ) -> None:
        self.form, self.bounds = form, {"range": (0.0, math.inf)}
        # The usual distance to the nearest neighbour keeps the start far from singular.
        apart = squareform(pdist(points))
        nearest = np.where(apart > _SAME_PLACE * apart.max(), apart, np.inf).min(axis=1)
        reach = float(np.median(nearest)) if len(points) > 1 and apart.any() else 1.0
        self.start = {"range": reach / max(min(form.smoothness or 1, 50), 1) ** 0.5}
        if form.nugget:
            self.bounds, self.start = (
                {**self.bounds, "nugget": (0, 1)},
                {**self.start, "nugget": 0.1},
            )
        if form.smoothness is None:
            self.bounds, self.start = (
                {**self.bounds, "smoothness": SMOOTHNESS},
                {**self.start, "smoothness": 1.0},
            )
        self.description += " Distances and the range are in km." * (form.metric == "sphere")
        super().__init__(points, self.start if values is None else values, factor)

    @classmethod
    def of(cls, form: Form, labels: Labels) -> Self:
        """The start of a fit."""
        start = cls(form, form.checked_points(labels))
        while np.linalg.eigvalsh(start.dense())[0] < 1e-6:  # some labels are very close
            start.start = {**start.start, "range": start.start["range"] / 2}
            start = start.initial()
        return start

    def matrix(self, coordinate: np.ndarray, **values: float) -> np.ndarray:
        smoothness = self.form.smoothness or values["smoothness"]
        pairs = (1 - values.get("nugget", 0)) * shape(
            pdist(coordinate) / values["range"], smoothness
        )
        return squareform(pairs) + np.eye(len(coordinate))

    @cached_property
    def variances(self) -> np.ndarray:
        return np.full(self.size, float(self.factor))

    def distances(self) -> np.ndarray:
        """Between each two labels."""
        return squareform(pdist(self.coordinate))

    @property
    def label(self) -> str:
        return self.form.label

    def extended(self, labels: Labels) -> Self:
        form = self.form._replace(nugget=self.values.get("nugget", 0) > 0)
        return self._with(coordinate=form.checked_points(labels))

    def contains(self, other: Covariance) -> bool:
        if not isinstance(other, Matern):
            return other.is_identity
        wider = other.form._replace(nugget=other.form.nugget or self.form.nugget)
        within = SMOOTHNESS[0] <= (other.form.smoothness or 1) <= SMOOTHNESS[1]
        return self.form == wider or (within and self.form == wider._replace(smoothness=None))

    def irregularity(self, is_alternative: bool) -> str | None:
        return "a range or a nugget of 0 is at the edge of the model" if is_alternative else None

    def boundary(self) -> str | None:
        pairs = squareform(self.dense(), checks=False) / self.factor
        if len(pairs) and pairs.max() < _NEGLIGIBLE:
            return "no two labels are correlated, so the range is not determined"
        if len(pairs) and self.values["range"] * _NEGLIGIBLE > pdist(self.coordinate).max():
            return "the range is far beyond every distance"
        return super().boundary()

    def to_arrays(self) -> dict[str, np.ndarray]:
        return super().to_arrays() | {"form": as_bytes(self.form)}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        form = Form(*from_bytes(arrays["form"]))
        return cls(form, arrays["coordinate"], arrays, float(arrays["factor"]))
