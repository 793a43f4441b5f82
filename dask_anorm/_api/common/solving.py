"""The arguments that say how missing cells are solved for."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import Choice, check_choice


@dataclass(frozen=True)
class SolverOptions:
    """Those of a fit."""

    solver: Choice = "auto"
    probes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice(self.solver)
        check_count("probes", 1 if self.probes is None else self.probes, 1)
        check_count("seed", self.seed, 0)


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number from `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
