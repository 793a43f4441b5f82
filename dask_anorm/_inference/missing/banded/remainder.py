"""What lies between A and M: conjugate gradients on B = L^-1 A L^-T, and probes.

With W the whitener of a fibre, the holes span a subspace with projector H = W A^-1 W', whose sum
over all modes but one is that mode's whitened term. The stand-in has its own H_0, whose sums are
known. So random signs z need only estimate those of the difference, by z (H z - H_0 z)'. That is
small where the stand-in is nearly right, and 0 where all is observed or all is missing.

The stand-in follows the covariances in every pass. One that is kept for several leaves the probes
to estimate how H changes too, and that error outweighs the information on labels that are seldom
observed, so that a fit does not converge.
"""

import itertools
import math
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.progress.steps import step
from dask_anorm._inference.missing.banded.factor import Factor
from dask_anorm._inference.missing.shared import krylov
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._kernels.operators import Dense, LowerTriangular

BATCH_CELLS = 2**20  # of the probes that are solved for at once
KEPT_ENTRIES = 2**22  # the most of their solutions that are kept for the next pass
_LOOSE = 0.1
LEAST_SEEN = 0.01  # a smaller share of the information is not known well enough to divide by
_STREAM = 2**31 + 1  # apart from the streams of draws


class Solution(NamedTuple):
    """Of A x = b, for each row b."""

    rows: np.ndarray
    norms: np.ndarray  # (iterations, rows): of the residuals, squared
    lengths: np.ndarray  # of the steps; 0 once a row has arrived
    left: float  # about the most that the sum of e'A e over the errors e can be


def share_left(settings: CGSettings) -> float:
    """The tolerance of a solve that starts from the last pass's solution.

    Its error is that share of a fit's step, and vanishes with the steps. A caller who asks for
    unusual precision may take differences of single passes, so the share falls with `tol`.
    """
    return min(_LOOSE, settings.probe_tolerance * 1e5)


def iterate(factor: Factor, residuals: np.ndarray, tolerance: float) -> Solution:
    """Until each row's error is `tolerance` of its solution, under A. `residuals` are L^-1 b."""
    direction, total = residuals.copy(), np.zeros(residuals.shape)
    spread = np.zeros((len(residuals), factor.split.cells.size))
    norm, zeros = np.vecdot(residuals, residuals), np.zeros(len(residuals))
    gained, longest, shortest = zeros, zeros + 1, zeros + math.inf
    norms: list[np.ndarray] = []
    lengths = []
    # The longest step is about the inverse of the least eigenvalue that has been met.
    while (active := ~(norm * longest <= tolerance**2 * gained)).any():
        step("solving", len(norms))
        move = factor.backward(direction)
        factor.put(spread, move)
        image = factor.forward(factor.split.product(spread).take(factor.cells, axis=1))
        curvature = np.vecdot(direction, image)
        if len(norms) == krylov.MOST_ITERATIONS or not (curvature[active] > 0).all():
            raise krylov.failure(len(norms), math.sqrt(norm.sum() / (norms or [norm])[0].sum()))
        length = np.divide(norm, curvature, out=zeros.copy(), where=active)
        norms.append(norm)
        lengths.append(length)
        total += np.multiply(move, length[:, None], out=move)
        residuals -= np.multiply(image, length[:, None], out=image)
        gained, longest = gained + length * norm, np.maximum(longest, length)
        shortest = np.where(active, np.minimum(shortest, length), shortest)
        norm = np.vecdot(residuals, residuals)
        direction *= np.divide(norm, norms[-1], out=zeros.copy(), where=active)[:, None]
        direction += residuals
    if tolerance >= _LOOSE:  # one more step, of a guessed length, needs no product
        total += factor.backward(direction) * np.nan_to_num(shortest, posinf=0.0)[:, None]
    return Solution(total, np.array(norms), np.array(lengths), float(norm @ longest))


