"""The estimate under "shrunk": a fixed point, whose weights are chosen by cross-validation.

Each shrunk mode is its scatter drawn towards that scatter's diagonal, and every other mode is at
its maximum given those. No one function is maximised, so the modes move one at a time.
"""

import math
from functools import partial
from typing import cast

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, difference, tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Region
from dask_anorm._engine.sources import Source
from dask_anorm._inference import means
from dask_anorm._inference.cell_regression import without_nan
from dask_anorm._inference.likelihood import Evaluation, Objective
from dask_anorm._inference.missing.holes import Holes
from dask_anorm._inference.mle.lbfgs import Method, State
from dask_anorm._inference.mle.optimise import maximise
from dask_anorm._model.model import Covariances, Model
from dask_anorm._model.structures.shrunk import Shrunk

LEAST_REPLICATES = 4
_FOLDS = 5
_WEIGHTS = np.geomspace(1e-6, 1, 241)
_PILOTS = 2
_PILOT_TOL = 1e-2
_PILOT_PASSES = 30


def shrunk_modes(model: Model, covariances: Covariances) -> dict[int, Shrunk]:
    """By axis."""
    return {k: cast(Shrunk, covariances[k]) for k in model.estimated if covariances[k].is_penalised}


def held_out_axis(model: Model, axis: int) -> int | None:
    """The axis along which folds are cut: the longest independent one, or else the longest."""
    others = [k for k, m in enumerate(model.shape) if k != axis and m >= LEAST_REPLICATES]
    return max(
        others, key=lambda k: (model.covariances[k].is_identity, model.shape[k]), default=None
    )


class ShrunkEstimate(Objective):
    """Gives the maximiser shrunk scatters, and an objective that accepts every step."""

    def __init__(self, engine: Engine, likelihood: Objective, holes: Holes | None) -> None:
        self.engine, self.likelihood, self.holes = engine, likelihood, holes
        self.model = likelihood.model
        self.method: Method = "lbfgs" if len(self.model.estimated) == 1 else "flip-flop"

    def coefficients(self, covariances: Covariances) -> Source:
        return self.likelihood.coefficients(covariances)

    def evaluate(self, covariances: Covariances, first: bool = False) -> Evaluation:
        """The scale is that at which the shrunk scatters have trace m, not the likelihood's."""
        found, cells = self.likelihood.evaluate(covariances, first), self.engine.data.size
        if not 0 < found.scale < math.inf:
            return found
        modes, estimates = shrunk_modes(self.model, covariances), self.model.estimates(covariances)
        added = {k: found.added.get(k, 0 * s) * (len(s) / cells) for k, s in found.scatters.items()}
        ratio = 1.0  # of the likelihood's scale to ours
        for axis, mode in modes.items():
            own, of_holes = (
                mode.shrink(x).trace() for x in (found.scatters[axis] - added[axis], added[axis])
            )
            ratio *= max(mode.size - of_holes, mode.size / 100) / own
        scatters = {}
        for axis, estimate in estimates.items():
            scatter = ratio * found.scatters[axis] + (1 - ratio) * added[axis]
            scatter = modes[axis].shrink(scatter) if axis in modes else scatter
            scatters[axis] = scatter * (estimate.size / estimate.quadratic(scatter))
        observed = cells - (self.holes.count if self.holes else 0)
        loglik = found.loglik + observed * (math.log(ratio) + 1 - ratio) / 2
        known = {axis: mode.weight for axis, mode in modes.items()}
        scoring = found.precondition and partial(found.precondition, known=known)
        scale, left = found.scale / ratio, found.mean_score
        return Evaluation(0.0, loglik, scale, scatters, mean_score=left, precondition=scoring)

    def pilot(self, seed: int) -> State:
        """A start with its weights: each of a few rough fits chooses those of the next."""
        state = None
        for _ in range(_PILOTS):
            most = _PILOT_PASSES + (state.passes if state else 0)
            *_, end = maximise(self, self.model, state, _PILOT_TOL, most, self.method)
            best = list(end.optimum.covariances)
            residuals = self._residuals(end.optimum.covariances, end.optimum.scale, seed)
            for axis, mode in shrunk_modes(self.model, end.optimum.covariances).items():
                best[axis] = mode.weighted(
                    self._best_weight(residuals, end.optimum.covariances, axis)
                )
            state = State(tuple(best), trace=end.trace)
        assert state is not None
        return state

    def _residuals(self, covariances: Covariances, scale: float, seed: int) -> ArrayExpr:
        """Holes are drawn: their means would be easier to predict than any data."""
        mean = means.expand(without_nan(self.coefficients(covariances)), self.model.designs)
        residuals: ArrayExpr = difference(self.engine.data, mean)
        if self.holes is None:
            return residuals
        return self.holes.solver(covariances).draw(self.engine, residuals, scale, seed, ())

    def _best_weight(self, residuals: ArrayExpr, covariances: Covariances, axis: int) -> float:
        along, size = held_out_axis(self.model, axis), self.model.shape[axis]
        assert along is not None
        count = min(_FOLDS, self.model.shape[along] // 2)
        folds = np.arange(self.model.shape[along]) * count // self.model.shape[along]
        white = tucker(residuals, {k: c.whitener for k, c in enumerate(covariances) if k != axis})

        def grams(values: ArrayExpr, folds: np.ndarray) -> Reduction:
            function = partial(_fold_grams, axis, along, folds)
            held = 24 * count * size**2
            return Reduction(
                function, values, whole=[axis], located=True, workspace=2, held_bytes=held
            )

        # Each fold is centred by itself, or the shared mean would tie it to the others.
        members = folds == np.arange(count)[:, None]
        sums = self.engine.contraction(white, {along: members / np.sqrt(members.sum(1))[:, None]})
        squares, centres = self.engine.compute(grams(white, folds), sums, name="folds")
        squares = squares - self.engine.compute(grams(centres, np.arange(count)), name="folds")[0]
        df = (members.sum(1) - 1) * (white.size / size / len(folds))
        costs = np.zeros(len(_WEIGHTS))
        for test, own in zip(squares, df, strict=True):
            train = (squares.sum(axis=0) - test) / (df.sum() - own)
            stds = np.sqrt(train.diagonal().clip(1e-12 * (test.diagonal() / own)))
            values, vectors = np.linalg.eigh(train / stds / stds[:, None])
            seen = np.einsum("ij,ij->j", (test / stds / stds[:, None]) @ vectors, vectors)
            shrunk = (1 - _WEIGHTS[:, None]) * values.clip(0) + _WEIGHTS[:, None]
            costs += (own * np.log(shrunk) + seen / shrunk).sum(axis=1)
        return float(_WEIGHTS[costs.argmin()])


def _fold_grams(
    axis: int, along: int, folds: np.ndarray, region: Region, block: np.ndarray
) -> np.ndarray:
    size, own = block.shape[axis], folds[region[along]]
    grams = np.zeros((folds[-1] + 1, size, size))
    for fold in np.unique(own):
        rows = np.moveaxis(block.compress(own == fold, along), axis, 0).reshape(size, -1)
        grams[fold] = rows @ rows.T
    return grams
