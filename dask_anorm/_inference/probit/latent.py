"""Two exact updates of the latent array Z, given its mean, its covariance and its intervals.

The cells of a slice are not independent given the rest, so they cannot simply be drawn at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, difference, tucker
from dask_anorm._engine.sources import Noise
from dask_anorm._inference.missing.holes import correlated_axes
from dask_anorm._inference.probit.products import outer
from dask_anorm._kernels.cell_scan import Scan
from dask_anorm._kernels.dominance import dominance
from dask_anorm._kernels.operators import Operator
from dask_anorm._kernels.truncated import draw_truncated, probability_within
from dask_anorm._model.model import Covariances

SCAN_WORKSPACE = 3  # the scan's residuals, and its flat copies of the spreads and the uniforms


def intervals(cuts: np.ndarray) -> np.ndarray:
    """The bounds of each level, and in a last row those of a missing cell."""
    bounds = np.full((len(cuts) + 2, 2), [-np.inf, np.inf])
    bounds[:-2, 1] = bounds[1:-1, 0] = cuts
    return bounds


@dataclass(frozen=True)
class Latent:
    """Z ~ anorm(`mean`, `scale` x `covariances`), with each cell in the interval of its code."""

    values: ArrayExpr
    mean: ArrayExpr
    covariances: Covariances
    scale: float
    codes: ArrayExpr
    cuts: np.ndarray

    def precisions(self) -> dict[int, np.ndarray]:
        """The diagonal of each precision that is not the identity."""
        return {
            axis: each.precision_entries(np.arange(each.size), np.arange(each.size))
            for axis, each in enumerate(self.covariances)
            if not each.is_identity
        }

    def stds(self, precisions: dict[int, np.ndarray]) -> ArrayExpr:
        """The standard deviations of cells that have these precisions along each axis."""
        roots = {axis: each**-0.5 for axis, each in precisions.items()}
        return outer(self.codes.shape, roots, math.sqrt(self.scale))

    def probabilities(self) -> list[ArrayExpr]:
        """For each level, its probability in each cell given all the other latent cells."""
        operators = {axis: each.precision for axis, each in enumerate(self.covariances)}
        slopes = tucker(difference(self.values, self.mean), operators)
        stds = self.stds(self.precisions())
        centres = Map(partial(_conditional_mean, self.scale), self.values, slopes, stds)
        return [
            Map(partial(probability_within, low, high), centres, stds, fresh=True, workspace=2)
            for low, high in intervals(self.cuts)[:-1]
        ]


def _conditional_mean(
    scale: float, values: np.ndarray, slopes: np.ndarray, stds: np.ndarray
) -> np.ndarray:
    return values - slopes * (stds**2 / scale)


Update = Callable[[Latent, int, tuple[int, ...]], ArrayExpr]  # given a seed and a stream


def by_cells(z: Latent, seed: int, stream: tuple[int, ...]) -> ArrayExpr:
    """Each cell in turn, given all the others. A block is whole along every correlated axis."""
    if not (axes := correlated_axes(z.covariances)):
        return by_blocks(z, seed, stream)
    scan = Scan({axis: p for axis in axes if (p := z.covariances[axis].precision)})
    uniforms = Noise(z.codes.shape, seed, stream, "random")
    inputs = z.values, z.mean, z.stds(z.precisions()), z.codes, uniforms
    function = partial(_scanned, scan, intervals(z.cuts))
    return Map(function, *inputs, whole=axes, workspace=SCAN_WORKSPACE)


def _scanned(scan: Scan, bounds: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
    values, means, stds, codes, uniforms = blocks
    return scan.run(values, means, stds, codes, bounds, uniforms)


def by_blocks(z: Latent, seed: int, stream: tuple[int, ...]) -> ArrayExpr:
    """All cells at once, given an auxiliary array that makes them independent.

    Let the diagonal A bound the precision Q, and x = A^(1/2) (Z - M), whose precision is then
    some R <= I. Given v ~ N((I - R) x, I - R), x is N(v, I), truncated. The noise of v needs no
    eigenbasis, because I - R_1 (x) R_2 = (I - R_1) (x) R_2 + I (x) (I - R_2), and so on.
    """
    shape, axes = z.codes.shape, correlated_axes(z.covariances)
    precisions, centres = z.precisions(), z.mean
    if axes:
        whiteners = {axis: each.whitener for axis, each in enumerate(z.covariances)}
        step = tucker(difference(z.mean, z.values), whiteners)  # times the root of the scale
        # The engine takes the last axes first, so this order leaves it the fewest stages.
        for axis in axes:
            whitener = whiteners[axis]
            assert whitener is not None
            precisions[axis], back, gap = dominance(whitener)
            noise = Noise(shape, seed, (*stream, 1 + axis))
            step = _blended(axis, back, gap, math.sqrt(z.scale), step, noise)
        roots = outer(shape, {axis: each**-0.5 for axis, each in precisions.items()})
        centres = Map(_stepped, step, roots, z.values, fresh=True)
    uniforms = Noise(shape, seed, (*stream, 0), "random")
    inputs = centres, z.stds(precisions), z.codes, uniforms
    return Map(partial(_drawn, intervals(z.cuts)), *inputs, fresh=True, workspace=1)


def _blended(
    axis: int, back: Operator, gap: Operator, std: float, step: ArrayExpr, noise: ArrayExpr
) -> ArrayExpr:
    """`back` times the step plus `gap` times the noise, along one axis."""
    if back.halo is not None:
        terms = tucker(step, {axis: back}), tucker(noise, {axis: gap})
        return Map(lambda first, second: first + std * second, *terms, fresh=True)

    def blend(block: np.ndarray, errors: np.ndarray) -> np.ndarray:
        total = gap.apply(errors, axis)
        total *= std
        total += back.apply(block, axis)
        return total

    # As one node, so that the noise is drawn in the stage that uses it, and is not spilled.
    expr = Map(blend, step, noise, whole=[axis], fresh=True, workspace=1)
    expr.held_bytes = back.nbytes + gap.nbytes
    return expr


def _stepped(step: np.ndarray, roots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return step * roots + values


def _drawn(bounds: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
    centres, stds, codes, uniforms = blocks
    return draw_truncated(centres, stds, codes, bounds, uniforms)


UPDATES: dict[str, Update] = {"cells": by_cells, "blocks": by_blocks}
