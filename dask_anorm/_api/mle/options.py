"""The arguments that say how a likelihood is maximised."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

from dask_anorm._api.common.checks import check_word, whole_number, whole_seed
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.mle.lbfgs import Method


@dataclass
class FitOptions:
    """Those of `fit`, checked."""

    tol: float = 1e-6
    max_passes: int = 500
    method: Method = "lbfgs"
    solver: Choice = "auto"
    probes: int | None = None
    seed: Any = 0
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        tol: Any = self.tol
        if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
            raise InputError(f"tol must be a positive number, such as 1e-6, not {tol!r}.")
        whole_number(self.max_passes, "max_passes", 1)
        check_word(self.method, "method", get_args(Method))
        check_word(self.solver, "solver", SOLVERS)
        whole_number(1 if self.probes is None else self.probes, "probes", 1)
        self.seed = whole_seed(self.seed)
