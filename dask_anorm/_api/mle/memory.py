"""What a fit holds beside the blocks of its passes, for the engine's account."""

import math
from collections.abc import Mapping

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.memory.account import Held
from dask_anorm._inference.missing import direct, iterative
from dask_anorm._inference.missing.banded import needs
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.mle.footprint import history, matrix_bytes

_WORKSPACES: Mapping[str, float] = {
    "direct": direct.WORKSPACE,
    "banded": needs.WORKSPACE,
    "cg": iterative.WORKSPACE,
}


def held_by_fit(spec: Specification, settings: FitOptions) -> list[Held]:
    """All that is known before the data is read."""
    model, held = spec.model, []
    if sizes := matrix_bytes(model):
        long = [axis for axis, nbytes in sizes.items() if nbytes >= max(sizes.values()) / 5]
        dims = [spec.dims[axis] for axis in sorted(long, key=lambda axis: -sizes[axis])]
        advice = (
            f"give {dims[0]!r} a structure that needs no matrix: 'ar1', 'diagonal' or Factor(rank)"
        )
        held.append(Held(f"the matrices of {listing(dims)}", sum(sizes.values()), advice=advice))
    if settings.method == "lbfgs":
        held.append(Held("the optimiser's history", *history(model), kind="spare"))
    if model.designs is not None:
        advice = "give the mean fewer parameters"
        held.append(Held("the mean", 8 * model.n_coefficients, 2, "results", advice))
    return held


def held_by_solver(engine: Engine, holes: Holes) -> list[Held]:
    """What the solver of the missing cells adds."""
    what = "the solver of the missing cells"
    if holes.method == "kronecker":  # whose one factor the threads share
        return [Held(what, holes.held_bytes, advice="pass solver='cg'")]
    fibre = math.prod(holes.pattern.shape[axis] for axis in holes.coupled)
    workspace = _WORKSPACES[holes.method] * (not holes.by_passes)
    return [engine.in_each_task(what, holes.held_bytes, workspace, fibre)]
