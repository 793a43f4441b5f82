import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from dask_anorm._kernels.levels import extremes, interpolated
from dask_anorm._kernels.truncated import draw_truncated, probability_within, quantile

INF = np.inf
SHARES = np.array([1e-9, 0.001, 0.3, 0.5, 0.9, 1 - 1e-9])


@pytest.mark.parametrize(
    ("low", "high"),
    [(-INF, INF), (0, INF), (-INF, 0), (-1, 2), (3, 3.001), (8, INF), (-INF, -29.9), (30.1, INF),
     (29, 31), (-45, -44.99), (100, 101)],
)  # fmt: skip
def test_quantiles_are_scipys(low, high):
    bounds, codes = 1 + 2 * np.array([[low, high]], float), np.zeros(len(SHARES), np.int8)
    drawn = draw_truncated(np.ones(1), 2.0, codes, bounds, SHARES)
    expected = 1 + 2 * stats.truncnorm.ppf(SHARES, low, high)
    np.testing.assert_allclose(drawn, expected, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(drawn[1:-1], expected[1:-1], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("edge", [5, 29, 31, 1e3, 1e5])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_the_excess_over_a_far_edge_has_the_right_law(edge, share):
    def mass(upper):  # of edge x excess
        return integrate.quad(lambda t: np.exp(-t - (t / edge) ** 2 / 2), 0, upper)[0]

    above, below = quantile(-edge, 1.0, 0.0, INF, share), quantile(edge, 1.0, -INF, 0.0, 1 - share)
    assert mass(above * edge) / mass(INF) == pytest.approx(share, rel=1e-3 if edge > 1e4 else 1e-7)
    assert below == pytest.approx(-above, rel=1e-6)


@given(
    st.floats(-1e8, 1e8),
    st.floats(1e-8, 1e8),
    st.sampled_from([(-INF, INF), (0.0, INF), (-INF, 0.0), (1.0, 1.0), (-2.0, 1e-3)]),
    st.sampled_from([0.0, 0.4, 1 - 2.0**-53]),
)
def test_a_draw_is_finite_and_within_its_bounds(mean, spread, bounds, share):
    value = quantile(mean, spread, *bounds, share)
    assert np.isfinite(value)
    assert bounds[0] <= value <= bounds[1]


def test_probabilities_keep_their_digits_in_both_tails():
    means, spreads = np.array([-60.0, 0.0, 60.0]), np.array([2.0])
    found = [probability_within(*ends, means, spreads) for ends in [(0.0, INF), (-INF, 0.0)]]
    np.testing.assert_allclose(found, [stats.norm.cdf(means / 2), stats.norm.sf(means / 2)], 1e-11)


def test_cells_are_grouped_and_moved_by_their_level():
    cuts, heights = np.array([0.0, 1.0, 3.0]), np.array([2.0, -1.0, 5.0])
    values, codes = np.array([-4, -1, 0.25, 7, 0.5]), np.array([0, 0, 1, 3, 4], np.int8)
    expected = np.interp(values, cuts, heights) * (codes < 4)
    np.testing.assert_allclose(interpolated(cuts, heights, values, codes), expected)
    assert extremes(4, values, codes).tolist() == [[-4, 0.25, INF, 7], [-1, 0.25, -INF, 7]]
