"""One mode's covariance given some of its entries, or after a linear map, in O(m) if structured."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dask_anorm._kernels.banded import Recursion
from dask_anorm._kernels.operators import Dense, Operator
from dask_anorm._kernels.regression import Neighbours, ThinProduct
from dask_anorm._model.structures.ar1 import AR1
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.exchangeable import Exchangeable
from dask_anorm._model.structures.factor import FactorCovariance
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.markov import Markov
from dask_anorm._model.structures.unstructured import Unstructured


class Conditional(NamedTuple):
    """The entries b given the entries a (Proposition 3.2 of Hoff, 2011)."""

    covariance: Covariance  # times `scale`, it is Sigma_bb - Sigma_ba Sigma_aa^-1 Sigma_ab
    scale: float = 1.0
    regression: Operator | None = None  # Sigma_ba Sigma_aa^-1, or None if that is zero
    used: np.ndarray | None = None  # the columns of it that `regression` keeps, if not all


def conditional(covariance: Covariance, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
    """The entries at the positions `wanted`, given those at `seen`. No position is repeated."""
    if isinstance(covariance, Identity | Diagonal):
        return Conditional(covariance.subset(wanted))
    if isinstance(covariance, Exchangeable):
        return _given_the_sum(covariance.rho, len(seen), len(wanted))
    if isinstance(covariance, FactorCovariance):
        return _given_the_factors(covariance, seen, wanted)
    if isinstance(covariance, AR1 | Markov):
        return _given_the_neighbours(covariance, seen, wanted)
    # With the seen entries first, the Cholesky factor holds both the regression and what is left.
    joint, a = covariance.subset(np.concatenate([seen, wanted])), len(seen)
    assert isinstance(joint, Unstructured)
    regression = Dense(joint.cholesky[a:, :a] @ joint.lower[:a, :a])
    return Conditional(Unstructured(joint.lower[a:, a:]), regression=regression)


def transformed(covariance: Covariance, matrix: np.ndarray) -> np.ndarray:
    """G Sigma G' for the matrix G (n, m)."""
    if isinstance(covariance, Identity | Diagonal):
        return (matrix * covariance.variances) @ matrix.T
    if isinstance(covariance, FactorCovariance):
        common = matrix @ covariance.loadings
        return common @ common.T + (matrix * covariance.noise_variances) @ matrix.T
    if isinstance(covariance, Exchangeable):
        root = covariance.square_root.apply(matrix, 1)  # which is symmetric
    elif isinstance(covariance, AR1 | Markov):
        root = _times_chain_root(covariance, matrix)
    else:
        assert isinstance(covariance, Unstructured)
        root = matrix @ covariance.cholesky
    return root @ root.T


def _given_the_sum(rho: float, seen: int, wanted: int) -> Conditional:
    weight = rho / (1 + (seen - 1) * rho)
    regression = ThinProduct(np.ones((wanted, 1)), np.full((1, seen), weight))
    # What is left is (1 - rho) (I + weight 11'). A single entry has no correlation to state.
    left = Exchangeable(wanted, weight / (1 + weight) if wanted > 1 else 0.0)
    return Conditional(left, (1 - rho) * (1 + weight), regression)


def _given_the_factors(
    covariance: FactorCovariance, seen: np.ndarray, wanted: np.ndarray
) -> Conditional:
    """The factors have the posterior precision I + B_a' D_a^-2 B_a = R'R."""
    loadings, noise = covariance.loadings, covariance.noise_variances
    std = np.sqrt(noise[seen])[:, None]
    q, r = np.linalg.qr(np.vstack([loadings[seen] / std, np.eye(loadings.shape[1])]))
    left = scipy.linalg.solve_triangular(r, loadings[wanted].T, trans="T").T
    regression = ThinProduct(left, (q[: len(seen)] / std).T)
    return Conditional(FactorCovariance(left, noise[wanted]), regression=regression)


def _chain_order(chain: AR1 | Markov) -> np.ndarray:
    return np.arange(chain.size) if chain.ranks is None else np.argsort(chain.ranks)


def _given_the_neighbours(chain: AR1 | Markov, seen: np.ndarray, wanted: np.ndarray) -> Conditional:
    """Only the nearest seen entry on each side matters, and the gaps between them are chains."""
    std, ranks = np.sqrt(chain.variances), np.argsort(_chain_order(chain))

    def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return chain.entries(first, second) / std[first] / std[second]

    seen_order, wanted_order = np.argsort(ranks[seen]), np.argsort(ranks[wanted])
    wanted = wanted[wanted_order]
    gap = np.searchsorted(ranks[seen][seen_order], ranks[wanted])
    sides = seen_order[np.clip([gap - 1, gap], 0, len(seen) - 1)]
    near = correlation(wanted, seen[sides]) * np.array([gap > 0, gap < len(seen)])
    before, after = free = (1 - near) * (1 + near)  # the variance that each side alone leaves
    across = before + after - before * after
    weights = near * free[::-1] / across * std[wanted] / std[seen[sides]]
    links = correlation(wanted[:-1], wanted[1:]) * (gap[:-1] == gap[1:])
    links *= np.sqrt(before[:-1] * after[1:] / (before[1:] * after[:-1]))

    back = np.argsort(wanted_order)
    left = Markov(std[wanted] * np.sqrt(before * after / across), links, back)
    used, columns = np.unique(sides, return_inverse=True)
    regression = Neighbours(columns.reshape(2, -1)[:, back], weights[:, back], len(used))
    return Conditional(left, regression=regression, used=used)


def _times_chain_root(chain: AR1 | Markov, matrix: np.ndarray) -> np.ndarray:
    """G C for the colourer C of the chain in its own order, by the recursion run backwards."""
    order = _chain_order(chain)
    variances, beside = chain.variances[order], chain.entries(order[:-1], order[1:])
    carry = beside / variances[:-1]
    gain = np.sqrt(variances - np.append(0.0, carry * beside))
    backwards = Recursion(np.ones(chain.size), carry[::-1])
    return backwards.apply(matrix[:, order[::-1]], 1) * gain[::-1]
