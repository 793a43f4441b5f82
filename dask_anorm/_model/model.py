"""A whole model: a covariance for each axis, and the form of the mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.estimated import Estimated

Covariances = tuple[Covariance, ...]  # one for each axis


@dataclass(frozen=True)
class Model:
    """What is to be estimated.

    Attributes
    ----------
    covariances
        The starting values of the `estimated` axes, and the known values of the others.
    designs
        The mean is B x {X_k}. This holds X_k for each axis along which the mean is not free; a
        constant is a column of ones. None if the mean is known.
    """

    covariances: Covariances
    estimated: tuple[int, ...]
    designs: Mapping[int, np.ndarray] | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return tuple(each.size for each in self.covariances)

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of B."""
        designs = self.designs or {}
        return tuple(designs[k].shape[1] if k in designs else m for k, m in enumerate(self.shape))

    @property
    def n_coefficients(self) -> int:
        """The parameters of the mean."""
        return 0 if self.designs is None else math.prod(self.coefficient_shape)

    @property
    def n_params(self) -> int:
        """The parameters of the mean and the covariances, and the scale."""
        return self.n_coefficients + 1 + sum(self.covariances[k].n_params for k in self.estimated)

    def estimates(self, covariances: Sequence[Covariance]) -> dict[int, Estimated]:
        """The covariances of the estimated axes."""
        return {axis: cast(Estimated, covariances[axis]) for axis in self.estimated}


def log_det(covariances: Sequence[Covariance]) -> float:
    """log det of the Kronecker product."""
    cells = math.prod(each.size for each in covariances)
    return sum(each.log_det * (cells // each.size) for each in covariances)


def projection(design: np.ndarray, covariance: Covariance) -> np.ndarray:
    """(X'PX)^-1 X'P, which takes a fibre to its generalised least squares coefficients."""
    whitener, precision = covariance.whitener, covariance.precision
    upper = np.linalg.qr(design if whitener is None else whitener.apply(design, 0), mode="r")
    inverse = np.linalg.inv(upper)
    basis = design @ inverse  # orthonormal under P, so the product below loses no digits
    return inverse @ (basis if precision is None else precision.apply(basis, 0)).T
