"""The other columns of a table, as coordinates and as covariates."""

import numpy as np
import pandas as pd
import pytest

import dask_anorm as an

TEXT = """id,visit,y,arm,dose,day,code
a,1,1.5,none,0.5,2020-01-01,007
a,2,2.5,none,NA,2020-02-01,007
b,1,2.0,drug,1,2020-01-03,010
c,1,4.0,drug,2,NA,011
c,2,NA,drug,3,2020-02-05,011
"""
LAYOUT = {"variable": "y", "dims": ["id", "visit"]}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "long.csv").write_text(TEXT)
    return tmp_path / "long.csv"


def test_each_runs_over_the_fewest_dims(path):
    assert set(an.open_array(path, **LAYOUT).coords) == {"id", "visit"}
    y = an.open_array(path, **LAYOUT, columns=["arm", "dose", "day", "code"])
    assert (y.arm.dims, y.arm.values.tolist()) == (("id",), ["none", "drug", "drug"])
    assert y.code.values.tolist() == ["007", "010", "011"]
    np.testing.assert_array_equal(y.dose, [[0.5, np.nan], [1, np.nan], [2, 3]])
    assert y.day.isnull().values.tolist() == [[False, False], [False, True], [True, False]]
    assert y.day[2, 1] == np.datetime64("2020-02-05")


def test_a_formula_finds_them_for_a_part_of_the_data(path):
    y = an.open_array(path, **LAYOUT).sel(visit=[1], id=["c", "a", "b"])
    fit = an.fit(y, cov={"id": "identity"}, covariates="arm")
    assert fit.effects.estimate.to_dict() == pytest.approx({"Intercept": 3, "arm[T.none]": -1.5})


def test_a_factor_keeps_the_order_of_its_levels(path):
    frame = pd.read_csv(path, keep_default_na=False, na_values="NA")
    frame.assign(arm=pd.Categorical(frame.arm, ["none", "drug"])).to_parquet(
        path.with_suffix(".pq")
    )
    y = an.open_array(path.with_suffix(".pq"), **LAYOUT)
    fit = an.fit(y, cov=dict.fromkeys(y.dims, "identity"), covariates="arm")
    assert fit.effects.estimate.to_dict() == pytest.approx({"Intercept": 2, "arm[T.drug]": 1})


def test_beside_a_wide_table(path):
    path.write_text("id,arm,1,2\na,x,1,2\nb,y,3,4\n")
    y = an.open_array(path, dims=["id"], wide="visit", columns=["arm"])
    assert (y.values.tolist(), y.arm.values.tolist()) == ([[1, 2], [3, 4]], ["x", "y"])


def test_faults_are_named(path):
    with pytest.raises(an.InputError, match="no column 'age'"):
        an.open_array(path, **LAYOUT, columns=["age"])
    with pytest.raises(an.InputError, match="named twice"):
        an.open_array(path, **LAYOUT, columns=["y"])
    path.write_text(TEXT.replace("drug,2,", "drug,two,"))
    with pytest.raises(an.InputError, match="line 5, column 'dose': 'two' is not a number"):
        an.open_array(path, **LAYOUT, columns=["dose"])


def test_large_floats_are_no_codes(tmp_path):
    frame = pd.DataFrame({"year": [1, 2], "v": [0.5, 0.7], "gdp": [1.5e16, 2.1e16]})
    frame.to_parquet(path := tmp_path / "y.parquet")
    y = an.open_array(path, "v", dims=["year"], columns=["gdp"])
    np.testing.assert_array_equal(y["gdp"], frame["gdp"])


def test_a_column_that_some_files_lack_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("t,v,x\n1,2,3\n2,3,5\n")
    (tmp_path / "b.csv").write_text("t,v\n3,1\n4,7\n")
    y = an.open_array(tmp_path / "*.csv", "v", dims=["t"])
    with pytest.raises(an.InputError, match=r"Only some of .* have 'x'"):
        an.fit(y, replicates="t", covariates="x")