class Probes:
    """Those of one mask. They depend on it and on the seed alone, so all its fibres share them."""

    def __init__(self, factor: Factor, settings: CGSettings) -> None:
        self.factor, self.settings, self.count = factor, settings, max(settings.probes, 2)
        self.key = zlib.crc32(factor.cells.astype("<i8").tobytes())
        self._true, self._stand_in = [x.lower for x in factor.split.modes], factor.split.whiteners

    def _signs(self, size: int, purpose: int, numbers: range) -> Iterator[tuple[slice, np.ndarray]]:
        batch = max(BATCH_CELLS // self.factor.split.cells.size, 1)
        for start in range(0, len(numbers), batch):
            step("probing", start, of=len(numbers))
            some = numbers[start : start + batch]
            keys = ((_STREAM, purpose, self.key, number) for number in some)
            seeds = (np.random.SeedSequence(self.settings.seed, spawn_key=key) for key in keys)
            bits = [
                np.random.default_rng(each).integers(2, size=size, dtype=bool) for each in seeds
            ]
            yield slice(some.start, some.stop), np.array(bits) * 2.0 - 1.0

    def _whitened(self, whiteners: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """W times fibres that have these values at the holes."""
        operators = [LowerTriangular(each) for each in whiteners]
        return self.factor.split.product(self.factor.placed(rows), operators)

    def _right(self, whiteners: Sequence[np.ndarray], fibres: np.ndarray) -> np.ndarray:
        """L^-1 W' times each row."""
        weighted = self.factor.split.product(fibres, [Dense(each.T.copy()) for each in whiteners])
        return self.factor.forward(weighted.take(self.factor.cells, axis=1))

    def log_det(self, count: int) -> tuple[float, float]:
        """log det A - log det M, by Lanczos quadrature, and a bound on its variance."""
        found = []
        for _, signs in self._signs(len(self.factor.cells), 0, range(count)):
            # The quadrature's error is the square of the solve's.
            run = iterate(self.factor, signs, self.settings.probe_tolerance**0.5)
            for norms, lengths in zip(run.norms.T, run.lengths.T, strict=True):
                values, vectors = krylov.spectrum(norms[lengths > 0], lengths[lengths > 0])
                logs, shares = np.log(values), norms[0] * vectors[0] ** 2
                found.append((shares @ logs, 2 * shares @ logs**2))
        mean, variance = np.mean(found, axis=0)
        return float(mean), float(variance) / count

    def scatters(
        self, known: dict[int, np.ndarray], start: np.ndarray | None
    ) -> tuple[dict[int, np.ndarray], float, np.ndarray | None]:
        """Some modes' scatters under A^-1, from those under M^-1.

        Also about twice the log-likelihood of a fibre that their errors will cost a fit, and the
        solutions A^-1 W'z, if few, as the next `start`. This one is overwritten.
        """
        split, scatters, loss = self.factor.split, {}, 0.0
        differences, solved = self._differences(known, start)
        for number, (first, second) in differences.items():
            lower = self._stand_in[number]
            values, vectors = np.linalg.eigh(lower @ known[number] @ lower.T + (first + second) / 2)
            values = values.clip(0)  # as those of a scatter must be
            half = split.modes[number].cholesky @ (vectors * np.sqrt(values))
            scatters[number] = half @ half.T
            # The information on a pair of directions is at least as the product of their shares.
            slices = split.cells.size / len(values)
            weighted = vectors / np.sqrt((1 - values / slices).clip(LEAST_SEEN))
            noise = weighted.T @ (first - second) @ weighted / 2
            used = min(2 * split.modes[number].n_params / noise.size, 1.0)  # of the directions
            loss += used * float(np.vdot(noise, noise)) / (2 * slices)
        return scatters, loss, solved

    def _differences(
        self, numbers: Collection[int], start: np.ndarray | None
    ) -> tuple[dict[int, np.ndarray], np.ndarray | None]:
        """For each mode, the mean of z (H z - H_0 z)' over the even probes, and over the odd."""
        factor, shape = self.factor, (-1, *self.factor.split.shape)
        kept, tolerance, size = start, share_left(self.settings), (self.count, len(factor.cells))
        if kept is None or kept.shape != size:
            kept = np.zeros(size) if math.prod(size) <= KEPT_ENTRIES else None
            tolerance = self.settings.probe_tolerance
        sums = {k: np.zeros((2, shape[k + 1], shape[k + 1])) for k in numbers}
        for some, signs in self._signs(factor.split.cells.size, 1, range(self.count)):
            solved = np.zeros((len(signs), size[1])) if kept is None else kept[some]
            left = self._right(self._true, signs - self._whitened(self._true, solved))
            solved += iterate(factor, left, tolerance).rows
            gaps = self._whitened(self._true, solved)
            plain = factor.backward(self._right(self._stand_in, signs))
            gaps -= self._whitened(self._stand_in, plain)
            for half, k in itertools.product((0, 1), numbers):
                z, gap = (x.reshape(shape)[(some.start + half) % 2 :: 2] for x in (signs, gaps))
                others = [axis for axis in range(len(shape)) if axis != k + 1]
                product = np.tensordot(z, gap, (others, others))
                sums[k][half] += product / len(range(half, self.count, 2))
        return {k: (total + total.mT) / 2 for k, total in sums.items()}, kept

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of A^-1 and its standard error, from its ratio to that of M^-1.

        A^-1 W'z has the covariance A^-1.
        """
        factor, count, sums = self.factor, self.count, np.zeros((5, len(self.factor.cells)))
        for _, signs in self._signs(factor.split.cells.size, 1, range(count)):
            a = (
                iterate(factor, self._right(self._true, signs), self.settings.probe_tolerance).rows
                ** 2
            )
            b = factor.backward(self._right(self._stand_in, signs)) ** 2
            sums += [each.sum(axis=0) for each in (a, b, a * a, a * b, b * b)]
        a, b, aa, ab, bb = sums
        known, seen = factor.variances(), b > 0
        ratio = np.divide(a, b, out=np.ones(len(b)), where=seen)
        spread = np.sqrt((aa - 2 * ratio * ab + ratio**2 * bb).clip(0) * count / (count - 1))
        return known * ratio, known * np.divide(spread, b, out=np.ones(len(b)), where=seen)
