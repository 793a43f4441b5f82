"""The effects of covariates, and Wald's tests of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from dask_anorm._api.common.alignment import finite_numbers, listing
from dask_anorm._api.common.display import table
from dask_anorm._errors import InputError
from dask_anorm._inference.regression.satterthwaite import Uncertainty, adjusted_df

_LEVEL = 0.95
_SHOWN = 30
_NOTABLE = 0.1


@dataclass(frozen=True)
class Effects:
    """An aliased one has the estimate NaN, and no part in the `uncertainty`."""

    names: list[str]
    terms: list[str]  # of each
    estimates: np.ndarray
    uncertainty: Uncertainty

    def table(self) -> pd.DataFrame:
        """A row for each."""
        known, found = np.isfinite(self.estimates), self.uncertainty
        errors, df, adjusted = np.full((3, len(known)), np.nan)
        errors[known], df[known] = np.sqrt(found.covariance.diagonal()), found.df
        if found.adjusted is not None:
            adjusted[known] = np.sqrt(found.adjusted.diagonal())
        columns = _row(self.estimates, errors, df, adjusted)
        return pd.DataFrame(columns, pd.Index(self.names, name="effect"))

    def notes(self) -> list[str]:
        """What the p-values leave out, if that matters."""
        if self.uncertainty.slopes is None:
            return [
                "The degrees of freedom of the effects use the expected information, and their "
                "intervals take the covariances as known."
            ]
        table = self.table()
        most = (table.adjusted_error / table.std_error).max() - 1
        note = (
            f"Estimating the covariances adds up to {most:.0%} to the errors of the effects. Their "
            "intervals allow for that, and their p-values only in `test(..., adjusted=True)`."
        )
        return [note] * bool(most > _NOTABLE)

    def lines(self) -> list[str]:
        """For a summary."""
        rows = [["effect", "estimate", "std error", "df", "p-value"]]
        for name, row in self.table().head(_SHOWN).iterrows():
            cells = [f"{row.estimate:.6g}", f"{row.std_error:.4g}", f"{row.df:,.1f}"]
            own = (
                ["aliased", "", "", ""]
                if np.isnan(row.estimate)
                else [*cells, f"{row.p_value:.3g}"]
            )
            rows.append([str(name), *own])
        more = len(self.names) - _SHOWN
        return table(rows) + [f"and {more:,} more, in `effects`"] * (more > 0)

    def tests(self, hypotheses: tuple[Any, ...], adjusted: bool) -> pd.DataFrame:
        """What `Fit.test` describes."""
        if adjusted and self.uncertainty.adjusted is None:
            raise InputError(
                "This fit has no adjusted errors, since it was too large for the observed "
                "information. Leave `adjusted` out."
            )
        known = np.isfinite(self.estimates)
        every = dict.fromkeys(term for term, own in zip(self.terms, known, strict=True) if own)
        named = [self._contrasts(each) for each in hypotheses or every]
        index = pd.Index([name for name, _ in named], name="hypothesis")
        return pd.DataFrame([self._test(rows[:, known], adjusted) for _, rows in named], index)

    def _contrasts(self, hypothesis: Any) -> tuple[str, np.ndarray]:
        """A name for it, and the rows L of L beta = 0."""
        if isinstance(hypothesis, list | tuple) and hypothesis:
            names, rows = zip(*map(self._contrasts, hypothesis), strict=True)
            return ", ".join(names), np.vstack(rows)
        if isinstance(hypothesis, str):
            for listed in (self.terms, self.names):
                chosen = np.array([_same(each, hypothesis) for each in listed], bool)
                if chosen.any() and (estimated := chosen & np.isfinite(self.estimates)).any():
                    return hypothesis, np.eye(len(chosen))[estimated]
            hypothesis = {hypothesis: 1}  # which is refused with the cause
        if not isinstance(hypothesis, Mapping | pd.Series):
            raise InputError(
                "A hypothesis is the name of a term, a dict of weights by effect, or a list of "
                f"those; not {hypothesis!r}."
            )
        row, parts = np.zeros(len(self.names)), []
        for name, given in hypothesis.items():
            at = [k for k, each in enumerate(self.names) if _same(each, str(name))]
            if not at:
                raise InputError(
                    f"There is no effect {name!r}. The terms are "
                    f"{listing(dict.fromkeys(self.terms), 12)}, and the effects "
                    f"{listing(self.names, 12)}."
                )
            weight = float(finite_numbers(given, f"The weight of {name!r}"))
            if weight and np.isnan(self.estimates[at[0]]):
                raise InputError(f"The effect {name!r} is aliased, so it cannot be tested.")
            row[at[0]] += weight
            parts += [
                f"{'+-'[weight < 0]} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
            ] * bool(weight)
        if not row.any():
            raise InputError("A contrast needs a weight that is not 0.")
        return " ".join(parts).removeprefix("+ "), row[None]

    def _test(self, contrasts: np.ndarray, adjusted: bool) -> dict[str, Any]:
        found, estimates = self.uncertainty, self.estimates[np.isfinite(self.estimates)]
        scaled = contrasts * np.sqrt(found.covariance.diagonal())
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        if np.linalg.matrix_rank(scaled) < len(scaled):  # some rows follow from those before them
            ranks = [np.linalg.matrix_rank(scaled[: k + 1]) for k in range(len(scaled))]
            contrasts = contrasts[np.diff(ranks, prepend=0) > 0]
        values, covariance = contrasts @ estimates, contrasts @ found.covariance @ contrasts.T
        count, df = len(values), found.joint_df(contrasts)
        wider = covariance * np.nan
        if found.adjusted is not None:
            wider = contrasts @ found.adjusted @ contrasts.T
        weighted = np.linalg.solve(wider if adjusted else covariance, values)
        statistic = float(values @ weighted) / count
        one = _row(values[0], covariance[0, 0] ** 0.5, df, wider[0, 0] ** 0.5)
        row = {"F": statistic, "num_df": count}
        row |= one if count == 1 else dict.fromkeys(one, np.nan) | {"df": df}
        if adjusted:
            row["df"] = df = adjusted_df(df, np.linalg.solve(covariance, wider).trace() / count)
        return row | {"p_value": special.fdtrc(count, df, statistic)}

    def to_group(self) -> xr.Dataset:
        """For a store. The names are a stored format."""
        found = self.uncertainty
        arrays: dict[str, Any] = {
            "_estimate": ("_effect", self.estimates),
            "_covariance": (("_row", "_column"), found.covariance),
            "_df": ("_row", found.df),
        }
        if found.slopes is not None:
            arrays["_slopes"] = (("_slope", "_row", "_column"), found.slopes)
            arrays["_adjusted"] = (("_row", "_column"), found.adjusted)
        return xr.Dataset(arrays, attrs={"names": self.names, "terms": self.terms})

    @classmethod
    def from_group(cls, group: xr.Dataset) -> Self:
        """The inverse of `to_group`."""
        stored = (f"_{name}" for name in Uncertainty._fields)
        found = Uncertainty(*(group[name].values for name in stored if name in group))
        names, terms = (list(group.attrs[key]) for key in ("names", "terms"))
        return cls(names, terms, group["_estimate"].values, found)


def _same(own: str, asked: str) -> bool:
    """Spaces and the order of an interaction's parts do not count."""
    first, second = (sorted(each.replace(" ", "").split(":")) for each in (own, asked))
    return first == second


def _row(estimate: Any, error: Any, df: Any, adjusted: Any) -> dict[str, Any]:
    wider = np.fmax(error, adjusted)
    reach = special.stdtrit(adjusted_df(df, (wider / error) ** 2), (1 + _LEVEL) / 2) * wider
    return {
        "estimate": estimate,
        "std_error": error,
        "df": df,
        "p_value": 2 * special.stdtr(df, -np.abs(estimate / error)),
        "adjusted_error": adjusted,
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
