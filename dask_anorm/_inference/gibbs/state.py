"""Where a chain is, and the random numbers that belong to that place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from dask_anorm._engine.sources import Source
from dask_anorm._model.model import Covariances


class Purpose(IntEnum):
    """The random streams of a sweep. Seeded draws depend on these numbers."""

    PARAMETERS = 0
    DATA = 1
    MEAN = 2
    SCORES = 3
    START = 4


@dataclass(frozen=True)
class State:
    """All that the next sweep needs. Sigma_k is `scales[k]` x `covariances[k]`.

    Attributes
    ----------
    sweep
        How many have been done.
    coefficients
        Of the mean, or the known mean itself.
    extras, latent
        What the observations keep between sweeps: small arrays, which are recorded with each draw,
        and arrays that may be as large as the data.
    """

    seed: int
    chain: int
    sweep: int
    covariances: Covariances
    scales: Mapping[int, float]
    gamma: float
    coefficients: Source
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    latent: Mapping[str, Source] = field(default_factory=dict)

    @property
    def scale(self) -> float:
        """The factor before the Kronecker product of `covariances`."""
        return math.prod(self.scales.values())

    def stream(self, purpose: Purpose) -> tuple[int, ...]:
        """The key, beside the seed, of the next sweep's random numbers for one purpose."""
        return self.chain, self.sweep, int(purpose)

    def generator(self, purpose: Purpose, *more: int) -> np.random.Generator:
        """For the draws of the next sweep that are small."""
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*self.stream(purpose), *more))
        return np.random.Generator(np.random.SFC64(sequence))
