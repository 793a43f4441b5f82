"""The holes of the non-separable factor model, by Woodbury's identity.

In units of the noise a fibre has the covariance V (x) C, with V = I + B B' over the p cells of the
factor axes, and C over the q cells of the other coupled axes. Let N_a be the inverse of C at what
cell a has observed. The factors then have the conditional precision

    M = I (x) C^-1 + the sum over a of b_a b_a' (x) N_a,

and no larger matrix is needed, however many holes there are.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.progress.steps import step
from dask_anorm._engine.reductions import add
from dask_anorm._inference.missing.direct import WORKSPACE, Direct
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.missing.shared.batches import Masks, stacks
from dask_anorm._inference.missing.shared.cholesky import NearlySingularError
from dask_anorm._inference.missing.shared.solver import Terms, multiplied, zero_filled
from dask_anorm._model import tucker_factors
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated


def working_bytes(covariances: Covariances, coupled: Sequence[int]) -> int:
    """The memory that one mask takes, if it varies along the correlated axes `coupled` too."""
    modes = tucker_factors.core_modes(covariances).values()
    p, rank = math.prod(x.size for x in modes), math.prod(x.rank for x in modes)
    q = math.prod(covariances[axis].size for axis in coupled)
    return 8 * (q**2 * (2 * p * rank + 4 * rank**2 + 5 * p) + 4 * p * rank)


class _Stack(NamedTuple):
    """Some fibres, and the algebra of their distinct masks."""

    rows: np.ndarray
    which: np.ndarray | slice  # each row's mask
    repeats: np.ndarray
    precisions: np.ndarray  # N (masks, p, q, q)
    spread: np.ndarray  # M^-1
    noise_log_dets: np.ndarray  # of the observed cells without the factors
    factor_log_dets: np.ndarray  # what the factors add to that


class Core(Direct):
    """Completes blocks and gives their terms. The mask varies along the correlated axes `rest`.

    For each factor axis the terms hold what the conditional covariance adds to its `Moments`.
    """

    def __init__(self, covariances: Covariances, rest: Sequence[int]) -> None:
        self.cores, self.rest = tucker_factors.core_modes(covariances), tuple(rest)
        super().__init__(covariances, (*self.cores, *rest), 0)
        self._held_bytes = working_bytes(covariances, rest)
        self._noise = _kron([each.noise for each in self.cores.values()])
        self._within = _kron([covariances[axis].dense() for axis in rest])
        self._precision, self._log_det = _inverses(self._within)
        self._ratios = tucker_factors.signal(self.cores, len(covariances)).ravel()

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in super().__getstate__().items() if name != "_loadings"}

    @cached_property
    def _loadings(self) -> np.ndarray:
        return _kron([each.directions * each.strengths for each in self.cores.values()])

    def fill(
        self, block: np.ndarray, estimates: Mapping[int, Estimated] | None = None
    ) -> tuple[np.ndarray, Terms]:
        fibres = self.as_fibres(block).reshape(-1, len(self._noise), len(self._within))
        mask, out = np.isnan(fibres), zero_filled(fibres)
        found: Terms = {"log_det": 0.0}
        sums: Terms = {}
        for stack in self._stacks(mask, mask.any(axis=(1, 2))):
            given = out[stack.rows] / self._noise
            signal = self._loadings @ self._factors_of(stack, given)[1]
            filled = signal + _times(stack.precisions[stack.which], given - signal) @ self._within
            out[stack.rows] = np.where(mask[stack.rows], filled * self._noise, out[stack.rows])
            if estimates is not None:
                sums = add(sums, self._sums(stack))
        if sums and estimates is not None:
            found = self._terms(sums, estimates)
        return self.as_block(out, block.shape), found

    def block_gains(self, white: np.ndarray, scale: float) -> np.ndarray:
        """What the factors add to each fibre's log density, shared among its cells.

        The block has been whitened along the axes that are not coupled.
        """
        fibres = self.as_fibres(white).reshape(-1, len(self._noise), len(self._within))
        out = np.zeros(fibres.shape)
        for stack in self._stacks(np.isnan(fibres), np.ones(len(fibres), bool)):
            seen, factors = self._factors_of(stack, zero_filled(fibres[stack.rows]) / self._noise)
            gains = (seen * factors).sum(axis=(1, 2)) / scale - stack.factor_log_dets[stack.which]
            out[stack.rows] = gains[:, None, None] / (2 * out[0].size)
        return self.as_block(out, white.shape)

    def _stacks(self, mask: np.ndarray, wanted: np.ndarray) -> Iterator[_Stack]:
        (p, rank), q = self._loadings.shape, len(self._within)
        masks = Masks.of(mask.reshape(len(mask), -1))
        masks = masks.take(wanted[masks.first])
        sizes = np.full(len(masks.repeats), q * math.sqrt(p * rank + rank**2))
        groups = list(stacks(sizes, masks.repeats, np.iinfo(int).max, mask.size))
        for number, some in enumerate(map(masks.take, groups)):
            step("factoring", number, of=len(groups))
            seen, count = ~mask[some.first], len(some.repeats)
            both = seen[..., None] & seen[..., None, :]
            precisions, log_dets = _inverses(np.where(both, self._within, np.eye(q)))
            precisions *= both
            weighted = precisions[:, :, :, None] * self._loadings[:, None, :, None]
            information = self._loadings.T @ weighted.reshape(count, p, -1)
            spread, added = _inverses(
                information.reshape(count, rank * q, -1) + np.kron(np.eye(rank), self._precision)
            )
            which = np.arange(count).repeat(some.repeats) if count > 1 else slice(None)
            logs = log_dets.sum(axis=1), added + rank * self._log_det
            yield _Stack(some.rows, which, some.repeats, precisions, spread, *logs)

    def _factors_of(self, stack: _Stack, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B'N times the observed cells, and the factors' conditional means."""
        seen = self._loadings.T @ _times(stack.precisions[stack.which], given)
        factors = _times(stack.spread[stack.which], seen.reshape(len(seen), -1))
        return seen, factors.reshape(seen.shape)

    def _sums(self, stack: _Stack) -> Terms:
        """Partial traces of W, the inverse of the observed cells' covariance, over the fibres."""
        (p, rank), q, loadings = self._loadings.shape, len(self._within), self._loadings
        precisions, repeats = stack.precisions, stack.repeats
        spread = stack.spread.reshape(-1, rank, q, rank, q)
        reach = (loadings @ spread.reshape(len(spread), rank, -1)).reshape(-1, p, q, rank, q)
        of_signal = np.einsum("gaisj,as->gaij", reach, loadings)
        counted = precisions * repeats[:, None, None, None]
        of_factors = self._precision @ np.einsum("g,grirj->ij", repeats, spread) @ self._precision
        return {
            "fibres": int(repeats.sum()),
            "log_det": float(repeats @ (stack.noise_log_dets + stack.factor_log_dets)),
            "seen": np.einsum("gaij,ij->a", counted, self._within),
            "loadings": np.einsum("gaij,gaisj->as", counted, reach),  # W traced with C, times B
            "within": (counted - counted @ of_signal @ precisions).sum(axis=(0, 1))  # with V
            + (repeats.sum() * rank * self._precision - of_factors),
        }

    def _terms(self, sums: Terms, estimates: Mapping[int, Estimated]) -> Terms:
        p, q, fibres, loadings = len(self._noise), len(self._within), sums["fibres"], self._loadings
        whole = q * np.log1p(self._ratios).sum() + p * self._log_det
        found: Terms = {"log_det": sums["log_det"] - fibres * whole}
        # V^-1 - W, with C traced out, is the conditional covariance of e = V^-1 Z.
        product = fibres * q * loadings / (1 + self._ratios) - sums["loadings"]
        diagonal = fibres * q - sums["seen"] - np.einsum("as,as->a", product, loadings)
        found |= self._moments(diagonal, product)
        conditional = fibres * p * self._within - self._within @ sums["within"] @ self._within
        for axis in estimates.keys() & set(self.rest):
            scatter = conditional.reshape(2 * [self.covariances[k].size for k in self.rest])
            operands = [scatter, [*self.rest, *(k + len(self.covariances) for k in self.rest)]]
            for k in set(self.rest) - {axis}:
                precision = np.linalg.inv(self.covariances[k].dense())
                operands += [precision, [k, k + len(self.covariances)]]
            traced = np.einsum(*operands, [axis, axis + len(self.covariances)])
            found[axis] = estimates[axis].summarise((traced + traced.T) / 2)
        return found

    def _moments(self, diagonal: np.ndarray, product: np.ndarray) -> Terms:
        """Those of a covariance of e that has this `diagonal`, and this `product` with B."""
        count, found = len(self.cores), {}
        sizes, ranks = zip(*((each.size, each.rank) for each in self.cores.values()), strict=True)
        cells, core = list(range(count)), list(range(count, 2 * count))
        latent = self._loadings.T @ product
        fitted = (latent.diagonal() * self._ratios).reshape(ranks)
        cross = (product * np.sqrt(self._ratios)).reshape(*sizes, *ranks)
        directions = [each.directions for each in self.cores.values()]
        for k, axis in enumerate(self.cores):
            others = [x for j in cells if j != k for x in (directions[j], [j, count + j])]
            twin = [count if j == k else j for j in cells]
            found[axis] = (
                np.einsum(diagonal.reshape(sizes), cells, [k]),
                np.einsum(cross, cells + core, *others, [k, count + k], optimize=True),
                np.einsum(fitted, cells, [k]),
                np.einsum(latent.reshape(2 * ranks), cells + twin, [k, count]),
            )
        return found


