"""The algebra and the density beside tensorly, pyttb and SciPy, in memory."""

import timeit
from functools import partial

import numpy as np

from benchmarks.harness import side_by_side, true_correlation
from benchmarks.pages import Section

TENSORS = [(200, 200, 200), (31, 24, 33, 49), (1500, 40, 50)]
MATRICES = [(2000, 30, 20), (20, 500, 400)]  # draws, rows, columns


def _algebra(library, work, shape):
    rng = np.random.default_rng(0)
    y, matrices = rng.normal(size=shape), [rng.normal(size=(m, m)) for m in shape]
    axes = range(len(shape))
    if library == "ours":
        import dask_anorm as an

        if work == "tucker_product":
            return partial(an.tucker_product, y, dict(enumerate(matrices)))
        return lambda: [an.mode_gram(y, axis) for axis in axes]
    if library == "tensorly":
        import tensorly

        if work == "tucker_product":
            return partial(tensorly.tenalg.multi_mode_dot, y, matrices)
        return lambda: [rows @ rows.T for rows in (tensorly.unfold(y, axis) for axis in axes)]
    import pyttb

    tensor = pyttb.tensor(np.asfortranarray(y))
    if work == "tucker_product":
        return lambda: tensor.ttm(matrices).data
    unfolded = lambda axis: tensor.to_tenmat(rdims=np.array([axis]), copy=False).data  # noqa: E731
    return lambda: [rows @ rows.T for rows in map(unfolded, axes)]


def _density(library, work, shape):
    draws, *sizes = shape
    covs = [true_correlation(size, axis) for axis, size in enumerate(sizes)]
    y = np.random.default_rng(0).normal(size=shape)
    if library == "ours":
        import dask_anorm as an

        normal = an.ArrayNormal(np.zeros(sizes), dict(enumerate(covs)))
        sample = partial(normal.sample, draws, seed=0)
    else:
        from scipy.stats import matrix_normal

        normal = matrix_normal(np.zeros(sizes), *covs)
        sample = partial(normal.rvs, draws, random_state=np.random.default_rng(0))
    return lambda: np.asarray(normal.logpdf(y) if work == "logpdf" else sample())


def _best(prepare, *arguments):
    """These calls are short, so each process gives the best of several, and a digest."""
    call = prepare(*arguments)

    def work():
        value = call()
        digest = sum(np.square(each).sum() for each in value)
        return min(timeit.repeat(call, number=1, repeat=7)), digest

    return work


def run(repeats):
    """Answers must agree; draws, which differ, must have the same variance."""
    algebra, density = ("tensorly", "pyttb"), ("SciPy",)
    cases = [(_algebra, w, s, algebra) for w in ("tucker_product", "mode_gram") for s in TENSORS]
    cases += [(_density, w, s, density) for w in ("logpdf", "sample") for s in MATRICES]
    rows = []
    for prepare, work, shape, peers in cases:
        contenders = {name: partial(_best, prepare, name, work, shape) for name in ("ours", *peers)}
        rounds = [side_by_side(contenders, 1) for _ in range(repeats)]
        found = {name: np.median([each[name].value for each in rounds], 0) for name in contenders}
        seconds, digest = found.pop("ours")
        for _, theirs in found.values():
            np.testing.assert_allclose(digest, theirs, rtol=0.1 if work == "sample" else 1e-9)
        ratios = [f"{name} **{theirs / seconds:.1f}**" for name, (theirs, _) in found.items()]
        described = " x ".join(map(str, shape))
        rows.append([f"`{work}`", described, f"{1000 * seconds:.1f}", ", ".join(ratios)])
    return Section("performance.md", ["work", "shape", "ms", "times as fast as"], rows)
