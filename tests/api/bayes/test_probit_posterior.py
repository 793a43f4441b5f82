"""The posterior for levels, against numerical integration and against simulated truth."""

import numpy as np
import pytest
from scipy import special, stats

import dask_anorm as an


def both_below(h, k, rho):
    """The bivariate normal distribution function, by Owen's T, for h and k other than 0."""
    root = np.sqrt(1 - rho**2)
    owen = sum(special.owens_t(a, (b / a - rho) / root) for a, b in [(h, k), (k, h)])
    return (special.ndtr(h) + special.ndtr(k)) / 2 - owen - (h * k < 0) / 2


def assert_near(draws, exact):
    """Within four standard errors, by batch means."""
    batches = np.reshape(draws, (20, -1)).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(20)
    assert error < 0.1
    assert abs(batches.mean() - exact) < 4 * error


LENGTHS = [1000, pytest.param(8000, marks=pytest.mark.slow)]


@pytest.mark.parametrize("draws", LENGTHS)
@pytest.mark.parametrize("method", ["cells", "blocks"])
def test_binary_pairs_agree_with_the_orthant_probabilities(method, draws):
    y = np.array([[1, 1], [1, 1], [1, 1], [0, 0], [0, 0], [1, 0], [1, np.nan]])
    grid = np.linspace(-3.5, 3.5, 40)
    first, second, rho = np.meshgrid(grid, grid, np.sin(np.linspace(-1.55, 1.55, 41)), sparse=True)
    # The prior: rho has density (1 - rho^2)^(1/2), and the means are N(0, R). The grid of rho
    # adds a factor (1 - rho^2)^(1/2), and the means' density takes one away.
    squares = (first**2 - 2 * rho * first * second + second**2) / (1 - rho**2)
    weights = np.sqrt(1 - rho**2) * np.exp(-squares / 2) * special.ndtr(first)
    for one, two in 2 * y[:-1] - 1:
        weights *= both_below(one * first, two * second, one * two * rho)
    weights /= weights.sum()

    options = {"family": "probit", "replicates": 0, "chains": 1, "seed": 1}
    post = an.sample_posterior(y, method=method, draws=draws, **options)
    found = post.tree["posterior"]
    assert_near(found["cov_dim_1"][..., 0, 1], (weights * rho).sum())
    assert_near(found["mean"][..., 0], (weights * first).sum())
    assert_near(found["mean"][..., 1], (weights * second).sum())
    tie = (weights * both_below(first, second, rho) / special.ndtr(first)).sum()
    assert post.probabilities[-1, 1, 1] == pytest.approx(tie, abs=1.5 / np.sqrt(draws))


@pytest.mark.parametrize("draws", LENGTHS)
def test_cut_points_agree_with_the_rectangle_probabilities(draws):
    y, rho = np.array([[0, 0], [0, 1], [1, 1], [1, 2], [2, 2], [2, 2]]), 0.6
    low, high = np.meshgrid(*[np.linspace(-5, 5, 200)] * 2)
    # Two N(0, 4) over a standard deviation of 1 / chi(3), with the chi integrated out.
    edges = [-9, low, high, 9]
    chis = stats.chi(3).ppf((np.arange(200) + 0.5) / 200)
    weights = sum(np.exp(-(low**2 + high**2) / (8 * chi**2)) / chi**2 for chi in chis) * (
        low < high
    )
    for i, j in y:
        corners = [(i + a, j + b, (-1) ** (a + b)) for a in (0, 1) for b in (0, 1)]
        weights *= sum(sign * both_below(edges[a], edges[b], rho) for a, b, sign in corners)

    options = {"family": "ordinal", "replicates": 0, "mean": "zero", "chains": 1, "seed": 1}
    post = an.sample_posterior(y, cov={1: [[1, rho], [rho, 1]]}, draws=draws, **options)
    for number, cut in enumerate([low, high]):
        exact = (weights * cut).sum() / weights.sum()
        assert_near(post.tree["posterior/cut_points"][..., number], exact)


def simulate(cuts, replicates, rng):
    corrs = [
        rho ** np.abs(np.subtract.outer(*[np.arange(m)] * 2)) for rho, m in [(0.6, 4), (-0.4, 3)]
    ]
    first, second = map(np.linalg.cholesky, corrs)
    y = np.searchsorted(cuts, 0.4 + first @ rng.normal(size=(replicates, 4, 3)) @ second.T)
    return np.where(rng.random(y.shape) < 0.05, np.nan, y), corrs


def test_cut_points_mix_on_a_large_array():
    """The plain update would move them by about 1 / N a sweep, a hundredth of their spread."""
    y, corrs = simulate(cuts := [0, 0.5, 1.4], 1500, np.random.default_rng(0))
    options = {"replicates": 0, "mean": "constant", "chains": 1, "seed": 1}
    post = an.sample_posterior(y, family="ordinal", draws=120, warmup=30, **options)
    np.testing.assert_allclose(post.cut_points, cuts, atol=0.05)
    np.testing.assert_allclose(post.corr[1], corrs[0], atol=0.05)
    assert post.mean == pytest.approx(0.4, abs=0.05)
    draws = post.tree["posterior/cut_points"].values[0, :, 1:]
    assert (np.diff(draws, axis=0).std(axis=0) > 0.5 * draws.std(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [[0], [0, 0.5, 1.4]], ids=["probit", "ordinal"])
def test_intervals_cover_the_truth(cuts):
    rng, covered = np.random.default_rng(len(cuts)), {"corr": [], "mean": [], "cuts": []}
    family = "ordinal" if len(cuts) > 1 else "probit"

    def note(name, draws, truth):
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        covered[name] += list(((low < truth) & (truth < high)).ravel())

    for seed in range(40):
        y, corrs = simulate(cuts, 120, rng)
        options = {"replicates": 0, "draws": 400, "warmup": 50, "chains": 1, "seed": seed}
        draws = an.sample_posterior(y, family=family, **options).tree["posterior"].isel(chain=0)
        for dim, corr in enumerate(corrs, 1):
            cov, (rows, columns) = draws[f"cov_dim_{dim}"].values, np.triu_indices(len(corr), 1)
            spreads = np.sqrt(cov[:, rows, rows] * cov[:, columns, columns])
            note("corr", cov[:, rows, columns] / spreads, corr[rows, columns])
        note("mean", draws["mean"].values, 0.4)
        if family == "ordinal":
            note("cuts", draws["cut_points"].values[:, 1:], np.array(cuts[1:]))
    rates = {name: float(np.mean(each)) for name, each in covered.items() if each}
    print(rates)
    assert rates["corr"] == pytest.approx(0.9, abs=0.06)
    assert rates["mean"] == pytest.approx(0.9, abs=0.06)
    assert rates.get("cuts", 0.9) == pytest.approx(0.9, abs=0.11)
