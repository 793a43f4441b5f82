"""Standard errors and tests by groups, against the library."""

import numpy as np
import pytest

import dask_anorm as an

FIT = "fit y.nc --replicates day --cov depth=ar1"


def test_uncertainty_is_printed_and_saved(cli, y):
    record = cli.json(f"{FIT} --uncertainty --groups 5 --out fit.zarr")
    errors = an.fit(y, replicates="day", cov={"depth": "ar1"}).uncertainty(y, groups=5)
    own = record["uncertainty"]
    assert (own["method"], own["groups"], own["level"]) == ("jackknife", 5, 0.95)
    np.testing.assert_allclose(own["std_errors"]["corr"]["site"], errors.corr["site"])
    rho = errors.interval().parameters["depth"].rho
    np.testing.assert_allclose(own["intervals"]["parameters"]["depth"]["rho"], rho)
    assert cli.json("show fit.zarr") == record
    assert f"rho {rho.values[0]:.4g} to {rho.values[1]:.4g}" in cli("show fit.zarr").stdout
    assert "information matrix" in cli(f"{FIT} --uncertainty-method model").stdout
    assert "7 groups" in cli(f"{FIT} --groups day.weekday").stdout


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"{FIT} --uncertainty --groups 2", 1, "too few groups"),
        (f"{FIT} --uncertainty --groups year", 1, "neither a count nor a coordinate"),
        (f"{FIT} --uncertainty --prior kappa=0", 1, "does not go with `prior`"),
        (f"{FIT} --uncertainty --cov site=shrunk", 1, "does not go with 'shrunk'"),
        (f"{FIT} --uncertainty --rank site=1", 2, "does not go with --rank"),
        ("fit y.nc --cov day=ar1 --uncertainty", 2, "--uncertainty-method model"),
    ],
)
def test_uncertainty_is_refused_before_the_fit(cli, y, line, status, message):
    assert message in cli.error(line, status=status)


def test_tests_by_groups(cli, y):
    fits = [an.fit(y, replicates="day", cov={"depth": each}) for each in ("identity", "ar1")]
    for number, fit in enumerate(fits):
        fit.save(f"{number}.zarr")
    row = cli.json("compare 0.zarr 1.zarr --data y.nc --groups 4")["models"][1]
    assert row["p_value"] == pytest.approx(an.compare(fits, data=y, groups=4)["p_value"][1])
    record = cli.json("separability y.nc --replicates day --groups 5")
    assert record["p_value"] == pytest.approx(an.separability_test(y, "day", groups=5).p_value)
    assert "site 3, depth 4" in cli("separability y.nc --replicates day --draws 9").stdout
