import re
import warnings

import dask.array as da
import numpy as np
import pytest

import dask_anorm as an


def with_common_swings(shape=(80, 8, 9)):
    random = np.random.default_rng(0)
    return 1e6 + random.normal(size=shape) + 10 * random.normal(size=(shape[0], 1, 1))


def figures(y, **arguments):
    with pytest.warns(an.AnormWarning, match=r"fit\.check\(y\)") as said:
        fit = an.fit(y, replicates=0, tol=1e-3, **arguments)
    (warning,) = said
    assert warning.filename == __file__
    model, data = re.search(r"variance of (\S+), .* has (\S+) about", str(warning.message)).groups()
    return fit, float(model), float(data)


@pytest.mark.parametrize("mean", [None, "constant", 1e6, {0: np.vander(np.arange(80), 2)}])
@pytest.mark.parametrize("holes", [False, True])
def test_the_warning_gives_both_variances(mean, holes):
    y = with_common_swings()
    y[:, :2, :2] = np.nan if holes else y[:, :2, :2]
    fit, model, data = figures(y, mean=mean)
    assert model == pytest.approx(fit.scale, rel=0.01)
    assert data == pytest.approx(np.nanmean((y - fit.mean.values) ** 2), rel=0.01)


def test_a_sample_of_large_data_is_the_same_out_of_core(tmp_path):
    y = with_common_swings((40, 50, 60))
    fit, *found = figures(y)
    assert found[1] == pytest.approx(y.var(0).mean(), rel=0.03)
    lazy, options = da.from_array(y, (4, 25, 60)), {"memory_limit": "500kB", "scratch": tmp_path}
    for mean in None, da.from_array(fit.mean.values, 25):
        assert list(figures(lazy, mean=mean, **options)[1:]) == pytest.approx(found, rel=0.01)


def test_chance_is_no_misfit():
    """Under so strong a correlation, one array's variance is often half or twice the model's."""
    cov = {"a": an.AR1(0.99), "b": an.AR1(0.99)}
    truth, off = an.ArrayNormal(0, cov, sizes={"a": 20, "b": 20}), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(30):
            y = truth.sample(seed=seed)
            fit = an.fit(y, cov=cov, mean="zero" if seed % 2 else "constant")
            off += not 0.5 < float(((y - fit.mean) ** 2).mean()) / fit.scale < 2
    assert off >= 10
