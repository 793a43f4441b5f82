"""From a specification to the function that is maximised, for complete and incomplete data."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.ownership import with_own_labels
from dask_anorm._api.mle.memory import held_by_fit
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.seldom_observed import Positions, Shares, least_shares, warn_of_rare_pairs
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Node
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import Source
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.data_summary import DataSummary, summarise_data
from dask_anorm._inference.likelihood import Likelihood, Objective, typical_pass
from dask_anorm._inference.missing.holes import (
    Holes,
    cg_settings_for_fit,
    find_holes,
    missing_pattern,
)
from dask_anorm._inference.missing.iterative import VECTORS
from dask_anorm._inference.missing.mean_equations import MEAN_VECTORS
from dask_anorm._inference.missing.observed import ObservedLikelihood, is_balanced
from dask_anorm._inference.missing.shared.pattern import MissingPattern
from dask_anorm._inference.mle.first_read import summary_and_first_pass
from dask_anorm._inference.mle.lbfgs import Point, State
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._model.model import Model
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.registry import is_estimated


@dataclass(frozen=True)
class Problem:
    """Summarised data on a running engine. `spec` lacks the labels that are left out."""

    spec: Specification
    engine: Engine
    settings: FitOptions
    found: DataSummary
    holes: Holes | None = None  # None if the data is complete
    left_out: int = 0  # the cells of those labels
    # If the first read was a pass too. Whoever takes it removes it, or its matrices would stay.
    start: list[State | None] = field(default_factory=list)
    earlier_reads: float = 0.0  # by other engines
    shares: Shares | None = None  # with `holes`

    def likelihood(self) -> Likelihood | ObservedLikelihood:
        """The log-likelihood of the observed cells."""
        engine, model, known = self.engine, self.spec.model, self.known_mean()
        if self.holes is not None:
            return ObservedLikelihood(
                engine, engine.data, model, self.holes, known, self.settings.tol
            )
        start = known or self.found.coefficients
        assert start is not None
        return Likelihood(engine, engine.data, model, start, self.found.reduced)

    @property
    def method(self) -> str:
        """What a checkpoint must agree on. Other probes give another function."""
        if self.holes is None or not self.holes.estimated:
            return self.settings.method
        cg = self.holes.cg_settings
        kind = "probes" if self.holes.method == "cg" else "banded probes"
        return f"{self.settings.method} with {cg.probes} {kind} from seed {cg.seed}"

    @property
    def former_method(self) -> str | None:
        """The `method` of this call under "cg", if "auto" may once have chosen that instead."""
        given = self.settings
        if self.holes is None or given.solver != "auto" or self.holes.method == "cg":
            return None
        cg = cg_settings_for_fit(self.holes.count, given.tol, given.probes, given.seed)
        return f"{given.method} with {cg.probes} probes from seed {cg.seed}"

    def known_mean(self) -> Source | None:
        """The mean, unless it is estimated."""
        known = self.spec.mean.known
        return None if known is None else self.spec.source(self.engine, known)

    def metadata(self, likelihood: Objective, best: Point) -> dict[str, Any]:
        """The `Metadata` that depend on the missing cells."""
        model = self.spec.model
        metadata: dict[str, Any] = {
            "n_params": model.n_params,
            "n_missing": self.found.missing + self.left_out,
            "n_left_out": self.left_out,
        }
        if isinstance(likelihood, ObservedLikelihood):
            metadata["n_params"] += likelihood.n_coefficients - model.n_coefficients
            metadata["solver"] = likelihood.holes.method
            metadata["loglik_error"] = likelihood.error(best.covariances, best.loglik)
            metadata["balanced"] = likelihood.balanced
        return metadata


@contextlib.contextmanager
def opened(
    spec: Specification,
    options: RunOptions,
    settings: FitOptions,
    typical: Callable[..., list[Node]] = typical_pass,
    first_pass: bool = False,
) -> Iterator[Problem]:
    """Start an engine and summarise the data; again, if what that shows needs another engine."""
    cells, resident, reads, engine = spec.y.size, 0.0, 0.0, None
    least, shares = least_shares(spec, settings.min_observed), None
    while True:
        model, settings = spec.model, settings.for_model(spec.model)
        reads += engine.reads if engine else 0.0
        held = held_by_fit(spec, settings)
        engine = spec.engine(functools.partial(typical, model=model), options, resident, held)
        with engine, np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            both, holes = None, None
            if first_pass and settings.shares_first_read and not resident:
                known = None if spec.mean.known is None else spec.source(engine, spec.mean.known)
                both = summary_and_first_pass(engine, model, known)
            fingerprint = settings.checkpoint is not None
            found, *start = both or (summarise_data(engine, model, fingerprint), None)
            del both
            if found.missing:
                pattern = missing_pattern(engine, engine.data, model.covariances)
                _check_some_observed(spec, pattern)
                shares = shares or Shares.of(spec, pattern, least)
                dropped = shares.seldom(spec)
                if dropped := dropped | _empty_labels(spec, pattern, dropped):
                    spec, shares = without_labels(spec, dropped), shares.without(dropped)
                    continue
                cg = cg_settings_for_fit(
                    found.missing, settings.tol, settings.probes, settings.seed
                )
                holes = find_holes(
                    engine, engine.data, model.covariances, settings.solver, cg, pattern
                )
                if settings.yields_to(holes, model):
                    settings = replace(settings, statistical=True)
                    continue
                if not resident and (resident := _crowding(engine, model, holes)):
                    continue
                warn_of_rare_pairs(spec, engine, holes, shares)
            left_out = cells - spec.y.size
            yield Problem(spec, engine, settings, found, holes, left_out, start, reads, shares)
            return


def _crowding(engine: Engine, model: Model, holes: Holes) -> float:
    """The solvers' arrays in units of the data, if they may not fit beside it in memory; else 0."""
    if engine.layout.path != "memory":
        return 0.0
    cells = 0 if is_balanced(model, holes) else MEAN_VECTORS * model.n_coefficients
    if holes.by_passes or 8 * cells > engine.resources.process_bytes - engine.layout.memory_bytes:
        return VECTORS * holes.by_passes + cells / engine.data.size
    return 0.0


