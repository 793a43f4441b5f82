from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_anorm as an
from dask_anorm._api.common.display import to_html

DIM = '<b class="x">R&D'
Y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)).cumsum(2), dims=("n", DIM, "t"))


def cells(result):
    root = ElementTree.fromstring(to_html(result))
    assert root.find(".//b") is None
    return list(root.itertext())


@pytest.mark.parametrize(
    ("make", "figure"),
    [
        (lambda: an.fit(Y, replicates=0), lambda fit: f"{fit.loglik:.10g}"),
        (lambda: an.fit_factor(Y, {"t": 1}, replicates=0), lambda fit: f"{fit.explained:.2%}"),
        (
            lambda: an.sample_posterior(Y, replicates=0, draws=3, warmup=0, chains=1),
            lambda post: f"{post.scale:.6g}",
        ),
        (lambda: an.ArrayNormal(2.5, {DIM: np.eye(2)}), lambda _: "2.5"),
        (lambda: an.plan(Y, replicates=0), lambda _: "Plan: memory"),
    ],
)
def test_each_result_has_its_figures_and_its_dims_as_text(make, figure):
    result = make()
    assert {DIM, figure(result)} <= set(cells(result))


def test_nothing_is_computed_or_made_dense():
    mean = da.zeros(3).map_blocks(lambda block: 1 / 0, meta=np.empty(0))
    long = an.ArrayNormal(xr.DataArray(mean, dims="a"), {"t": an.AR1(0.5)}, sizes={"t": 10**6})
    assert {"varies over (a), lazy", "1,000,000", "rho 0.5"} <= set(cells(long))
