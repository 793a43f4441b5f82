"""What a factor mode knows of its whitened scatter G, as F F' + diag(rest).

A short mode sees all of G. A long one sees its diagonal and G Q for a few probes Q, which give
the Nystrom approximation F F' = G Q (Q' G Q)^-1 Q' G. That never exceeds G, and equals it on the
probes. If they span the present loadings, the likelihood of F F' + diag(rest) therefore touches
the true one here and lies below it elsewhere, so whatever raises it raises the true one too.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh


class Root(NamedTuple):
    """G as `root` (m, k) and `rest` (m,). For a sketch, `root` is G times `preimage`."""

    root: np.ndarray
    rest: np.ndarray
    preimage: np.ndarray | None = None


def root_of_gram(gram: np.ndarray) -> Root:
    """An exact root, taken on the correlation scale so that units do not matter."""
    deviations = np.sqrt(np.maximum(np.diagonal(gram), np.finfo(float).tiny))
    values, vectors = eigh(gram / deviations / deviations[:, None], driver="evd")
    kept = values > np.finfo(float).eps * values[-1]
    return Root(deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept]), np.zeros(len(gram)))


def root_of_sketch(sketch: np.ndarray, probes: np.ndarray) -> Root:
    """The Nystrom root from the rows of a `Sketch` with orthonormal `probes`."""
    diagonal, products = sketch[:, 0], sketch[:, 1:]
    core = probes.T @ products
    values, vectors = eigh((core + core.T) / 2)
    # The asymmetry measures the rounding error, which is large after a pass in float32.
    kept = values > max(1e-14 * values[-1], 2 * np.linalg.norm(core - core.T))
    inverse_root = vectors[:, kept] / np.sqrt(values[kept])
    root = products @ inverse_root
    rest = diagonal - np.einsum("ij,ij->i", root, root)
    # A variable whose own axis is among the probes has nothing left over but rounding.
    rest[(rest < 0) | (np.einsum("ij,ij->i", probes, probes) > 1 - 1e-12)] = 0
    return Root(root, rest, probes @ inverse_root)
