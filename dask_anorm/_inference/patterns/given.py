"""What known patterns add to the density of the observed cells, and to the holes given those."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.sources import Noise
from dask_anorm._inference.missing.shared.solver import multiplied
from dask_anorm._inference.patterns.amplitudes import conditional
from dask_anorm._inference.patterns.fields import Fields
from dask_anorm._model.model import Covariances


def amplitude_noise(fields: Fields, count: int, seed: int, stream: tuple[int, ...]) -> list[Noise]:
    """For each pattern, one standard normal a replicate."""
    shape = tuple(1 if axis in fields.axes else m for axis, m in enumerate(fields.shape))
    return [Noise(shape, seed, (*stream, pattern)) for pattern in range(count)]


class Given:
    """The `residuals` are completed under the separable part, as are the `completed` patterns.

    The latter have size 1 along the replicates if those share a mask.
    """

    def __init__(
        self,
        fields: Fields,
        covariances: Covariances,
        scale: float,
        residuals: ArrayExpr,
        patterns: Sequence[ArrayExpr],
        completed: Sequence[ArrayExpr],
    ) -> None:
        self._fields, self._count = fields, len(patterns)
        self._whiteners, self._scale = [each.whitener for each in covariances], scale
        self._inputs = residuals, *patterns, *completed

    def log_ratio(self) -> ArrayExpr:
        """Each replicate's log density, less that under the separable part."""

        def of_rows(roots: np.ndarray, mean: np.ndarray, *_: np.ndarray) -> np.ndarray:
            log_det = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
            return np.square(mean).sum(axis=(1, 2)) / 2 + log_det

        return self._map(of_rows, summed=True)

    def variances(self) -> ArrayExpr:
        """What each cell's conditional variance gains."""
        return self._map(lambda roots, mean, gaps: np.square(roots @ gaps).sum(axis=1))

    def shift(self, seed: int | None = None, draw: int = 0) -> ArrayExpr:
        """What each cell's conditional mean gains, or with a `seed` a draw."""

        def of_rows(roots: np.ndarray, mean: np.ndarray, gaps: np.ndarray, *noise: Any) -> Any:
            amplitudes = mean.mT + (np.stack(noise, axis=-1) if noise else 0.0)
            return amplitudes @ roots @ gaps

        # Not the stream of `sample`, whose draws may be imputed under the same seed.
        noise = [] if seed is None else amplitude_noise(self._fields, self._count, seed, (draw, 2))
        return self._map(of_rows, *noise)

    def _map(
        self, function: Callable[..., np.ndarray], *noise: Noise, summed: bool = False
    ) -> ArrayExpr:
        """`function(roots, mean, gaps, *noise)`, with a first axis for the replicates or of size 1.

        The amplitudes are R' (`mean` + standard normals) for the `roots` R. A gap is the part of a
        pattern in the holes that the separable part does not predict from the rest of it.
        """
        fields, count, whiteners, scale = self._fields, self._count, self._whiteners, self._scale

        def stacked(blocks: Sequence[np.ndarray], white: bool = False) -> np.ndarray:
            if white:
                blocks = [multiplied(x, whiteners, range(x.ndim)) / scale**0.5 for x in blocks]
            return np.stack([fields.rows(each) for each in blocks], axis=1)

        def cut(shape: Sequence[int]) -> tuple[int, ...]:
            return tuple(1 if summed and k in fields.axes else m for k, m in enumerate(shape))

        def of_block(residuals: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
            patterns, completed = blocks[:count], blocks[count : 2 * count]
            white, z = stacked(completed, True), stacked([residuals], True)
            roots, _ = conditional(np.eye(count), white @ white.mT)
            gaps = stacked(patterns) - stacked(completed)
            own = map(fields.rows, blocks[2 * count :])
            rows = function(roots, roots @ (white @ z.mT), gaps, *own).reshape(-1, width)
            return fields.block(np.broadcast_to(rows, (len(z), width)), cut(residuals.shape))

        width, shared = 1 if summed else fields.cells, self._inputs[-1].size == fields.cells
        expr = Map(
            of_block,
            *self._inputs,
            *noise,
            whole=fields.axes,
            shape=cut(fields.shape),
            workspace=2 if shared else 4 * count,
        )
        expr.held_bytes = 4 * 8 * count * fields.cells
        return expr
