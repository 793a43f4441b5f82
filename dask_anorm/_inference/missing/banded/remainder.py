"""What lies between A and M: conjugate gradients on B = L^-1 A L^-T, and probes.

With W the whitener of a fibre, the holes span a subspace with projector H = W A^-1 W', whose sum
over all modes but one is that mode's whitened term. The stand-in has its own H, whose sums are
known. So random signs z need only estimate those of the difference, by z (H z - H_0 z)'. That is
small where the band is nearly right, and 0 where all is observed or all is missing.
"""

import math
import zlib
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_anorm._inference.missing import krylov
from dask_anorm._inference.missing.banded.factor import Factor
from dask_anorm._inference.missing.solver import CGSettings, multiplied
from dask_anorm._kernels.operators import Dense

BATCH_CELLS = 2**19  # of the probes that are solved for at once
_STREAM = 2**31 + 1  # apart from the streams of draws


class Solution(NamedTuple):
    """Of A x = L r, for each row r."""

    rows: np.ndarray
    norms: np.ndarray  # (iterations, rows): of the residuals, squared
    lengths: np.ndarray  # of the steps; 0 once a row has arrived
    left: float  # about the sum of e'A e over the errors e


def iterate(factor: Factor, residuals: np.ndarray, tolerance: float) -> Solution:
    """Until each row's error is `tolerance` of its solution, under A. It overwrites `residuals`."""
    direction, total = residuals.copy(), np.zeros(residuals.shape)
    spread = np.zeros((len(residuals), factor.split.cells.size))
    norm, zeros = np.vecdot(residuals, residuals), np.zeros(len(residuals))
    gained, longest, norms, lengths = zeros, zeros + 1, [], []
    # The longest step is about the inverse of the least eigenvalue that has been met.
    while (active := ~(norm * longest <= tolerance**2 * gained)).any():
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
        norm = np.vecdot(residuals, residuals)
        direction *= np.divide(norm, norms[-1], out=zeros.copy(), where=active)[:, None]
        direction += residuals
    return Solution(total, np.array(norms), np.array(lengths), float(norm @ longest))


class Probes:
    """Those of one mask. They depend on it and on the seed alone, so all its fibres share them."""

    def __init__(self, factor: Factor, settings: CGSettings) -> None:
        self.factor, self.settings, split = factor, settings, factor.split
        self.key = zlib.crc32(factor.cells.astype("<i8").tobytes())
        self._count = max(settings.probes, 2)
        self._true = [each.lower for each in split.modes]
        self._banded = list(self._true)
        self._banded[split.banding.lead] = split.stand_in

    def _signs(self, size: int, purpose: int, numbers: range) -> Iterator[np.ndarray]:
        step = max(BATCH_CELLS // self.factor.split.cells.size, 1)
        for start in range(0, len(numbers), step):
            seeds = (
                np.random.SeedSequence(
                    self.settings.seed, spawn_key=(_STREAM, purpose, self.key, number)
                )
                for number in numbers[start : start + step]
            )
            bits = [
                np.random.default_rng(each).integers(2, size=size, dtype=bool) for each in seeds
            ]
            yield np.array(bits) * 2.0 - 1.0

    def log_det(self) -> tuple[float, float]:
        """log det A - log det M, by Lanczos quadrature, and a bound on its variance."""
        found = []
        for signs in self._signs(len(self.factor.cells), 0, range(self._count)):
            # The quadrature's error is the square of the solve's.
            run = iterate(self.factor, signs, self.settings.probe_tolerance**0.5)
            for norms, lengths in zip(run.norms.T, run.lengths.T, strict=True):
                values, vectors = krylov.spectrum(norms[lengths > 0], lengths[lengths > 0])
                logs, shares = np.log(values), norms[0] * vectors[0] ** 2
                found.append((shares @ logs, 2 * shares @ logs**2))
        mean, variance = np.mean(found, axis=0)
        return float(mean), float(variance) / self._count

    def _draws(self, numbers: range) -> Iterator[tuple[np.ndarray, ...]]:
        """Signs z over a fibre; A^-1 W'z, whose covariance is A^-1; and the like for M."""
        factor = self.factor
        for signs in self._signs(factor.split.cells.size, 1, numbers):
            true, banded = (
                factor.forward(self._times([w.T for w in each], signs).take(factor.cells, axis=1))
                for each in (self._true, self._banded)
            )
            solved = iterate(factor, true, self.settings.probe_tolerance).rows
            yield signs, solved, factor.backward(banded)

    def _times(self, matrices: Sequence[np.ndarray], fibres: np.ndarray) -> np.ndarray:
        block = fibres.reshape(-1, *self.factor.split.shape)
        operators = (Dense(np.ascontiguousarray(each)) for each in matrices)
        return multiplied(block, operators, range(1, block.ndim)).reshape(fibres.shape)

    def scatters(self, known: dict[int, np.ndarray]) -> tuple[dict[int, np.ndarray], float]:
        """Some modes' scatters under A^-1, from those under M^-1.

        Also about twice the log-likelihood of a fibre that their errors will cost a fit.
        """
        split, count = self.factor.split, self._count
        halves = [self._differences(known, range(start, count, 2)) for start in (0, 1)]
        scatters, loss = {}, 0.0
        for number, scatter in known.items():
            first, second = (each[number] for each in halves)
            lower, root = self._banded[number], split.modes[number].cholesky
            values, vectors = np.linalg.eigh(lower @ scatter @ lower.T + (first + second) / count)
            half = root @ (vectors * np.sqrt(values.clip(0)))  # no scatter has a negative one
            scatters[number] = half @ half.T
            noise = (first / ((count + 1) // 2) - second / (count // 2)) / 2
            # The observed cells' share of the information is about that of the pairs of them.
            seen = 1 - len(self.factor.cells) / split.cells.size
            information = 2 * split.cells.size / len(noise) * seen**2
            loss += float(np.vdot(noise, noise)) / information if information else 0.0
        return scatters, loss

    def _differences(self, numbers: Collection[int], probes: range) -> dict[int, np.ndarray]:
        factor, shape = self.factor, (-1, *self.factor.split.shape)
        sums = {k: np.zeros((shape[k + 1],) * 2) for k in numbers}
        for signs, true, banded in self._draws(probes):
            gap = self._times(self._true, factor.placed(true))
            gap -= self._times(self._banded, factor.placed(banded))
            for k, total in sums.items():
                others = [axis for axis in range(len(shape)) if axis != k + 1]
                total += np.tensordot(signs.reshape(shape), gap.reshape(shape), (others, others))
        return {k: (total + total.T) / 2 for k, total in sums.items()}

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of A^-1 and its standard error, from its ratio to that of M^-1."""
        count, sums = self._count, np.zeros((5, len(self.factor.cells)))
        for _, true, banded in self._draws(range(count)):
            a, b = true**2, banded**2
            sums += [each.sum(axis=0) for each in (a, b, a * a, a * b, b * b)]
        a, b, aa, ab, bb = sums
        known, seen = self.factor.variances(), b > 0
        ratio = np.divide(a, b, out=np.ones(len(b)), where=seen)
        spread = np.sqrt((aa - 2 * ratio * ab + ratio**2 * bb).clip(0) * count / (count - 1))
        return known * ratio, known * np.divide(spread, b, out=np.ones(len(b)), where=seen)
