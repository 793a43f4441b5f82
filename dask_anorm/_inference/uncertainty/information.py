"""The model's own standard errors, from the information matrix.

Once each mode's scale is taken out, complete data has no information that ties two modes together.
An unstructured or diagonal mode then has the errors of a Wishart matrix. For all else the observed
information comes from differences of the gradient, at two passes for each coordinate.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_anorm._errors import InputError
from dask_anorm._inference.likelihood import Objective
from dask_anorm._inference.noise.likelihood import Position, unpacked
from dask_anorm._inference.uncertainty.spread import ModeErrors, ModeSpread
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.covariance import Covariance

MOST_PARAMETERS = 1500
_DIFFERENCE = 5e-5  # of a coordinate; less than the distance at which one is at a boundary
_FLAT = 1e-9  # an eigenvalue of the information, which has been scaled to a diagonal of 1


class Errors(NamedTuple):
    """Of some modes by axis, and the variances of the logarithms of the scale and any noise."""

    modes: dict[int, ModeErrors]
    log_variances: np.ndarray


def has_closed_form(mode: Covariance) -> bool:
    """Whether `wishart_errors` serves an estimated mode of complete data."""
    return mode.is_dense or mode.is_diagonal


def wishart_errors(mode: Covariance, fibres: float) -> tuple[ModeErrors, float]:
    """Of m S / tr(S) for the scatter S of so many fibres, and what it adds to Var(log scale)."""
    size, variances = mode.size, mode.variances
    if mode.is_diagonal:
        squares = float(variances @ variances) / size**2
        errors = variances * np.sqrt(2 * (1 - 2 * variances / size + squares) / fibres)
        return ModeErrors({"variances": errors}), 2 * (squares - 1 / size) / fibres
    matrix, products = mode.dense(), np.outer(variances, variances)
    squares = float(np.vdot(matrix, matrix)) / size**2
    of_cov = products + matrix**2 * (1 + 2 * squares) - 4 * matrix * (matrix @ matrix) / size
    of_corr = (1 - matrix**2 / products) * (1 - np.eye(size))
    matrices = np.array([np.sqrt(of_cov.clip(0)), of_corr]) / math.sqrt(fibres)
    return ModeErrors({}, matrices), 2 * (squares - 1 / size) / fibres


def observed_errors(
    objective: Objective,
    model: Model,
    ratio: float,
    shown: Callable[[np.ndarray], Iterable[np.ndarray]] = iter,
) -> Errors:
    """At a maximum: the `model`'s covariances, where the noise is `ratio` times the scale.

    The log variances leave out that of the scale for known covariances, which is 2 / cells.
    """
    point = covariances = model.covariances
    if ratio:
        start = Position.without_noise(model, covariances)
        factor = math.prod(part.factor for part in start.parts.values())
        point = Position(start.size, ratio * factor, start.parts).packed
    modes = objective.model.estimates(point)

    def read(there: Covariances) -> tuple[Mapping[int, Covariance], np.ndarray]:
        """The modes with mean diagonal 1, and the scale and the noise in units of the pass's."""
        found, factor, noise = {k: there[k] for k in modes}, 1.0, []
        if ratio:
            parts, noise = unpacked(there).parts, [unpacked(there).ratio]
            found = {axis: part.covariance for axis, part in parts.items()}
            factor = math.prod(part.factor for part in parts.values())
        units = {axis: each.normalised() for axis, each in found.items()}
        factor *= math.prod(each for _, each in units.values())
        return {axis: unit for axis, (unit, _) in units.items()}, np.array([factor, *noise])

    def slopes(there: Covariances) -> tuple[list[np.ndarray], np.ndarray]:
        found = objective.evaluate(there)
        if not math.isfinite(found.loglik):
            raise _flat()
        each = objective.model.estimates(there).items()
        gradients = [mode.update(found.scatters[axis]).gradient for axis, mode in each]
        return gradients, np.log(found.scale * read(there)[1])

    counts = [len(gradient) for gradient in slopes(point)[0]]

    def moved(step: np.ndarray) -> Covariances:
        parts = dict(zip(modes, np.split(step, np.cumsum(counts)), strict=False))
        return tuple(modes[k].moved(parts[k]) if k in modes else x for k, x in enumerate(point))

    basis = block_diag(*map(_directions, modes.values(), counts))
    if ratio:
        basis[0] *= unpacked(point).ratio
    rows = []
    for direction in shown(basis):
        down, up = (slopes(moved(h * direction)) for h in (-_DIFFERENCE, _DIFFERENCE))
        fall = np.concatenate(down[0]) - np.concatenate(up[0])
        rows.append(np.append(basis @ fall, up[1] - down[1]) / (2 * _DIFFERENCE))
    curvature, of_logs = np.split(np.array(rows), [len(basis)], axis=1)
    rank = sum(covariances[axis].n_params for axis in model.estimated) + bool(ratio)
    # The gradient is that of twice the log-likelihood of a cell.
    root = _root_of_inverse((curvature + curvature.T) * (math.prod(model.shape) / 4), rank)

    spreads = {axis: ModeSpread(covariances[axis]) for axis in model.estimated}
    length = _DIFFERENCE / np.abs(root).max()
    for step in length * np.vstack([root, -root]) @ basis:
        for axis, member in read(moved(step))[0].items():
            spreads[axis].add(member)
    factor = math.sqrt(2) * rank / length
    errors = {axis: each.errors(factor) for axis, each in spreads.items()}
    return Errors(errors, np.square(root @ of_logs).sum(axis=0))


def _directions(mode: Covariance, count: int) -> np.ndarray:
    """Steps, as rows, that reach all the values nearby. That of a dense mode is symmetric."""
    if not mode.is_dense:
        return np.eye(count)
    rows, columns = np.tril_indices(mode.size)
    steps, numbers = np.zeros((len(rows), mode.size, mode.size)), np.arange(len(rows))
    steps[numbers, rows, columns] = steps[numbers, columns, rows] = 1
    return steps.reshape(len(rows), count)


def _root_of_inverse(information: np.ndarray, rank: int) -> np.ndarray:
    """R (rank, n) with R'R a generalised inverse. The other directions change nothing."""
    diagonal = information.diagonal()
    units = np.maximum(diagonal, 1e-6 * np.abs(diagonal).max() * (rank < len(diagonal)))
    if not (units > 0).all():
        raise _flat()
    units = units**-0.5
    values, vectors = np.linalg.eigh(units * information * units[:, None])
    if values[-rank] < _FLAT:
        raise _flat()
    return (units[:, None] * vectors[:, -rank:] / np.sqrt(values[-rank:])).T


def _flat() -> InputError:
    return InputError(
        "The information matrix is singular: the likelihood is flat in some direction at the "
        "estimates. Give some dim a structure with fewer parameters."
    )
