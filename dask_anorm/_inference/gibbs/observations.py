"""What a sweep knows of the data: a complete normal array, however it has to be obtained."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, difference
from dask_anorm._engine.sources import Source
from dask_anorm._inference.gibbs.state import Purpose, State
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.shared.solver import Solver

_SMALL_FIBRE = 2**12  # cells
_FEW_HOLES = 64


class Completion(NamedTuple):
    """The complete array less its mean, and the `extras` and `latent` of the next state."""

    residuals: ArrayExpr
    extras: Mapping[str, np.ndarray] = {}
    latent: Mapping[str, Source] = {}


class Observations(Protocol):
    """The link from the normal array to the data."""

    def complete(self, engine: Engine, state: State, mean: ArrayExpr) -> Completion:
        """Draw what is not observed, from the stream `Purpose.DATA`. Several passes read it."""


class Complete(NamedTuple):
    """Every cell of the normal array is observed."""

    data: ArrayExpr

    def complete(self, engine: Engine, state: State, mean: ArrayExpr) -> Completion:
        return Completion(_cheap_to_read(engine, difference(self.data, mean)))


class Incomplete(NamedTuple):
    """Some cells are missing at random. If `shown`, the completed array is latent "imputed"."""

    data: ArrayExpr
    holes: Holes
    shown: bool = False

    def complete(self, engine: Engine, state: State, mean: ArrayExpr) -> Completion:
        residuals, stream = difference(self.data, mean), state.stream(Purpose.DATA)
        solver = self.holes.solver(state.covariances)
        # The general draw uses its noise alike under every solver. One solver's shortcut does not,
        # so it is taken only where no practical memory limit would rule that solver out.
        mask = self.holes.mask
        few = mask is not None and mask.size <= _SMALL_FIBRE and mask.sum() <= _FEW_HOLES
        draw = type(solver).draw if few else Solver.draw
        filled = draw(solver, engine, residuals, state.scale, state.seed, stream)
        filled = engine.keep(filled, "impute")
        if not self.shown:
            return Completion(filled)
        imputed = engine.keep(Map(_imputed, self.data, mean, filled), "impute")
        return Completion(filled, latent={"imputed": imputed})


def _imputed(data: np.ndarray, mean: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(data), mean + residuals, data)


def _cheap_to_read(engine: Engine, residuals: ArrayExpr) -> ArrayExpr:
    """Subtracting in each pass is cheaper than writing the difference, unless it stays in cache."""
    return engine.keep(residuals) if engine.immediate else residuals
