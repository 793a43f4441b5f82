"""The cost of a fit, before it runs."""

import inspect
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.utils import format_bytes

from dask_anorm._api.common.alignment import Dims
from dask_anorm._api.common.display import Described, Overview, table
from dask_anorm._api.fitting.choice import chosen_variant
from dask_anorm._api.fitting.fit import fit
from dask_anorm._api.mle.memory import held_by_fit, held_by_solver
from dask_anorm._api.mle.objective import opened
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.model.specification import specify
from dask_anorm._engine.memory.account import Held
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference import means
from dask_anorm._inference.gibbs import setup
from dask_anorm._inference.missing.holes import Choice
from dask_anorm._inference.missing.mean_equations import held_by_mean
from dask_anorm._inference.missing.observed import is_balanced
from dask_anorm._inference.shortcuts import sweep_bytes

_FLOPS_A_SECOND = 2e10
_SOLVERS = {
    "kronecker": "exact, with one factorisation a pass",
    "direct": "exact, with one factorisation for each distinct mask",
    "banded": "a block-banded factorisation for each distinct mask",
    "cg": "conjugate gradients, with an estimated likelihood",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan(Described):
    """How a fit would run, and what one pass over the data would cost.

    Attributes
    ----------
    path : str
        "memory", "slabs" or "panels".
    blocks : tuple of dict
        The size of a block along each dim, for each stage of a pass.
    staging : str or None
        Why the data would first be copied to scratch space, or None.
    threads : int
        The tasks that run at once.
    memory, memory_limit : int
        The bytes that one process holds at most, and may hold. On a cluster that is a worker.
    memory_parts : dict
        What those bytes are for. On a cluster it has those of the calling process too.
    memory_warning : str or None
        What `fit` would say of a limit that does not hold, with the limit that would.
    tasks, bytes_read, bytes_written, flops : number
        Of one pass.
    seconds : float
        Roughly what its flops take, at 20 GFlop/s a thread. Reading comes on top.
    scratch : int
        The most bytes in scratch space at any time.
    sweep_passes : int
        The most passes in a sweep of `sample_posterior` on complete data. Its chains share them.
    n_missing, solver, solver_flops : int, str and float, or None
        The NaN cells, how they would be solved for, and the part of `flops` that this takes. None
        unless the mask was surveyed; only then do the other figures count the solver.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> an.plan(y, replicates=0).path
    'memory'
    """

    path: str
    blocks: tuple[dict[Hashable, int], ...]
    staging: str | None
    threads: int
    memory: int
    memory_limit: int
    memory_parts: dict[str, int]
    memory_warning: str | None
    tasks: int
    bytes_read: int
    bytes_written: int
    flops: float
    seconds: float
    scratch: int
    sweep_passes: int
    n_missing: int | None = None
    solver: str | None = None
    solver_flops: float | None = None

    def _overview(self) -> Overview:
        memory = f"{format_bytes(self.memory)} of {format_bytes(self.memory_limit)}"
        figures = [
            ("staging", self.staging or "none", "Why the data is first copied to scratch space."),
            ("threads", str(self.threads), "The tasks that run at once."),
            ("memory", memory, "The arrays that one process holds at most, and may hold."),
            ("scratch", format_bytes(self.scratch), "The most in scratch space at any time."),
            ("tasks", f"{self.tasks:,} a pass", "Dask's tasks."),
            ("read", f"{format_bytes(self.bytes_read)} a pass", "From the data and scratch space."),
            ("written", f"{format_bytes(self.bytes_written)} a pass", "To scratch space."),
            ("flops", f"{self.flops:.3g} a pass", "Floating-point operations."),
            ("time", self._time, "Of the arithmetic, at 20 GFlop/s a thread."),
        ]
        stages = range(1, len(self.blocks) + 1)
        dims = [["dim", *(f"block, stage {k}" if len(stages) > 1 else "block" for k in stages)]]
        dims += [
            [str(dim), *(f"{block[dim]:,}" for block in self.blocks)] for dim in self.blocks[0]
        ]
        return Overview(f"Plan: {self.path}", figures, dims, self._notes)

    @property
    def _time(self) -> str:
        solver = (
            f", {self.solver_flops / self.flops:.0%} of it solving" if self.solver_flops else ""
        )
        seconds = f"{self.seconds:.2g}" if self.seconds < 10 else f"{self.seconds:,.0f}"
        return f"about {seconds} s a pass{solver}"

    @property
    def _notes(self) -> list[str]:
        return [self.memory_warning] if self.memory_warning else []

    def __repr__(self) -> str:
        blocks = (" x ".join(map(str, block.values())) for block in self.blocks)
        rows = [
            ["path", self.path],
            ["blocks", ", then ".join(blocks)],
            ["staging", f"copied once to scratch: {self.staging}" if self.staging else "none"],
            ["threads", str(self.threads)],
            [
                "memory",
                f"{format_bytes(self.memory)} of {format_bytes(self.memory_limit)} a process",
            ],
            ["scratch", format_bytes(self.scratch)],
            ["tasks", f"{self.tasks:,} a pass"],
            ["read", f"{format_bytes(self.bytes_read)} a pass"],
            ["written", f"{format_bytes(self.bytes_written)} a pass"],
            ["flops", f"{self.flops:.3g} a pass"],
            ["time", self._time],
            ["sampling", f"at most {self.sweep_passes} passes a sweep"],
        ]
        if self.n_missing is not None:
            rows.append(["missing", f"{self.n_missing:,} cells"])
        if self.solver is not None:
            rows.append(["solver", f"{self.solver}: {_SOLVERS[self.solver]}"])
        return "\n".join([*table(rows), *self._notes])


def plan(
    y: Any,
    *,
    replicates: Dims = None,
    cov: Mapping[Any, Any] | None = None,
    mean: Any = None,
    survey: bool = False,
    solver: Choice = "auto",
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **more: Any,
) -> Plan:
    """State how `fit` would run with the same arguments, without reading the data.

    Parameters
    ----------
    y, replicates, cov, mean
        As in `fit`.
    survey : bool, default False
        Whether to read the data after all, to count the missing cells and name their solver.
    solver, memory_limit, scratch, storage_options
        As in `fit`.
    **more
        The other arguments of `fit`, such as `tol`. Only those of the model change the plan.

    Returns
    -------
    Plan
        The path, the memory, and the cost of a pass.

    Examples
    --------
    >>> import dask.array as da
    >>> import dask_anorm as an
    >>> an.plan(da.ones((512, 512, 512), chunks=128), memory_limit="256MB").path
    'panels'
    """
    if unknown := more.keys() - inspect.signature(fit).parameters.keys():
        raise TypeError(f"plan() got an unexpected keyword argument {min(unknown)!r}")
    model = {
        name: more.pop(name)
        for name in ("prior", "noise", "patterns", "family", "reml")
        if name in more
    }
    progress, covariates = more.pop("progress", False), more.pop("covariates", None)
    settings = FitOptions(solver=solver, **more)
    options = RunOptions(memory_limit, scratch, storage_options, progress)
    spec, missing, holes = specify(y, replicates, cov, mean, options, covariates), None, None
    variant = chosen_variant(spec, **model)
    variant.check(spec, settings)
    variant.check_memory(spec, options)
    if survey:
        with opened(spec, options, settings, variant.typical_pass) as problem:
            spec, engine, holes = problem.spec, problem.engine, problem.holes
            missing = problem.found.missing + problem.left_out
            if holes is not None:
                engine.reserve(*held_by_solver(engine, holes))
                if not is_balanced(spec.model, holes):
                    engine.reserve(held_by_mean(spec.model))
    else:
        typical = partial(variant.typical_pass, model=spec.model)
        engine = spec.engine(typical, options, held=held_by_fit(spec, settings))
    layout, solving = engine.layout, 0.0 if holes is None else holes.flops
    engine.reserve(Held("a whitened copy of the data", sweep_bytes(engine, spec.model)))
    rereads = layout.path != "memory" and (means.rereads(spec.model) or bool(spec.covariates))
    return Plan(
        path=layout.path,
        blocks=tuple(
            {d: block[spec.dims.index(d)] for d in spec.y.dims} for block in layout.blocks
        ),
        staging=layout.staging,
        threads=engine.resources.slots,
        memory=layout.memory_bytes,
        memory_parts=layout.worker.parts | layout.account.parts,
        memory_warning=engine.excess(),
        memory_limit=engine.resources.process_bytes,
        tasks=layout.tasks,
        bytes_read=layout.read_bytes + rereads * engine.data.nbytes,
        bytes_written=layout.written_bytes,
        flops=layout.flops + solving,
        seconds=(layout.flops + solving) / (_FLOPS_A_SECOND * engine.resources.slots),
        scratch=layout.scratch_bytes,
        sweep_passes=setup.passes(spec.model),
        n_missing=missing,
        solver_flops=None if holes is None else solving,
        solver=None if holes is None else holes.method,
    )
