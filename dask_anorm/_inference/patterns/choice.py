"""Finding the basis, and the likelihood that suits the mask and the mean."""

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._engine.sources import InMemory, Source, head
from dask_anorm._errors import MemoryLimitError, NoMLEError
from dask_anorm._inference import means
from dask_anorm._inference.cell_regression import without_nan
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._inference.patterns.eofs import leading_eofs
from dask_anorm._inference.patterns.fields import Fields, loaded
from dask_anorm._inference.patterns.held import COPIES, Held
from dask_anorm._inference.patterns.objective import PatternLikelihood, Plain
from dask_anorm._inference.patterns.streamed import Streamed
from dask_anorm._model.model import Model

# Of the fit that fills holes. They are fixed, so that a resumed fit has the same basis.
_FILLING_TOL, _FILLING_PASSES = 1e-3, 100


def has_free_mean(model: Model, fields: Fields) -> bool:
    """Whether the mean is known or free along each axis of a field, so that it needs no weights."""
    return not set(model.designs or ()) & set(fields.axes)


def with_patterns(plain: Plain, fields: Fields, count: int, tol: float) -> PatternLikelihood:
    """The likelihood on the basis of the `count` leading EOFs of the residuals."""
    engine, model, data, start = plain.engine, plain.model, plain.data, plain.model.covariances
    holes = plain.holes if isinstance(plain, ObservedLikelihood) else None
    varies = holes is not None and bool(set(holes.pattern.varying) & set(fields.replicates))
    streamed = has_free_mean(model, fields) and not varies
    if not streamed:
        _check_room(plain, count, varies)

    unseen = np.zeros(fields.cells, bool)
    residuals: ArrayExpr
    if isinstance(plain, ObservedLikelihood) and not streamed:
        # Zeros in the holes would make the EOFs rough, and rough patterns get no amplitude.
        *_, state = maximise(plain, model, None, _FILLING_TOL, _FILLING_PASSES)
        plain.coefficients(start := state.optimum.covariances)
        unseen = np.isnan(fields.rows(loaded(engine, data))).all(axis=0)
        filled = plain.holes.solver(start).completed(engine, plain._residuals())
        residuals = Map(np.multiply, filled, InMemory(fields.block(~unseen)))
    else:
        residuals = difference(data, means.expand(plain.coefficients(start), model.designs))
        if holes is not None:
            assert isinstance(data, Source)
            first = head(data, fields.block(unseen).shape)
            unseen = np.isnan(fields.rows(loaded(engine, Map(np.float64, first))))[0]
            residuals = without_nan(residuals)

    basis = leading_eofs(engine, residuals, fields, count)
    if len(basis) < count:
        plain.evaluate(start, first=True)  # which explains values that are constant or not finite
        raise NoMLEError(
            f"The residuals vary in only {len(basis) + 1} directions, so patterns={count} would "
            f"fit them exactly and the likelihood is unbounded. Ask for at most {len(basis)}, and "
            "check for repeated replicates and for extreme values."
        )
    basis = np.where(unseen, np.nan, basis)
    return Streamed(plain, fields, basis) if streamed else Held(plain, fields, basis, start, tol)


def _check_room(plain: Plain, count: int, varies: bool) -> None:
    need, room = 8 * plain.data.size * (count + COPIES), plain.engine.resources.process_bytes
    if need > room:
        cause, cure = "a mean that is not free in every cell", "leave the mean free"
        if varies:
            cause = "holes that differ between replicates"
            cure = "hide each cell that has a hole in all of them"
        raise MemoryLimitError(
            f"With {cause}, patterns={count} works in memory and needs {need / 1e6:,.0f} MB, "
            f"but the limit is {room / 1e6:,.0f} MB. Raise memory_limit, or {cure}."
        )
