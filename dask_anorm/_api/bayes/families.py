"""The kinds of data that can be sampled, and the levels of binary and ordinal data."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.checks import check_word
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import head
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.probit.identification import Identification
from dask_anorm._inference.probit.levels import MOST_LEVELS, count_values, tally

FAMILIES = ("normal", "probit", "ordinal")
METHODS = ("auto", "cells", "blocks")

_CORNER_CELLS = 2**12  # that are looked at before all of them are
_LEAST_REPEATS = 2  # of a fractional value on average, for it to pass as a level


@dataclass(frozen=True)
class Levels:
    """The levels of some data from the lowest up, and what they leave unidentified in its model."""

    labels: list[Any]  # as users know them
    values: list[float]  # as the data has them
    counts: list[int]
    identification: Identification


def cut_labels(levels: list[Any]) -> list[str]:
    """A name for each cut point."""
    return [f"{below}|{above}" for below, above in itertools.pairwise(levels)]


def check_family(family: Any, method: Any) -> None:
    """Refuse an unknown family, or a latent update that it has not."""
    check_word(family, "family", FAMILIES)
    check_word(method, "method", METHODS)
    if family == "normal" and method != "auto":
        raise InputError(
            f"method={method!r} says how latent cells are drawn, and normal data has none. Drop "
            "it, or choose the family 'probit' or 'ordinal'."
        )


def find_levels(spec: Specification, family: str, options: RunOptions) -> Levels:
    """Read the data once, and refuse it unless it suits the family."""
    with spec.engine(lambda data: [tally(data)], options) as engine:
        found = count_values(engine, engine.data)
    _check_values(found, family)
    values, declared = list(found), spec.y.attrs.get("levels")
    labels: list[Any] = [int(v) for v in values] if _whole(values) else values
    if spec.y.dtype == bool:
        labels = [False, True]
    elif declared is not None and (family == "ordinal" or len(declared) == 2):
        labels = [each.item() if isinstance(each, np.generic) else each for each in declared]
        values = [float(code) for code in range(len(labels))]
        _check_codes(found, labels)
    known_unit = _known_mean_sets_unit(spec, family)
    identification = Identification.of(spec.model, family == "ordinal", len(values), known_unit)
    return Levels(labels, values, [found.get(value, 0) for value in values], identification)


def hint_if_binary(engine: Engine) -> None:
    """Warn if data that is taken for normal has just two values."""
    side = max(round(_CORNER_CELLS ** (1 / len(engine.data.shape))), 1)
    corner = head(engine.data, tuple(min(size, side) for size in engine.data.shape))
    if len(count_values(engine, corner)) > 2:
        return
    if len(found := count_values(engine, engine.data)) == 2 and sum(found.values()) > 2:
        warnings.warn(
            f"The data has only the values {_shown(found)}, but is modelled as normal. For binary "
            "data, use family='probit' (--family probit).",
            AnormWarning,
            stacklevel=3,
        )


def _whole(values: Any) -> bool:
    return all(value.is_integer() for value in values)


def _shown(values: Any) -> str:
    return listing([int(value) if value.is_integer() else value for value in values])


def _check_values(found: dict[float, int], family: str) -> None:
    if not found:
        raise InputError("Every cell of the data is NaN, so there is nothing to learn from.")
    if any(map(math.isinf, found)):
        raise InputError(
            "The data holds infinite values, which are no levels. If they stand for missing "
            "cells, make them NaN: `y.where(numpy.isfinite(y))`."
        )
    if len(found) == 1:
        raise InputError(
            f"The data has a single level: every observed cell is {_shown(found)}. "
            f"family={family!r} needs two levels that occur. Check the variable, and any threshold."
        )
    many = len(found) > MOST_LEVELS
    count = f"more than {MOST_LEVELS}" if many else str(len(found))
    if family == "probit" and len(found) > 2:
        raise InputError(
            f"family='probit' needs two values, but the data has {count}"
            f"{'' if many else f': {_shown(found)}'}. Use family='ordinal' for ordered levels, or "
            "make the data binary: `(y > threshold).where(y.notnull())`."
        )
    seldom = len(found) > 2 and sum(found.values()) < _LEAST_REPEATS * len(found)
    if many or (seldom and not _whole(found)):
        raise InputError(
            f"The data looks continuous: it has {count} distinct values. family='ordinal' takes "
            f"up to {MOST_LEVELS} levels that recur. Use family='normal', or group the values "
            "into levels, as `numpy.digitize` does."
        )


def _check_codes(found: dict[float, int], labels: list[Any]) -> None:
    if len(labels) > MOST_LEVELS:
        raise InputError(
            f"The data declares {len(labels)} levels, and family='ordinal' takes up to "
            f"{MOST_LEVELS}. Merge some, or use family='normal'."
        )
    if stray := [value for value in found if value not in range(len(labels))]:
        raise InputError(
            f"The data's attrs['levels'] lists {listing(labels)}, so its values must be the codes "
            f"0 to {len(labels) - 1}, but it has {_shown(stray)}. Correct or drop it."
        )


def _known_mean_sets_unit(spec: Specification, family: str) -> bool:
    if (known := spec.mean.known) is None:
        return False
    lowest, highest = (float(each(skipna=False)) for each in (known.min, known.max))
    if not math.isfinite(highest - lowest):
        raise InputError("The known mean holds NaN or infinities. Every entry must be finite.")
    if family == "ordinal" and lowest == highest != 0:
        raise InputError(
            f"A known mean of {lowest:g} in every cell cannot be told from a shift of the cut "
            "points. Use mean='zero'."
        )
    return bool(lowest or highest)
