"""A few common factors, and independent noise."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from dask_anorm._errors import InputError
from dask_anorm._kernels.low_rank import Sketch, Stretch
from dask_anorm._kernels.operators import Gram, Operator, Statistic
from dask_anorm._kernels.regression import ThinProduct
from dask_anorm._model.factors.analysis import (
    LEAST_NOISE,
    Solution,
    analyse,
    regression_start,
)
from dask_anorm._model.factors.scatter import Root, root_of_gram, root_of_sketch
from dask_anorm._model.structures import checks
from dask_anorm._model.structures.covariance import Conditional, Covariance, Labels
from dask_anorm._model.structures.diagonal import LOG_VARIANCE_LIMIT, Diagonal, require_variation
from dask_anorm._model.structures.estimated import Estimated, SingularScatterError, Update

SHORT = 256  # a mode up to this size asks for its whole scatter
_SPARE = 5  # directions followed beyond the rank, which speed up the last factor
_NEAR_ZERO = 1e-6  # of noise, as a share of the variance


def largest_rank(size: int) -> int:
    """Ledermann's bound: the largest r with (m - r)^2 >= m + r."""
    return math.floor((2 * size + 1 - math.sqrt(8 * size + 1)) / 2)


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", first, second)


class FactorCovariance(Estimated):
    """Sigma = B B' + D^2, for `loadings` B (m, rank) and `noise_variances` D^2 (m,).

    With the thin SVD D^-1 B = U s V', Sigma = D C^2 D for C = I + U (sqrt(1 + s^2) - 1) U'.

    The coordinates of a variable are its row of [B, d] as a log length and a unit vector, in
    which a noise variance of 0 is an ordinary point. A long mode also keeps directions in which
    to look for better loadings. They are a hint, which bears on speed alone and must not be
    extrapolated, so they are neither coordinates nor stored: `update` leaves them for `moved`.
    """

    name = "factor"
    description = (
        "A few common factors, weighted by the loadings, account for all the correlation; each "
        "entry adds noise of its own."
    )
    is_word, has_own_variances = False, True

    def __init__(self, loadings: ArrayLike, noise_variances: ArrayLike) -> None:
        self.loadings = checks.finite(loadings, 2, "The loadings of a factor covariance")
        self.noise_variances = checks.positive(
            noise_variances, "The noise variances of a factor covariance"
        )
        self.size, self.rank = self.loadings.shape
        if len(self.noise_variances) != self.size:
            raise InputError(
                f"A factor covariance needs one row of loadings for each noise variance, but has "
                f"{self.size} rows and {len(self.noise_variances)} variances."
            )
        self._noise = np.sqrt(self.noise_variances)
        directions, strengths, _ = np.linalg.svd(self.loadings / self._noise[:, None], False)
        kept = strengths > 1e-14 * strengths[0]
        self._directions, self._eigenvalues = directions[:, kept], 1 + strengths[kept] ** 2
        self._followed = self.rank + _SPARE
        self._short = self.size <= max(SHORT, 8 * self._followed)
        self._search: np.ndarray | None = None
        self._hint: np.ndarray | None = None  # the `_search` of wherever this moves

    @classmethod
    def start(cls, size: int, rank: int) -> Self:
        """The identity. Steps come from eigenvectors, so loadings of 0 do not hold them back."""
        size = checks.count(size, "The size of a factor covariance")
        rank = checks.count(rank, "The rank of a factor covariance")
        if rank > (most := largest_rank(size)):
            advice = f"a rank of at most {most}, or " if most else ""
            raise InputError(
                f"A rank of {rank} is too large to identify from {size} variables: the factors "
                f'would have more parameters than a full covariance. Use {advice}"unstructured".'
            )
        return cls(np.zeros((size, rank)), np.ones(size))

    def initial(self) -> Self:
        return self.start(self.size, self.rank)

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator, rank: int = 1) -> Self:
        variances = Diagonal.example(labels, random).variances
        loadings = random.normal(size=(labels.size, rank))
        common = variances * random.uniform(0.3, 0.7, labels.size)
        loadings *= np.sqrt(common / (loadings**2).sum(axis=1))[:, None]
        return cls(loadings, variances - common)

    @property
    def label(self) -> str:
        return f"{self.name}:{self.rank}"

    def contains(self, other: Covariance) -> bool:
        return other.is_diagonal or (isinstance(other, type(self)) and other.rank <= self.rank)

    def irregularity(self, is_alternative: bool) -> str:
        return "the number of factors is tested"

    @property
    def _terms_a_row(self) -> int:
        return 2 * self.rank + 2

    # Algebra

    def _stretched(self, columns: np.ndarray, power: float) -> np.ndarray:
        """C^power times `columns`."""
        return Stretch(self._directions, self._eigenvalues ** (power / 2)).apply(columns, 0)

    @property
    def log_det(self) -> float:
        return float(np.log(self.noise_variances).sum() + np.log(self._eigenvalues).sum())

    @property
    def whitener(self) -> Operator:
        return Stretch(self._directions, self._eigenvalues**-0.5, before=1 / self._noise)

    @property
    def square_root(self) -> Operator:
        return Stretch(self._directions, self._eigenvalues**0.5, after=self._noise)

    @property
    def precision(self) -> Operator:
        return Stretch(self._directions, 1 / self._eigenvalues, 1 / self._noise, 1 / self._noise)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        common = _row_products(self.loadings[rows], self.loadings[columns])
        return common + np.where(rows == columns, self.noise_variances[rows], 0.0)

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        shrunk = self._directions[rows] * (1 - 1 / self._eigenvalues)
        scaled = np.equal(rows, columns) - _row_products(shrunk, self._directions[columns])
        return scaled / (self._noise[rows] * self._noise[columns])

    def subset(self, positions: np.ndarray) -> Self:
        return type(self)(self.loadings[positions], self.noise_variances[positions])

    @property
    def cancellation(self) -> float:
        return float(np.max(self.variances / self.noise_variances))

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        common = matrix @ self.loadings
        return common @ common.T + (matrix * self.noise_variances) @ matrix.T

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        """The factors have the posterior precision I + B_a' D_a^-2 B_a = R'R."""
        std = self._noise[seen, None]
        q, r = np.linalg.qr(np.vstack([self.loadings[seen] / std, np.eye(self.rank)]))
        left = solve_triangular(r, self.loadings[wanted].T, trans="T").T
        regression = ThinProduct(left, (q[: len(seen)] / std).T)
        return Conditional(type(self)(left, self.noise_variances[wanted]), regression=regression)

    # Results

    def correlation(self) -> Self:
        inverses = self.variances**-0.5
        return type(self)(self.loadings * inverses[:, None], self.noise_variances * inverses**2)

    def mean_over(self, draws: Mapping[str, np.ndarray], correlation: bool) -> np.ndarray:
        loadings, noise = draws["loadings"], draws["noise_variances"]
        if correlation:
            variances = noise + (loadings**2).sum(axis=2)
            loadings, noise = loadings / np.sqrt(variances)[:, :, None], noise / variances
        common = np.tensordot(loadings, loadings, ((0, 2), (0, 2))) / len(loadings)
        common[np.diag_indices_from(common)] += noise.mean(axis=0)
        return common

    @property
    def n_params(self) -> int:
        size, rank = self.size, min(self.rank, self.size)
        return min(size * (rank + 1) - rank * (rank - 1) // 2, size * (size + 1) // 2) - 1

    def normalised(self) -> tuple[Self, float]:
        scale = float(self.variances.mean())
        unit = type(self)(self.loadings / math.sqrt(scale), self.noise_variances / scale)
        unit._search = self._search
        return unit, scale

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"loadings": self.loadings, "noise_variances": self.noise_variances}

    @classmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(arrays["loadings"], arrays["noise_variances"])

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """B' D^-2 B is diagonal and decreasing; each factor's strongest correlation is positive."""
        rotation = np.linalg.svd(self.loadings / self._noise[:, None], self.size < self.rank).Vh
        loadings = self.loadings @ rotation.T
        strongest = np.argmax(loadings**2 / self.variances[:, None], axis=0)
        loadings *= np.where(loadings[strongest, np.arange(self.rank)] < 0, -1, 1)
        return {
            "loadings": (("mode", "factor"), loadings),
            "noise_variances": (("mode",), self.noise_variances),
        }

    def boundary(self) -> str | None:
        small = np.flatnonzero(self.noise_variances < _NEAR_ZERO * self.variances)
        if len(small) == 0:
            return None
        others = f" and {len(small) - 1} more" if len(small) > 1 else ""
        return f"the noise variance at position {small[0]}{others} is near 0"

    # The scatter

    def _searched(self) -> np.ndarray:
        """Directions to probe besides the loadings, in units of the noise. At first, random."""
        if self._search is not None:
            return self._search
        return np.random.default_rng(0).standard_normal((self.size, 2 * self._followed + _SPARE))

    @cached_property
    def _probes(self) -> np.ndarray:
        # A variable that nearly is a factor drags the loadings along its own axis as it changes.
        leverage = self._directions**2 @ (1 - 1 / self._eigenvalues)
        dominant = np.flatnonzero(leverage > 0.5)
        axes = np.arange(self.size)[:, None] == dominant
        columns = np.hstack([self._directions, axes, self._searched()])
        return qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0]

    @property
    def statistic(self) -> Statistic:
        return Gram(self.size) if self._short else Sketch(self._probes)

    def summarise(self, matrix: np.ndarray) -> np.ndarray:
        return super().summarise(matrix) if self._short else self._sketch(matrix)

    def summarise_entries(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        if self._short:
            return super().summarise_entries(rows, columns, values)
        return self._sketch(sparse.csr_array((values, (rows, columns)), (self.size, self.size)))

    def _sketch(self, matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
        noise, directions = self._noise[:, None], self._directions
        # The diagonal of (I + A U') T (I + U A'), for T = D^-1 S D^-1 and C^-1 = I + A U'.
        update = directions * (self._eigenvalues**-0.5 - 1)
        product = matrix @ (directions / noise) / noise
        diagonal = matrix.diagonal() / self.noise_variances
        diagonal += _row_products(update, 2 * product + update @ (directions.T @ product))
        products = matrix @ (self._stretched(self._probes, -1) / noise) / noise
        return np.column_stack([diagonal, self._stretched(products, -1)])

    def expected_statistic(self) -> np.ndarray:
        if self._short:
            return self.summarise(self.dense())
        return np.column_stack([np.ones(self.size), self._probes])

    def quadratic(self, scatter: np.ndarray) -> float:
        return float(np.trace(scatter) if self._short else scatter[:, 0].sum())

    # Steps

    def _polar(self) -> tuple[np.ndarray, np.ndarray]:
        """The lengths (m,) of the rows of [B, d], and those rows as unit vectors."""
        lengths = np.sqrt(self.variances)
        return lengths, np.column_stack([self.loadings, self._noise]) / lengths[:, None]

    def _slope(self, seen: Root) -> tuple[np.ndarray, float]:
        """The gradient and the score, from the error E = G - I of the whitened scatter."""
        directions, noise = self._directions, self._noise[:, None]
        error = seen.root @ (seen.root.T @ directions) - directions  # E U
        whitened_loadings = (
            directions.T @ (self.loadings / noise) / self._eigenvalues[:, None] ** 0.5
        )
        by_loadings = 2 * self._stretched(error @ whitened_loadings, -1) / noise
        # Noise variance i moves the whitened covariance along w w', for w = C^-1 e_i.
        reach = np.maximum(1 - directions**2 @ (1 - 1 / self._eigenvalues), LEAST_NOISE / 2)
        twice_whitened = self._stretched(seen.root, -1)
        by_log_noise = _row_products(twice_whitened, twice_whitened) + seen.rest - reach
        lengths, units = self._polar()
        room = np.maximum(1 - LEAST_NOISE / units[:, -1] ** 2, 0)
        noise_errors = np.maximum(by_log_noise / reach, -reach * room)
        squares = 2 * np.sum(error**2) - np.sum((directions.T @ error) ** 2)
        score = math.sqrt((squares + np.sum(noise_errors**2)) / self.size)

        by_rows = np.column_stack([by_loadings, 2 * by_log_noise / self._noise]) * lengths[:, None]
        radial = _row_products(by_rows, units)
        gradient = np.column_stack([radial, by_rows - radial[:, None] * units]) / self.size
        return gradient.ravel(), score

    def _solve(self, root: np.ndarray, rest: np.ndarray, noise: np.ndarray) -> Solution:
        starts = [noise]
        if not self.loadings.any():
            starts = [np.ones(self.size)]
            if self._short:  # the likelihood may have several peaks; a tie goes to the first
                starts.append(regression_start(root, self.rank))
        best, *others = (analyse(root, rest, self.rank, start, self._short) for start in starts)
        best = next((other for other in others if other.cost < best.cost - 1e-9), best)
        # In a Heywood case the slope vanishes with the noise. Here it stays, so there is no limit.
        exact = best.floored & (best.unexplained > 1e-3) & (best.residual < 1e-4 * best.unexplained)
        if exact.any():
            positions = np.flatnonzero(exact).tolist()
            raise SingularScatterError(positions, "are linear combinations of one another")
        return best

    def _step_to(self, loadings: np.ndarray, noise: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """The step to diag(scales) (loadings loadings' + diag(noise)) diag(scales), up to scale."""
        lengths, units = self._polar()
        left, _, right = np.linalg.svd(loadings.T @ units[:, :-1])  # the nearest rotation
        rows = np.column_stack([loadings @ (left @ right), np.sqrt(noise)])
        norms = np.linalg.norm(rows, axis=1)
        growth = np.log(scales * norms / lengths)
        return np.column_stack([growth - growth.mean(), rows / norms[:, None] - units]).ravel()

    def _next_search(self, preimage: np.ndarray, best: Solution, ratios: np.ndarray) -> np.ndarray:
        """As in LOBPCG: the leading vectors x, those of the last pass, and the products S x."""
        followed, last = self._followed, self._searched()
        leading = self._stretched(preimage @ best.rotation[:, :followed], -1)
        columns = [
            np.hstack([leading, last[:, :followed]]) * np.sqrt(ratios * best.noise)[:, None],
            best.components[:, best.active : followed],  # the loadings bring the others
            last[:, followed:],  # only if the scatter has too low a rank to fill the rest
        ]
        search = np.hstack(columns)[:, : last.shape[1]]
        return search / np.maximum(np.linalg.norm(search, axis=0), np.finfo(float).tiny)

    def update(self, scatter: np.ndarray) -> Update:
        require_variation(np.diagonal(scatter) if self._short else scatter[:, 0])
        seen = root_of_gram(scatter) if self._short else root_of_sketch(scatter, self._probes)
        gradient, score = self._slope(seen)
        root = self._stretched(seen.root, 1)
        ratios = _row_products(root, root) + seen.rest  # of the scatter's diagonal to the noise
        scales = np.sqrt(ratios) * self._noise
        if not self._short and not self.loadings.any():
            errors = scatter[:, 1:] - self._probes
            score = max(score, float(np.linalg.norm(errors)) / math.sqrt(errors.shape[1]))
            if ratios.max() > 100 * ratios.min():
                # The probes have seen only the variables with the largest units. Level them first.
                step = self._step_to(self.loadings, np.ones(self.size), scales)
                return Update(gradient, step, score)

        root /= np.sqrt(ratios)[:, None]
        best = self._solve(root, seen.rest / ratios, 1 / ratios)
        # A saddle has no slope, but there is something to gain.
        cost = np.log(self._eigenvalues).sum() - np.log(ratios).sum() + self.quadratic(scatter)
        gain = (cost - best.cost) / self.size
        score = max(score, math.sqrt(2 * gain) if gain > 1e-6 else 0.0)
        if seen.preimage is not None:
            self._hint = self._next_search(seen.preimage, best, ratios)
        return Update(gradient, self._step_to(best.loadings, best.noise, scales), score)

    def moved(self, step: np.ndarray) -> Self:
        lengths, units = self._polar()
        change = step.reshape(self.size, -1)
        limit = LOG_VARIANCE_LIMIT / 2
        lengths = np.exp(np.clip(np.log(lengths) + change[:, 0], -limit, limit))
        rows = units + change[:, 1:]
        rows[:, -1] = np.maximum(rows[:, -1], 1e-150)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        noise = np.maximum(rows[:, -1] ** 2, LEAST_NOISE)
        there = type(self)(rows[:, :-1] * lengths[:, None], noise * lengths**2)
        there._search = self._search if self._hint is None else self._hint
        return there
