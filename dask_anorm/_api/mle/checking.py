"""Whether a fit reproduces its data."""

from dask_anorm._api.mle.predicting import Predicting


class Checking(Predicting):
    """`check`."""
