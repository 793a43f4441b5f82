"""Testing whether replicated data has a separable covariance at all."""

import math
import os
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import Dims, listing, resolve_dims, resolve_keys
from dask_anorm._api.common.checks import whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.uncertainty.assumptions import clauses
from dask_anorm._api.uncertainty.groups import LEAST_GROUPS, Groups, read_groups
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference import separability
from dask_anorm._inference.data_summary import summarise_data
from dask_anorm._inference.uncertainty.assumptions import doubts
from dask_anorm._inference.uncertainty.scores import Scores
from dask_anorm._model.model import Model
from dask_anorm._model.structures.identity import Identity

_COMPONENTS = {2: 6, 3: 4, 4: 3}  # by the number of dims, for a projection of under 100 cells
_LARGEST_PROJECTION = 1024


@dataclass(frozen=True)
class SeparabilityTest:
    """The result of `separability_test`.

    Attributes
    ----------
    statistic : float
        The mean square of the eigenvalues, less 1, of the projections' covariance after its
        separable part is whitened away.
    expected : float
        The mean of the statistic if the covariance is separable.
    p_value : float
        The chance of so large a statistic if the covariance is separable.
    components : dict
        The number of directions along each dim.
    n_tested : int
        The replicates that were tested.
    """

    statistic: float
    expected: float
    p_value: float
    components: dict[Hashable, int]
    n_tested: int


def separability_test(
    y: Any,
    replicates: Dims,
    *,
    components: int | Mapping[Any, int] | None = None,
    groups: Any = None,
    draws: int = 999,
    seed: Any = 0,
    memory_limit: int | float | str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> SeparabilityTest:
    """Test that the covariance of a replicate is a Kronecker product, against any other.

    Every third replicate goes to choose a few directions along each dim. The others are projected
    on those, and the small covariance of the projections is tested. It reads the data five times
    at most, and forms neither the full covariance nor that of any dim.

    The test is exact, for any sizes, if the replicates are independent and normal with one mean.
    A trend, serial correlation or heavy tails among them can each cause a rejection, unless
    `groups` is given. It cannot see a departure that the projections miss.

    Parameters
    ----------
    y : DataArray, Dataset, array or path
        A DataArray, a NumPy, Dask or Zarr array, or a path. It may be larger than memory, and
        must hold no NaN.
    replicates : dim or list of dims
        The dim or dims of the replicates. At least two other dims must remain.
    components : int or dict, optional
        The number of directions, for all dims or by dim: two thirds those of greatest variance,
        and the rest random. By default 6 with two dims, 4 with three, 3 with four, and else 2,
        or fewer if the replicates are few.
    groups : int, str or DataArray, optional
        A count of consecutive blocks of replicates, such as 20, or a coordinate along them. The
        p-value then assumes only that the groups are independent, and needs no `draws`. The first
        third of the groups choose the directions, if there is any choice.
    draws : int
        Simulated values of the statistic. The least p-value is 1 / (draws + 1). Their cost does
        not depend on the size of the data.
    seed : int, Generator or SeedSequence, optional
        Of the directions and the simulation.
    memory_limit, scratch, storage_options
        As in `fit`.

    Returns
    -------
    SeparabilityTest
        With `statistic`, its `expected` value, `p_value`, `components` and `n_tested`.

    Warns
    -----
    AnormWarning
        Without `groups`, if the projections have heavy tails or depend on their neighbours.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=(90, 4, 3))
    >>> y[:, 0, 0] *= 5
    >>> separability_test(y, replicates=0).p_value
    0.001
    """
    options = RunOptions(memory_limit, scratch, storage_options)
    y = as_data_array(y, storage_options=storage_options)
    shared = resolve_dims(y.dims, replicates, "replicates")
    draws, seed = whole_number(draws, "draws", 1), whole_seed(seed)
    if not shared:
        raise InputError("A test of separability needs independent replicates. Name their dim.")
    split = max(shared, key=y.sizes.__getitem__)
    chosen = separability.choosers(y.sizes[split])
    numbers, grouped = np.where(chosen, -1, 0), None
    if groups is not None:
        grouped = read_groups(groups, y, shared)
        split, (chosen, numbers) = grouped.dim, _roles(grouped, y, shared, components)
    tested = int((numbers >= 0).sum()) * math.prod(y.sizes[d] for d in shared if d != split)
    counts = _counts(y, shared, components, tested - numbers.max())

    dims = [*shared, *counts]
    order = [y.dims.index(dim) for dim in dims]
    axes = {dims.index(dim): count for dim, count in counts.items()}
    with Engine(y.data, lambda data: [Reduction(np.sum, data)], options, order) as engine:
        if missing := summarise_data(
            engine, Model(tuple(map(Identity, engine.data.shape)), (), None)
        ).missing:
            raise InputError(
                f"The data holds {missing:,} NaN, and a test of separability needs every cell. "
                "Select a complete part."
            )
        cores = separability.projections(engine, axes, dims.index(split), chosen, seed)
        scatters, first = separability.scatters(engine, cores, axes, dims.index(split), numbers)
    shape = tuple(counts.values())
    try:
        statistic = separability.distance(scatters.sum(axis=0), shape)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The replicates vary in too few directions along {listing(counts)} to be tested "
            f"({error}). Drop constant or duplicated slices, or lower `components`."
        ) from None
    if grouped is not None:
        rows, size = separability.departures(scatters, shape), math.prod(shape)
        scores = Scores.of(rows @ rows.T)
        df = math.comb(size + 1, 2) - 1 - sum(math.comb(m + 1, 2) - 1 for m in shape)
        p_value = scores.p_value(size * statistic, df, grouped.consecutive)
        return SeparabilityTest(statistic, scores.expected / size, p_value, counts, tested)
    _warn_of_doubts(first, shared, split)
    null = separability.null_distances(shape, tested - 1, draws, seed)
    # A draw without an estimate counts as extreme, which can only raise the p-value.
    p_value = (1 + int((null >= statistic).sum())) / (draws + 1)
    return SeparabilityTest(statistic, float(null[null < np.inf].mean()), p_value, counts, tested)


