"""Columns that vary over few axes, for complete data: all their algebra is of their own size.

Once whitened, a column that is constant along axis k is a multiple of W_k 1 there. So split each
axis into a *low* subspace, spanned by W_k [X_k, 1], and the rest. A column is then a sum of
orthogonal components, one for each set of its own axes along which it lies in the rest, and
projecting out K only clears some of their low coordinates.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.regions import Shape
from dask_anorm._inference.regression.terms import Term
from dask_anorm._kernels.operators import Operator
from dask_anorm._kernels.products import mode_product
from dask_anorm._model.model import Covariances, projection
from dask_anorm._model.structures.estimated import Estimated

Designs = Mapping[int, np.ndarray]


def applied(operator: Operator | None, array: np.ndarray, axis: int = 0) -> np.ndarray:
    """The product with an operator, or with the identity for None."""
    return array if operator is None else operator.apply(np.ascontiguousarray(array), axis)


def spans_constant(design: np.ndarray) -> bool:
    """Whether a combination of the columns is 1."""
    basis = np.linalg.qr(design).Q
    return bool(np.abs(basis @ basis.sum(axis=0) - 1).max() < 1e-9)


def cells_needed(term: Term, designs: Designs | None) -> int:
    """About how many numbers the components of a term take."""
    low = (x.shape[1] for axis, x in (designs or {}).items() if term.shape[axis] == 1)
    return math.prod(term.shape) * term.width * math.prod(low)


class Groups:
    """The columns of some terms, as one array for each set of axes. `designs` are those of K."""

    def __init__(
        self, terms: Sequence[Term], at: Sequence[np.ndarray], shape: Shape, designs: Designs | None
    ) -> None:
        self.shape, self.designs = shape, designs
        found = defaultdict(list)
        for term, columns in zip(terms, at, strict=True):
            found[term.shape].append((columns, term.whole()))
        self.columns = [np.concatenate([c for c, _ in each]) for each in found.values()]
        self.arrays = [np.concatenate([z for _, z in each], -1) for each in found.values()]

    @functools.cached_property
    def low(self) -> list[np.ndarray]:
        """For each axis, the design and then a constant if it lacks one."""
        ones = [np.ones((size, 1)) for size in self.shape]
        each = (((self.designs or {}).get(axis, one), one) for axis, one in enumerate(ones))
        return [x if spans_constant(x) else np.hstack([x, one]) for x, one in each]

    def times(self, weights: np.ndarray) -> list[np.ndarray]:
        """Each group's part of Z `weights`."""
        return [z @ weights[at] for at, z in zip(self.columns, self.arrays, strict=True)]


class Components:
    """The `groups` under some covariances, whitened and with K projected out.

    Attributes
    ----------
    gram, norms
        Their inner products, and their squared lengths before the projection; 0 for other columns.
    """

    def __init__(self, groups: Groups, covariances: Covariances, count: int) -> None:
        self.groups, self.covariances = groups, covariances
        self.gram, self.norms = np.zeros((count, count)), np.zeros(count)
        self._parts: dict[frozenset[int], tuple[np.ndarray, np.ndarray]] = {}
        found = defaultdict(list)
        for columns, array in zip(groups.columns, groups.arrays, strict=True):
            for rest, part in self._split(array).items():
                found[rest].append((columns, part))
        for rest, each in found.items():
            columns = np.concatenate([at for at, _ in each])
            array = np.ascontiguousarray(np.concatenate([part for _, part in each], -1))
            rows = array.reshape(-1, len(columns))
            self.norms[columns] += np.einsum("ij,ij->j", rows, rows)
            if (designs := groups.designs) is not None and not rest & designs.keys():
                ends = (designs[k].shape[1] if k in designs else None for k in range(array.ndim))
                array[tuple(map(slice, ends))] = 0.0
            self.gram[np.ix_(columns, columns)] += rows.T @ rows
            self._parts[rest] = columns, array

    @functools.cached_property
    def _bases(self) -> list[np.ndarray]:
        each = zip(self.covariances, self.groups.low, strict=True)
        return [np.linalg.qr(applied(mode.whitener, low)).Q for mode, low in each]

    def _split(self, array: np.ndarray) -> dict[frozenset[int], np.ndarray]:
        own = [axis for axis, size in enumerate(array.shape[:-1]) if size > 1]
        for axis, mode in enumerate(self.covariances):
            if axis in own:
                array = applied(mode.whitener, array, axis)
            else:
                ones = applied(mode.whitener, np.ones((mode.size, 1)))
                array = mode_product(array, self._bases[axis].T @ ones, axis)
        parts = {frozenset[int](): array}
        for axis in own:
            for rest, part in list(parts.items()):
                parts[rest] = low = mode_product(part, self._bases[axis].T, axis)
                parts[rest | {axis}] = part - mode_product(low, self._bases[axis], axis)
        return parts

    def weights(self) -> list[tuple[dict[int, np.ndarray], np.ndarray]]:
        """P Z for each group: a row for each axis along which it is constant, and an array."""
        found = []
        for array in self.groups.arrays:
            rows = {}
            for axis, mode in enumerate(self.covariances):
                if array.shape[axis] > 1:
                    array = applied(mode.precision, array, axis)
                else:
                    rows[axis] = applied(mode.precision, np.ones((mode.size, 1))).T
            found.append((rows, array))
        return found

    def absorbed(self, weights: np.ndarray) -> list[np.ndarray]:
        """Each group's part of the coefficients of Z `weights` on K."""
        arrays = self.groups.times(weights)
        for axis, design in (self.groups.designs or {}).items() if arrays else ():
            rows = projection(design, self.covariances[axis])
            total = rows.sum(axis=1, keepdims=True)
            arrays = [mode_product(x, rows if x.shape[axis] > 1 else total, axis) for x in arrays]
        return arrays

    def statistic(self, axis: int, mode: Estimated, weights: np.ndarray) -> Any:
        """The mode's statistic of the columns of Z `weights`, as if they were data."""
        total: Any = 0.0
        for rest, (columns, array) in self._parts.items():
            if axis in rest:
                continue
            own = np.zeros((len(weights), min(len(columns), weights.shape[1])))
            own[columns] = _narrowed(weights[columns])
            low = np.moveaxis(array @ own[columns], axis, 0).reshape(array.shape[axis], -1)
            if (other := self._parts.get(rest | {axis})) is None:
                fibres = self._bases[axis] @ _narrowed(low)
            else:
                fibres = np.moveaxis(other[1] @ own[other[0]], axis, 0).reshape(mode.size, -1)
                fibres = fibres + self._bases[axis] @ low
            if not mode.statistic.whitened:
                fibres = applied(mode.square_root, fibres)
            total = total + mode.statistic.of_block(np.ascontiguousarray(fibres), 0)
        return total


def _narrowed(matrix: np.ndarray) -> np.ndarray:
    """One with the same M M' and no more columns than rows."""
    return np.asarray(np.linalg.qr(matrix.T, mode="r")).T
