"""How the sweeps over an array are laid out. Nothing is read here."""

from typing import NamedTuple

from dask_anorm._api.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.fields import Field, Node
from dask_anorm._engine.resources import Running
from dask_anorm._inference.gibbs import setup

_WHITENED_COPIES = 3  # the completed residuals, and the whitened ones before and after a product


class SweepPlan(NamedTuple):
    """An engine that has not been entered, whose `layout` is that of one pass of one chain.

    Attributes
    ----------
    passes
        The reads of complete data in a sweep; chains share them. Missing cells add those of their
        draw, and one for the mean if there was none.
    resident
        Whether whitened arrays stay in memory between the draws of a sweep.
    """

    engine: Engine
    passes: int
    resident: bool


def plan_sweep(
    spec: Specification, running: Running, chains: int = 1, latent: int = 0
) -> SweepPlan:
    """The layout and the passes of a sweep. A chain keeps `latent` arrays of the data's size."""
    model = spec.model

    def typical(data: Field) -> list[Node]:
        return setup.typical_pass(data, model)

    # Each chain has its mean and their running sum, and one more of each while they are replaced.
    of_means = (2 * chains + 3) * model.n_coefficients / spec.y.size
    kept = of_means + (2 * chains + 1) * latent
    engine = spec.engine(typical, running, _WHITENED_COPIES + kept)
    if engine.layout.path == "memory":
        return SweepPlan(engine, setup.passes(model), True)
    return SweepPlan(spec.engine(typical, running, kept), setup.passes(model), False)
