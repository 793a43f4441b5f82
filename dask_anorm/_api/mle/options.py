"""The arguments that say how a likelihood is maximised."""

import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, get_args

from dask_anorm._api.common.checks import check_word, whole_number, whole_seed
from dask_anorm._api.mle.seldom_observed import check_min_observed
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import SOLVERS, Choice, Holes
from dask_anorm._inference.mle.lbfgs import Method
from dask_anorm._inference.mle.statistical import statistical_tol
from dask_anorm._model.model import Model

_MANY_HOLES = 10**6


@dataclass
class FitOptions:
    """Those of `fit`, checked."""

    tol: Any = 1e-6  # a number, once `for_model` has been called
    max_passes: int = 500
    method: Method = "lbfgs"
    solver: Choice = "auto"
    probes: int | None = None
    seed: Any = 0
    checkpoint: str | os.PathLike[str] | None = None
    min_observed: Any = None
    statistical: bool = False

    def __post_init__(self) -> None:
        self.statistical |= isinstance(self.tol, str) and self.tol == "statistical"
        tol: Any = 1.0 if self.statistical else self.tol
        if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
            raise InputError(
                f"tol must be a positive number, such as 1e-6, or 'statistical', not {tol!r}."
            )
        whole_number(self.max_passes, "max_passes", 1)
        check_word(self.method, "method", get_args(Method))
        check_word(self.solver, "solver", SOLVERS)
        whole_number(1 if self.probes is None else self.probes, "probes", 1)
        check_min_observed(self.min_observed)
        self.seed = whole_seed(self.seed)

    def for_model(self, model: Model) -> "FitOptions":
        """The same with a number for "statistical", which depends on the size of the data."""
        return replace(self, tol=statistical_tol(model)) if self.statistical else self

    def yields_to(self, holes: Holes, model: Model) -> bool:
        """Whether the default `tol` should give way to "statistical".

        Where probes estimate the gradient under a large mask, further digits are those of their
        error. They take most of the passes, and the likelihood falls meanwhile.
        """
        probed = holes.method == "banded" and holes.estimated and holes.count > _MANY_HOLES
        return probed and self.tol == FitOptions.tol < statistical_tol(model)

    @property
    def shares_first_read(self) -> bool:
        """Whether the first pass may come before the data is known, as to a checkpoint."""
        return self.checkpoint is None and self.method == "lbfgs" and self.max_passes > 1
