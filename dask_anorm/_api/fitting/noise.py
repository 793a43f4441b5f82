"""TO BE WRITTEN."""

from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.result import Fit


class NoisyFit(Fit):
    """TO BE WRITTEN."""

    _KIND, _VERSION = "noisy_fit", 2


class Noisy(Variant):
    """TO BE WRITTEN."""
