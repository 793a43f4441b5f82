"""What `check` would say of the tails and the replicates, from cells that a first read has picked.

Tests and posteriors assume independent normal replicates, and mislead badly without them.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._engine.engine import Engine
from dask_anorm._inference.cell_sample import following, picked, within
from dask_anorm._inference.data_summary import DataSummary
from dask_anorm._inference.uncertainty.assumptions import Doubts, doubts, mean_square_correlation


def clauses(found: Doubts) -> list[str]:
    """Each doubt in words."""
    each = found.correlations.items()
    texts = [f"neighbouring replicates along {d!r} have a correlation of {r:.2f}" for d, r in each]
    if found.kurtosis is not None:
        texts.append(f"the residuals have a kurtosis of {found.kurtosis:.3g}, where 3 is normal")
    return texts


def note_doubts(
    result: Any, dims: tuple[Hashable, ...], engine: Engine, found: DataSummary
) -> None:
    """Keep them in the metadata of a fit or a posterior of normal data. `dims` are the engine's."""
    shape, mean = engine.data.shape, broadcast_over(result.mean, dims)
    axes = [axis for axis in found.following if dims[axis] in result.replicates]
    places = [found.cells, *(following(found.cells, shape, axis) for axis in axes)]
    if isinstance(mean, np.ndarray):
        centres = [mean[within(cells, mean.shape)] for cells in places]
    else:
        source = engine.source(mean)
        centres = engine.compute(*(picked(source, cells) for cells in places), name="mean")

    covariances, cells = [result._covariance(dim) for dim in dims], found.cells
    each = (c.variances[positions] for c, positions in zip(covariances, cells, strict=True))
    variances = math.prod(each, start=result.scale) + getattr(result, "noise", 0.0)
    if (patterns := getattr(result, "patterns", None)) is not None:
        squares = np.asarray(broadcast_over((patterns**2).sum(patterns.dims[0]), dims))
        variances = variances + squares[within(cells, squares.shape)]
    values = [found.values, *(found.following[axis] for axis in axes)]
    own, *later = ((x - centre) / variances**0.5 for x, centre in zip(values, centres, strict=True))
    by_dim = {
        dims[axis]: np.where(cells[axis] < shape[axis] - 1, x, np.nan)
        for axis, x in zip(axes, later, strict=True)
    }

    def crowding() -> float:
        if patterns is not None:  # which may tie a whole replicate together
            return 1 / math.prod(result.sizes[dim] for dim in result.replicates)
        return math.prod(map(mean_square_correlation, covariances)) / (
            1 - found.missing / math.prod(shape)
        )

    designs = result._form.by_axis(result.sizes).values()
    taken = (
        0.0 if result._form.known is not None else math.prod(x.shape[1] / len(x) for x in designs)
    )
    doubted = doubts(own, by_dim, crowding, taken)
    if math.isfinite(getattr(result, "df", math.inf)):
        doubted = doubted._replace(kurtosis=None)
    result._metadata = replace(result._metadata, doubts=clauses(doubted))


def caution(result: Any) -> list[str]:
    """A sentence for the summary of a posterior, if there are doubts."""
    if not (texts := result._metadata.doubts):
        return []
    return [
        f"The intervals assume independent normal replicates, but {', and '.join(texts)}. They may "
        "be far too narrow. Those of `fit(...).uncertainty(y)` do not assume that."
    ]
