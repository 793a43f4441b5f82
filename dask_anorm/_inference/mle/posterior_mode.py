"""The posterior density as an `Objective`. Its mode exists where the likelihood's does not.

Each Sigma_k = s_k x covariances[k] pays (weight x log det Sigma_k + gamma tr(S_0k Sigma_k^-1)) / 2,
as if `weight` more fibres with scatter gamma S_0k had been seen. The mean, the scales s_k and any
random gamma are maximised out, so the maximiser sees only scatters. With holes the mean has
no formula, and is iterated along with the covariances.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map, difference
from dask_anorm._engine.sources import Source
from dask_anorm._errors import InputError, NoMLEError
from dask_anorm._inference import means
from dask_anorm._inference.likelihood import (
    Evaluation,
    Likelihood,
    Objective,
    UnboundedError,
    likelihood_pass,
)
from dask_anorm._inference.missing.observed import ObservedLikelihood
from dask_anorm._model.model import Covariances, Model, log_det
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.priors.mode_prior import ModePrior
from dask_anorm._model.structures.estimated import Estimated
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.unstructured import Unstructured

_ROUNDS = 4
_NEAR = 1e-3  # in logarithms


class _Penalty(NamedTuple):
    weight: float
    scatter: Any  # S_0k as the mode's statistic
    rate: float  # tr(S_0k covariance^-1)


class _MeanPrior(NamedTuple):
    """How the prior's centre B_0 draws the mean from its estimate B."""

    distance: float = 0.0  # the squared norm of B - B_0, whitened
    information: float = 1.0  # what the data knows of B, in replicates
    log_det: float = 0.0  # of the covariance of B
    scatters: Mapping[int, np.ndarray] = {}  # of B - B_0


def _penalty(prior: ModePrior, estimate: Estimated | None, size: int) -> _Penalty:
    if estimate is None:  # it only carries the scale
        return _Penalty((prior.df + 2) / size, None, 1.0)
    weight, scatter = prior.pseudo_data(estimate)
    return _Penalty(weight, scatter, estimate.quadratic(scatter))


