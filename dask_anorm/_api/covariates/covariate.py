"""One covariate: its values, and how to compute them for other data."""

import builtins
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.common.alignment import aligned_with, listing
from dask_anorm._api.covariates.expressions import (
    ALLOWED,
    OF_DATES,
    Categorical,
    Expression,
    NotPlainError,
    in_days,
    is_listed,
)
from dask_anorm._api.covariates.levels import (
    codes_of,
    is_categorical,
    levels_of,
    text_of,
    warn_of_lookalikes,
)
from dask_anorm._api.covariates.matching import in_numpy, labelled_as
from dask_anorm._api.covariates.tables import table_columns
from dask_anorm._errors import InputError


@dataclass(frozen=True)
class Covariate:
    """The fields from `name` to `constants` are a stored format.

    Attributes
    ----------
    values
        Numbers, or positions among the `levels`; NaN where there is none.
    plain, needs
        Whether the name is that of an array and no expression; and the arrays that it mentions.
    code
        The other names that the user's own Python mentions. None if it may not be evaluated.
    """

    values: xr.DataArray
    name: str
    plain: bool
    needs: list[str]
    levels: list[str] | None
    constants: list[float] = field(default_factory=list)
    code: Mapping[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(each for name, each in vars(self).items() if name != "code")

    def computed(
        self, arrays: Mapping[str, Any], like: xr.DataArray
    ) -> tuple[xr.DataArray, list[str]]:
        """From other `arrays`; and the new levels. Raises `NotPlainError` if its code is lost."""
        found = Expression(self.name, self.plain).value(arrays, list(self.constants), self.code)
        values = _as_array(found, self.name, arrays, like)
        if self.levels is not None:
            new = [each for each in levels_of(values) if each not in self.levels]
            return codes_of(values, self.levels), new
        if is_categorical(values := _numbers_if_possible(values)):
            raise InputError(f"The covariate {self.name!r} was numeric in the fit, and is not now.")
        return values, []

    def with_levels(self, wanted: np.ndarray) -> "Covariate":
        """Only those where `wanted` is true. The others become NaN."""
        assert self.levels is not None
        if wanted.all():
            return self
        kept = np.flatnonzero(wanted).tolist()
        values = codes_of(self.values, list(map(str, kept)))
        return replace(self, values=values, levels=[self.levels[k] for k in kept])


def covariate(
    name: str,
    plain: bool,
    given: Mapping[str, xr.DataArray],
    y: xr.DataArray,
    python: Mapping[str, Any] | None,
) -> Covariate:
    """Its names are looked for among those `given`, the coordinates of `y`, and then `python`."""
    own = {str(each): each for each in (*y.dims, *y.coords)}
    dated = name.rpartition(".")[2] in OF_DATES and "." in name  # as in time.month
    plain = plain and (name in given or name in own or not dated)
    expression, arrays = Expression(name, plain), {}
    code: dict[str, Any] | None = None if python is None else {}
    for each in expression.names:
        found = given[each] if each in given else y[own[each]] if each in own else None
        found = found if each in expression.variables else None
        if found is None and is_listed(each) and not plain:
            continue
        found = (python or {}).get(each) if found is None else found
        if isinstance(found, xr.DataArray):
            arrays[each] = _aligned(found, each, y)
        elif found is not None and code is not None and not plain:
            code[each] = found
        elif plain or (each in expression.variables and not hasattr(builtins, each)):
            table_columns(y, [each], needed=True)  # whose error lists those that there are
            raise InputError(
                f"The covariate {each!r} is no coordinate of the data, which has "
                f"{listing(own, 32)}. Attach it with `y.assign_coords`, or if it is a column of a "
                f"table with `open_array(..., columns=[{each!r}])`."
            )
    constants: list[float] = []
    try:
        found = expression.value(arrays, constants, code)
    except NotPlainError:
        raise InputError(
            f"The covariate {name!r} is code, which is run only in your own Python. Here a formula "
            f"may have {ALLOWED}."
        ) from None
    values = _as_array(found, name, arrays, y)
    if not isinstance(found, Categorical) and not is_categorical(_numbers_if_possible(values)):
        values = _numbers_if_possible(values)
        return Covariate(values, name, plain, list(arrays), None, constants, code)
    warn_of_lookalikes(name, levels := levels_of(values))
    if isinstance(found, Categorical) and found.reference is not None:
        if (reference := text_of(found.reference)) not in levels:
            raise InputError(
                f"The covariate {name!r} has no level {reference!r}, but {listing(levels)}."
            )
        levels.sort(key=lambda each: each != reference)
    return Covariate(codes_of(values, levels), name, plain, list(arrays), levels, constants, code)


def _aligned(array: xr.DataArray, name: str, y: xr.DataArray) -> xr.DataArray:
    return labelled_as(aligned_with(in_numpy(array), y, f"The covariate {name!r}").variable, y)


def _as_array(found: Any, name: str, arrays: Mapping[str, Any], like: xr.DataArray) -> xr.DataArray:
    values = found.values if isinstance(found, Categorical) else found
    if not isinstance(values, xr.DataArray):
        shaped = [each for each in arrays.values() if each.shape == np.shape(values)]
        if not shaped or len({each.dims for each in shaped}) > 1:
            raise InputError(f"The covariate {name!r} is no array over the dims of the data.")
        values = shaped[0].copy(data=values)
    if values.dtype.kind == "c":
        raise InputError(f"The covariate {name!r} is complex. Give its parts as two covariates.")
    if values.dtype.kind == "b":  # a comparison with NaN is false, and should be missing
        for each in arrays.values():
            if each.dtype.kind in "fOmM" and {*each.dims} <= {*values.dims}:
                values = values.astype(object).where(each.notnull())
    return _aligned(values, name, like)


def _numbers_if_possible(values: xr.DataArray) -> xr.DataArray:
    """Dates in days, and objects that are all numbers, unless they are listed as levels."""
    values = in_days(values)
    if values.chunks is not None or values.dtype.kind != "O" or "levels" in values.attrs:
        return values

    flat = pd.Series(values.values.ravel())
    if pd.api.types.infer_dtype(flat) not in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
    ):
        return values
    return values.copy(data=flat.fillna(np.nan).to_numpy(float).reshape(values.shape))
