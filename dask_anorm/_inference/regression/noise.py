"""The same two likelihoods under noise."""

import math
from typing import cast

import numpy as np

from dask_anorm._inference.likelihood import Evaluation
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.noise.likelihood import NoisyLikelihood, Restriction, unpacked
from dask_anorm._inference.noise.scoring import expectations, fisher_update
from dask_anorm._inference.regression.least_squares import LeastSquares
from dask_anorm._inference.regression.likelihood import NUDGE, TOO_FAR, WithCovariates
from dask_anorm._inference.regression.weighting import Noisy
from dask_anorm._model.model import Covariances


class NoisyRegression(WithCovariates):
    """`plain` is the likelihood about a known mean. Under REML an absorbed K must be ordinary."""

    def __init__(
        self, plain: NoisyLikelihood, regression: LeastSquares, holes: Holes | None, reml: bool
    ) -> None:
        super().__init__(regression, holes, reml)
        self.plain, self.model = plain, plain.model

    def start(self) -> Covariances | None:
        return self.plain.start()

    def weighting(self, covariances: Covariances) -> Noisy:
        return Noisy(self.plain.precision(unpacked(covariances)))

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        regression, restriction = self.regression, Restriction()
        try:
            solution = self.solution(covariances)
            mean = solution.mean()
            if self.reml:
                log_det = solution.log_det
                for design in (regression.model.designs or {}).values():
                    upper = np.asarray(np.linalg.qr(design, mode="r"))
                    logs = np.log(np.abs(upper.diagonal()))
                    log_det += 2 * regression.rank * float(logs.mean())
                share, slopes = regression.rank / self.observed, {}
                if regression.count:
                    slopes = self._slopes(covariances, solution.root)
                restriction = Restriction(self.rank, share, log_det, slopes, solution.rounding)
        except np.linalg.LinAlgError:
            return TOO_FAR
        return self.plain.about(mean, unpacked(covariances), restriction)

    def _slopes(self, covariances: Covariances, weights: np.ndarray) -> dict[object, np.ndarray]:
        solution, regression = self.solution(covariances), self.regression
        weighting = cast(Noisy, solution.weighting)
        return weighting.slopes(
            regression.engine, solution.rows(weights), regression.model.estimated
        )

    def spread(self, covariances: Covariances, weights: np.ndarray) -> float:
        plain, position, model = self.plain, unpacked(covariances), self.regression.model
        cells, slopes = math.prod(model.shape), self._slopes(covariances, weights[:, None])
        sums = expectations(plain.engine, plain.precision(position), model.shape, model.estimated)
        usual: dict[object, np.ndarray] = {k: np.diag(sums["u", k]) for k in model.estimated}
        usual["ratio"] = sums["1/d",]
        slopes = {key: NUDGE * (slopes[key] - each / cells) for key, each in usual.items()}
        seen = (self.observed - self.rank) / cells
        update = fisher_update(position.parts, position.ratio, slopes, sums, cells, seen)
        return 2 * cells * (update.score / NUDGE) ** 2
