import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dask_anorm as an
from dask_anorm._cli import matrix_files

SITES = ["New York", "007", "Zürich"]
DAYS = pd.date_range("2020-01-11", periods=4, name="day")
Y = xr.DataArray(
    np.arange(24).reshape(4, 3, 2) / 4, {"day": DAYS, "site": SITES, "depth": np.float32([0.1, 2])}
).rename("mean")
COV = pd.DataFrame([[2, 0.5, -0.25], [0.5, 1, 0], [-0.25, 0, 3]], SITES, SITES)
DESIGN = pd.DataFrame({"level": 1.0, "trend": [0.5, 1.5, -2, 4]}, DAYS)


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, encoding="utf-8"):
    Path("m.csv").write_bytes(text.encode(encoding))
    return "m.csv"


def covariance(name, y=Y, dim="site"):
    found = matrix_files.covariance(name, y, dim, None)
    return found.sel(row=y[dim].values, column=y[dim].values) if found.indexes else found


def design(name):
    found = matrix_files.design(name, Y, "day", None)
    return found.sel(day=DAYS) if "day" in found.indexes else found


@st.composite
def styles(draw):
    """A way to write rows as text."""
    delimiter = draw(st.sampled_from(",;\t| "))
    mark = draw(st.sampled_from("." if delimiter == "," else ".,"))
    title = draw(st.sampled_from(["", "Made for the sites of our survey, in March\n\n", "# m\n"]))
    note = draw(st.sampled_from(["", "\nSource: a survey, 2020\n", "# end\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    case = draw(st.sampled_from([str, str.upper]))
    ending = draw(st.sampled_from(["\n", "\r\n", f"{delimiter}\n"]))

    def write(rows):
        cells = [
            [case(c) if isinstance(c, str) else f"{c:g}".replace(".", mark) for c in row]
            for row in rows
        ]
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(cells)
        return saved(title + text.getvalue().replace("\n", ending) + note, encoding)

    return write


@given(styles(), st.permutations(SITES), st.sampled_from([None, [], [""], ["site"]]))
def test_a_covariance_however_it_is_saved(write, order, corner):
    labelled = [[site, *COV.loc[site]] for site in order]
    rows = COV.values.tolist() if corner is None else [[*corner, *SITES], *labelled]
    np.testing.assert_array_equal(covariance(write(rows)), COV)


@given(styles(), st.permutations(list(DAYS)), st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y"]))
def test_a_design_however_it_is_saved(write, order, form):
    rows = [["day", *DESIGN], *([day.strftime(form), *DESIGN.loc[day]] for day in order)]
    found = design(write(rows))
    np.testing.assert_array_equal(found, DESIGN)
    assert [term.lower() for term in found["day_term"].values] == list(DESIGN)


@given(styles(), st.booleans())
def test_a_mean_as_a_long_or_a_wide_table(write, wide):
    mean = Y[1].drop_vars("day")
    rows = [["depth", "site", "mean"], *([*key[::-1], v] for key, v in mean.to_series().items())]
    if wide:
        rows = [["site", 0.1, 2], *([site, *mean.sel(site=site).values] for site in SITES)]
    found = matrix_files.mean(write(rows), Y, None)
    xr.testing.assert_equal(found.transpose(*mean.dims).reindex_like(mean), mean)


@pytest.mark.parametrize(
    "text",
    [
        DESIGN.reset_index(drop=True).to_csv(),
        DESIGN.reset_index().iloc[::-1].to_csv(),
        DESIGN.reset_index().iloc[::-1, [1, 0, 2]].to_csv(index=False),
        DESIGN.set_axis(range(1, 5)).to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_ALL),
        DESIGN.set_axis([0, 1], axis=1).to_csv(index=False),
        DESIGN.set_axis(range(43841, 43845)).iloc[::-1].to_csv(index_label="day"),
        DESIGN.iloc[::-1].to_csv(header=False),
        "# level trend\n" + DESIGN.to_csv(sep=" ", header=False, index=False),
        "A design\n" + DESIGN.to_csv(header=False, index=False),
    ],
)
def test_designs_as_pandas_r_and_numpy_write_them(text):
    np.testing.assert_array_equal(design(saved(text)), DESIGN)


def test_labels_that_are_numbers_or_that_r_has_changed():
    years = xr.DataArray(np.zeros(2), {"year": [2001, 2002]})
    for header in ("2002 2001", "X2002 X2001", "year 2002 2001"):
        found = covariance(saved(f"{header}\n2002 4 1\n2001 1 3\n"), years, "year")
        assert found.values.tolist() == [[3, 1], [1, 4]]
    renamed = COV.set_axis(["New.York", "X007", "Zürich"], axis=1).iloc[::-1]
    np.testing.assert_array_equal(covariance(saved(renamed.to_csv())), COV)
    bare = pd.DataFrame(COV.values, [1, 2, 3], ["V1", "V2", "V3"])
    np.testing.assert_array_equal(covariance(saved(bare.to_csv())), COV)


def test_one_column_with_decimal_commas():
    assert design(saved("x\n1,5\n2,5\n3,5\n4,25\n")).values.ravel().tolist() == [
        1.5,
        2.5,
        3.5,
        4.25,
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DESIGN.to_csv().replace("0.5", "n/a"), "line 2, column 'trend': 'n/a' is not a number"),
        (DESIGN.to_csv().replace("4.0", ""), "line 5, column 'trend': '' is not a number"),
        (DESIGN.to_csv().replace("trend", "trend\n,-,mm"), "line 2, column 'level'"),
        ("NaN,1\n1,2\n1,3\n1,4.5\n", "line 1, column 1: 'NaN'"),
        ("Air temperature\n1,5\n7,5\n3,5\n4,5\n", "two numbers, or one with a decimal comma"),
    ],
)
def test_what_is_wrong_in_a_design_is_named(text, cause):
    with pytest.raises(an.InputError, match=cause):
        design(saved(text))


def test_dates_that_the_data_cannot_tell_apart_are_refused():
    y = xr.DataArray([0, 0], {"day": pd.to_datetime(["2020-01-02", "2020-02-01"])})
    with pytest.raises(an.InputError, match="either of two dates"):
        matrix_files.design(saved("day,x\n01/02/2020,1\n02/01/2020,2\n"), y, "day", None)


def test_excel_parquet_and_r():
    _, _, rdata = map(pytest.importorskip, ("openpyxl", "pyarrow", "rdata"))
    mean = Y.mean("day")
    with pd.ExcelWriter("m.xlsx") as book:
        COV.iloc[::-1].to_excel(book, sheet_name="cov", startrow=2, startcol=1)
        book.sheets["cov"]["A1"] = "A title"
        DESIGN.iloc[::-1].to_excel(book, sheet_name="design")
        mean.to_dataframe().to_excel(book, sheet_name="mean")
    COV.iloc[::-1].to_parquet("cov.parquet")
    DESIGN.iloc[::-1].to_parquet("design.parquet")
    mean.to_dataframe().to_parquet("mean.parquet")
    long = mean.to_dataframe().reset_index().astype({"site": "string[python]", "depth": float})
    rdata.write_rda("m.RData", {"design": DESIGN.reset_index(drop=True), "long": long})
    for name in ("m.xlsx#cov", "cov.parquet"):
        np.testing.assert_array_equal(covariance(name), COV)
    for name in ("m.xlsx#design", "design.parquet"):
        np.testing.assert_array_equal(design(name), DESIGN)
    np.testing.assert_array_equal(design("m.RData#design"), DESIGN)
    for name in ("m.xlsx#mean", "mean.parquet#mean", "m.RData#long"):
        xr.testing.assert_equal(matrix_files.mean(name, Y, None).reindex_like(mean), mean)
    with pytest.raises(an.InputError, match=r"several sheets.*m.xlsx#NAME"):
        covariance("m.xlsx")


def test_tables_on_the_command_line(cli, y):
    mean = y.mean(["day", "depth"])
    mean.to_dataframe().to_csv("mean.csv", sep=";", decimal=",")
    expected = an.fit(y, replicates="day", mean=mean).loglik
    assert cli.json("fit y.nc --replicates day --mean mean.csv")["loglik"] == pytest.approx(
        expected
    )


def test_the_flags_of_the_data_settle_what_a_matrix_leaves_open(cli, y):
    y = y.assign_coords(site=["Москва", "Омск", "Тула"])
    matrix = pd.DataFrame(COV.values, y["site"].values, y["site"].values)
    y.to_dataframe().to_csv("y.csv", sep="^", encoding="cp1251")
    expected = an.fit(y, replicates="day", cov={"site": matrix.values}).loglik
    line = "fit y.csv --dims day,site,depth --replicates day --encoding cp1251 --delimiter ^"
    for delimiter, encoding in [("^", "cp1251"), (",", "cp1251"), ("^", "utf-8"), (",", "utf-8")]:
        matrix.iloc[::-1].to_csv("m.csv", sep=delimiter, encoding=encoding)
        assert cli.json(f"{line} --cov site=m.csv")["loglik"] == pytest.approx(expected)
