"""The mask of an array, and the solver that suits it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._inference.missing import cropped, direct, information, iterative
from dask_anorm._inference.missing.banded.needs import WORKSPACE, Needs, Survey
from dask_anorm._inference.missing.banded.solver import Banded, LastPass
from dask_anorm._inference.missing.kronecker import Kronecker
from dask_anorm._inference.missing.nested import Nested, nested_axis, uncorrelated
from dask_anorm._inference.missing.shared.cholesky import smaller_side
from dask_anorm._inference.missing.shared.pattern import MaskReduction, MissingPattern
from dask_anorm._inference.missing.shared.solver import CGSettings, Solver
from dask_anorm._model.model import Covariances

Choice = Literal["auto", "kronecker", "direct", "banded", "cg"]
SOLVERS = get_args(Choice)

_CHEAP_FLOPS = 2e10  # about a second, which is worth spending for an exact answer
_TYPICAL_ITERATIONS = 100
_GAP_ITERATIONS = 2000  # if the holes form gaps
_GAP_SHARE = 0.1  # of the holes, that have no observed neighbour
_WORTH_COMPILING = 2**24  # entries in all; NumPy takes as long for them as Numba to load
_PROBED_HOLES = 2**18
_PIECE_CELLS = 2**17  # about how many cells a task works on at once


@dataclass(frozen=True)
class Holes:
    """The missing cells of one array. Its solvers take fields with NaN at just those cells.

    The covariances may change from call to call, but not their structures.
    """

    pattern: MissingPattern
    coupled: tuple[int, ...]
    method: Literal["none", "kronecker", "direct", "banded", "cg"]
    cg_settings: CGSettings
    mask: np.ndarray | None = None  # of every fibre, if they share it, but not for "cg"
    scoring: bool = False  # whether its steps are worth correcting for the missing information
    largest: int = 0  # the size of the largest dense matrix, if those are within reach
    kept_bytes: int = 0
    compiled: bool = False
    by_passes: bool = False  # for "cg"
    needs: Needs | None = None  # for "banded"
    held_bytes: int = 0  # what the solver takes in each task, apart from the blocks
    flops: float = 0.0  # about what it adds to a pass
    last: LastPass = field(default_factory=LastPass, compare=False)
    # An axis along which the mask only grows, its order, and the holes once that is whitened.
    nested: "tuple[int, np.ndarray, Holes] | None" = None

    @property
    def estimated(self) -> bool:
        """Whether log-determinants and variances come from probes."""
        if self.nested is not None:
            return self.nested[2].estimated
        return self.method == "cg" or (self.needs is not None and not self.needs.banding.exact)

    @property
    def too_large(self) -> bool:
        """Whether dense factors of the masks are out of reach."""
        cheaper = self.needs is not None or self.nested is not None
        return self.method == "cg" or (cheaper and not self.largest)

    @property
    def count(self) -> int:
        """The missing cells."""
        return self.pattern.count

    def solver(self, covariances: Covariances) -> Solver:
        """The conditional distribution under these covariances."""
        if self.nested is not None:
            axis, order, inner = self.nested
            counts = self.pattern.by_label[axis]
            return Nested(covariances, self.coupled, axis, order, counts, inner.solver)
        if self.needs is not None:
            given = self.needs, self.cg_settings, self.mask, self.last
            return Banded(covariances, self.coupled, *given)
        if self.mask is not None:
            return Kronecker(covariances, self.coupled, self.mask)
        if self.method == "cg":
            kind = iterative.ByPasses if self.by_passes else iterative.InBlocks
            return kind(covariances, self.coupled, self.cg_settings)
        return direct.Direct(
            covariances, self.coupled, self.largest, self.kept_bytes, self.compiled
        )


def cg_settings_for_fit(count: int, tol: float, probes: int | None, seed: int) -> CGSettings:
    """Enough for a score of `tol`. By default, the more holes there are, the fewer the probes."""
    default = min(max(math.ceil(_PROBED_HOLES / max(count, 1)), 1), 64)
    tolerances = min(max(tol * 1e-4, 1e-12), 1e-7), min(max(tol, 1e-10), 1e-3)
    return CGSettings(probes or default, seed, *tolerances, adjustable=not probes)


def correlated_axes(covariances: Covariances) -> list[int]:
    """The axes along which cells tell of one another."""
    return [k for k, each in enumerate(covariances) if not each.is_diagonal and each.size > 1]


def missing_pattern(engine: Engine, data: ArrayExpr, covariances: Covariances) -> MissingPattern:
    """Read the mask."""
    target = MaskReduction(data, correlated_axes(covariances))
    return target.pattern(engine.compute(target, name="missing-pattern")[0])


def find_holes(
    engine: Engine,
    data: ArrayExpr,
    covariances: Covariances,
    solver: Choice = "auto",
    cg_settings: CGSettings | None = None,
    pattern: MissingPattern | None = None,
) -> Holes:
    """Survey the NaN of `data` and choose a solver. Only the structures of `covariances` count."""
    pattern = pattern or missing_pattern(engine, data, covariances)
    correlated = correlated_axes(covariances)
    coupled = tuple(axis for axis in correlated if axis in pattern.varying)
    holes = Holes(pattern, coupled, "none", cg_settings or CGSettings())
    if not pattern.count:
        return holes
    shared = bool(coupled) and coupled == pattern.varying
    if solver == "kronecker" and not shared:
        raise InputError(
            "solver='kronecker' needs a mask that is the same in every replicate, and this one "
            "is not. Use 'direct' or 'auto'."
        )

    plain = _dense(engine, data, covariances, holes, solver, shared)
    if solver == "cg" or plain is None or (solver == "auto" and _dearer(plain, covariances)):
        by_passes = not engine.fits(coupled, iterative.WORKSPACE)
        flops = _iterating(holes, covariances)
        plain = replace(holes, method="cg", by_passes=by_passes, flops=flops)
    doubtful = solver == "auto" and (plain.method == "cg" or plain.flops > _CHEAP_FLOPS)
    holes = plain
    if coupled and (doubtful or solver == "banded"):
        if nested := _nested(engine, data, covariances, plain, solver):
            return nested
        holes = _banded(engine, data, covariances, plain, solver == "banded") or plain
    if shared and holes.method in ("kronecker", "banded"):
        return replace(holes, mask=_first_mask(engine, data, coupled))
    return holes


def _fits(engine: Engine, coupled: Sequence[int], workspace: float, held: float) -> bool:
    """Whether a task has room for a fibre beside so many bytes."""
    cells = math.prod(engine.data.shape[axis] for axis in coupled)
    room = 0.75 * engine.layout.budget.task_bytes
    return held <= room and engine.fits(coupled, workspace + held / (8 * cells))


def _dense(
    engine: Engine,
    data: ArrayExpr,
    covariances: Covariances,
    holes: Holes,
    solver: Choice,
    shared: bool,
) -> Holes | None:
    """The holes under a solver with dense factors, if those fit."""
    pattern, coupled = holes.pattern, holes.coupled
    cells = math.prod(data.shape[axis] for axis in coupled)
    # Of a replicate.
    fibres = math.prod(data.shape[axis] for axis in correlated_axes(covariances)) // cells
    modes = [covariances[axis] for axis in coupled]
    sizes = smaller_side(pattern.sizes // fibres, modes)
    repeats = pattern.repeats
    if not shared and (boxes := cropped.surveyed(engine, data, coupled, modes, sizes.max())):
        sizes, repeats = boxes[0], boxes[1] / fibres
    largest, room = int(sizes.max(initial=0)), engine.layout.budget.task_bytes
    needed = direct.working_bytes(largest)
    if not _fits(engine, coupled, direct.WORKSPACE, needed):
        if solver in ("kronecker", "direct"):
            raise MemoryLimitError(
                f"solver={solver!r} needs a matrix of {largest:,} x {largest:,} and blocks of "
                f"{cells:,} cells, which the memory limit does not allow. Raise it, or use 'auto'."
            )
        return None

    squares = sizes.astype(np.float64) ** 2
    kept = int(8 * squares[(sizes >= direct.WORTH_KEEPING)].sum())
    if kept > (room - needed) / 4 or not _fits(engine, coupled, direct.WORKSPACE, needed + kept):
        kept = 0
    # Without a kept factor, a mask is factored again in each piece of a block where it occurs.
    again = repeats * max(1, min(fibres, fibres * cells / _PIECE_CELLS))
    flops = (squares * (sizes + 400) * (1 if shared or kept else again)).sum()
    flops += 4 * fibres * (squares @ repeats)
    holes = replace(holes, largest=largest, flops=float(flops), held_bytes=needed)
    if shared and solver != "direct":
        one_pass = 3 * _product_flops(holes, covariances) + 4 * largest**2 * (data.size / cells)
        scoring = information.scoring_flops(largest, modes) <= one_pass
        scoring &= information.scoring_bytes(largest, modes) <= room
        return replace(holes, method="kronecker", scoring=scoring)
    compiled = bool(squares @ again >= _WORTH_COMPILING)
    held = needed + kept
    return replace(holes, method="direct", kept_bytes=kept, compiled=compiled, held_bytes=held)


def _nested(
    engine: Engine, data: ArrayExpr, covariances: Covariances, plain: Holes, solver: Choice
) -> Holes | None:
    """The holes as the labels of one axis have them, if they are nested and that is better."""
    if not (found := nested_axis(engine, data, covariances, plain.coupled, plain.pattern)):
        return None
    if solver == "banded" and len(plain.coupled) == 2:  # one mode alone may have no band
        return None
    inner = find_holes(engine, data, uncorrelated(covariances, found[0]), solver, plain.cg_settings)
    better = not inner.estimated and inner.flops < plain.flops / 3
    if inner.method == "cg" or not (better or plain.method == "cg" or solver == "banded"):
        return None
    costs: Any = {"largest": plain.largest, "held_bytes": inner.held_bytes, "flops": inner.flops}
    given = inner.method, inner.cg_settings
    return Holes(plain.pattern, plain.coupled, *given, nested=(*found, inner), **costs)


def _banded(
    engine: Engine, data: ArrayExpr, covariances: Covariances, plain: Holes, asked: bool
) -> Holes | None:
    """The holes under the banded solver, if it is `asked` for or is better than the `plain` one."""
    survey = Survey(engine, data, covariances, plain.coupled, plain.pattern)
    needs = survey.best(functools.partial(_fits, engine, plain.coupled, WORKSPACE))
    if needs is None:
        if asked:
            raise survey.refusal()
        return None
    exact = needs.banding.exact
    if plain.method != "cg":  # what is exact stays so
        most = plain.flops / 3 if exact else 0.0
    elif survey.enclosed > _GAP_SHARE:
        most = plain.flops * _GAP_ITERATIONS / _TYPICAL_ITERATIONS
    else:
        most = plain.flops
    if plain.method == "cg" and exact and plain.cg_settings.probes:
        most = max(most, 3 * plain.flops, _CHEAP_FLOPS)
    if needs.flops > most and not asked:
        return None
    settings = plain.cg_settings
    if settings.adjustable:
        settings = replace(settings, probes=max(settings.probes, needs.probes))
    costs: Any = {"largest": plain.largest, "held_bytes": needs.held_bytes, "flops": needs.flops}
    return Holes(plain.pattern, plain.coupled, "banded", settings, needs=needs, **costs)


def _dearer(exact: Holes, covariances: Covariances) -> bool:
    """Whether an exact solver's flops are so many that iterating is better."""
    iterating = _iterating(exact, covariances)
    most = max(3 * iterating, _CHEAP_FLOPS) if exact.cg_settings.probes else iterating
    return exact.flops > most


def _iterating(holes: Holes, covariances: Covariances) -> float:
    """The flops of a pass of plain conjugate gradients."""
    return _TYPICAL_ITERATIONS * (1 + holes.cg_settings.probes) * _product_flops(holes, covariances)


def _product_flops(holes: Holes, covariances: Covariances) -> float:
    """Of one product of the whole array with the coupled axes' precision."""
    operators = (covariances[axis].precision for axis in holes.coupled)
    return math.prod(holes.pattern.shape) * (100 + sum(each.flops for each in operators if each))


def _first_mask(engine: Engine, data: ArrayExpr, coupled: Sequence[int]) -> np.ndarray:
    """The mask of the first fibre."""
    first = tuple(slice(None) if axis in coupled else 0 for axis in range(len(data.shape)))

    def of_block(region: Region, block: np.ndarray) -> list[np.ndarray]:
        if any(span.start for axis, span in enumerate(region) if axis not in coupled):
            return []
        return [np.isnan(block[first])]

    target = Reduction(of_block, data, whole=coupled, located=True, combine=lambda a, b: a + b)
    return engine.compute(target, name="mask")[0][0]
