"""`fit(..., noise=True)`: the separable model with independent noise on top."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_anorm._api.common.evaluate import evaluated
from dask_anorm._api.distribution.array_normal import ArrayNormal
from dask_anorm._api.distribution.noisy import (
    MATRICES,
    NOISE_MEANING,
    NoisyArrayNormal,
    check_short,
    check_solver,
)
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.fitting.variant import Variant
from dask_anorm._api.mle import store
from dask_anorm._api.mle.diagnosis import explained
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.mle.result import Fit
from dask_anorm._api.model.specification import Specification
from dask_anorm._engine.expressions import ArrayExpr, Node, difference
from dask_anorm._engine.resources import RunOptions, local_resources
from dask_anorm._engine.sources import InMemory
from dask_anorm._errors import InputError, MemoryLimitError
from dask_anorm._inference import means
from dask_anorm._inference.likelihood import Objective, UnboundedError
from dask_anorm._inference.missing.coverage import Coverage
from dask_anorm._inference.mle.lbfgs import State
from dask_anorm._inference.noise.coordinates import absorbs_noise
from dask_anorm._inference.noise.kriging import with_noise
from dask_anorm._inference.noise.likelihood import NoisyLikelihood, noisy_pass, unpacked
from dask_anorm._inference.noise.mean import NormalEquations, is_ordinary
from dask_anorm._inference.noise.precision import Precision, Spectrum
from dask_anorm._inference.noise.start import first_state, landed
from dask_anorm._model.model import Model
from dask_anorm._model.structures.covariance import Covariance

_DROWNED = 1e-6  # the signal of a direction, as a share of the noise
_ROUNDING = 1e-14  # an eigenvalue, as a share of the largest
_MEAN_VECTORS = 8  # arrays like the coefficients that their iteration holds


@dataclasses.dataclass(frozen=True)
class _Metadata(store.Metadata):
    noise: float = 0.0


class NoisyFit(Fit):
    """A `Fit` whose covariance is `scale` x the Kronecker product + `noise` x I."""

    _KIND, _VERSION, _FIGURES = "noisy_fit", 2, (*Fit._FIGURES, "noise")
    _metadata: _Metadata

    @property
    def noise(self) -> float:
        """The variance of each cell's independent noise."""
        return self._metadata.noise

    @property
    def standard_errors(self) -> xr.DataArray:
        """Of the coefficients, by generalised least squares at the fitted covariance."""
        errors, ratio = super().standard_errors, self.noise / self.scale
        modes = [mode.covariance for mode in self._modes.values()]
        designs = self._form.by_axis(self.sizes)
        if all(modes[axis].is_identity for axis in designs):  # which keeps a large mean lazy
            added = errors * 0 + ratio
            for dim, mode in zip(self.dims, modes, strict=True):
                added = added if mode.is_identity else added / xr.Variable([dim], mode.variances)
            return (errors * (1 + added) ** 0.5).rename(errors.name)
        precision = Precision([Spectrum.of(each) for each in modes], ratio)
        equations = NormalEquations(precision, designs, lambda x: evaluated(x, RunOptions(), "gls"))
        constant = tuple(self.dims.index(dim) for dim in self._form.constant)
        return errors * 0 + np.sqrt(self.scale * equations.variances()).squeeze(constant)

    def _fitter(self) -> Variant:
        return Noisy()

    @property
    def _variant(self) -> dict[str, Any]:
        return {"noise": True}

    @property
    def _title(self) -> str:
        return "Array normal fit with noise"

    def _scale_figures(self) -> list[tuple[str, str, str]]:
        return [
            ("scale", f"{self.scale:.6g}", "The average variance of a cell, without the noise."),
            ("noise", f"{self.noise:.6g}", NOISE_MEANING),
        ]

    def _assumptions(self) -> str:
        return f"{super()._assumptions()} Each cell has independent noise on top, of one variance."

    def _boundaries(self) -> list[str]:
        if self.noise:
            return super()._boundaries() + self._singular
        zero = "The estimate of the noise is at a boundary: it is 0, as in the fit without noise."
        return [*super()._boundaries(), zero]

    @cached_property
    def _singular(self) -> list[str]:
        notes = []
        for dim in filter(self._is_estimated, self.dims):
            mode = self._modes[dim].covariance
            values, free = Spectrum.of(mode).values, mode.is_dense or mode.is_diagonal
            least = _DROWNED * self.noise / self.scale if free else _ROUNDING * values.max()
            if count := int((values < least).sum()):
                cause = "only noise is left" if free else "it is singular to within rounding"
                where = f"in {count} of its {mode.size} directions"
                notes.append(f"The estimate for {dim!r} is at a boundary: {cause} {where}.")
        return notes

    def _distribution(self, separable: Parameters) -> ArrayNormal:
        if not self.noise:
            return super()._distribution(separable)
        return NoisyArrayNormal._around(separable, self.noise)

    def _draw(self, seed: int, draw: int) -> ArrayExpr:
        return with_noise(super()._draw(seed, draw), self.noise, seed, (draw, 1))

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        parts = store.read_parts(tree)
        return cls(_Metadata(**vars(parts[0]), noise=float(tree.attrs["noise"])), *parts[1:])


