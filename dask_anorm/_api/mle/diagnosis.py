"""Why a likelihood is unbounded, in the user's terms, and the labels whose removal cures that."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.mle.existence import USE_A_PRIOR, check_existence
from dask_anorm._api.mle.objective import Problem, opened, without_labels
from dask_anorm._api.mle.seldom_observed import FEWER_PARAMETERS, of_rare_pairs
from dask_anorm._api.model.specification import Specification
from dask_anorm._errors import AnormError, AnormWarning, NoMLEError
from dask_anorm._inference.gibbs.least_squares import first_fit
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._inference.mle import degeneracy
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._model.existence import unstructured_axes

_SUSPECT = 300
_MOST_CAUSES = 4
_TRIAL_TOL = 1e-3  # the score stays far above it where there is no maximum
_TRIAL_PASSES = 100
_TRIAL_FLOPS = 1e10  # of the holes' solver in a pass; with more, a trial is itself a long run


class _TooDearError(AnormError):
    """A trial was not run."""


class Cause(NamedTuple):
    """What is wrong with some slices, and which of them to drop, if that may help."""

    text: str
    dim: Hashable
    positions: list[int]


def explained(error: UnboundedError, problem: Problem) -> NoMLEError:
    """The error for the user. It advises dropping labels only after a fit without them."""
    spec = problem.spec
    if found := degeneracy.extremes(problem.engine):
        return NoMLEError(f"No maximum can be found: {_of_extremes(found, spec)}")
    causes = [_cause(error, problem)]
    if sparse := _of_sparse_labels(error, problem, causes[0]):
        return NoMLEError(sparse)
    dropped = _cure(problem, causes)
    dim, cure = spec.dims[error.axis], "Drop what is redundant, give"
    if dropped:
        cure = f"There is a maximum without those: `{_code(spec.y, dropped)}`. Or give"
    elif instead := _fewer_parameters(problem):
        return NoMLEError(f"The likelihood is unbounded: {causes[0].text}. {instead}")
    text = "; ".join(each.text for each in (causes if dropped else causes[:1]))
    return NoMLEError(
        f"The likelihood is unbounded: {text}. {cure} {dim!r} a simpler structure, {USE_A_PRIOR}."
    )


def warn_of_extremes(problem: Problem, scale: float) -> None:
    """Look for extreme cells, if the fitted variance of a cell is far beyond the usual value."""
    suspect = scale**0.5 > _SUSPECT * problem.found.magnitude
    if suspect and (found := degeneracy.extremes(problem.engine)):
        warnings.warn(_of_extremes(found, problem.spec), AnormWarning, stacklevel=3)


def _of_extremes(found: degeneracy.Extremes, spec: Specification) -> str:
    places = (f"{d}={listing(spec.labels(k, [found.first[k]]))}" for k, d in enumerate(spec.dims))
    cells = "1 cell has an" if found.cells == 1 else f"{found.cells:,} cells have an"
    return (
        f"{cells} extreme value, such as {found.value:g} at "
        f"{', '.join(places)}, which drowns all the others. If it marks a missing cell, "
        f"say so: `y = y.where(abs(y) < {found.bound:g})`, or `missing=` in `open_array`."
    )


def _cause(error: UnboundedError, problem: Problem) -> Cause:
    spec, engine, axis = problem.spec, problem.engine, error.axis
    dim, holes = spec.dims[axis], problem.holes is not None
    where = f"the slices at {listing(spec.labels(axis, error.positions))}"
    text = f"along {dim!r}, {where if error.positions else 'the slices'} {error.reason}"
    text += " where they are observed," * holes + " once the mean is taken out"
    text += ". They may have too few observed cells" * holes
    if error.covariances is None or not spec.model.covariances[axis].is_dense:
        return Cause(text, dim, error.positions)
    residuals = first_fit(engine, spec.model, problem.known_mean(), problem.found).residuals
    if positions := degeneracy.redundant(engine, residuals, axis):
        return Cause(text, dim, positions)
    for own, positions in degeneracy.collapsing(engine, residuals, error.covariances):
        others = [spec.dims[k] for k in spec.model.estimated if k != own]
        text = (
            f"along {spec.dims[own]!r}, the slices at {listing(spec.labels(own, positions))} vary "
            f"in too few directions along {listing(others)}, as a pole does along the longitudes"
        )
        return Cause(text, spec.dims[own], positions)
    if holes:
        return Cause(text, dim, error.positions[-1:])
    return Cause(f"it keeps rising as the covariance of {dim!r} turns singular", dim, [])


def _cure(problem: Problem, causes: list[Cause]) -> dict[Hashable, list[int]]:
    """Positions without which there is a maximum, or none. Further causes are appended."""
    spec, dropped = problem.spec, dict[Hashable, list[int]]()
    left = {dim: np.arange(size) for dim, size in spec.y.sizes.items()}
    for _, dim, positions in causes:
        if not 0 < len(positions) < len(left[dim]) or len(causes) > _MOST_CAUSES:
            break
        dropped[dim] = sorted([*dropped.get(dim, []), *left[dim][positions].tolist()])
        left[dim] = np.delete(left[dim], positions)
        try:
            with _trial(problem, dropped) as trial:
                if trial.left_out:
                    break
                try:
                    return dropped if _converges(trial) else {}
                except UnboundedError as error:
                    causes.append(_cause(error, trial))
        except AnormError:
            break
    return {}


def _of_sparse_labels(error: UnboundedError, problem: Problem, cause: Cause) -> str | None:
    """The whole message, if there is a `min_observed` under which a trial converges."""
    spec, engine, axis = problem.spec, problem.engine, error.axis
    if problem.holes is None or problem.shares is None or axis not in unstructured_axes(spec.model):
        return None
    for advice in problem.shares.advice(spec, engine, axis):
        try:
            with _trial(problem, advice.dropped) as trial:
                if not _converges(trial):
                    continue
        except (AnormError, UnboundedError):
            continue
        pairs = of_rare_pairs(spec, engine, problem.holes, axis)
        more = advice.dropped != {cause.dim: cause.positions}
        if more and not pairs and _cure(problem, [cause]):
            return None  # it is enough to drop the labels that are at fault
        return (
            f"The likelihood is unbounded: {cause.text}. {pairs}{' ' * bool(pairs)}There is a "
            f"maximum with {advice.text}. Or keep them all, and give {spec.dims[axis]!r} a "
            f"structure: {FEWER_PARAMETERS}."
        )
    return None


def _fewer_parameters(problem: Problem) -> str | None:
    """Advice for a mask on which a trial takes too long. It rests on counts and labels alone."""
    spec, holes, shares = problem.spec, problem.holes, problem.shares
    if holes is None or shares is None:
        return None
    axes = [axis for axis in unstructured_axes(spec.model) if axis in holes.coupled]
    if holes.flops <= _TRIAL_FLOPS or not axes:
        return None
    dims = [spec.dims[axis] for axis in axes]
    named = " and ".join(map(repr, dims))
    if len(holes.coupled) == 1:
        safest = shares.advice(spec, problem.engine, axes[0])[-1:]
        cure = f"Pass {safest[0].text}. Or give" if safest else "Drop what is redundant, or give"
        return f"{cure} {named} a structure: {FEWER_PARAMETERS}."
    indexes = [spec.y.get_index(dim) for dim in dims]
    ordered = (x.is_monotonic_increasing or x.is_monotonic_decreasing for x in indexes)
    if all(ordered) and all(each.dtype.kind in "fiumM" for each in indexes):
        grid = f"`cov={dict.fromkeys(dims, 'ar1')}` on a grid; or else "
    else:
        grid = ""
    return f"With so many holes, give {named} a structure: {grid}{FEWER_PARAMETERS}."


@contextlib.contextmanager
def _trial(problem: Problem, dropped: dict[Hashable, list[int]]) -> Iterator[Problem]:
    """The same problem without some positions, in silence."""
    settings = replace(problem.settings, tol=_TRIAL_TOL, statistical=False)
    settings = replace(settings, checkpoint=None, min_observed=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check_existence(less := without_labels(problem.spec, dropped))
        with opened(less, problem.engine.options, settings) as trial:
            if trial.holes is not None and trial.holes.flops > _TRIAL_FLOPS:
                raise _TooDearError
            yield trial


def _converges(trial: Problem) -> bool:
    *_, end = maximise(trial.likelihood(), trial.spec.model, None, _TRIAL_TOL, _TRIAL_PASSES)
    return end.converged(_TRIAL_TOL)


def _code(y: Any, dropped: dict[Hashable, list[int]]) -> str:
    """A line that drops them: by label where the labels can be typed, since `y` may be sorted."""
    calls = []
    for dim, positions in dropped.items():
        labels = y.get_index(dim)[positions]
        if labels.dtype.kind in "mM":
            labels = labels.astype(str)
        typed = all(type(each) in (str, int, float) for each in labels.tolist())
        if dim in y.indexes and typed and y.indexes[dim].is_unique:
            calls.append(f".drop_sel({{{dim!r}: {labels.tolist()}}})")
        else:
            calls.append(f".drop_isel({{{dim!r}: {positions}}})")
    unnamed = y.dims == tuple(f"dim_{k}" for k in range(y.ndim))
    return f"y = {'xarray.DataArray(y)' if unnamed else 'y'}{''.join(calls)}"
