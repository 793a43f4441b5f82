"""The mask of an array, and the solver that suits it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._inference.missing import direct, information, iterative
from dask_anorm._inference.missing.cholesky import smaller_side
from dask_anorm._inference.missing.kronecker import Kronecker
from dask_anorm._inference.missing.pattern import MaskReduction, MissingPattern
from dask_anorm._inference.missing.solver import CGSettings, Solver
from dask_anorm._model.model import Covariances

Choice = Literal["auto", "kronecker", "direct", "cg"]
SOLVERS = get_args(Choice)

_CHEAP_FLOPS = 2e10  # about a second, which is worth spending for an exact answer
_TYPICAL_ITERATIONS = 100
_WORTH_COMPILING = 2**22  # entries in all; NumPy takes as long for them as Numba to load
_PROBED_HOLES = 2**18
_PIECE_CELLS = 2**17  # about how many cells a task works on at once


@dataclass(frozen=True)
class Holes:
    """The missing cells of one array. Its solvers take fields with NaN at just those cells.

    The covariances may change from call to call, but not their structures.
    """

    pattern: MissingPattern
    coupled: tuple[int, ...]
    method: Literal["none", "kronecker", "direct", "cg"]
    cg_settings: CGSettings
    mask: np.ndarray | None = None  # of every fibre, for "kronecker"
    scoring: bool = False  # whether its steps are worth correcting for the missing information
    largest: int = 0  # the size of the largest matrix, for "direct"
    kept_bytes: int = 0
    compiled: bool = False
    by_passes: bool = False  # for "cg"

    @property
    def count(self) -> int:
        """The missing cells."""
        return self.pattern.count

    def solver(self, covariances: Covariances) -> Solver:
        """The conditional distribution under these covariances."""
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
    probes = probes or min(max(math.ceil(_PROBED_HOLES / max(count, 1)), 1), 64)
    return CGSettings(probes, seed, min(max(tol * 1e-4, 1e-12), 1e-7), min(max(tol, 1e-10), 1e-3))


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

    cells = math.prod(data.shape[axis] for axis in coupled)
    fibres = math.prod(data.shape[axis] for axis in correlated) // cells  # of a replicate
    modes = [covariances[axis] for axis in coupled]
    sizes = smaller_side(pattern.sizes // fibres, modes)
    largest, room = int(sizes.max(initial=0)), engine.layout.budget.task_bytes
    needed = direct.working_bytes(largest)

    def fits(held: float) -> bool:
        return held <= 0.75 * room and engine.fits(coupled, direct.WORKSPACE + held / (8 * cells))

    possible = fits(needed)
    if solver in ("kronecker", "direct") and not possible:
        raise MemoryLimitError(
            f"solver={solver!r} needs a matrix of {largest:,} x {largest:,} and blocks of "
            f"{cells:,} cells, which the memory limit does not allow. Raise it, or use 'auto'."
        )

    squares = sizes.astype(np.float64) ** 2
    kept = 8 * squares[(sizes >= direct.WORTH_KEEPING)].sum()
    if kept > (room - needed) / 4 or not fits(needed + kept):
        kept = 0
    # Without a kept factor, a mask is factored again in each piece of a block where it occurs.
    again = pattern.repeats * max(1, min(fibres, fibres * cells / _PIECE_CELLS))
    exact = (squares * (sizes + 400) * (1 if shared or kept else again)).sum()
    exact += 4 * fibres * (squares @ pattern.repeats)
    if solver == "cg" or not possible or (solver == "auto" and _dearer(exact, holes, covariances)):
        return replace(holes, method="cg", by_passes=not engine.fits(coupled, iterative.WORKSPACE))
    if shared and solver != "direct":
        one_pass = 3 * _product_flops(holes, covariances) + 4 * largest**2 * (data.size / cells)
        scoring = information.scoring_flops(largest, modes) <= one_pass
        scoring &= information.scoring_bytes(largest, modes) <= room
        mask = _first_mask(engine, data, coupled)
        return replace(holes, method="kronecker", mask=mask, scoring=scoring)
    compiled = bool(squares @ again >= _WORTH_COMPILING)
    return replace(holes, method="direct", largest=largest, kept_bytes=int(kept), compiled=compiled)


def _dearer(exact: float, holes: Holes, covariances: Covariances) -> bool:
    """Whether an exact solver's flops are so many that iterating is better."""
    probes = holes.cg_settings.probes
    iterating = _TYPICAL_ITERATIONS * (1 + probes) * _product_flops(holes, covariances)
    return exact > (max(3 * iterating, _CHEAP_FLOPS) if probes else iterating)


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
