"""Operators and statistics that reach several entries along an axis."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import get_lapack_funcs

from dask_anorm._kernels.operators import Operator, Statistic
from dask_anorm._kernels.products import three_way


class Bands(Operator):
    """A matrix by its bands: `bands[k][t]` is the entry (t, t - k), and is 0 if there is none."""

    def __init__(self, bands: Mapping[int, np.ndarray]) -> None:
        self.bands, self.shape = bands, (len(bands[0]),) * 2
        self.halo = (max(bands), -min(bands))
        self.flops, self.nbytes = 2.0 * len(bands), bands[0].nbytes * len(bands)

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        view = three_way(block, axis)
        out, size = np.zeros_like(view), view.shape[1]
        for lag, band in self.bands.items():
            low, high = max(lag, 0), size + min(lag, 0)
            if low < high:
                weights = band[start + low : start + high, None].astype(block.dtype)
                out[:, low:high] += view[:, low - lag : high - lag] * weights
        return out.reshape(block.shape)


class InverseBands(Operator):
    """The inverse of lower triangular `Bands`."""

    def __init__(self, lower: Bands) -> None:
        self.shape, self.flops, self.nbytes = lower.shape, lower.flops, lower.nbytes
        self._packed = np.array([np.roll(lower.bands[k], -k) for k in range(len(lower.bands))])

    def apply(
        self, block: np.ndarray, axis: int, start: int = 0, overwrite: bool = False
    ) -> np.ndarray:
        if block.size == 0:
            return block.copy()
        fibres, packed = np.moveaxis(block, axis, -1).copy(), self._packed.astype(block.dtype)
        columns = fibres.reshape(-1, self.shape[0]).T
        solved, _ = get_lapack_funcs("tbtrs", (packed,))(packed, columns, "L", overwrite_b=True)
        return np.ascontiguousarray(np.moveaxis(solved.T.reshape(fibres.shape), -1, axis))


class LaggedProducts(Statistic):
    """The sums of z[t] z[t - k] for k up to `lags`, and 0 where t < k."""

    def __init__(self, lags: int) -> None:
        self.width, self.halo, self.flops = lags + 1, (lags, 0), 2.0 * (lags + 1)

    def of_block(self, block: np.ndarray, axis: int, start: int = 0) -> np.ndarray:
        view = three_way(block, axis)
        rows, size = np.zeros((view.shape[1], self.width)), view.shape[1]
        for k in range(min(self.width, size)):
            rows[k:, k] = np.einsum("aib,aib->i", view[:, k:], view[:, : size - k], dtype=float)
        return rows
