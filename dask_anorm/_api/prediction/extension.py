"""A fit's covariances and mean on other labels than it was fitted to."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.distribution.conditioning import taken
from dask_anorm._api.distribution.parameters import Parameters, numbered
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm, term_name
from dask_anorm._api.model.structures import DimLabels
from dask_anorm._api.prediction.labels import located
from dask_anorm._errors import InputError
from dask_anorm._inference.prediction.regression import part
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._model.structures import registry
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.identity import Identity

Positions = Mapping[Hashable, np.ndarray]


class Extension:
    """One dim, with a list of labels that grows: first the fitted data's, and then any others.

    The fitted data's include those that the fit left out, if it remembers them.
    """

    def __init__(self, mode: Mode, structure: str, form: MeanForm, patterned: bool = False) -> None:
        self.patterned = patterned  # the fit has patterns along this dim
        self.dim, self.mode, self.structure, self.form = mode.dim, mode, structure, form
        self.whole = whole = mode.whole or mode
        self.own = numbered(self.dim, whole.covariance.size, whole.coords)
        self.index = self.own.get_index(self.dim).to_flat_index()
        self.coords = {n: x.values for n, x in self.own.coords.items() if n != self.dim}
        self.fitted = self.own.values
        if mode.whole is not None:
            self.fitted = self._located(mode.coords.indexes[self.dim].to_flat_index())
        # The positions at which the mean has a value or a row.
        self.in_mean = self.own.values if form.whole else self.fitted
        self.design = None
        if (design := (form.whole or form).designs.get(self.dim)) is not None:
            self.terms = design[term_name(self.dim)].values.tolist()
            self.design = np.full((len(self.index), len(self.terms)), np.nan)
            self.design[self.in_mean] = design.values

    def _located(self, labels: pd.Index) -> np.ndarray:
        if labels.equals(self.index):
            return np.arange(len(labels))
        if not (self.index.is_unique and labels.is_unique):
            raise InputError(f"Some labels of {self.dim!r} repeat. Give each its own.")
        return located(labels, self.index)

    def of_data(self, y: xr.DataArray) -> np.ndarray:
        """The positions of the labels of `y`."""
        table = numbered(self.dim, y.sizes[self.dim], along(y, self.dim))
        if self.dim in y.indexes and self.dim in self.own.indexes:
            return self.add(table, "the data")
        if alike := [each for each in (self.own.values, self.fitted) if len(each) == table.size]:
            return alike[0]
        if self.dim not in self.own.indexes and self.dim in y.indexes:
            return self.add(table, "the data")
        raise InputError(
            f"The data has {table.size} entries along {self.dim!r} and the fit has "
            f"{len(self.fitted)}. Give it labels that say which they are: the fit's, or else "
            "positions."
        )

    def add(self, table: xr.DataArray, what: str) -> np.ndarray:
        """The positions of some labels, of which the new are appended. Without labels all are."""
        if self.dim in table.indexes:
            labels = table.indexes[self.dim].to_flat_index()
            positions = self._located(labels)
        else:
            labels = pd.Index([f"new {number}" for number in range(table.size)])
            positions = np.full(table.size, -1)
        new = positions < 0
        if self.mode.covariance.follows_labels and not self.mode.covariance.ordered:
            self._check_places(table[~new], positions[~new], what)
        if new.any():
            positions[new] = len(self.index) + np.arange(new.sum())
            self.index = self.index.append(labels[new])
            shared = [name for name in self.coords if name in table.coords]
            self.coords = {n: _joined(self.coords[n], table[n].values[new]) for n in shared}
        if self.design is not None:
            self.design = np.pad(self.design, ((0, new.sum()), (0, 0)), constant_values=np.nan)
            if all(x in table.coords and table[x].dtype.kind in "biuf" for x in self.terms):
                rows = np.column_stack([table[term].values for term in self.terms])
                lacking = ~np.isfinite(self.design[positions]).all(axis=1)
                self.design[positions[lacking]] = rows[lacking]
        return positions

    def _check_places(self, table: xr.DataArray, positions: np.ndarray, what: str) -> None:
        for name in [name for name in self.coords if name in table.coords]:
            given, own = table[name].values, self.coords[name][positions]
            if {given.dtype.kind, own.dtype.kind} <= set("iuf"):
                moved = ~np.isclose(given, own, rtol=1e-6, atol=0, equal_nan=True)
                if moved.any():
                    raise InputError(
                        f"Along {self.dim!r}, {what} gives {listing(self.index[positions[moved]])} "
                        f"another {name!r} than those labels have already. Give new places new "
                        "labels, or none."
                    )

    def covariance(self, positions: np.ndarray) -> tuple[Covariance, float]:
        """At distinct `positions`, and the factor that gives it the scale of the fitted one."""
        fitted, whole = self.mode.covariance, self.whole.covariance
        ranks = self.ranks(self.fitted)[positions]
        if (ranks >= 0).all():
            return part(fitted, ranks), 1.0
        if self.patterned:
            raise InputError(
                f"The fit has no label {listing(self.index[positions[ranks < 0]])} along "
                f"{self.dim!r}, and its patterns have no value there. Fit without `patterns`."
            )
        if positions.max() < whole.size and not whole.is_identity:
            return part(whole, positions), 1 / whole.variances[self.fitted].mean()
        return part(self._extended(self.index[positions[ranks < 0]]), positions), 1.0

    def _extended(self, new: pd.Index) -> Covariance:
        fitted, dim = self.mode.covariance, self.dim
        subject = f"The fit has no label {listing(new)} along {dim!r}"
        coords = {name: (dim, each) for name, each in self.coords.items()} | {dim: self.index}
        like = xr.DataArray(np.arange(len(self.index)), coords, [dim])
        labels = DimLabels(self.own, dim)
        if like.size > self.own.size:
            labels = DimLabels(like, dim, self.own)
        try:
            covariance = labels.built(fitted.extended, fitted.ordered)
        except InputError as error:
            raise InputError(f"{subject}, and `at` or the data cannot add it. {error}") from error
        if fitted.size == 1 and registry.is_estimated(self.structure):
            raise InputError(f"{subject}, and its one label says nothing of others. Fit more.")
        if covariance is None:
            raise InputError(
                f"{subject}, and its covariance there ({self.structure}) says nothing of new "
                "labels. Fit that dim with Matern(coords=...) for places, 'ar1' or "
                "Autoregressive(order) for times, or 'exchangeable' or 'identity'; none with "
                "`variances`. A known matrix serves if the fitted data has those labels, as NaN."
            )
        pairs = np.arange(fitted.size - 1), np.arange(1, fitted.size)
        if not np.allclose(part(covariance, self.fitted).entries(*pairs), fitted.entries(*pairs)):
            raise InputError(f"{subject}, and does not record its unit of time. Fit it again.")
        return covariance

    def ranks(self, positions: np.ndarray) -> np.ndarray:
        """For each label so far, its place among `positions`, or -1."""
        ranks = np.full(len(self.index), -1)
        ranks[positions] = np.arange(len(positions))
        return ranks

    def has_mean(self, positions: np.ndarray) -> np.ndarray:
        """Whether the mean is determined at each."""
        form = self.form
        if self.design is not None:
            return np.isfinite(self.design[positions]).all(axis=1)
        if form.known is not None and self.dim in form.known.dims:
            return self.ranks(self.in_mean)[positions] >= 0
        return (self.ranks(self.fitted)[positions] >= 0) | (form.kind(self.dim) != "free")

    def check_mean(self, positions: np.ndarray) -> None:
        """Refuse labels at which it is not."""
        if (found := self.has_mean(positions)).all():
            return
        dim, kind = self.dim, self.form.kind(self.dim)
        if self.design is not None:
            cause = (
                f"its design has no row there. Give `at` a DataFrame or a Dataset with the "
                f"columns {listing(self.terms)}, or fit data that has those labels, as NaN"
            )
        elif kind == "known":
            cause = "the known mean has no value there. Fit data that has those labels, as NaN"
        else:
            cause = (
                f"the mean is free along that dim, so only data can tell it there. Fit with "
                f"mean={{{dim!r}: 'constant'}} or with a design matrix"
            )
        new = listing(self.index[positions[~found]])
        raise InputError(f"The fit has no label {new} along {dim!r}, and {cause}.")

    def check(self, positions: np.ndarray) -> None:
        """Refuse labels that are not `reached`, with the cause."""
        self.covariance(positions)
        self.check_mean(positions)

    def reached(self, positions: np.ndarray) -> np.ndarray:
        """Whether the model determines the cells at each of some distinct positions."""
        found = self.has_mean(positions)
        for within in (True, positions < self.own.size):
            try:
                if (found & within).any():
                    self.covariance(positions[found & within])
                return found & within
            except InputError:
                continue
        return found & (self.ranks(self.fitted)[positions] >= 0)

    def labelled(self, positions: np.ndarray) -> xr.Coordinates:
        """The labels, and what other coordinates are known for all so far."""
        if positions.max() < self.own.size:
            return along(self.own[positions], self.dim)
        coords: dict[Hashable, Any] = {n: (self.dim, x[positions]) for n, x in self.coords.items()}
        return xr.Dataset(coords=coords | {self.dim: self.index[positions]}).coords


def with_labels_of(y: xr.DataArray, mode: Mode) -> Mode:
    """For a store that does not record the labels that were left out: those of `y`, if it can."""
    dim, own = mode.dim, mode.coords.indexes.get(mode.dim)
    if own is None or y.sizes.get(dim, 0) <= len(own) or not own.isin(y.get_index(dim)).all():
        return mode
    labelled = y if dim in y.indexes else y.assign_coords({dim: y.get_index(dim)})
    return replace(mode, whole=Mode(dim, Identity(y.sizes[dim]), along(labelled, dim)))


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    kinds = {first.dtype.kind, second.dtype.kind}
    alike = len(kinds) == 1 or kinds <= set("iuf")
    return np.concatenate([first, second], dtype=None if alike else object)


class Extended:
    """The separable part of a fit, with an `Extension` for each dim."""

    def __init__(
        self,
        axes: Mapping[Hashable, Extension],
        form: MeanForm,
        coefficients: xr.DataArray | None,
        scale: float,
    ) -> None:
        self.axes, self.form, self.coefficients, self.scale = axes, form, coefficients, scale

    def mean(self, positions: Positions) -> xr.DataArray:
        """Without labels, at the `positions` of every dim along which it varies."""
        known = (self.form.whole or self.form).known
        array = self.coefficients if known is None else known
        assert array is not None
        array, designs = array.drop_vars(list(array.coords)), {}
        for dim, at in positions.items():
            axis = self.axes[dim]
            if axis.design is not None:
                designs[dim] = xr.DataArray(axis.design[at], dims=(dim, term_name(dim)))
            ranks = axis.ranks(axis.fitted if known is None else axis.in_mean)
            array = taken(array, dim, ranks[at])
        return MeanForm(None, (), designs).expanded(array)

    def parameters(self, positions: Positions, fitted_dims: tuple[Hashable, ...]) -> Parameters:
        """The distribution over the dims of `positions`."""
        modes, scale, mean = {}, self.scale, self.mean(positions)
        for dim, at in positions.items():
            covariance, factor = self.axes[dim].covariance(at)
            modes[dim] = Mode(dim, covariance, self.axes[dim].labelled(at))
            mean = mean.assign_coords(modes[dim].coords) if dim in mean.dims else mean
            scale *= factor
        return Parameters(mean, modes, scale, fitted_dims)
