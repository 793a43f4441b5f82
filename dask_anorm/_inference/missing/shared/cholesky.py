"""Cholesky factors for a stack of masks of one fibre, on the side that has fewer cells."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from dask_anorm._inference.missing.shared.solver import SolverError, Terms, multiplied
from dask_anorm._kernels.operators import Dense
from dask_anorm._model.model import log_det
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.estimated import Estimated

_SHORT = 128  # a matrix of this size is cheaper to look up in than any formula
_STACKED = 12  # up to this size, a call for each matrix costs more than its arithmetic
_LONGEST_DENSE = 1024
_STRIP_ENTRIES = 2**18
_EPSILON = float(np.finfo(np.float64).eps)


class NearlySingularError(SolverError):
    """Rounding has left a matrix without a Cholesky factor."""

    def __str__(self) -> str:
        return (
            "The covariance is too close to singular for the missing cells to be solved for in "
            "float64. Drop slices that nearly repeat others, or give their dim a simpler structure."
        )


def has_two_sides(modes: Sequence[Covariance]) -> bool:
    """Whether the observed side may be used, for which every mode must be a matrix."""
    return all(each.size <= _LONGEST_DENSE or each.holds_matrix for each in modes)


def smaller_side(holes: np.ndarray, modes: Sequence[Covariance]) -> np.ndarray:
    """The size of the matrix that is factored for a fibre with so many holes."""
    cells = math.prod(each.size for each in modes)
    return np.minimum(holes, cells - holes) if has_two_sides(modes) else holes


class Side:
    """The coupled modes' precisions, for the missing cells, or covariances, for the observed."""

    def __init__(self, modes: Sequence[Covariance], observed: bool) -> None:
        self.modes, self.observed = modes, observed
        self.shape = tuple(each.size for each in modes)
        self.operators = [Dense(each.dense()) if observed else each.precision for each in modes]
        self.tables = [each.dense() if observed else _precision_table(each) for each in modes]
        self.log_det = log_det(modes) if observed else 0.0  # det Sigma_oo = det Sigma det A
        formulas = (each for each, table in zip(modes, self.tables, strict=True) if table is None)
        self.rounding = _EPSILON * math.prod(each.cancellation for each in formulas)

    def entries(self, number: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A stack (g, a, b) of one mode's entries, for stacks (g, a) and (g, b) of positions."""
        table = self.tables[number]
        if table is None:
            return self.modes[number].precision_entries(rows[:, :, None], columns[:, None, :])
        # Copying whole rows is several times faster than looking up each entry.
        strips = table.take(columns, axis=1).reshape(-1, columns.shape[1])
        return strips.take(rows * len(rows) + np.arange(len(rows))[:, None], axis=0)

    def product(self, fibres: np.ndarray) -> np.ndarray:
        """The Kronecker product times each row."""
        block = fibres.reshape(-1, *self.shape)
        return multiplied(block, self.operators, range(1, block.ndim)).reshape(fibres.shape)


class Factors:
    """The inverse Cholesky factors of A, or of Sigma_oo, for the rows of `chosen` (g, cells).

    Attributes
    ----------
    cells, real
        The chosen cells (g, h), padded to one length, and which of them are not padding.
    root
        The lower triangular factors (g, h, h), with zeros for the padding.
    log_det
        Of each A.
    """

    def __init__(self, side: Side, chosen: np.ndarray) -> None:
        self.side = side
        counts = np.count_nonzero(chosen, axis=1)
        self.real = np.arange(max(counts.max(), 1)) < counts[:, None]
        self.cells = np.zeros(self.real.shape, np.intp)
        self.cells[self.real] = np.flatnonzero(chosen) % chosen.shape[1]
        self.positions = np.unravel_index(self.cells, side.shape) if side.shape else ()

        size = self.real.shape[1]
        matrix = np.ones((len(chosen), size, size))
        for rows in self._strips():
            for number, at in enumerate(self.positions):
                matrix[:, rows] *= side.entries(number, at[:, rows], at)
        which, padding = np.nonzero(~self.real)
        matrix[which, padding] = matrix[which, :, padding] = 0.0
        matrix[which, padding, padding] = 1.0
        self._diagonal = matrix.diagonal(axis1=1, axis2=2).copy()
        self.root = inverse_cholesky(matrix)
        self.log_det = -2 * np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1) - side.log_det
        self.root[which, padding, padding] = 0.0

    def _strips(self) -> list[slice]:
        count, size = self.cells.shape
        step = max(_STRIP_ENTRIES // (count * size), 64)
        return [slice(start, start + step) for start in range(0, size, step)]

    def solve(self, values: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The solution for each row of `values`, whose mask is number `which` of the stack."""
        if len(self.root) == 1:
            return values @ self.root[0].T @ self.root[0]
        root = self.root if np.array_equal(which, np.arange(len(self.root))) else self.root[which]
        return ((root @ values[:, :, None]).transpose(0, 2, 1) @ root)[:, 0]

    def variances(self) -> np.ndarray:
        """The conditional variance of every cell (g, cells)."""
        side, (which, _) = self.side, np.nonzero(self.real)
        out = np.zeros((len(self.root), math.prod(side.shape)))
        if not side.observed:
            diagonal = np.einsum("gij,gij->gj", self.root, self.root)
            out[which, self.cells[self.real]] = diagonal[self.real]
            return out
        out += math.prod(np.ix_(*(each.variances for each in side.modes)), start=np.ones(1)).ravel()
        step = max(_STRIP_ENTRIES // out.size, 1)
        for start in range(0, self.root.shape[1], step):
            strip = self.root[:, start : start + step].transpose(1, 0, 2)
            spread = np.zeros((len(strip), *out.shape))
            spread[:, which, self.cells[self.real]] = strip[:, self.real]
            out -= np.square(side.product(spread)).sum(axis=0)
        out[which, self.cells[self.real]] = 0.0
        return out.clip(0)

    def sums(self, repeats: np.ndarray, estimates: Mapping[int, Estimated]) -> Terms:
        """What `terms` needs, added over `repeats` of each mask. `estimates` is by mode number.

        The scatter of mode k gains, at (i, j), the sum of A^-1[a, b] times the other modes'
        precisions at (a, b), over the holes a in slice i and b in slice j.
        """
        side = self.side
        sums: Terms = {"log_det": float(repeats @ self.log_det), "fibres": int(repeats.sum())}
        inflation = np.einsum("gij,gij->gj", self.root, self.root) * self._diagonal
        sums["rounding"] = side.rounding * float(repeats @ inflation.sum(axis=1))
        for rows in self._strips() if estimates else ():
            # Both triangles are alike, so a strip stops at its own end and counts twice before it.
            tail = self.root[:, rows.start :, : rows.stop]
            inverse = tail[:, :, rows].transpose(0, 2, 1) @ tail
            inverse[:, :, : rows.start] *= 2
            if (repeats != 1).any():
                inverse *= repeats[:, None, None]
            pairs = [(at[:, rows], at[:, : rows.stop]) for at in self.positions]
            entries = [side.entries(number, *pair) for number, pair in enumerate(pairs)]
            for number, mode in estimates.items():
                values = functools.reduce(
                    np.multiply, entries[:number] + entries[number + 1 :], inverse
                )
                if side.tables[number] is None:
                    part = _summarised(mode, *pairs[number], values)
                else:
                    part = added_up(mode.size, *pairs[number], values)
                sums[number] = sums.get(number, 0.0) + part
        return sums


def terms(
    side: Side, sums: Terms, estimates: Mapping[int, Estimated], axes: Sequence[int]
) -> Terms:
    """The terms of the coupled `axes`, from a total of `Factors.sums`."""
    found: Terms = {"log_det": sums["log_det"], "rounding": sums["rounding"]}
    for number, mode in estimates.items():
        table, total = side.tables[number], sums[number]
        if table is None:
            found[axes[number]] = total
        elif side.observed:  # the conditional covariance is Sigma - Sigma_.o Sigma_oo^-1 Sigma_o.
            slices = sums["fibres"] * (math.prod(side.shape) // mode.size)
            explained = mode.summarise(table @ ((total + total.T) / 2) @ table)
            found[axes[number]] = slices * mode.expected_statistic() - explained
        else:
            found[axes[number]] = mode.summarise((total + total.T) / 2)
    return found


def _precision_table(mode: Covariance) -> np.ndarray | None:
    """The whole precision, unless the mode is long and structured."""
    if isinstance(precision := mode.precision, Dense):
        return precision.matrix
    if mode.size > _SHORT:
        return None
    whitener = np.eye(mode.size) if mode.whitener is None else mode.whitener.dense()
    return whitener.T @ whitener


def added_up(size: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The m x m sum of a stack of `values` (g, a, b) by their positions (g, a) and (g, b)."""
    if size <= _SHORT:
        indicator = np.eye(size)
        by_column = (values @ indicator.take(columns, axis=0)).reshape(-1, size)
        return indicator.take(rows.ravel(), axis=0).T @ by_column
    places = rows[:, :, None] * size + columns[:, None, :]
    return np.bincount(places.ravel(), values.ravel(), size**2).reshape(size, size)


def _summarised(
    mode: Estimated, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The statistic of the symmetric part of that sum, without the matrix."""
    i, j = (each.ravel() for each in np.broadcast_arrays(rows[:, :, None], columns[:, None, :]))
    halves = np.tile(values.ravel() / 2, 2)
    return mode.summarise_entries(np.append(i, j), np.append(j, i), halves)


def inverse_cholesky(matrices: np.ndarray) -> np.ndarray:
    """L^-1 for each L L' of a stack, which it may overwrite."""
    try:
        if matrices.shape[1] <= _STACKED and len(matrices) > 4:
            return np.tril(np.linalg.inv(np.linalg.cholesky(matrices)))
        for matrix in matrices:  # the transposes are in Fortran order, so LAPACK works in place
            if dpotrf(matrix.T, overwrite_a=True)[1]:
                raise np.linalg.LinAlgError
            dtrtri(matrix.T, overwrite_c=True)
    except np.linalg.LinAlgError:
        raise NearlySingularError from None
    return matrices
