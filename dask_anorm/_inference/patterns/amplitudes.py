"""The covariance of the amplitudes, where each replicate has a mask of its own."""

import math

import numpy as np

_MOST_STEPS = 500
_ROUNDING = 1e-14


def conditional(root: np.ndarray, grams: np.ndarray) -> tuple[np.ndarray, float]:
    """Roots R_i of the amplitudes' conditional covariances R_i'R_i, and sum log det(I + L G_i L').

    Their covariance is L'L for the `root` L, in units of the scale, and G_i is E K^-1 E' over the
    cells that replicate i has.
    """
    lower = np.linalg.cholesky(np.eye(len(root)) + root @ grams @ root.T)
    log_det = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
    return np.linalg.inv(lower) @ root, float(log_det)


def best_root(
    root: np.ndarray, grams: np.ndarray, products: np.ndarray, squares: float, cells: int
) -> np.ndarray:
    """The L of greatest likelihood, by Fisher scoring from `root` within the semidefinite matrices.

    `products` has E K^-1 r for each replicate, and `squares` is the sum of r' K^-1 r.
    """

    def deviance(root: np.ndarray) -> tuple[float, float, np.ndarray]:
        roots, log_det = conditional(root, grams)
        left = squares - np.square(roots @ products[..., None]).sum()
        return cells * math.log(left) + log_det if left > 0 else math.inf, left / cells, roots

    (lowest, scale, roots), change = deviance(root), math.inf
    for _ in range(_MOST_STEPS):
        shrunk = roots @ grams
        precision = (grams - shrunk.mT @ shrunk).mean(axis=0)
        errors = products - (shrunk.mT @ (roots @ products[..., None]))[..., 0]
        # In coordinates where `precision` is the identity, so is the information, nearly.
        lower = np.linalg.cholesky(precision)
        inverse, moved = np.linalg.inv(lower), root @ lower
        errors = errors @ inverse.T
        now, slope = moved.T @ moved, errors.T @ errors / (len(errors) * scale) - np.eye(len(root))
        for length in 0.5 ** np.arange(20):
            values, vectors = np.linalg.eigh(now + length * slope)
            moved = np.sqrt(values.clip(0))[:, None] * vectors.T
            if (found := deviance(moved @ inverse))[0] <= lowest + _ROUNDING * squares / scale:
                break
        else:
            break
        root, gain, (lowest, scale, roots) = moved @ inverse, lowest - found[0], found
        before, change = change, np.abs(moved.T @ moved - now).max()
        if change < 1e-9 or (gain <= 0 and change >= before):  # or only rounding is left
            break
    return root