class Noisy(Variant):
    """Fisher scoring in the modes' eigenbases, from the fit without noise."""

    def check(self, spec: Specification, settings: FitOptions) -> None:
        check_solver(settings.solver)
        if settings.method != "lbfgs":
            raise InputError("method='flip-flop' does not go with noise=True. Leave `method` out.")
        model = spec.model
        estimated, modes = model.estimates(model.covariances), enumerate(model.covariances)
        shaped = [axis for axis, mode in modes if axis in estimated or not _is_spherical(mode)]
        if not shaped:
            raise InputError(
                "The cells are independent with one variance, so noise=True cannot be told from "
                "the scale. Give some dim a covariance, or leave noise out."
            )
        if shaped == list(estimated)[:1] and absorbs_noise(estimated[shaped[0]]):
            dim = spec.dims[shaped[0]]
            raise InputError(
                f"The noise cannot be identified: {dim!r} is the only dim with a covariance, and "
                f"one that is {spec.structures[dim]} fits just as well with the noise inside it. "
                "Leave noise out, or give another dim a covariance."
            )

    def check_memory(self, spec: Specification, options: RunOptions) -> None:
        """Refuse what would be held whole and has no room."""
        for axis in _with_matrices(spec.model):
            check_short(spec.dims[axis], spec.model.shape[axis], options)
        if not is_ordinary(spec.model):
            _check_mean_fits(spec.model, options)

    def typical_pass(self, data: ArrayExpr, model: Model) -> list[Node]:
        def placeholder(size: int, diagonal: bool) -> Spectrum:
            return Spectrum(np.ones(size), None if diagonal else np.broadcast_to(0.0, (size, size)))

        spectra = [placeholder(each.size, each.is_diagonal) for each in model.covariances]
        shape = (1,) * len(spectra) if model.designs is None else model.coefficient_shape
        mean = means.expand(InMemory(np.broadcast_to(0.0, shape)), model.designs)
        targets = noisy_pass(Precision(spectra, 0.0), difference(data, mean), model.estimated)
        longest = max((model.shape[axis] for axis in _with_matrices(model)), default=0)
        targets[0].held_bytes += MATRICES * 8 * longest**2
        return targets

    def fit(self, problem: Problem) -> tuple[Fit, State]:
        spec, engine, settings, holes = (
            problem.spec,
            problem.engine,
            problem.settings,
            problem.holes,
        )
        model, mean, coverage = spec.model, problem.known_mean(), None
        if problem.left_out:
            self.check(spec, settings)
        self.check_memory(spec, engine.options)
        if mean is None and holes is not None:
            mean = (coverage := Coverage(engine, engine.data, model)).start
        mean = mean or problem.found.coefficients
        assert mean is not None
        pattern = None if holes is None else holes.pattern
        noisy = NoisyLikelihood(engine, engine.data, model, mean, pattern, coverage)
        if not noisy.ordinary:
            _check_mean_fits(model, engine.options)

        state = noisy_state(problem, noisy, noisy, problem.likelihood, {"method": "lbfgs"})
        undetermined = model.n_coefficients - coverage.rank if coverage else 0
        own = {
            "n_params": model.n_params + 1 - undetermined,
            "n_missing": problem.found.missing + problem.left_out,
            "n_left_out": problem.left_out,
        }
        return NoisyFit(*noisy_parts(problem, noisy, state, own)), state


def noisy_state(
    problem: Problem,
    noisy: NoisyLikelihood,
    objective: Objective,
    separable: Callable[[], Objective],
    identity: dict[str, str],
) -> State:
    """The maximum of an `objective` that is built on `noisy`, from that of a `separable` one."""
    spec, settings = problem.spec, problem.settings

    def start() -> State | None:
        try:
            return first_state(noisy, separable(), settings.max_passes)
        except UnboundedError as error:
            raise explained(error, problem) from None

    # The flat model hides the shape and the known covariances from the checkpoint.
    flat = dataclasses.replace(problem, spec=dataclasses.replace(spec, model=noisy.model))
    data = f"{spec.model.shape}-{problem.found.fingerprint}"
    identity = {"data": data, **identity, "prior": "", "covariance": spec.identity()}
    return landed(objective, iterate(flat, objective, identity, start), settings.tol)


def noisy_parts(problem: Problem, objective: Objective, state: State, own: dict[str, Any]) -> Any:
    """What a fit with noise is made of, given the counts among its metadata."""
    model, holes = problem.spec.model, problem.holes
    position, scale = unpacked(state.optimum.covariances), state.optimum.scale
    found = {axis: part.covariance for axis, part in position.parts.items()}
    covariances = tuple(found.get(k, each) for k, each in enumerate(model.covariances))
    own = own | {
        "solver": holes and ("kronecker" if holes.mask is not None else "direct"),
        "balanced": holes is None or is_ordinary(model, holes.pattern.varying),
    }
    parts = estimates(problem, objective, state, covariances, own)
    factor = math.prod(part.factor for part in position.parts.values())
    figures: dict[str, Any] = vars(parts[0]) | {"scale": parts[0].scale * factor}
    return _Metadata(**figures, noise=scale * position.ratio), *parts[1:]


def _with_matrices(model: Model) -> list[int]:
    return [k for k, x in enumerate(model.covariances) if k in model.estimated or not x.is_diagonal]


def _is_spherical(mode: Covariance) -> bool:
    """Whether it is a multiple of the identity, as it is if it only stretches a random vector."""
    probe = np.random.default_rng(0).uniform(1, 2, (mode.size, 1))
    stretch = (probe if mode.precision is None else mode.precision.apply(probe, 0)) / probe
    return bool(np.ptp(stretch) <= 1e-12 * stretch.max())


def _check_mean_fits(model: Model, options: RunOptions) -> None:
    designs = (model.designs or {}).items()
    terms = math.prod(x.shape[1] for k, x in designs if not model.covariances[k].is_identity)
    if 8 * model.n_coefficients * (_MEAN_VECTORS + 3 * terms) > local_resources(options).task_bytes:
        raise MemoryLimitError(
            f"With noise, the {model.n_coefficients:,} coefficients of this mean are estimated in "
            "memory, and the limit has no room for that. Raise memory_limit, or give the mean "
            "fewer parameters."
        )
