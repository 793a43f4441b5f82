"""TO BE WRITTEN."""

from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle.result import Fit


class PatternedFit(Fit):
    """TO BE WRITTEN."""

    _KIND, _VERSION = "patterned_fit", 2


class Patterned(Variant):
    """TO BE WRITTEN."""

    def __init__(self, count: int) -> None:
        self.count = count
