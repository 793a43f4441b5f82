"""Latent cells by the level that each lies in. A code beyond the last level is a missing cell."""

import numpy as np

from dask_anorm._kernels.compiling import compiled, flat


def extremes(count: int, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The least and the greatest value (2, `count`) in each level; infinite if it has none."""
    found = np.full((2, count + 1), [[np.inf], [-np.inf]])
    _widen(found, flat(values, codes.shape), flat(codes, codes.shape))
    return found[:, :-1]


@compiled()
def _widen(found: np.ndarray, values: np.ndarray, codes: np.ndarray) -> None:
    for cell in range(len(values)):
        found[0, codes[cell]] = min(found[0, codes[cell]], values[cell])
        found[1, codes[cell]] = max(found[1, codes[cell]], values[cell])


def interpolated(
    cuts: np.ndarray, heights: np.ndarray, values: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The broken line through (`cuts`, `heights`), level outside them, and 0 at missing cells."""
    lines = np.zeros((3, len(cuts) + 2))  # for each code: a point, and the slope from it
    lines[0, 1:-1], lines[1, 1:-1], lines[1, 0] = cuts, heights, heights[0]
    lines[2, 1:-2] = (heights[1:] - heights[:-1]) / (cuts[1:] - cuts[:-1])
    return _on_lines(lines, flat(values, codes.shape), flat(codes, codes.shape)).reshape(
        codes.shape
    )


@compiled()
def _on_lines(lines: np.ndarray, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    heights = np.empty(len(values))
    for cell in range(len(values)):
        code = codes[cell]
        heights[cell] = lines[1, code] + lines[2, code] * (values[cell] - lines[0, code])
    return heights