def _check_some_observed(spec: Specification, pattern: MissingPattern) -> None:
    if pattern.count == spec.y.size:
        left = " that min_observed leaves" * bool(spec.whole)
        raise InputError(
            f"Every cell of the data{left} is NaN, at every label of {listing(spec.y.dims, 32)}, "
            "so there is nothing to fit. Check the variable and its fill value."
        )


def _empty_labels(spec: Specification, pattern: MissingPattern, done: Positions) -> Positions:
    """Name the positions with no observed cell, unless they are needed or their dim is `done`."""
    dropped = {}
    for axis, dim in enumerate(spec.dims):
        empty = pattern.empty(axis).tolist()
        if empty and dim not in done and not spec.model.covariances[axis].needs_every_label:
            dropped[dim] = empty
            those = "that label" if len(empty) == 1 else f"those {len(empty)} labels"
            warnings.warn(
                f"Along {dim!r}, no cell is {'left' if spec.whole else 'observed'} at "
                f"{listing(spec.labels(axis, empty))}. The fit leaves {those} out.",
                AnormWarning,
                stacklevel=5,
            )
    return dropped


def without_labels(spec: Specification, dropped: Mapping[Hashable, list[int]]) -> Specification:
    """The same model without some positions along some dims. It remembers what they had."""
    model, y, kept, whole = spec.model, spec.y, {}, dict(spec.whole)
    covariances, designs = list(model.covariances), dict(model.designs or {})
    for dim, gone in dropped.items():
        axis = spec.dims.index(dim)
        kept[dim] = positions = np.setdiff1d(np.arange(model.shape[axis]), gone)
        each = covariances[axis]
        covariances[axis] = (each.start_on if axis in model.estimated else each.subset)(positions)
        if axis in designs:
            designs[axis] = _checked_design(designs[axis][positions], dim)
        if dim not in y.indexes:  # so that the result still says which positions it has
            y = y.assign_coords({dim: np.arange(y.sizes[dim])})
        given = Identity(each.size) if is_estimated(spec.structures[dim]) else each
        whole.setdefault(dim, Mode(dim, given, with_own_labels(along(y, dim).to_dataset()).coords))

    def subset(array: Any) -> Any:
        labels = {dim: y[dim].variable for dim in kept if dim in array.dims}
        unlabelled = {dim: each for dim, each in labels.items() if dim not in array.indexes}
        return array.assign_coords(unlabelled).isel(kept, missing_dims="ignore")

    form = spec.mean
    known = None if form.known is None else subset(form.known)
    varying = {*form.designs, *(() if known is None else known.dims)}
    before = form.whole or (form if varying & set(kept) else None)
    form = MeanForm(known, form.constant, {d: subset(x) for d, x in form.designs.items()}, before)
    estimated = tuple(axis for axis in model.estimated if covariances[axis].size > 1)
    model = Model(tuple(covariances), estimated, None if model.designs is None else designs)
    return replace(spec, y=y.isel(kept), mean=form, model=model, whole=whole)


def _checked_design(design: np.ndarray, dim: Any) -> np.ndarray:
    lengths = np.linalg.norm(design, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(design / lengths, 1e-10) < design.shape[1]:
        raise InputError(
            f"The design matrix of {dim!r} is rank-deficient without the labels that have no "
            "observed cell, or too few. Drop the columns that only those labels determine."
        )
    return design
