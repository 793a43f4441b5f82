import numpy as np
import pytest

import dask_anorm as an

RUN = "--replicates day --draws 12 --warmup 3 --chains 2 --seed 1 --quiet"


@pytest.mark.parametrize(
    ("family", "cuts", "flags"),
    [
        ("probit", [0], "--cov site=identity --cov depth=identity"),
        ("ordinal", [-1, 0, 1], "--cov depth=ar1 --prior gamma=3"),
    ],
)
def test_levels_are_sampled_shown_and_reported(family, cuts, flags, cli, y, tmp_path):
    y.copy(data=np.searchsorted(cuts, y)).to_netcdf(tmp_path / "levels.nc")
    printed = cli(f"sample levels.nc --family {family} {RUN} {flags} --store run.zarr").stdout
    assert ("cut_points[1|2]" in printed) == (family == "ordinal")
    post = an.load(tmp_path / "run.zarr")
    assert (post.family, post._metadata.kappa) == (family, 1)
    assert post.probabilities.shape == (*y.shape, len(cuts) + 1)
    assert cli.json("show run.zarr")["scale"] == 1
    cli("report run.zarr --out report.html")
    assert family in (tmp_path / "report.html").read_text()


def test_more_than_two_values_are_refused(cli, y):
    assert "needs two values" in cli.error(f"sample y.nc --family probit {RUN}")
