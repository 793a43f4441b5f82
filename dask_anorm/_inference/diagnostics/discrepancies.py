"""The same statistics of the data's residuals and of draws from the model, with the same holes."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._errors import InputError
from dask_anorm._inference.diagnostics import hidden_cells
from dask_anorm._inference.diagnostics.fitted_model import FittedModel
from dask_anorm._inference.diagnostics.ranges import agreeing
from dask_anorm._inference.diagnostics.statistics import Statistic, measures
from dask_anorm._inference.diagnostics.views import Views
from dask_anorm._inference.missing.shared.solver import outer, zero_filled

_CHANCE = 0.05  # that any row fails under the model


class Row(NamedTuple):
    """A statistic of the data, its typical value under the model, and the range that agrees."""

    statistic: Statistic
    data: float
    model: float
    low: float
    high: float


class Comparison:
    """What to measure for one model, and the passes that do."""

    def __init__(self, model: FittedModel) -> None:
        self.model, self.measures, self.boxes = model, measures(model), hidden_cells.boxes(model)
        self.views = [*(each.view for each in self.measures), *self.boxes]

    def targets(self, residuals: ArrayExpr) -> list[Node]:
        """A pass over an array that has 0 at its holes."""
        units = [1 / each.variances for each in self.model.covariances]
        units[0] = units[0] / self.model.scale
        moments = Reduction(partial(_moments, units), residuals, located=True, workspace=2)
        return [moments, Views(residuals, self.views)]

    def rows(self, engine: Engine, mean: ArrayExpr, draws: Iterable[ArrayExpr]) -> list[Row]:
        """One read of the data, another if it has holes, and a pass over each draw of errors."""
        residuals = Map(_residuals, engine.data, mean, fresh=True)
        seen = Map(_is_seen, residuals, dtype=np.uint8)
        cells, counts, *of_data = engine.compute(
            Reduction(np.count_nonzero, seen),
            Views(seen, self.views),
            *self.targets(Map(zero_filled, residuals)),
            name="check",
        )
        if not cells:
            raise InputError(
                "No cell is observed where the fit has a mean, so there is nothing to check. "
                "Check the variable and its fill value."
            )
        if cells < seen.size:
            mask = engine.keep(seen, "mask")
            draws = (Map(_masked, each, mask, fresh=True) for each in draws)
        found = [self._measured(cells, counts, *of_data)]
        for draw in draws:
            of_draw = engine.compute(*self.targets(draw), name="simulate")
            found.append(self._measured(cells, counts, *of_draw))

        values, boxed = zip(*found, strict=True)
        stacks = [np.stack(each, axis=-1) for each in zip(*boxed, strict=True)]
        with np.errstate(invalid="ignore"):
            shares = hidden_cells.coverage(self.model, self.boxes, stacks, counts[-len(stacks) :])
        return self._judged(np.column_stack([values, shares]))

    @np.errstate(invalid="ignore", divide="ignore")
    def _measured(self, cells: int, counts: Any, moments: Any, views: Any) -> tuple[list[Any], Any]:
        """The value of each statistic but the coverage, and the boxes for that."""
        squares, second, fourth = moments
        values = [squares / cells]
        for measure, view, count in zip(self.measures, views, counts, strict=False):
            values += measure.function(view, count)
        return [*values, cells * fourth / second**2], views[len(self.measures) :]

    def _judged(self, values: np.ndarray) -> list[Row]:
        """From a column for each statistic, with the data's value first."""
        statistics = [
            Statistic("cell", taken=self.model.taken_by_mean()),
            *(statistic for each in self.measures for statistic in each.statistics),
            Statistic("tails"),
            Statistic("coverage"),
        ]
        chance, heavy = _CHANCE / len(statistics), math.isfinite(self.model.df)
        return [
            Row(statistic, float(column[0]), *agreeing(statistic, column[1:], chance, heavy))
            for statistic, column in zip(statistics, values.T, strict=True)
            if np.isfinite(column).all()
        ]


@np.errstate(invalid="ignore")  # R's NA is a signalling NaN
def _residuals(block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    if np.isinf(block).any():
        raise InputError("The data holds infinities. Correct them, or make them NaN.")
    return np.subtract(block, centre, dtype=np.float64, order="C")


def _is_seen(block: np.ndarray) -> np.ndarray:
    return (~np.isnan(block)).view(np.uint8)


def _masked(block: np.ndarray, seen: np.ndarray) -> np.ndarray:
    return np.where(seen, block, 0.0)


def _moments(units: list[np.ndarray], region: Region, block: np.ndarray) -> tuple[Any, ...]:
    """The sum of squares, and the second and fourth powers in units of each cell's spread."""
    squares = np.square(block)
    total = squares.sum()
    squares *= outer(units, region)
    return total, squares.sum(), np.vdot(squares, squares)
