"""The solver for large gaps: one banded factor for each distinct mask of a fibre."""

import functools
import math
import operator
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference.missing.banded.factored import Factored
from dask_anorm._inference.missing.banded.meanwhile import in_turn, side_by_side
from dask_anorm._inference.missing.banded.needs import MOST_PROBES, WORKSPACE, Needs
from dask_anorm._inference.missing.banded.remainder import share_left
from dask_anorm._inference.missing.banded.split import Split
from dask_anorm._inference.missing.shared.batches import Masks
from dask_anorm._inference.missing.shared.solver import (
    CGSettings,
    Solver,
    Terms,
    folded,
    zero_filled,
)
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated

_LEAST_LOSS = 100  # of twice the log-likelihood; less is not worth more probes
_FIBRES_AT_ONCE = 32  # with fewer, a solve waits for the factor to come from memory


@dataclass
class LastPass:
    """What a pass of a fit leaves for the next, unless the banding is exact."""

    fill: Source | None = None  # the holes of each fibre
    starts: dict[int, np.ndarray | None] = field(default_factory=dict)  # of a shared mask's probes
    probes: int = 0  # if the default has proved too few
    noisy: int = 0  # the latest passes in which their error was greater than the data's


class Banded(Solver):
    """`mask` is that of every fibre, if they share one. A process factors for itself."""

    shares_errors = True

    def __init__(
        self,
        covariances: Covariances,
        coupled: Sequence[int],
        needs: Needs,
        cg_settings: CGSettings,
        mask: np.ndarray | None = None,
        last: LastPass | None = None,
    ) -> None:
        super().__init__(covariances, coupled)
        self.needs, self.cg_settings, self.exact = needs, cg_settings, needs.banding.exact
        self._mask, self._last = mask, last or LastPass()
        if self._last.probes:
            self.cg_settings = replace(cg_settings, probes=self._last.probes)
        self._whole = (*self.coupled, *needs.alike)
        self._kept: dict[bytes, Factored] = {}

    def __getstate__(self) -> dict[str, object]:
        light = {
            name: value for name, value in vars(self).items() if name not in ("_split", "_lock")
        }
        return light | {"_kept": {}, "_last": LastPass()}

    @functools.cached_property
    def _split(self) -> Split:
        return Split(self.modes, self.needs.banding)

    def _of(self, mask: np.ndarray) -> Factored:
        if self._mask is None:
            return self._looked_up(mask)
        with vars(self).setdefault("_lock", threading.Lock()):  # so that threads share one factor
            return self._looked_up(mask)

    def _looked_up(self, mask: np.ndarray) -> Factored:
        """The latest masks' factors are kept."""
        if (found := self._kept.get(key := np.packbits(mask).tobytes())) is None:
            for old in list(self._kept)[::-1][self.needs.kept - 1 :]:
                self._kept.pop(old, None)
            starts = None if self._mask is None else self._last.starts
            found = self._kept[key] = Factored(self._split, mask, self.cg_settings, starts)
        return found

    def _groups(self, fibres: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Each distinct mask that has holes, and the rows that have it."""
        if self._mask is not None:
            yield self._mask, slice(None)
            return
        masks = Masks.of(mask := np.isnan(fibres))
        for number in np.flatnonzero(masks.holes):
            rows = masks.take(np.array([number])).rows
            yield mask[rows[0]], slice(None) if len(rows) == len(mask) else rows

    def _map(self, function: Callable[..., Any], *inputs: ArrayExpr, **more: Any) -> ArrayExpr:
        mapped = Map(function, *inputs, whole=self._whole, workspace=WORKSPACE, **more)
        mapped.held_bytes = self.needs.held_bytes
        mapped.batch = _FIBRES_AT_ONCE * math.prod(self.fibre_shape)
        return mapped

    def _part(self, both: ArrayExpr, number: int) -> ArrayExpr:
        return Map(operator.itemgetter(number), both, whole=self._whole)

    # The conditional mean

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._map(self._completed, residuals, fresh=True)

    def _completed(self, block: np.ndarray) -> np.ndarray:
        out = zero_filled(fibres := self.as_fibres(block))
        for mask, rows in self._groups(fibres):
            of_mask, some = self._of(mask), out[rows]
            of_mask.factor.put(some, of_mask.move(some, self.cg_settings.tolerance)[0])
            out[rows] = some
        return self.as_block(out, block.shape)

    def completed_with_terms(
        self, engine: Engine, residuals: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> tuple[ArrayExpr, Terms]:
        shape = folded(residuals.shape, self.coupled, self.needs.holes)
        room = min(  # beside the tasks, and beside the terms between them
            engine.resources.process_bytes - engine.layout.memory_bytes,
            engine.resources.slots * engine.layout.budget.task_bytes
            - (self.needs.factor_bytes + self.needs.working_bytes),
        )
        if self.exact or (engine.layout.path == "memory" and 16 * math.prod(shape) > room):
            return self.completed(engine, residuals), self.terms(engine, residuals, estimates)
        start = [last] if (last := self._last.fill) is not None and last.shape == shape else []
        both = self._map(self._refilled, residuals, *start, shape=shape)
        squares = Reduction(operator.itemgetter(1), both, whole=self._whole)
        (fill, (left, total)), terms = (side_by_side if self.needs.meanwhile else in_turn)(
            functools.partial(engine.compute, self._part(both, 0), squares, name="fill"),
            functools.partial(self.terms, engine, residuals, estimates),
        )
        self._last.fill = fill
        if total > 0:  # the share of the squares that is left lowers the likelihood of every cell
            terms["variance"] += (residuals.size * left / total) ** 2
        completed = Map(self._with_fill, residuals, fill, whole=self.coupled, fresh=True)
        completed.held_bytes = self.needs.held_bytes
        return completed, terms

    def _refilled(self, block: np.ndarray, last: np.ndarray | None = None) -> tuple[Any, ...]:
        """The holes of each fibre, in the fibre's order and folded; and the sums of `move`."""
        fibres, shape = self.as_fibres(block), folded(block.shape, self.coupled, self.needs.holes)
        given = zero_filled(fibres) if last is None else self._joined(fibres, last)
        out, sums = np.zeros((len(fibres), math.prod(shape) // len(fibres))), np.zeros(2)
        settings = self.cg_settings
        tolerance = settings.tolerance if last is None else share_left(settings)
        for mask, rows in self._groups(fibres):
            of_mask, some = self._of(mask), given[rows]
            move, *squares = of_mask.move(some, tolerance)
            move += some.take(of_mask.factor.cells, axis=1)
            out[rows, : move.shape[1]] = move.take(of_mask.order, axis=1)
            sums += squares
        return self.as_block(out, shape), sums

    def _joined(self, fibres: np.ndarray, fill: np.ndarray) -> np.ndarray:
        out = np.array(fibres, np.float64, order="C")
        rows = fill.transpose(*self.others, *self.coupled).reshape(len(out), -1)
        for fibre, row in zip(out, rows, strict=True):
            holes = np.isnan(fibre)
            fibre[holes] = row[: np.count_nonzero(holes)]
        return out

    def _with_fill(self, block: np.ndarray, fill: np.ndarray) -> np.ndarray:
        return self.as_block(self._joined(self.as_fibres(block), fill), block.shape)

    # The conditional covariance

    def terms(self, engine: Engine, data: ArrayExpr, estimates: Mapping[int, Estimated]) -> Terms:
        numbered = self.numbered(estimates)

        def of_mask(mask: np.ndarray, repeats: int) -> Terms:
            found = self._of(mask).once(Factored.terms, numbered)
            return {key: repeats * value for key, value in found.items()}

        def of_block(block: np.ndarray) -> Terms:
            fibres = self.as_fibres(block)
            parts = (of_mask(mask, len(fibres[rows, 0])) for mask, rows in self._groups(fibres))
            return functools.reduce(add, parts, {})

        if self._mask is not None:
            found = of_mask(self._mask, data.size // self._mask.size)
        else:
            sizes: Any = {"workspace": 2, "held_bytes": self.needs.held_bytes}
            target = Reduction(of_block, data, whole=self._whole, **sizes)
            found = engine.compute(target, name="terms")[0]
        # The fibres of one mask have the same error, so it adds up before it is squared.
        errors = [value for key, value in found.items() if isinstance(key, bytes)]
        terms: Terms = {self.coupled[number]: found[number] for number in numbered}
        terms["variance"] = float(np.dot(errors, errors)) + found.get("loss", 0.0) ** 2
        if self.cg_settings.adjustable and "loss" in found:
            # A fit gains half a unit of log-likelihood for each parameter from the data's error.
            noisy = found["loss"] > max(sum(x.n_params for x in numbered.values()), _LEAST_LOSS)
            self._adjust(noisy, data.size // math.prod(self.fibre_shape))
        return terms | {key: found[key] for key in ("log_det", "rounding")}

    def _adjust(self, noisy: bool, fibres: int) -> None:
        """Take more probes after two noisy passes. One may be a step too far."""
        last = self._last
        last.noisy = (last.noisy + 1) * noisy
        if last.noisy == 2:
            last.noisy, last.probes = 0, min(4 * self.cg_settings.probes, max(fibres, MOST_PROBES))

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        return self._pair(Factored.variances, data)

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        return self._pair(Factored.log_dets, data)

    def _pair(
        self, method: Callable[[Factored], np.ndarray], data: ArrayExpr
    ) -> tuple[ArrayExpr, ArrayExpr | None]:
        """The fields of a method that gives a fibre, and another for its error unless exact."""

        def of_block(block: np.ndarray) -> tuple[np.ndarray, ...]:
            fibres = self.as_fibres(block)
            out = np.zeros((2 - self.exact, *fibres.shape))
            for mask, rows in self._groups(fibres):
                out[:, rows] = self._of(mask).once(method)[:, None]
            return tuple(self.as_block(each, block.shape) for each in out)

        fields: list[ArrayExpr]
        if self._mask is not None:
            shape = [size if axis in self.coupled else 1 for axis, size in enumerate(data.shape)]
            fields = [InMemory(each) for each in of_block(np.empty(shape))]
        else:
            both = self._map(of_block, data)
            fields = [self._part(both, number) for number in range(2 - self.exact)]
        return fields[0], None if self.exact else fields[1]
