"""The solver for large gaps: one banded factor for each distinct mask of a fibre."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference.missing.banded.factor import Factor
from dask_anorm._inference.missing.banded.needs import WORKSPACE, Needs
from dask_anorm._inference.missing.banded.remainder import Probes, iterate
from dask_anorm._inference.missing.banded.split import Split
from dask_anorm._inference.missing.banded.traces import traces
from dask_anorm._inference.missing.batches import Masks
from dask_anorm._inference.missing.solver import CGSettings, Solver, Terms, folded, zero_filled
from dask_anorm._model.model import Covariances
from dask_anorm._model.structures.estimated import Estimated

_EPSILON = float(np.finfo(np.float64).eps)
# Of the error of the last pass's fill. That error falls with the steps of a fit, and so does this.
_SHARE_LEFT = 0.03


@dataclass
class LastFill:
    """The holes of each fibre in the last pass of a fit, from which the next one starts."""

    values: Source | None = None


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
        last: LastFill | None = None,
    ) -> None:
        super().__init__(covariances, coupled)
        self.needs, self.cg_settings, self.exact = needs, cg_settings, needs.banding.exact
        self._mask, self._last = mask, last or LastFill()
        self._whole = (*self.coupled, *needs.alike)
        self._kept: dict[bytes, dict[Any, Any]] = {}

    def __getstate__(self) -> dict[str, object]:
        light = {name: value for name, value in vars(self).items() if name != "_split"}
        return light | {"_kept": {}, "_last": LastFill()}

    @functools.cached_property
    def _split(self) -> Split:
        return Split(self.modes, self.needs.banding)

    def _known(self, mask: np.ndarray) -> dict[Any, Any]:
        """A mask's "factor", and what has been made of it. The latest masks' are kept."""
        if (known := self._kept.get(key := np.packbits(mask).tobytes())) is None:
            for old in list(self._kept)[::-1][self.needs.kept - 1 :]:
                self._kept.pop(old, None)
            known = self._kept[key] = {"factor": Factor(self._split, mask)}
        return known

    def _of(self, mask: np.ndarray, name: Any, function: Callable[[Factor], Any]) -> Any:
        if name not in (known := self._known(mask)):
            known[name] = function(known["factor"])
        return known[name]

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
        return mapped

    def _part(self, both: ArrayExpr, number: int) -> ArrayExpr:
        return Map(operator.itemgetter(number), both, whole=self._whole)

    # The conditional mean

    def completed(self, engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
        return self._map(self._completed, residuals, fresh=True)

    def _completed(self, block: np.ndarray) -> np.ndarray:
        out = zero_filled(fibres := self.as_fibres(block))
        for mask, rows in self._groups(fibres):
            factor, some = self._known(mask)["factor"], out[rows]
            factor.put(some, self._move(factor, some, self.cg_settings.tolerance)[0])
            out[rows] = some
        return self.as_block(out, block.shape)

    def _move(self, factor: Factor, fibres: np.ndarray, tolerance: float) -> tuple[Any, ...]:
        """From the holes' values to their conditional means; the squares left over, and all."""
        weighted = self._split.product(fibres)
        residuals = factor.forward(-weighted.take(factor.cells, axis=1))
        if self.exact:
            return factor.backward(residuals), 0.0, 0.0
        found = iterate(factor, residuals, tolerance)
        gained = np.vdot(found.norms, found.lengths)
        return found.rows, found.left, float(np.vdot(fibres, weighted) - gained)

    def completed_with_terms(
        self, engine: Engine, residuals: ArrayExpr, estimates: Mapping[int, Estimated]
    ) -> tuple[ArrayExpr, Terms]:
        terms = self.terms(engine, residuals, estimates)
        shape = folded(residuals.shape, self.coupled, self.needs.holes)
        room = engine.resources.process_bytes - engine.layout.memory_bytes
        if self.exact or (engine.layout.path == "memory" and 16 * math.prod(shape) > room):
            return self.completed(engine, residuals), terms
        last = self._last.values
        start = [last] if last is not None and last.shape == shape else []
        both = self._map(self._refilled, residuals, *start, shape=shape)
        squares = Reduction(operator.itemgetter(1), both, whole=self._whole)
        fill, (left, total) = engine.compute(self._part(both, 0), squares, name="fill")
        self._last.values = fill
        if total > 0:  # the share of the squares that is left lowers the likelihood of every cell
            terms["variance"] += (residuals.size * left / total) ** 2
        return Map(self._with_fill, residuals, fill, whole=self.coupled, fresh=True), terms

    def _refilled(self, block: np.ndarray, last: np.ndarray | None = None) -> tuple[Any, ...]:
        """The holes of each fibre, in the fibre's order and folded; and the sums of `_move`."""
        fibres, shape = self.as_fibres(block), folded(block.shape, self.coupled, self.needs.holes)
        given = zero_filled(fibres) if last is None else self._joined(fibres, last)
        out, sums = np.zeros((len(fibres), math.prod(shape) // len(fibres))), np.zeros(2)
        tolerance = self.cg_settings.tolerance if last is None else _SHARE_LEFT
        for mask, rows in self._groups(fibres):
            factor, some = self._known(mask)["factor"], given[rows]
            move, *squares = self._move(factor, some, tolerance)
            move += some.take(factor.cells, axis=1)
            order = self._of(mask, "order", lambda each: np.argsort(each.cells))
            out[rows, : len(order)] = move.take(order, axis=1)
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
        of_factor = functools.partial(self._terms, numbered)

        def of_mask(mask: np.ndarray, repeats: int) -> Terms:
            found = self._of(mask, ("terms", *numbered), of_factor)
            return {key: repeats * value for key, value in found.items()}

        def of_block(block: np.ndarray) -> Terms:
            fibres = self.as_fibres(block)
            parts = (of_mask(mask, len(fibres[rows])) for mask, rows in self._groups(fibres))
            return functools.reduce(add, parts, {})

        if self._mask is not None:
            found = of_mask(self._mask, data.size // self._mask.size)
        else:
            sizes: Any = {"workspace": WORKSPACE, "held_bytes": self.needs.held_bytes}
            target = Reduction(of_block, data, whole=self._whole, **sizes)
            found = engine.compute(target, name="terms")[0]
        # The fibres of one mask have the same error, so it adds up before it is squared.
        errors = [found.pop(key) for key in list(found) if isinstance(key, bytes)]
        loss = found.pop("loss", 0.0)
        return found | {"variance": float(np.dot(errors, errors)) + loss**2}

    def _terms(self, estimates: Mapping[int, Estimated], factor: Factor) -> Terms:
        split, lead = self._split, self.needs.banding.lead
        sums = traces(factor, far=lead in estimates and not self.exact)
        rounding = _EPSILON * sums.inflation * math.prod(x.cancellation for x in self.modes)
        found: Terms = {"log_det": factor.log_det, "rounding": rounding}
        scatters = {k: split.of_mode(k, sums.rest) for k in estimates if k != lead}
        if lead in estimates:
            mode, (rows, columns, values) = estimates[lead], sums.leading
            if self.exact:
                both = np.append(rows, columns), np.append(columns, rows), np.tile(values, 2)
                found[self.coupled[lead]] = mode.summarise_entries(*both)
            else:
                half = np.bincount(rows * mode.size + columns, values, mode.size**2)
                scatters[lead] = (half := half.reshape(mode.size, -1)) + half.T
        if not self.exact:
            probes = Probes(factor, self.cg_settings)
            remainder, variance = probes.log_det()
            found["log_det"] += remainder
            found[probes.key.to_bytes(4)] = variance**0.5
            if scatters:
                scatters, found["loss"] = probes.scatters(scatters)
        return found | {self.coupled[k]: estimates[k].summarise(x) for k, x in scatters.items()}

    def variances(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        return self._pair(self._variances, data)

    def _variances(self, factor: Factor) -> np.ndarray:
        if self.exact:
            return factor.placed(factor.variances()[None])
        return factor.placed(np.array(Probes(factor, self.cg_settings).variances()))

    def log_dets(self, engine: Engine, data: ArrayExpr) -> tuple[ArrayExpr, ArrayExpr | None]:
        return self._pair(self._log_dets, data)

    def _log_dets(self, factor: Factor) -> np.ndarray:
        size = self._split.cells.size
        if self.exact:
            return np.full((1, size), factor.log_det / size)
        remainder, variance = Probes(factor, self.cg_settings).log_det()
        return np.array([[factor.log_det + remainder], [variance]]).repeat(size, axis=1) / size

    def _pair(
        self, function: Callable[[Factor], np.ndarray], data: ArrayExpr
    ) -> tuple[ArrayExpr, ArrayExpr | None]:
        """The fields of a function that gives a fibre, and another for its error unless exact."""

        def of_block(block: np.ndarray) -> tuple[np.ndarray, ...]:
            fibres = self.as_fibres(block)
            out = np.zeros((2 - self.exact, *fibres.shape))
            for mask, rows in self._groups(fibres):
                out[:, rows] = self._of(mask, function.__name__, function)[:, None]
            return tuple(self.as_block(each, block.shape) for each in out)

        fields: list[ArrayExpr]
        if self._mask is not None:
            shape = [size if axis in self.coupled else 1 for axis, size in enumerate(data.shape)]
            fields = [InMemory(each) for each in of_block(np.empty(shape))]
        else:
            both = self._map(of_block, data)
            fields = [self._part(both, number) for number in range(2 - self.exact)]
        return fields[0], None if self.exact else fields[1]
