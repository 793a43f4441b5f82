"""A structure that the package does not have, in the way that a contributor would add it."""

import numpy as np

from dask_anorm._model.structures.parametric import Parametric


class MA1(Parametric):
    """The moving average e[t] + theta e[t - 1]."""

    name = "ma1"
    description = "Neighbours have the correlation theta / (1 + theta^2), and others have none."
    bounds = {"theta": (-1.0, 1.0)}  # noqa: RUF012
    start = {"theta": 0.0}  # noqa: RUF012

    def matrix(self, coordinate, theta):
        lags = np.abs(coordinate[:, None] - coordinate)
        return (lags == 0) + (lags == 1) * theta / (1 + theta**2)