def over_replicates(
    function: Callable[[Covariances, np.ndarray], np.ndarray],
    covariances: Covariances,
    residuals: ArrayExpr,
) -> ArrayExpr:
    """`completed` or `gains` of each block, with no knowledge of the other blocks' masks."""
    whole = [axis for axis, each in enumerate(covariances) if not each.is_identity]
    mapped = Map(partial(function, covariances), residuals, whole=whole, workspace=2 * WORKSPACE)
    mapped.held_bytes = working_bytes(covariances, ())
    return mapped


def completed(covariances: Covariances, block: np.ndarray) -> np.ndarray:
    """The residuals with the conditional mean in place of each NaN."""
    return _for_block(covariances, block).fill(block)[0]


def gains(scale: float, covariances: Covariances, block: np.ndarray) -> np.ndarray:
    """Shares of what the factors add to the log density of each replicate's observed cells."""
    solver = _for_block(covariances, block)
    whiteners = (covariances[axis].whitener for axis in solver.others)
    white = multiplied(zero_filled(block), whiteners, solver.others)
    return solver.block_gains(np.where(np.isnan(block), np.nan, white), scale)


def _for_block(covariances: Covariances, block: np.ndarray) -> Core:
    mask, axes = np.isnan(block), correlated_axes(covariances)
    return Core(covariances, [axis for axis in axes if (mask != mask.take([0], axis)).any()])


def _kron(matrices: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, matrices, np.ones((1, 1)))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a stack of positive definite matrices, with their log-determinants."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0])
    try:
        diagonals = np.linalg.cholesky(matrices).diagonal(axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        raise NearlySingularError from None
    return np.linalg.inv(matrices), 2 * np.log(diagonals).sum(axis=-1)
