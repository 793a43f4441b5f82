"""The inverse of V = K + ratio x I on the observed cells.

In the modes' eigenbases V is the diagonal d = signal + ratio, where the signal is the outer product
of their eigenvalues. Only the `coupled` axes, along which the mask changes, cannot be rotated at
once. A fibre is whole along those. Its holes m are filled from the block P_mm of its precision P,
and the inverse on its observed cells is P - T'T, for T = P_mm^(-1/2) P_m.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, tucker
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import InMemory
from dask_anorm._errors import MemoryLimitError
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.missing.shared.solver import multiplied, outer, zero_filled
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.covariance import Covariance, triangular_inverse

_LEAST_EIGENVALUE = 1e-40  # of the largest: far below rounding, but it can be divided by


class Spectrum(NamedTuple):
    """Eigenvalues, with one for all of an identity, and eigenvectors unless they are the axes."""

    values: np.ndarray
    vectors: np.ndarray | None = None

    @classmethod
    def of(cls, covariance: Covariance) -> "Spectrum":
        """That of one mode."""
        if covariance.is_diagonal or covariance.size == 1:
            return cls(np.ones(1) if covariance.is_identity else covariance.variances)
        if covariance.is_dense:  # a root keeps the small eigenvalues of labels in other units
            vectors, roots, _ = np.linalg.svd(covariance.cholesky)
            return cls.positive(roots**2, vectors)
        return cls.positive(*np.linalg.eigh(covariance.dense()))

    @classmethod
    def positive(cls, values: np.ndarray, vectors: np.ndarray | None) -> "Spectrum":
        """Without the zeros and negative values that rounding leaves."""
        return cls(np.maximum(values, _LEAST_EIGENVALUE * values.max()), vectors)


class Mask(NamedTuple):
    """What the holes ask of a task."""

    coupled: tuple[int, ...] = ()
    working_bytes: int = 0  # 0 if there are no holes
    kept_bytes: int = 0  # for factors that will be wanted again

    @classmethod
    def of(cls, pattern: MissingPattern, covariances: Covariances, task_bytes: float) -> "Mask":
        """Refuses holes that are too many for the memory."""
        correlated = correlated_axes(covariances)
        coupled = tuple(axis for axis in correlated if axis in pattern.varying)
        cells = math.prod(pattern.shape[axis] for axis in coupled)
        fibres = math.prod(pattern.shape[axis] for axis in correlated) // cells
        holes = int(pattern.sizes.max(initial=0)) // fibres
        if (needed := 8 * holes * (3 * cells + 2 * holes)) > task_bytes / 2:
            raise MemoryLimitError(
                f"With noise, {holes:,} holes among {cells:,} correlated cells need "
                f"{2 * needed / 1e6:,.1f} MB for a task, and the memory limit leaves "
                f"{task_bytes / 1e6:,.1f} MB. Raise memory_limit, take a part of the data with "
                "fewer holes, or fit without noise."
            )
        return cls(coupled, needed, int(min(task_bytes / 8, 16 * holes * pattern.count)))


class Group(NamedTuple):
    """The fibres of a block that have the same holes and the same signal."""

    fibres: list[int]
    holes: np.ndarray
    factor: float  # the product of the eigenvalues of the axes that are not coupled


@dataclass
class Precision:
    """Its methods on blocks take those of `rotated`."""

    spectra: Sequence[Spectrum]
    ratio: float
    mask: Mask = field(default_factory=Mask)

    def __post_init__(self) -> None:
        self._vectors: list[Any] = [self.spectra[axis].vectors for axis in self.mask.coupled]
        values = (self.spectra[axis].values for axis in self.mask.coupled)
        self.fibre_signal = functools.reduce(np.multiply.outer, values, np.ones(()))
        self._roots: dict[tuple[bytes, float], np.ndarray] = {}
        self._room = self.mask.kept_bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.spectra, self.ratio, self.mask)  # without the kept factors

    # Expressions

    def of_signal(self, function: Any) -> ArrayExpr:
        """`function(signal, d)`, with size 1 along the identities. It reads no data."""

        def of_block(*values: np.ndarray) -> np.ndarray:
            signal = functools.reduce(np.multiply, values)
            return function(signal, signal + self.ratio)

        grids = np.ix_(*(each.values for each in self.spectra))
        return Map(of_block, *map(InMemory, grids), workspace=2)

    def rotated(self, residuals: ArrayExpr) -> ArrayExpr:
        """Along the axes that are not coupled, which leaves the NaN where they were."""
        rotations = {
            axis: Dense(each.vectors.T)
            for axis, each in enumerate(self.spectra)
            if each.vectors is not None and axis not in self.mask.coupled
        }
        return tucker(residuals, rotations)

    def mapped(self, function: Any, residuals: ArrayExpr, **options: Any) -> Map:
        """`function(region, block)` of the `rotated` residuals, in whole fibres."""
        options |= {"whole": self.mask.coupled, "workspace": 7 if self.mask.working_bytes else 3}
        expr = Map(function, self.rotated(residuals), located=True, **options)
        expr.held_bytes = self.mask.working_bytes + self.mask.kept_bytes
        return expr

    def weighted(self, residuals: ArrayExpr) -> ArrayExpr:
        """V^-1 times the observed residuals, in the eigenbases."""

        def of_block(region: Region, block: np.ndarray) -> np.ndarray:
            return self.completed(region, block) / (self.signal(region) + self.ratio)

        return self.mapped(of_block, residuals, fresh=True)

    # Blocks

    def signal(self, region: Region, without: Sequence[int] = ()) -> np.ndarray:
        """The eigenvalues of K, or their factor from all but some axes."""
        values = [np.ones(1) if k in without else s.values for k, s in enumerate(self.spectra)]
        spans = (at if len(x) > 1 else slice(None) for x, at in zip(values, region, strict=True))
        return outer(values, tuple(spans))

    def completed(self, region: Region, block: np.ndarray) -> np.ndarray:
        """The residuals with their holes at the conditional mean, in the eigenbases."""
        if not self.mask.working_bytes:
            return block
        coupled = self.mask.coupled
        there, back = [Dense(q.T) for q in self._vectors], map(Dense, self._vectors)
        filled = zero_filled(block)
        weighted = multiplied(filled, there, coupled) / (self.signal(region) + self.ratio)
        weighted, rows = self.as_rows(multiplied(weighted, back, coupled)), self.as_rows(filled)
        for group in self.groups(region, block):
            at, root = np.ix_(np.array(group.fibres), group.holes), self.root(group)
            rows[at] = -(weighted[at] @ root.T) @ root
        return multiplied(self.from_rows(rows, block.shape), there, coupled)

    def as_rows(self, block: np.ndarray) -> np.ndarray:
        """One row for each fibre."""
        coupled = self.mask.coupled
        return np.moveaxis(block, coupled, range(-len(coupled), 0)).reshape(
            -1, math.prod(block.shape[axis] for axis in coupled)
        )

    def from_rows(self, rows: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        """The inverse of `as_rows`."""
        coupled = self.mask.coupled
        order = [*(k for k in range(len(shape)) if k not in coupled), *coupled]
        block = rows.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
        return np.ascontiguousarray(block)

    def outside(self, shape: Sequence[int]) -> list[int]:
        """The shape of one number for each fibre."""
        return [1 if axis in self.mask.coupled else size for axis, size in enumerate(shape)]

    def groups(self, region: Region, block: np.ndarray) -> Iterator[Group]:
        """The fibres that have holes."""
        if not self.mask.working_bytes:
            return
        masks, members = self.as_rows(np.isnan(block)), defaultdict(list)
        factors = self.signal(region, self.mask.coupled)
        factors = np.broadcast_to(factors, self.outside(block.shape)).ravel()
        for fibre in np.flatnonzero(masks.any(axis=1)).tolist():
            members[masks[fibre].tobytes(), factors[fibre]].append(fibre)
        for (_, factor), fibres in members.items():
            yield Group(fibres, np.flatnonzero(masks[fibres[0]]), factor)

    def root(self, group: Group) -> np.ndarray:
        """The inverse of the Cholesky factor of P_mm."""
        if (root := self._roots.get(key := (group.holes.tobytes(), group.factor))) is None:
            rows = self._hole_rows(group, 0.5)
            root = triangular_inverse(np.linalg.cholesky(rows @ rows.T))
            if root.nbytes <= self._room:
                self._roots[key], self._room = root, self._room - root.nbytes
        return root

    def lost(self, group: Group) -> np.ndarray:
        """T in the eigenbases, as one fibre for each hole."""
        return (self.root(group) @ self._hole_rows(group, 1)).reshape(-1, *self.fibre_signal.shape)

    def _hole_rows(self, group: Group, power: float) -> np.ndarray:
        """The holes' rows of the Kronecker product of the eigenvectors, over d^power."""
        rows = np.ones((len(group.holes), 1))
        places = np.unravel_index(group.holes, self.fibre_signal.shape) if self._vectors else ()
        for vectors, at in zip(self._vectors, places, strict=True):
            rows = (rows[:, :, None] * vectors[at][:, None, :]).reshape(len(rows), -1)
        rows /= np.ravel(group.factor * self.fibre_signal + self.ratio) ** power
        return rows
