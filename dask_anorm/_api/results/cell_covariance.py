"""The covariance of any two cells under a result's whole model, without a matrix for any dim."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from dask_anorm._model.structures.covariance import Covariance

Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]  # as `Covariance.entries`
Product = tuple[float, dict[Hashable, Entries]]  # a weight, and a factor for each dim


@dataclass(frozen=True)
class CellCovariance:
    """A sum of `products` and, within a replicate, the outer products of the `patterns`."""

    covariances: Mapping[Hashable, Covariance]  # of every dim
    scale: float
    noise: float = 0.0
    patterns: xr.DataArray | None = None
    df: float = math.inf
    loadings: Mapping[Hashable, np.ndarray] = field(default_factory=dict)  # of a factor model
    latent: bool = False  # it is of hidden values, and the data has only their levels

    def products(self) -> list[Product]:
        """The separable part, and any noise or factors."""
        inflation = 1 / (1 - 2 / self.df)
        own: dict[Hashable, Entries] = {d: each.entries for d, each in self.covariances.items()}
        found = [(self.scale * inflation, own)]
        if self.noise:
            found.append((self.noise * inflation, dict.fromkeys(own, np.equal)))
        if self.loadings:
            found.append(
                (self.scale, own | {d: partial(_gram, b) for d, b in self.loadings.items()})
            )
        return found

    def fields(self, at: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """The patterns at some positions, over (pattern, *dims). They are 0 at holes.

        An axis has size 1 if they lack its dim, along which their amplitudes are independent.
        """
        if self.patterns is None:
            return np.zeros((0,) + (1,) * len(self.covariances))
        values = self.patterns.variable.isel(at, missing_dims="ignore")
        values = values.set_dims((values.dims[0], *self.covariances)).values
        return np.nan_to_num(values) / math.sqrt(1 - 2 / self.df)

    def shares_patterns(self, dim: Hashable) -> bool:
        """Whether two labels of a dim have the same amplitudes."""
        return self.patterns is not None and dim in self.patterns.dims

    def averaged(
        self, at: Mapping[Hashable, np.ndarray], point: Mapping[Hashable, int] | None = None
    ) -> np.ndarray:
        """Over the dims of `at`: the variance, or the covariance with the cell at a `point`.

        The two cells have the same labels along the other dims, over which this is the mean.
        """
        rows = dict(zip(at, np.ix_(*at.values()), strict=True))
        columns = rows if point is None else {d: np.full_like(rows[d], point[d]) for d in at}
        total = np.zeros([len(each) for each in at.values()])
        for weight, entries in self.products():
            for dim in self.covariances.keys() - at.keys():
                every = np.arange(self.covariances[dim].size)
                weight *= float(np.mean(entries[dim](every, every)))
            total += math.prod((entries[d](rows[d], columns[d]) for d in at), start=weight)
        if self.patterns is not None:
            fields = self.fields(at)
            other = fields if point is None else self.fields({d: np.array([point[d]]) for d in at})
            added = xr.Variable(self.covariances, np.sum(fields * other, axis=0))
            added = added.mean([dim for dim in added.dims if dim not in at]).transpose(*at)
            same = (rows[dim] == columns[dim] for dim in at if not self.shares_patterns(dim))
            total += math.prod(same, start=added.values)
        return total


def _gram(loadings: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.sum(loadings[rows] * loadings[columns], axis=-1)
