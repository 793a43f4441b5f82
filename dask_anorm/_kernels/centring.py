"""Taking a mean from every replicate. NumPy would convert the cells through buffers."""

import numpy as np

from dask_anorm._kernels.machine_code import Code, kernel

LANES = 8


def subtract(block: np.ndarray, mean: np.ndarray, out: np.ndarray) -> None:
    """Write each run of `block` less a float64 `mean` to `out`, rounding only the result."""
    fits = mean.dtype == np.float64 and mean.size >= LANES and not block.size % mean.size
    if not fits or out.size != block.size or np.may_share_memory(block, out):
        raise ValueError(f"Cannot subtract {mean.shape} from {block.shape} into {out.shape}.")
    kernel(_subtract, block.dtype, out.dtype)(block, mean, out, block.size, mean.size)


def _subtract(given: np.dtype, wanted: np.dtype) -> Code:
    code = Code([given, np.float64, wanted], 2)
    (block, mean, out), (cells, run) = code.arrays, code.integers
    for start in code.range(0, cells, run):
        for at in code.vectors(run, LANES):
            values = code.converted((block + start + at).load(LANES), mean)
            residuals = code.builder.fsub(values, (mean + at).load(LANES))
            (out + start + at).store(code.converted(residuals, out))
    return code
