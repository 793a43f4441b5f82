"""One mode's scatter, of an array that is whitened along all its other modes."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node, tucker
from dask_anorm._engine.reductions import Reduction, Summary, add
from dask_anorm._engine.sources import Noise, Source
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._kernels.operators import Gram, LowerTriangular, Operator
from dask_anorm._model.priors.factors import Scores
from dask_anorm._model.priors.mode_prior import ModePrior
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.factor import FactorCovariance

Request = tuple[Node, Callable[[Any], Any]]  # a target, and what makes a scatter of its value


class Whitened:
    """An array of mean 0, followed through one sweep.

    Its covariance is that of the modes along `axes`, times the scales of the axes `scaled`, over
    `precision`. If it is `resident`, it stays as the last pass left it, so that a new unstructured
    covariance costs one product. Otherwise each pass starts from the array, and writes nothing.
    It stands for so many `cells`, if those that are 0 have been left out of `expr`.
    """

    def __init__(
        self,
        expr: ArrayExpr,
        axes: Iterable[int],
        scaled: Iterable[int],
        resident: bool,
        precision: float = 1.0,
        cells: int | None = None,
    ) -> None:
        self.expr = expr
        self.cells = cells or expr.size
        self.axes = tuple(axes)
        self.scaled = tuple(scaled)
        self.resident = resident
        self.precision = precision
        self._applied: dict[int, Covariance] = {}

    def variance(self, scales: Mapping[int, float]) -> float:
        """Of a cell, after whitening."""
        return math.prod(scales[k] for k in self.scaled) / self.precision

    def whiten(self, covariances: Sequence[Covariance], but: int | None = None) -> ArrayExpr:
        """The array whitened along every axis but one, which an earlier frame may still hold."""
        applied, operators = dict(self._applied), {}
        for axis in self.axes:
            old, new = applied.get(axis), covariances[axis]
            if axis != but and old is not new:
                operators[axis], applied[axis] = _change(old, new), new
            elif axis == but and old is not None and not old.is_dense:
                operators[axis] = applied.pop(axis).square_root
        expr = tucker(self.expr, operators)
        if self.resident:
            self.expr, self._applied = expr, applied
        return expr

    def request(
        self,
        axis: int,
        prior: ModePrior,
        covariances: Sequence[Covariance],
        variance: float,
        seed: int,
        stream: tuple[int, ...],
    ) -> Request:
        """What `prior` needs for a draw, in units of `variance`."""
        if prior.statistic is None and not prior.draws_scores:
            return squared_norm(self.whiten(covariances)), lambda total: total / variance
        expr = self.whiten(covariances, axis)
        if prior.statistic is None:
            current = cast(FactorCovariance, covariances[axis])
            shape = (*expr.shape[:axis], current.rank, *expr.shape[axis + 1 :])
            sums = partial(Scores.under(current).sums, axis, math.sqrt(variance))
            noise, held = Noise(shape, seed, stream), 32 * current.loadings.size
            return Reduction(sums, expr, noise, whole=[axis], workspace=1, held_bytes=held), tuple
        summary, frame = Summary(expr, axis, prior.statistic), self._applied.get(axis)
        if frame is not None:
            return summary, lambda gram: frame.cholesky @ (gram / variance) @ frame.cholesky.T
        return summary, lambda rows: rows / variance

    def request_beside(
        self,
        deviation: "Whitened",
        axis: int,
        covariances: Sequence[Covariance],
        scales: Mapping[int, float],
    ) -> Request:
        """The Gram matrix of the fibres, each joined by its `deviation`; and its variance."""
        expr, variance = self.whiten(covariances, axis), self.variance(scales)
        size = expr.shape[axis] + 1
        joined = Map(
            lambda *blocks: np.concatenate(blocks, axis),
            expr,
            deviation.whiten(covariances),
            whole=[axis],
            shape=(*expr.shape[:axis], size, *expr.shape[axis + 1 :]),
        )
        frame, relative = np.eye(size), deviation.variance(scales) / variance
        if (applied := self._applied.get(axis)) is not None:
            frame[:-1, :-1] = applied.cholesky
        return Summary(joined, axis, Gram(size)), lambda gram: (
            frame @ gram @ frame.T / variance,
            relative,
        )


def _change(old: Covariance | None, new: Covariance) -> Operator | None:
    if old is None:
        return new.whitener
    assert old.is_dense  # any other frame was undone for its own draw
    return LowerTriangular(new.lower @ old.cholesky)


def scatter(
    engine: Engine,
    residuals: Whitened,
    deviation: Whitened | None,
    axis: int,
    prior: ModePrior,
    covariances: Sequence[Covariance],
    scales: Mapping[int, float],
    state: State,
    also: Node | None = None,
) -> tuple[Any, float, Any]:
    """In one pass: the scatter for the draw of one mode, its fibres, and the value of `also`."""
    arrays = [residuals]
    if deviation is not None and prior.joins_mean:
        requests = [residuals.request_beside(deviation, axis, covariances, scales)]
    else:
        arrays += [deviation] if deviation is not None and axis in deviation.scaled else []
        seed, stream = state.seed, (*state.stream(Purpose.SCORES), axis)
        requests = [
            each.request(axis, prior, covariances, each.variance(scales), seed, (*stream, number))
            for number, each in enumerate(arrays)
        ]
    targets = [target for target, _ in requests] + ([] if also is None else [also])
    values = compute(engine, targets, arrays if axis != residuals.scaled[-1] else [])
    other = None if also is None else values.pop()
    scatters = (finish(value) for (_, finish), value in zip(requests, values, strict=True))
    fibres = sum(each.cells for each in arrays) / covariances[axis].size
    return reduce(add, scatters), fibres, other


def compute(engine: Engine, targets: Sequence[Node], arrays: Sequence[Whitened]) -> list[Any]:
    """The values of `targets`, from a pass that also stores those `arrays` that are resident."""
    changed = [each for each in arrays if each.resident and not isinstance(each.expr, Source)]
    values = engine.compute(*targets, *(each.expr for each in changed), name="scatter")
    for each, source in zip(changed, values[len(targets) :], strict=True):
        each.expr = source
    return values[: len(targets)]
