"""A fitted model of any variant, without labels, and what follows from it in closed form."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._engine.regions import Region, Shape
from dask_anorm._model.model import Covariances


@dataclass(frozen=True)
class FittedModel:
    """A replicate is normal or t, with `scale` x the product + `noise` x I + the `patterns`."""

    covariances: Covariances
    scale: float
    noise: float
    patterns: Any  # (r, ...) of size 1 along the replicates and 0 at holes; perhaps lazy, or None
    df: float
    replicates: tuple[int, ...]
    designs: Mapping[int, np.ndarray] | None  # of the mean, as in `Model`

    @property
    def shape(self) -> Shape:
        """That of the data."""
        return tuple(each.size for each in self.covariances)

    @property
    def field(self) -> tuple[int, ...]:
        """The axes of one replicate."""
        return tuple(k for k in range(len(self.shape)) if k not in self.replicates)

    def taken_by_mean(self, averaged: Collection[int] = ()) -> float:
        """At most this share of the variance of a cell, or of an average, goes into the mean.

        Residuals have Sigma - X (X'PX)^-1 X' as their covariance, and both terms are products.
        """
        if self.designs is None:
            return 0.0
        return math.prod(share for k, share in self._shares.items() if k not in averaged)

    @functools.cached_property
    def _shares(self) -> dict[int, float]:
        shares = {}
        for axis, design in (self.designs or {}).items():
            each = self.covariances[axis]
            white = design if each.whitener is None else each.whitener.apply(design, 0)
            basis = design @ np.linalg.inv(np.linalg.qr(white, mode="r"))
            shares[axis] = float(np.vdot(basis, basis) / each.variances.sum())
        return shares

    def root(self, box: Region) -> np.ndarray:
        """R with R R' the covariance of the cells in a small box of one replicate, but for df."""
        spans = (np.arange(span.start, span.stop) for span in box)
        parts = [c.entries(p[:, None], p) for c, p in zip(self.covariances, spans, strict=True)]
        roots: list[np.ndarray] = [np.linalg.cholesky(each) for each in parts]
        columns = [functools.reduce(np.kron, roots) * self.scale**0.5]
        if self.noise:
            columns.append(np.eye(len(columns[0])) * self.noise**0.5)
        if self.patterns is not None:
            own = (slice(None) if k in self.replicates else span for k, span in enumerate(box))
            columns.append(np.asarray(self.patterns[:, *own]).reshape(len(self.patterns), -1).T)
        return np.hstack(columns)
