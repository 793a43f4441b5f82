"""A prior that respects units, and a warning where one does not."""

import warnings
from functools import partial

import numpy as np
import pytest
import xarray as xr

import dask_anorm as an

TRUTH = an.ArrayNormal(3, {"var": 0.7 + 0.3 * np.eye(3), "site": np.eye(4) + 0.5})
Y = TRUTH.sample({"day": 60}, seed=0).assign_coords(var=["rain", "u", "v"])
UNITS = xr.DataArray([1e3, 1, 1], dims="var") * xr.DataArray([1, 1, 0.01, 1], dims="site")
SAMPLE = partial(an.sample_posterior, draws=40, warmup=10, chains=1, seed=1)
each_estimate = pytest.mark.parametrize("estimate", [an.fit, SAMPLE], ids=["mode", "sampler"])


@each_estimate
@pytest.mark.parametrize("structure", ["unstructured", "diagonal", an.Factor(1)])
def test_labels_that_the_prior_swamps_are_named(estimate, structure):
    with pytest.warns(
        an.AnormWarning, match=r"'var', the prior supplies.* at 'u', 'v'.*centre='data'"
    ):
        estimate(Y * UNITS[:, 0], replicates="day", cov={"var": structure}, prior=an.Prior())


@each_estimate
@pytest.mark.parametrize("share_missing", [0, 0.1])
def test_a_prior_centred_on_the_data_follows_any_units(estimate, share_missing):
    y = Y.where(np.random.default_rng(0).random(Y.shape) >= share_missing)
    with warnings.catch_warnings():
        warnings.simplefilter("error", an.AnormWarning)
        estimate(y, replicates="day", prior=an.Prior())
        plain, scaled = (
            estimate(each, replicates="day", prior=an.Prior(centre="data"))
            for each in (y, y * UNITS)
        )
    close = 1e-5 if estimate is an.fit else 0.05
    for dim in ("var", "site"):
        np.testing.assert_allclose(scaled.corr[dim], plain.corr[dim], atol=close)
    np.testing.assert_allclose(plain.corr["var"], TRUTH.corr["var"], atol=0.1)


def test_with_one_dim_the_centre_is_the_variances(client):
    y = (Y * UNITS).isel(site=0).chunk(day=20)
    priors = an.Prior(centre={"var": "data"}), an.Prior(centre={"var": np.diag(y.var("day"))})
    found, wanted = (an.fit(y, replicates="day", prior=p, memory_limit="50kB") for p in priors)
    np.testing.assert_allclose(found.cov["var"], wanted.cov["var"], rtol=1e-6)
    assert found.scale == pytest.approx(wanted.scale)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"prior": an.Prior(centre="units")}, "Choose from 'data'"),
        (Y > 3, {"prior": an.Prior(centre="data"), "family": "probit"}, "no units"),
        (Y.where(Y["var"] != "u", 0), {"prior": an.Prior(centre="data")}, "position 1 .* has none"),
    ],
)
def test_bad_centres(y, options, message):
    with pytest.raises(an.InputError, match=message):
        SAMPLE(y, replicates="day", **options)


@pytest.mark.parametrize("taken", ["site_bis", "site_factor"])
def test_the_data_may_use_the_names_of_a_matrix(taken):
    cov = {"site": an.Factor(1)} if taken == "site_factor" else None
    post = SAMPLE(Y.rename(var=taken), replicates="day", cov=cov)
    np.testing.assert_allclose(post.corr["site"], SAMPLE(Y, replicates="day", cov=cov).corr["site"])
