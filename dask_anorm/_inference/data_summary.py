"""The first read of the data: what is in it, before any model is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Source
from dask_anorm._errors import InputError
from dask_anorm._inference import means
from dask_anorm._inference.cell_sample import Cells, following, picked, scattered_cells
from dask_anorm._model.model import Model

_SAMPLED = 61  # values of a block


@dataclass(frozen=True)
class DataSummary:
    """What the first read found."""

    missing: int
    coefficients: Source | None  # at the starting covariances; NaN where a missing cell enters
    checksum: str  # the same for the same values in any order
    fingerprint: str | None  # the same for the same values in the same places
    magnitude: float  # the geometric mean size of some values that are not 0
    cells: Cells  # some from all over the array
    values: np.ndarray  # at those
    following: Mapping[int, np.ndarray]  # at the next cells along each independent axis
    reduced: means.Reduced | None = None


def summarise_data(engine: Engine, model: Model, fingerprint: bool = False) -> DataSummary:
    """Count the missing cells, refuse infinite ones, and estimate the mean, in one read."""
    targets = summary_targets(engine, model, fingerprint)
    values = engine.compute(*targets.values(), name="summarise")
    return summarised(engine, dict(zip(targets, values, strict=True)))


def summary_targets(engine: Engine, model: Model, fingerprint: bool = False) -> dict[str, Node]:
    """What a summary asks of a read, by name."""
    data, cells = engine.data, scattered_cells(engine.data.shape)
    targets: dict[str, Node] = {"counts": Reduction(_tally, data), "values": picked(data, cells)}
    for axis in (axis for axis, each in enumerate(model.covariances) if each.is_identity):
        targets[f"next {axis}"] = picked(data, following(cells, data.shape, axis))
    if model.designs is not None:
        targets["mean"] = means.estimate(engine, data, model, model.covariances)
    if fingerprint:
        targets["hash"] = hash_reduction(data)
    return targets


def summarised(engine: Engine, found: Mapping[str, Any]) -> DataSummary:
    """The summary from the values of the `summary_targets`."""
    missing, infinite, checksum, exponents, sampled = found["counts"]
    if infinite:
        raise InputError(
            f"The data holds {infinite:,} infinite values. If they stand for missing cells, make "
            "them NaN: `y.where(numpy.isfinite(y))`."
        )
    hashed = f"{found['hash']:016x}" if "hash" in found else None
    magnitude = 2.0 ** (exponents / max(sampled, 1) - 1)
    digits, cells = f"{checksum % 2**64:016x}", scattered_cells(engine.data.shape)
    later = {k: found[f"next {k}"] for k in range(len(cells)) if f"next {k}" in found}
    return DataSummary(
        missing, found.get("mean"), digits, hashed, magnitude, cells, found["values"], later
    )


def _tally(block: np.ndarray) -> tuple[int, ...]:
    """The NaNs, the infinities, the sum of the other values' bits, and some exponents."""
    values = np.asarray(block, np.float64)
    missing = infinite = 0
    if block.dtype.kind == "f" and not (finite := np.isfinite(block)).all():
        missing, values = int(np.isnan(block).sum()), values[finite]
        infinite = block.size - values.size - missing
    some = values.flat[:: values.size // _SAMPLED + 1]
    exponents = np.frexp(some[some != 0])[1]
    bits = int(values.view(np.uint64).sum())
    return missing, infinite, bits, int(exponents.sum()), len(exponents)


def hash_reduction(expr: ArrayExpr) -> Reduction:
    """A 64-bit hash of the values and their positions, which does not depend on the blocks."""
    return Reduction(_hash, expr, located=True, combine=lambda a, b: (a + b) % 2**64, workspace=1)


def _hash(region: Region, block: np.ndarray) -> int:
    bits = np.where(np.isnan(block), np.inf, block).astype(np.float64).view(np.uint64)
    for axis, span in enumerate(region):
        keys = _mixed(np.arange(span.start, span.stop, dtype=np.uint64) + np.uint64(axis + 1 << 48))
        bits += keys.reshape(-1, *[1] * (block.ndim - axis - 1))
    return int(_mixed(bits).sum())


def _mixed(bits: np.ndarray) -> np.ndarray:
    for _ in range(2):
        bits ^= bits >> np.uint64(32)
        bits *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
    return bits