def _roles(
    groups: Groups, y: xr.DataArray, shared: tuple[Hashable, ...], components: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The replicates that choose the directions, and the tested group of each; -1 for none."""
    if groups.dim not in shared:
        raise InputError(f"The groups run along {groups.dim!r}, which is not in `replicates`.")
    beside = math.prod(y.sizes[dim] for dim in shared if dim != groups.dim)
    if (sizes := np.bincount(groups.numbers)).min() * beside < 2:
        raise InputError(
            f"Each group is centred by itself, so it needs two replicates, and there is one at "
            f"{groups.name(int(sizes.argmin()))}. Use fewer groups."
        )
    counts = _counts(
        y, shared, components, (len(groups.numbers) * beside - groups.count) * 2 // 3 + 1
    )
    if all(count == y.sizes[dim] for dim, count in counts.items()):
        return np.ones(len(groups.numbers), bool), groups.numbers
    numbers = (groups.numbers - groups.count // 3).clip(-1)
    if numbers.max() + 1 < LEAST_GROUPS:
        raise InputError(
            f"There are too few groups: a third of them choose the directions, and the test needs "
            f"{LEAST_GROUPS} more. Raise `groups` from {groups.count}."
        )
    return numbers < 0, numbers


@np.errstate(invalid="ignore", divide="ignore")
def _warn_of_doubts(first: np.ndarray, shared: tuple[Hashable, ...], split: Hashable) -> None:
    """From the `first` tested projections, which along `split` come in pairs of neighbours."""
    axes, following = tuple(range(len(shared))), {}
    residuals = (first - first.mean(axes)) / first.std(axes)
    for axis, dim in enumerate(shared):
        positions = np.arange(first.shape[axis]).reshape(-1, *[1] * (first.ndim - axis - 1))
        paired = (positions < first.shape[axis] - 1) & ((positions % 2 == 0) | (dim != split))
        following[dim] = np.where(paired, np.roll(residuals, -1, axis), np.nan).ravel()
    rows = np.nan_to_num(residuals).reshape(math.prod(first.shape[: len(shared)]), -1)
    crowding = float(np.mean((rows.T @ rows / len(rows)) ** 2)) / len(rows)
    if found := clauses(doubts(residuals.ravel(), following, lambda: crowding, 1 / len(rows))):
        warnings.warn(
            f"The test assumes independent normal replicates, but {', and '.join(found)}. Its "
            "p-value may be far too small. Pass groups=20 for a test that does not assume that.",
            AnormWarning,
            stacklevel=4,
        )


def _counts(
    y: xr.DataArray, shared: tuple[Hashable, ...], components: Any, tested: int
) -> dict[Hashable, int]:
    """The number of directions along each dim that is not a replicate."""
    dims = [dim for dim in y.dims if dim not in shared]
    default = min(_COMPONENTS.get(sum(y.sizes[dim] > 1 for dim in dims), 2), max(tested - 2, 2))
    if not isinstance(components, Mapping):
        components = dict.fromkeys(dims, default if components is None else components)
    given = resolve_keys(y.dims, components, "components")
    if wrong := [dim for dim in given if dim in shared]:
        raise InputError(f"`components` names {listing(wrong)}, which is a replicate dim. Drop it.")
    counts = {
        dim: min(
            whole_number(given.get(dim, default), f"The components of {dim!r}", 1), y.sizes[dim]
        )
        for dim in dims
    }
    if sum(count > 1 for count in counts.values()) < 2:
        raise InputError(
            "Every covariance over one dim is separable. The test needs two dims besides the "
            "replicates, each with two or more entries and `components`."
        )
    if tested < (least := max(counts.values()) + 2):
        raise InputError(
            f"{least - 2} components need {least} replicates to test, and two thirds of them are "
            f"only {tested}. Add replicates{', or lower `components`' if least > 4 else ''}."
        )
    if (cells := math.prod(counts.values())) > _LARGEST_PROJECTION:
        raise InputError(
            f"The components multiply to {cells:,}, and the most is {_LARGEST_PROJECTION:,}. "
            "Lower `components`."
        )
    return counts
