"""The interface behind which every covariance structure sits."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from dask_anorm._kernels.operators import Dense, LowerTriangular, Operator


class Labels(Protocol):
    """What a structure may know of its dim."""

    @property
    def size(self) -> int:
        """The number of labels."""

    def times(self) -> np.ndarray | None:
        """The labels of an `ordered` structure in units of their median step; None if even."""

    def numbers(self, name: str | None) -> np.ndarray:
        """A coordinate along the dim, by default its own. Times are in days."""

    def name(self, position: int) -> str:
        """A label, for a message."""


class Conditional(NamedTuple):
    """The entries b given the entries a (Proposition 3.2 of Hoff, 2011)."""

    covariance: "Covariance"  # times `scale`, it is Sigma_bb - Sigma_ba Sigma_aa^-1 Sigma_ab
    scale: float = 1.0
    regression: Operator | None = None  # Sigma_ba Sigma_aa^-1, or None if that is zero
    used: np.ndarray | None = None  # the columns of it that `regression` keeps, if not all


class Covariance(ABC):
    """One mode's m x m covariance Sigma: a structure with values. Instances never change.

    The algebra is dense unless a structure overrides it. The scale of Sigma is arbitrary, since
    only the product over the modes is identified.
    """

    name: ClassVar[str]  # in stores, in `cov` and on the command line
    description: str = ""  # a sentence for the report
    size: int

    is_word: ClassVar[bool] = True  # its name is enough for `cov`, with no options
    is_identity: ClassVar[bool] = False
    is_diagonal: ClassVar[bool] = False
    is_dense: ClassVar[bool] = False  # any positive definite matrix
    format_version: ClassVar[int] = 1  # of the first stores that could hold it
    is_linear: ClassVar[bool] = False  # in its `parameters`
    is_penalised: ClassVar[bool] = False  # so its estimate is no maximum of the likelihood
    holds_matrix: bool = False  # so its dim must be short
    has_own_variances: bool = False  # one for each label
    has_distances: bool = False  # see `distances`
    follows_labels: ClassVar[bool] = False  # it depends on their values
    needs_every_label: bool = False  # even one with no observed cell
    ordered: bool = False  # they are times, by which its dim is sorted

    @classmethod
    def for_dim(cls, labels: Labels) -> Self:
        """The value from which a fit starts, if it `is_word`."""
        raise NotImplementedError

    @classmethod
    def example(cls, labels: Labels, random: np.random.Generator) -> "Covariance":
        """Made-up values with mean diagonal 1, to simulate from."""
        return cls.for_dim(labels)

    @property
    def label(self) -> str:
        """The name with its options, as summaries show it."""
        return self.name

    # Algebra

    @abstractmethod
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Sigma[rows, columns] for index arrays that broadcast together."""

    def dense(self) -> np.ndarray:
        """Sigma itself. Only for a user who asks for it, or for a mode known to be short."""
        positions = np.arange(self.size)
        return self.entries(positions[:, None], positions)

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of Sigma."""
        positions = np.arange(self.size)
        return self.entries(positions, positions)

    def distances(self) -> np.ndarray:
        """Between each two labels, if it `has_distances`."""
        raise NotImplementedError

    @cached_property
    def cholesky(self) -> np.ndarray:
        """The lower Cholesky factor of Sigma."""
        return np.linalg.cholesky(self.dense())

    @cached_property
    def lower(self) -> np.ndarray:
        """The inverse of `cholesky`."""
        return np.ascontiguousarray(triangular_inverse(self.cholesky))

    @cached_property
    def _inverse_matrix(self) -> np.ndarray:
        return self.lower.T @ self.lower

    @property
    def log_det(self) -> float:
        """log det Sigma."""
        return -2 * float(np.log(self.lower.diagonal()).sum())

    @property
    def whitener(self) -> Operator | None:
        """A square W with W Sigma W' = I, or None if Sigma is the identity."""
        return LowerTriangular(self.lower)

    @property
    def square_root(self) -> Operator | None:
        """The inverse of `whitener`."""
        return LowerTriangular(self.cholesky)

    @property
    def precision(self) -> Operator | None:
        """The inverse of Sigma, or None if Sigma is the identity."""
        return Dense(self._inverse_matrix)

    def precision_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The `entries` of the inverse of Sigma."""
        return self._inverse_matrix[rows, columns]

    @property
    def cancellation(self) -> float:
        """The factor by which `precision_entries` magnifies rounding errors."""
        return 1.0

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        """G Sigma G' for the matrix G (n, m)."""
        if self.is_diagonal:
            return (matrix * self.variances) @ matrix.T
        root = matrix @ self.cholesky
        return root @ root.T

    @abstractmethod
    def subset(self, positions: np.ndarray) -> "Covariance":
        """The covariance of the entries at distinct `positions`, in that order."""

    def conditional(self, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
        """The entries at the positions `wanted`, given those at `seen`. None is repeated."""
        assert self.is_diagonal
        return Conditional(self.subset(wanted))

    def extended(self, labels: Labels) -> Self | None:
        """The same parameters on other labels, if they determine the covariance there."""
        return None

    # Results

    @property
    @abstractmethod
    def n_params(self) -> int:
        """Free parameters, not counting the scale."""

    @abstractmethod
    def normalised(self) -> tuple[Self, float]:
        """Sigma / c with mean diagonal 1, and c."""

    @abstractmethod
    def to_arrays(self) -> dict[str, np.ndarray]:
        """The values from which `from_arrays` rebuilds this covariance. They are stored."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, size: int, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""

    def parameters(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """What users see by name, as (dims, values); the dim "mode" stands for this mode's."""
        return {}

    def scalars(self) -> dict[str, float]:
        """Those `parameters` that are one number."""
        return {name: float(value) for name, (dims, value) in self.parameters().items() if not dims}

    def with_parameters(self, values: Mapping[str, np.ndarray]) -> Self:
        """The same structure with other `parameters`, or with the matrix "cov" if it has none."""
        return self.from_arrays(self.size, {**self.to_arrays(), **values})

    def mean_over(self, draws: Mapping[str, np.ndarray], correlation: bool) -> np.ndarray:
        """The mean of the matrices for stacked draws of the `parameters`."""
        stacks = zip(*draws.values(), strict=True)
        each = [self.with_parameters(dict(zip(draws, values, strict=True))) for values in stacks]
        total: Any = sum((x.correlation() if correlation else x).dense() for x in each)
        return total / len(each)

    def correlation(self) -> Self:
        """The same correlations with variances of 1."""
        assert not self.has_own_variances
        return self.normalised()[0]

    def boundary(self) -> str | None:
        """A clause that says which parameter is at the edge of its range, if one is."""
        return None

    # As a model. Every structure includes the identity, if only as a limit.

    def initial(self) -> Self:
        """The same structure on the same labels, at the start of a fit."""
        return self

    def start_on(self, positions: np.ndarray) -> "Covariance":
        """This start of a fit, for only some of the labels."""
        return self.subset(positions)

    def contains(self, other: "Covariance") -> bool:
        """Whether this structure can take every value of the other's."""
        return other.is_identity or self.is_dense or other.label == self.label

    def can_vanish(self, design: np.ndarray) -> bool:
        """Whether it can give variance 0 to a contrast that a mean with this design cancels."""
        return self.has_own_variances

    def irregularity(self, is_alternative: bool) -> str | None:
        """Why a likelihood ratio against another structure has no chi-squared limit, if so."""
        return None

    def small_sample_bias(self, cells: int, taken: float, columns: int) -> tuple[float, float]:
        """Roughly how finite data inflates a likelihood ratio, and shifts its distribution.

        The mean takes the share `taken` of the `cells`, with `columns` terms along this dim.
        """
        fibres = cells / self.size
        share = taken * self.size / columns if 0 < columns < self.size else 0.0
        return self._terms_a_row / fibres + share, fibres * columns * share**2 / 2

    @property
    def _terms_a_row(self) -> int:
        """Twice the parameters for each label, as in Bartlett's correction."""
        return 2


def as_bytes(value: Any) -> np.ndarray:
    """Options as an array that can be stored."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def from_bytes(array: np.ndarray) -> Any:
    """The inverse of `as_bytes`."""
    return json.loads(np.asarray(array, np.uint8).tobytes())


def triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular matrix."""
    return dtrtri(lower.T, lower=False)[0].T
