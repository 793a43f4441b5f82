"""The columns of Z. They are made block by block, each over the axes along which it varies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, common_shape
from dask_anorm._engine.regions import Region, Shape, everything
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._engine.stacking.views import stacked
from dask_anorm._inference import means
from dask_anorm._model.model import Model


class Part(NamedTuple):
    """Numbers; or the positions of levels, each of which has a row in `coding`."""

    values: Source
    coding: np.ndarray | None = None


@dataclass(frozen=True)
class Term:
    """Every product of one column of each part. The first part's change fastest."""

    parts: tuple[Part, ...]
    kept: np.ndarray | None = None  # the products that are wanted, if not all

    @classmethod
    def of_mean(cls, model: Model) -> "Term":
        """K, with its columns in the order of the coefficients."""
        parts, designs = [], model.designs or {}
        for axis, size in enumerate(model.shape):
            coding = designs[axis] if axis in designs else np.eye(size)
            shape = [1] * len(model.shape)
            shape[axis] = 1 if means.is_constant(coding) else size
            parts.append(Part(InMemory(np.arange(shape[axis]).reshape(shape)), coding))
        return cls(tuple(reversed(parts)))

    @property
    def shape(self) -> Shape:
        """Size 1 along the axes over which it is constant."""
        return common_shape(each.values for each in self.parts)

    @property
    def width(self) -> int:
        """Its number of columns."""
        if self.kept is not None:
            return len(self.kept)
        return math.prod(each.coding.shape[1] for each in self.parts if each.coding is not None)

    def columns(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Along a last axis, from a block of each part. They are NaN where a part is."""
        out = np.ones(1)
        for (_, coding), block in zip(self.parts, blocks, strict=True):
            known = np.isfinite(block)[..., None]
            own = block[..., None]
            if coding is not None:
                own = coding[np.where(known[..., 0], block, 0).astype(np.intp)]
            out = np.where(known, own, np.nan)[..., :, None] * out[..., None, :]
            out = out.reshape(*out.shape[:-2], -1)
        return out if self.kept is None else out[..., self.kept]

    def whole(self) -> np.ndarray:
        """All of a term whose parts are in memory."""
        return self.columns(
            [each.values.read(everything(each.values.shape)) for each in self.parts]
        )


def spans(terms: Sequence[Term]) -> list[np.ndarray]:
    """The positions of each term's columns among all."""
    widths = [each.width for each in terms]
    return np.split(np.arange(sum(widths)), np.cumsum(widths, dtype=int))[:-1]


def with_columns(terms: Sequence[Term], wanted: np.ndarray) -> list[Term]:
    """The terms with only the columns where `wanted` is true."""
    kept = (np.flatnonzero(wanted[span]) for span in spans(terms))
    return [replace(term, kept=own) for term, own in zip(terms, kept, strict=True) if len(own)]


def cropped(array: np.ndarray, region: Region) -> np.ndarray:
    """A region of an array that is broadcast along its axes of size 1."""
    sizes = zip(region, array.shape, strict=False)
    return array[tuple(span if size > 1 else slice(None) for span, size in sizes)]


class Blocks:
    """Makes the columns of some terms. Only the parts that are not in memory are `inputs`."""

    def __init__(self, terms: Sequence[Term], wide: bool) -> None:
        self.terms, self.wide = terms, wide
        sources = dict.fromkeys(part.values for term in terms for part in term.parts)
        self._read = [each for each in sources if not isinstance(each, InMemory)]
        self.width = sum(each.width for each in terms)

    @property
    def inputs(self) -> list[Source]:
        """What a node must be given."""
        return [stacked(each) if self.wide else each for each in self._read]

    def __call__(self, region: Region, blocks: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Each term's columns."""
        given = [each[..., 0] if self.wide else each for each in blocks]
        for term in self.terms:
            yield term.columns(
                [
                    cropped(values.array, region)
                    if isinstance(values, InMemory)
                    else given[self._read.index(values)]
                    for values, _ in term.parts
                ]
            )


def stack(terms: Sequence[Term], data: Source, known: Source | None) -> ArrayExpr:
    """The columns, and then the data less any known mean. All are NaN where the data is."""
    if not terms and known is None:
        return stacked(data)
    make, first = Blocks(terms, wide=True), [stacked(each) for each in (data, known) if each]
    count = len(first)

    def of_block(region: Region, *blocks: np.ndarray) -> np.ndarray:
        y = np.subtract(blocks[0], blocks[1] if count > 1 else 0.0, dtype=np.float64)
        parts, start, span = [*make(region, blocks[count:]), y], 0, region[-1]
        out = np.empty((*y.shape[:-1], span.stop - span.start))
        for each in parts:
            low, high = max(span.start, start), min(span.stop, start + each.shape[-1])
            if low < high:
                out[..., low - span.start : high - span.start] = each[
                    ..., low - start : high - start
                ]
            start += each.shape[-1]
        out[np.isnan(y[..., 0])] = np.nan
        return out

    shape = (*data.shape, make.width + 1)
    return Map(of_block, *first, *make.inputs, shape=shape, located=True, fresh=True, workspace=2)


def combination(
    base: ArrayExpr, terms: Sequence[Term], weights: np.ndarray, ready: Sequence[np.ndarray] = ()
) -> ArrayExpr:
    """`base` + Z `weights` + arrays that are `ready`. A matrix of weights gives a stack."""
    if not terms and not ready:
        return base
    wide = weights.ndim == 2
    make, rows = Blocks(terms, wide), [weights[span] for span in spans(terms)]
    shapes = [base.shape, *((*term.shape, *weights.shape[1:]) for term in terms)]

    def of_block(region: Region, first: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
        parts = [first, *(cropped(each, region) for each in ready)]
        for columns, own in zip(make(region, blocks), rows, strict=True):
            parts.append(columns @ (own[:, region[-1]] if wide else own))
        parts.sort(key=np.size)  # so that only the last sum has the block's size
        return np.asarray(sum(parts[1:], parts[0]), np.float64)

    shape = np.broadcast_shapes(*shapes, *(each.shape for each in ready))
    cells = math.prod(shape)
    workspace = max((2 * each.width * math.prod(each.shape) / cells for each in terms), default=0)
    return Map(of_block, base, *make.inputs, shape=shape, located=True, workspace=workspace)
