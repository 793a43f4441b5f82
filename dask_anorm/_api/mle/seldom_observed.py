"""`min_observed`: which labels it leaves out, and which value to advise."""

import itertools
import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from dask_anorm._api.common.alignment import listing, resolve_keys
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.missing import scarcity
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._model.existence import unstructured_axes

Positions = dict[Hashable, list[int]]

FEWER_PARAMETERS = "Matern(coords=...) if its labels have places, 'shrunk', or Factor(rank)"


def check_min_observed(given: Any) -> None:
    """Refuse anything but None, a share, or a mapping to shares."""
    for share in given.values() if isinstance(given, Mapping) else [given] * (given is not None):
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise InputError(
                f"min_observed is a share from 0 to 1, such as 0.2, or a dict of those by dim, "
                f"not {given!r}."
            )


def least_shares(spec: Specification, given: Any) -> dict[Hashable, float]:
    """`min_observed` by dim. One number spares the replicates, which do no harm by being sparse."""
    if given is None or isinstance(given, Mapping):
        return {d: float(x) for d, x in resolve_keys(spec.y.dims, given, "min_observed").items()}
    return {dim: float(given) for dim in spec.y.dims if dim not in spec.replicates}


class Advice(NamedTuple):
    """A `min_observed`, what more it leaves out, and a clause that says so."""

    value: Any
    dropped: Positions
    text: str


@dataclass(frozen=True)
class Shares:
    """Each label's share of observed cells in the data as it was given, and the `least` allowed."""

    observed: Mapping[Hashable, np.ndarray]
    least: Mapping[Hashable, float]

    @classmethod
    def of(cls, spec: Specification, pattern: MissingPattern, least: Any) -> Self:
        """Before any label is left out."""
        cells = [spec.y.size // size for size in pattern.shape]
        parts = zip(spec.dims, cells, pattern.by_label, strict=True)
        return cls({dim: (n - holes) / n for dim, n, holes in parts}, least)

    def without(self, dropped: Positions) -> Self:
        """Those of the labels that stay."""
        left = {dim: np.delete(each, dropped.get(dim, [])) for dim, each in self.observed.items()}
        return replace(self, observed=left)

    def seldom(self, spec: Specification) -> Positions:
        """The positions that fall short, with a warning that names them."""
        found = self._below(self.least)
        for dim, positions in found.items():
            axis, least, shares = spec.dims.index(dim), self.least[dim], self.observed[dim]
            labels = listing(spec.labels(axis, positions), 12)
            if len(positions) == len(shares):
                raise InputError(
                    f"min_observed={least:g} leaves no label of {dim!r}: the best observed has a "
                    f"share of {math.floor(1000 * shares.max()) / 1000:g}. Lower it, or give it "
                    "as a dict for other dims alone."
                )
            if spec.model.covariances[axis].needs_every_label:
                raise InputError(
                    f"min_observed={least:g} would leave out {labels} of {dim!r}, but its "
                    f"{spec.structures[dim]} covariance needs every label. Give min_observed as a "
                    "dict for the other dims alone."
                )
            warnings.warn(
                f"Along {dim!r}, min_observed={least:g} leaves out {len(positions):,} of "
                f"{len(shares):,} labels: {labels}.",
                AnormWarning,
                stacklevel=5,
            )
        return found

    def advice(self, spec: Specification, engine: Engine, axis: int) -> list[Advice]:
        """Values that leave the labels of an unstructured axis well linked, the lowest first."""
        dim, found = spec.dims[axis], []
        shares = np.sort(self.observed[dim])[::-1]
        for kept, together in scarcity.cuts(engine, spec.model, axis, self.observed[dim]):
            share = _shortest_between(shares[kept], shares[kept - 1])
            value: Any = {**self.least, dim: share}
            dropped, plain = self._below(value), least_shares(spec, share)
            if self._below(plain) == dropped and self.least.keys() <= plain.keys():
                value = share if share >= max(self.least.values(), default=0) else value
            text = (
                f"`min_observed={value}`, which keeps {kept:,} of the {len(shares):,} labels, with "
                f"every pair observed together at least {together:,} times"
            )
            found.append(Advice(value, dropped, text))
        return found

    def _below(self, least: Mapping[Hashable, float]) -> Positions:
        found = {dim: np.flatnonzero(self.observed[dim] < x).tolist() for dim, x in least.items()}
        return {dim: positions for dim, positions in found.items() if positions}


def _shortest_between(low: float, high: float) -> float:
    """The next round number above `low` that is at most `high`."""
    rounded = ((math.floor(low * 10**n) + 1) / 10**n for n in itertools.count(1))
    return next(each for each in rounded if low < each <= high)


def left_out_figures(modes: Mapping[Hashable, Mode]) -> list[tuple[str, str, str]]:
    """A line of a summary for each dim that lost labels."""
    figures = []
    for dim, mode in modes.items():
        if mode.whole is not None:
            labels = mode.whole.coords[dim].to_index()
            gone = labels[~labels.isin(mode.coords[dim].to_index())]
            count = mode.whole.covariance.size - mode.covariance.size
            meaning = "Labels with too few observed cells. All their cells count as missing."
            figures.append(("left out", f"{count:,} of {dim!r}: {listing(gone, 3)}", meaning))
    return figures


def of_rare_pairs(spec: Specification, engine: Engine, holes: Holes, axis: int) -> str:
    """Sentences on the pairs that are never or hardly observed together, if there are any."""
    never, hardly, counts = scarcity.rare_pairs(engine, spec.model, holes, axis)
    opening, sentences = f"Along {spec.dims[axis]!r}, the labels", []
    if len(never):
        labels = listing(spec.labels(axis, never[0].tolist()))
        sentences.append(f"{opening} {labels} are never observed together.")
        sentences += [f"Nor are {len(never) - 1:,} more pairs."] * (len(never) > 1)
    if len(hardly):
        labels = listing(spec.labels(axis, hardly[0].tolist()))
        times = "once" if counts[0] == 1 else f"{counts[0]:,} times"
        more = f", and at least {len(hardly) - 1:,} more pairs as hardly" * (len(hardly) > 1)
        start = "The labels" if sentences else opening
        sentences.append(f"{start} {labels} are observed together only {times}{more}.")
    return " ".join(sentences)


def warn_of_rare_pairs(spec: Specification, engine: Engine, holes: Holes, shares: Shares) -> None:
    """Before the first pass, since such a fit may take hundreds and end in nothing."""
    for axis in unstructured_axes(spec.model):
        if pairs := of_rare_pairs(spec, engine, holes, axis):
            first = shares.advice(spec, engine, axis)[:1]
            cure = f"Pass {first[0].text}. Or give" if first else "Give"
            warnings.warn(
                f"{pairs} The data does not determine their covariance, so the estimate is one of "
                f"many, and the fit may not converge. {cure} {spec.dims[axis]!r} a structure: "
                f"{FEWER_PARAMETERS}.",
                AnormWarning,
                stacklevel=5,
            )