class PosteriorDensity(Objective):
    """The joint density of the mean and the covariances. `centre` is B_0, if kappa > 0."""

    def __init__(
        self,
        engine: Engine,
        likelihood: Objective,
        model: Model,
        prior: JointPrior,
        observed: int,
        centre: Source | None,
    ) -> None:
        self.engine, self.likelihood, self.model, self.prior = engine, likelihood, model, prior
        self._observed, self._centre = observed, centre
        self._scaling = prior.scaling_the_mean(model) if centre is not None else ()
        drawn = centre is not None and isinstance(likelihood, ObservedLikelihood)
        self._iterated = cast(ObservedLikelihood, likelihood) if drawn else None
        self._log_own = 0.0  # of the scales that are not the mean's, for an iterated mean
        self._shrunk: tuple[Covariances, Source] | None = None
        self._weights: tuple[Covariances, dict[int, float]] = (), {}

    def weights(self, covariances: Covariances) -> dict[int, float]:
        """Each gamma / s_k."""
        if self._weights[0] is not covariances:
            self.evaluate(covariances)
        return self._weights[1]

    def coefficients(self, covariances: Covariances) -> Source:
        """The mode of the mean's coefficients."""
        if self._centre is None:
            return self.likelihood.coefficients(covariances)
        if self._iterated is not None:
            self.weights(covariances)  # which sets the prior's pull
            return self._iterated.coefficients(covariances)
        if self._shrunk is None or self._shrunk[0] is not covariances:
            self.evaluate(covariances)
        assert self._shrunk is not None
        return self._shrunk[1]

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """One pass over the data, and a second if the prior moves the mean."""
        if self._iterated is None:
            return self._evaluate(covariances, first)
        assert self._centre is not None
        # The pull on the mean depends on the scales, which are best for that mean: so, in turn.
        for number in range(_ROUNDS):
            before = self._log_own
            pull = self._shrinkage(self._information(covariances), before)
            self._iterated.draw_towards(self._centre, pull)
            found = self._evaluate(covariances, first and not number)
            if (change := abs(self._log_own - before)) < _NEAR:
                break
        return replace(found, mean_score=max(found.mean_score, change))

    def _evaluate(self, covariances: Covariances, first: bool) -> Evaluation:
        model, prior, cells = self.model, self.prior, self._observed
        found = self._of_the_data(covariances, first)
        if found.scale == 0 and self._centre is None:
            raise InputError(
                "The mean fits the data exactly, so the data says nothing of the covariances. "
                "Name `replicates`, or choose a simpler `mean`."
            )
        if not 0 <= found.scale < math.inf:
            return found
        estimates = model.estimates(covariances)
        penalties = {
            k: _penalty(mode, estimates.get(k), model.shape[k]) for k, mode in prior.modes.items()
        }
        mean_prior = self._mean_prior(covariances)
        logs, gamma, shrinkage = self._best_scales(cells * found.scale, penalties, mean_prior)
        scale = math.exp(sum(logs.values()))
        self._weights = covariances, {k: gamma / math.exp(each) for k, each in logs.items()}
        self._log_own = sum(each for k, each in logs.items() if k not in self._scaling)
        if self._centre is not None and self._iterated is None:
            found = self._at_shrunk_mean(covariances, shrinkage)

        ratio = found.scale / scale
        loglik = found.loglik + cells * (math.log(ratio) + 1 - ratio) / 2
        of_mean = sum(logs[k] for k in self._scaling)
        kappa = prior.kappa * (1 - shrinkage) ** 2 / math.exp(of_mean)
        cost = kappa * mean_prior.distance + mean_prior.log_det + model.n_coefficients * of_mean
        scatters = {}
        for axis, penalty in penalties.items():
            covariance, weighted = covariances[axis], gamma / math.exp(logs[axis])
            own_log_det = covariance.log_det if axis in model.estimated else 0.0
            cost += penalty.weight * (own_log_det + covariance.size * logs[axis])
            cost += weighted * penalty.rate
            if axis in estimates:
                scatter = found.scatters[axis] * (ratio * math.prod(model.shape) / covariance.size)
                scatter = scatter + (1 - ratio) * found.added.get(axis, 0.0)
                scatter += weighted * penalty.scatter + kappa * mean_prior.scatters.get(axis, 0.0)
                scatters[axis] = scatter * (covariance.size / estimates[axis].quadratic(scatter))
        if prior.hyperprior is not None:
            cost += 2 * (prior.hyperprior[1] * gamma - self._gamma_power() * math.log(gamma))
        objective = loglik - cost / 2
        if found.precondition is not None:
            weights = {k: each.weight * model.shape[k] for k, each in penalties.items()}
            known = {k: each / (each + math.prod(model.shape)) for k, each in weights.items()}
            found = replace(found, precondition=partial(found.precondition, known=known))
        return replace(
            found,
            objective=objective,
            loglik=loglik,
            scale=scale,
            scatters=scatters,
            slice_variances=None,
        )

    def start(self) -> Covariances | None:
        return self.likelihood.start()

    def doubtful_axes(self) -> tuple[int, ...]:
        return self.likelihood.doubtful_axes()

    def _of_the_data(self, covariances: Covariances, first: bool) -> Evaluation:
        try:
            return self.likelihood.evaluate(covariances, first)
        except (UnboundedError, NoMLEError):  # the first pass's checks; the prior bounds these
            return self.likelihood.evaluate(covariances)

    def _gamma_power(self) -> float:
        assert self.prior.hyperprior is not None
        return self.prior.hyperprior[0] - 1 + sum(each.shape for each in self.prior.modes.values())

    def _information(self, covariances: Covariances) -> float:
        """What complete data knows of B, in replicates."""
        information = 1.0
        for axis, design in (self.model.designs or {}).items():
            precision = covariances[axis].precision
            information *= len(design) if precision is None else precision.apply(design, 0).sum()
        return information

    def _shrinkage(self, information: float, log_own: float) -> float:
        """How far the mean goes from complete data's estimate to B_0."""
        return self.prior.kappa / (self.prior.kappa + information / math.exp(log_own))

    def _mean_prior(self, covariances: Covariances) -> _MeanPrior:
        if self._centre is None:
            return _MeanPrior()
        own, information = list(covariances), self._information(covariances)
        for axis, design in (self.model.designs or {}).items():
            own[axis] = Identity(1)
            if not means.is_constant(design):
                own[axis] = Unstructured.from_matrix(np.linalg.inv(design.T @ design / len(design)))
        free = tuple(k for k in self.model.estimated if k not in (self.model.designs or {}))
        of_mean = Model(tuple(own), free, None)
        iterated = self._iterated
        mean = iterated.last_mean if iterated else self.likelihood.coefficients(covariances)
        offsets = difference(mean, self._centre)
        sums = self.engine.compute(*likelihood_pass(offsets, of_mean, of_mean.covariances))
        distance = of_mean.estimates(own)[free[0]].quadratic(sums[0]) if free else sums[0]
        return _MeanPrior(distance, information, log_det(own), dict(zip(free, sums, strict=False)))

    def _at_shrunk_mean(self, covariances: Covariances, shrinkage: float) -> Evaluation:
        assert self._centre is not None
        estimate = self.likelihood.coefficients(covariances)
        shrunk = Map(lambda b, centre: b + shrinkage * (centre - b), estimate, self._centre)
        self._shrunk = covariances, self.engine.keep(shrunk, "mean")
        mean, known = (
            means.expand(self._shrunk[1], self.model.designs),
            replace(self.model, designs=None),
        )
        return Likelihood(self.engine, self.engine.data, known, mean).evaluate(covariances)  # type: ignore[arg-type]

    def _best_scales(
        self, squares: float, penalties: Mapping[int, _Penalty], mean_prior: _MeanPrior
    ) -> tuple[dict[int, float], float, float]:
        """Each log s_k, gamma, and how far the mean goes from its estimate to B_0."""
        prior, axes = self.prior, list(penalties)
        scaling = np.isin(axes, self._scaling)
        # Twice the cost is slopes . u + factors . exp(powers u), in u = (log s_k ..., log gamma).
        slopes = [self._observed + penalties[k].weight * self.model.shape[k] for k in axes]
        slopes = [*(slopes + self.model.n_coefficients * scaling), 0.0]
        powers = np.c_[
            -np.vstack([np.ones(len(axes)), scaling, np.eye(len(axes))]), [0, 0, *[1] * len(axes)]
        ]
        powers = np.vstack([powers, np.eye(len(slopes))[-1]])
        of_gamma = 0.0
        if prior.hyperprior is not None:
            of_gamma, slopes[-1] = 2 * prior.hyperprior[1], -2 * self._gamma_power()
        moving = slice(None if of_gamma else -1)

        start = math.log((squares + mean_prior.distance) / self._observed) / len(axes)
        logs, shrinkage = np.array([*[start] * len(axes), math.log(prior.gamma)]), 0.0
        for _ in range(2000):
            if self._iterated is None:  # or else the mean has gone that way already
                shrinkage = self._shrinkage(mean_prior.information, logs[:-1][~scaling].sum())
            factors = [
                squares + mean_prior.information * shrinkage**2 * mean_prior.distance,
                prior.kappa * (1 - shrinkage) ** 2 * mean_prior.distance,
                *(penalties[k].rate for k in axes),
                of_gamma,
            ]
            terms = factors * np.exp(powers @ logs)
            gradient, hessian = slopes + terms @ powers, (powers.T * terms) @ powers
            step = np.linalg.lstsq(hessian[moving, moving], gradient[moving], rcond=1e-15)[0]
            logs[moving] -= step / max(1.0, np.abs(step).max())  # Newton's, at most a factor of e
            if abs(step @ gradient[moving]) < 1e-20 * self._observed:
                break
        return dict(zip(axes, logs.tolist(), strict=False)), math.exp(logs[-1]), shrinkage
