"""A table of draws, with ArviZ's diagnostics."""

import itertools
import math
import warnings
from collections.abc import Iterable
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common import display
from dask_anorm._api.common.alignment import listing
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._extras import require

# As Vehtari and others (2021) advise.
LARGEST_R_HAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400

_FEW_COEFFICIENTS = 50
_LEAST_DRAWS = 8  # ArviZ needs four in each half of a chain


def import_arviz(purpose: str) -> ModuleType:
    """ArviZ, without the notice by which 0.23 announces 1.0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return require("arviz", "bayes", purpose)


def tails(interval: Any) -> list[float]:
    """The quantiles between which an interval has this probability."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise InputError(f"interval must be a probability such as 0.95, not {interval!r}.")
    return [(1 - float(interval)) / 2, (1 + float(interval)) / 2]


def summary(
    draws: xr.Dataset, mean: str, variables: str | Iterable[str] | None, interval: float
) -> pd.DataFrame:
    """A row for each entry of some variables. `mean` names the one that holds the mean."""
    quantiles, arviz = tails(interval), import_arviz("A posterior's `summary`")
    if unasked := variables is None:
        variables = [str(name) for name, each in draws.items() if each.ndim == 2]
        variables += ["cut_points"] * ("cut_points" in draws)
        if mean in draws and 1 <= math.prod(draws[mean].shape[2:]) <= _FEW_COEFFICIENTS:
            variables.append(mean)
    rows = {}
    for name in dict.fromkeys([variables] if isinstance(variables, str) else variables):
        array = variable(draws, name)
        if unasked and name == "cut_points" and not array[..., 0].any():  # fixed at 0
            array = array[..., 1:]
        values = array.values.reshape(*array.shape[:2], -1)
        labels = itertools.product(*(array.get_index(dim) for dim in array.dims[2:]))
        for position, label in enumerate(labels):
            entry = f"{name}[{', '.join(map(str, label))}]" if label else name
            rows[position, entry] = _row(arviz, values[:, :, position], quantiles)
    columns = ["mean", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
    table = pd.DataFrame(list(rows.values()), [entry for _, entry in rows], columns)
    _warn(table, draws.sizes["draw"])
    return table


def lines(summary: pd.DataFrame) -> list[str]:
    """A summary as text."""
    layouts = {"ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
    rows = [
        [str(name), *(format(value, layouts.get(key, ".4g")) for key, value in row.items())]
        for name, row in summary.iterrows()
    ]
    return display.table([["quantity", "mean", "sd", "2.5%", "97.5%", *layouts], *rows])


def variable(draws: xr.Dataset, name: str) -> xr.DataArray:
    """The draws of a quantity, or of `corr_<dim>`, which follow from those of `cov_<dim>`."""
    if name in draws.data_vars:
        return draws[name]
    matrices = {f"corr_{str(n)[4:]}": n for n in draws.data_vars if str(n).startswith("cov_")}
    if name not in matrices:
        raise InputError(
            f"There are no draws of {name!r}. Choose from {listing([*draws, *matrices], 64)}, or "
            "sample with it named in `keep`."
        )
    cov = draws[matrices[name]].compute()
    std = np.sqrt(cov.values.diagonal(axis1=2, axis2=3))
    values = cov.values / std[..., None] / std[..., None, :]
    return cov.copy(data=np.where(np.eye(cov.shape[2], dtype=bool), 1.0, values))


def _row(arviz: ModuleType, values: np.ndarray, quantiles: list[float]) -> list[float]:
    std = values.std(ddof=1) if values.size > 1 else np.nan
    figures = [values.mean(), std, *np.quantile(values, quantiles)]
    if not std > 0 or values.shape[1] < _LEAST_DRAWS:
        return [*figures, np.nan, np.nan, np.nan]
    # ArviZ takes values within a fixed distance for equal, so take out the unit, exactly.
    values = np.ldexp(values, -math.frexp(std)[1])
    chains = values if len(values) > 1 else values[0, values.size % 2 :].reshape(2, -1)
    sizes = [arviz.ess(values, method="bulk"), arviz.ess(values, method="tail", prob=(0.05, 0.95))]
    return [*figures, *map(float, sizes), float(arviz.rhat(chains))]


def _warn(table: pd.DataFrame, draws: int) -> None:
    faults = [f"{draws} draws a chain are too few to judge"] * (draws < _LEAST_DRAWS)
    if len(apart := table.index[table["r_hat"] > LARGEST_R_HAT]):
        faults.append(f"R-hat is above {LARGEST_R_HAT} for {listing(apart, 4)}")
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(few := table.index[sizes < LEAST_EFFECTIVE_DRAWS]):
        least = LEAST_EFFECTIVE_DRAWS
        faults.append(f"there are fewer than {least} effective draws of {listing(few, 4)}")
    if faults:
        warnings.warn(
            f"The chains may not have converged: {', and '.join(faults)}. Raise draws and warmup.",
            AnormWarning,
            stacklevel=4,
        )
