"""Under known parameters with noise: the density of the observed cells, and the law of the rest."""

import math
from collections.abc import Mapping

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Noise
from dask_anorm._inference.missing.holes import correlated_axes, missing_pattern
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.missing.shared.solver import multiplied, outer
from dask_anorm._inference.noise.precision import Mask, Precision, Spectrum
from dask_anorm._inference.scatter import shifted
from dask_anorm._kernels.banded import Banded
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._model.model import Covariances

_CELLS_AT_ONCE = 2**16


def with_noise(draw: ArrayExpr, noise: float, seed: int, stream: tuple[int, ...]) -> ArrayExpr:
    """A `draw` of the separable part, plus independent errors of variance `noise`."""
    errors = Noise(draw.shape, seed, stream)
    return Map(lambda e, x: shifted(math.sqrt(noise), e, x), errors, draw, fresh=True)


def deviances(precision: Precision, residuals: ArrayExpr, scale: float) -> ArrayExpr:
    """An array whose sum over a replicate is -2 times the log density of its observed cells."""
    constant = math.log(2 * math.pi * scale)

    def of_block(region: Region, block: np.ndarray) -> np.ndarray:
        d, holes = (
            precision.signal(region) + precision.ratio,
            np.zeros(precision.outside(block.shape)),
        )
        for group in precision.groups(region, block):
            log_det = -2 * np.log(precision.root(group).diagonal()).sum()
            holes.flat[group.fibres] = log_det - constant * len(group.holes)
        squares = precision.completed(region, block) ** 2 / (scale * d)
        return squares + (np.log(d) + constant) + holes / precision.fibre_signal.size

    return precision.mapped(of_block, residuals, fresh=True)


def whitened(precision: Precision, residuals: ArrayExpr) -> ArrayExpr:
    """V^(-1/2) times complete residuals, for the symmetric root."""
    divided = precision.mapped(
        lambda region, block: block / np.sqrt(precision.signal(region) + precision.ratio), residuals
    )
    vectors = {k: each.vectors for k, each in enumerate(precision.spectra)}
    return tucker(divided, {k: Dense(q) for k, q in vectors.items() if q is not None})


def observed_labels(pattern: MissingPattern, covariances: Covariances) -> dict[int, np.ndarray]:
    """Along each correlated axis, the positions that have an observed cell, or else the first."""
    seen = {
        axis: np.setdiff1d(np.arange(pattern.shape[axis]), pattern.empty(axis))
        for axis in correlated_axes(covariances)
    }
    return {axis: at if len(at) else np.zeros(1, int) for axis, at in seen.items()}


class Kriging:
    """The holes given the observed cells, in units of the scale.

    The noise at a hole is independent of those cells, so its covariance with them is that of K.
    V is inverted only on the `kept` labels, and so a label that is never observed costs little.
    `surveyed` is the `residuals` as the engine reads them, which a lazy result must not do.
    """

    def __init__(
        self,
        engine: Engine,
        residuals: ArrayExpr,
        surveyed: ArrayExpr,
        covariances: Covariances,
        ratio: float,
        pattern: MissingPattern,
        kept: Mapping[int, np.ndarray],
    ) -> None:
        self.residuals, self.covariances = residuals, covariances
        self._cut = {k: at for k, at in kept.items() if len(at) < residuals.shape[k]}
        inner = tuple(
            each.subset(kept[k]) if k in self._cut else each for k, each in enumerate(covariances)
        )
        if self._cut:
            pattern = missing_pattern(engine, self._trimmed(surveyed), inner)
        mask = Mask.of(pattern, inner, engine.layout.budget.task_bytes)
        self.precision = Precision([Spectrum.of(each) for each in inner], ratio, mask)
        self._across: dict[int, np.ndarray] = {}  # from the eigenvectors to every label
        for axis, at in kept.items():
            matrix = covariances[axis].entries(np.arange(residuals.shape[axis])[:, None], at)
            vectors = self.precision.spectra[axis].vectors
            self._across[axis] = matrix if vectors is None else matrix @ vectors

    def mean(self, residuals: ArrayExpr) -> ArrayExpr:
        """K V^-1 r, which at the holes is their conditional mean."""
        return tucker(self.precision.weighted(self._trimmed(residuals)), self._operators(1))

    def draw(self, scale: float, seed: int, number: int) -> ArrayExpr:
        """An unconditional draw, corrected by kriging what it misses (Matheron's rule)."""
        roots = {axis: each.square_root for axis, each in enumerate(self.covariances)}
        signal = tucker(Noise(self.residuals.shape, seed, (number, 0)), roots)
        unit = with_noise(signal, self.precision.ratio, seed, (number, 1))
        free = Map(lambda block: math.sqrt(scale) * block, unit)
        return Map(np.add, free, self.mean(difference(self.residuals, free)), fresh=True)

    def variances(self) -> ArrayExpr:
        """At the holes, that of a new observation: the noise, and what is left of the signal."""
        precision, trimmed = self.precision, self._trimmed(self.residuals)
        coupled, ratio = precision.mask.coupled, precision.ratio
        operators, squared = [Dense(self._across[k]) for k in coupled], self._operators(2)
        within = [squared.pop(axis) for axis in coupled]
        whole = {axis: self.residuals.shape[axis] for axis in coupled}
        step = max(_CELLS_AT_ONCE // math.prod(whole.values()), 1)

        def explained(region: Region, block: np.ndarray) -> np.ndarray:
            inverse = np.broadcast_to(1 / (precision.signal(region) + ratio), block.shape)
            complete = multiplied(np.array(inverse, order="C"), within, coupled)
            rows = precision.as_rows(complete)
            for group in precision.groups(region, block):
                lost, total = precision.lost(group), 0.0
                for start in range(0, len(lost), step):
                    some = multiplied(lost[start : start + step], operators, range(1, lost.ndim))
                    total += np.square(some).sum(axis=0).ravel()
                rows[group.fibres] -= total
            return precision.from_rows(rows, complete.shape)

        shape = tuple(whole.get(axis, size) for axis, size in enumerate(trimmed.shape))
        variances = [each.variances for each in self.covariances]
        return Map(
            lambda region, block: np.maximum(outer(variances, region) - block, 0) + ratio,
            tucker(precision.mapped(explained, trimmed, shape=shape), squared),
            located=True,
        )

    def _operators(self, power: int) -> dict[int, Operator]:
        return {
            k: Dense(self._across[k] ** power) if k in self._across else Banded(x.variances**power)
            for k, x in enumerate(self.covariances)
            if not x.is_identity
        }

    def _trimmed(self, expr: ArrayExpr) -> ArrayExpr:
        for axis, at in self._cut.items():
            shape = (*expr.shape[:axis], len(at), *expr.shape[axis + 1 :])
            expr = Map(lambda x, k=axis, at=at: x.take(at, k), expr, whole=[axis], shape=shape)
        return expr
