import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.open_array import open_array

DIMS = ["country", "item code", "day"]
CLEAN = """\
country,item code,day,value
NA,007,2024-01-02,1.5
NA,010,2024-01-13,-1234.25
Côte d'Or,007,2024-01-13,
Côte d'Or,010,2024-01-02,0
"""
EXPECTED = xr.DataArray(
    [[[np.nan, np.nan], [0, np.nan]], [[1.5, np.nan], [np.nan, -1234.25]]],
    {
        "country": ["Côte d'Or", "NA"],
        "item code": ["007", "010"],
        "day": pd.to_datetime(["2024-01-02", "2024-01-13"]),
    },
    name="value",
)


def dated(form):
    text = CLEAN
    for day in (2, 13):
        text = text.replace(f"2024-01-{day:02}", f'"{datetime.date(2024, 1, day).strftime(form)}"')
    return text


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r").strip(),
    "decomposed": CLEAN.replace("ô", "o\u0302"),
    "unseen": CLEAN.replace("e d", "e\u00a0d", 1).replace("010", "010\0"),
    "full width": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "stated delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "thousands": CLEAN.replace("-1234.25", '"\u22121,234.25"'),
    "title": "Value by country, day\nExported today,,,\n\n" + CLEAN + "\nSource: a survey\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "header": CLEAN.replace("country,item code,day,value", " COUNTRY , Item_Code,Day ,Value"),
    "header again": CLEAN.replace("0\n", "0\ncountry,item code,day,value\n"),
    "spaces": CLEAN.replace("NA,007", " NA\u00a0, 007 "),
    **{f"missing {m}": CLEAN.replace(",\n", f",{m}\n") for m in ("NA", "#N/A", "null", ".", "-")},
    **{
        form: dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y")
    },
    "times": dated("%m/%d/%Y %I:%M %p"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, variable="value", dims=DIMS, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_array(path, variable, dims=dims, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_same_array(read, form):
    xr.testing.assert_identical(read(FORMS[form]), EXPECTED)


def test_code_pages(read):
    with pytest.warns(AnormWarning, match="Windows-1252: line 4"):
        xr.testing.assert_identical(read(CLEAN.encode("cp1252")), EXPECTED)
    for label, encoding in [("Москва", "cp1251"), ("Wrocław", "cp1250")]:
        content = CLEAN.replace("Côte d'Or", label).encode(encoding)
        with pytest.raises(InputError, match="does not name its encoding"):
            read(content)
        assert label in read(content, encoding=encoding)["country"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "NA,007,2024-01-02,3\n", "duplicate rows.*country=NA.*line 2 and .*line 6"),
        (CLEAN + "NA,01", "line 6 has 2 fields.*truncated"),
        (CLEAN + 'NA,010,2024-01-02,"1', "line 6.*inside quotes"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 5 fields"),
        (CLEAN.replace("1.5", '"1,5"'), "one decimal mark"),
        (CLEAN.replace("1.5", "15%"), "line 2, column 'value': '15%' is not a number"),
        (CLEAN + "Total,,,7\n", "line 6, column 'item code' has no label"),
        (CLEAN.replace("day", "date"), "no column 'day'.*'country', 'item code', 'date', 'value'"),
        (CLEAN.replace("value", "value,value").splitlines()[0], "more than one column 'value'"),
        (dated("%d/%m/%Y").replace("13/", "03/"), "'02/01/2024' may be 2024-01-02 or 2024-02-01"),
        (CLEAN.replace("01-13", "02-31", 1), "'2024-02-31' is not a date"),
        (dated("%d-%b-%y").replace("-24", "-67", 1), "'02-Jan-67' may be in 1967 or 2067"),
        (CLEAN.splitlines()[0], "header but no rows"),
        ("\n\n", "empty"),
    ],
)
def test_what_is_wrong_is_named(read, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content)
    assert "table.csv" in str(caught.value)


def test_options_settle_what_is_ambiguous(read):
    for text in ("a;value\nx;1.234\ny;987\n", 'a,value\nx,"1,234"\ny,987\n'):
        with pytest.raises(InputError, match=r"may be 1.234 or 1234"):
            read(text, dims=["a"])
        assert {read(text, dims=["a"], decimal=mark)[0].item() for mark in ".,"} == {1.234, 1234}
    days = dated("%d/%m/%Y").replace("13/", "03/")
    assert list(read(days, date_format="%m/%d/%Y")["day"].dt.month) == [2, 3]
    assert list(read(days, text_dims=["day"])["day"]) == ["02/01/2024", "03/01/2024"]
    assert read(CLEAN, missing=[1.5]).count() == 2
    assert read("a;value\nx;-9,90\ny;1\n", dims=["a"], missing="-9,9").count() == 1
    late = read("a,value\nJan-67,1\n", dims=["a"], date_format="%b-%y")
    assert late["a"].dt.year == 2067


def test_the_choices_are_listed(read):
    with pytest.raises(InputError, match=r"columns 'country', 'item code', 'day', 'value'.*`dims`"):
        read(FORMS["title"], None, None)
    with pytest.raises(InputError, match=r"several columns.*'day', 'value'"):
        read(CLEAN, None, DIMS[:2])
    xr.testing.assert_identical(read(CLEAN, None), EXPECTED)
    assert read("a,u,v\nx,1,2\n", ["v", "u"], ["a"]).values.tolist() == [[2], [1]]


def test_a_table_that_would_be_huge_is_refused(read):
    rows = "".join(f"{i},{i},{i},1\n" for i in range(1000))
    with pytest.raises(InputError, match=r"1,000 \(a\) x .*1,000,000,000 cells.*max_cells"):
        read("a,b,c,value\n" + rows, dims=["a", "b", "c"])


@pytest.mark.parametrize(
    "labels",
    [
        [-2, 9, 10],
        [-0.25, 2.0, 10.5],
        ["wave2", "Wave9", "wave10"],
        ["Jan", "Feb", "Apr"],
        ["Aug", "Sept", "Oct"],
        ["-2", "-1", "+1"],
        ["1.1", "1.2", "1.10"],
        ["2000-01", "2001-02", "2012-13"],
        ["1E5", "2E5", "12E3"],
        ["12:30 AM", "9:00 AM", "1:00 PM"],
        ["11 a.m.", "12 p.m.", "1.30 p.m."],
        ["Mon 9am", "Mon 1pm", "Fri 8am"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["4Q2019", "1Q2020", "2Q2020"],
        ["H2 FY2019", "H1 FY2020", "H2 FY2020"],
        ["Week 52 2019", "Week 2 2020", "Week 10 2020"],
        ["2019 Dec", "2020 Jan", "2020 Feb"],
        ["S1", "S2", "T1"],
        ["Jones 2003", "Lee 2001", "Smith 1999"],
    ],
)
def test_labels_have_their_natural_type_and_order(read, labels):
    rows = "".join(f"{labels[i]},{i}\n" for i in (1, 2, 0))
    y = read("a,value\n" + rows, dims=["a"])
    assert y["a"].values.tolist() == labels
    assert y.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("dim", "labels"),
    [
        ("a", ["Fall 2020", "Spring 2020", "Summer 2020"]),
        ("a", ["1Q20", "2Q20", "4Q19"]),
        ("a", ["1 Feb", "2 Jan", "3 Jan"]),
        ("a", ["1 PM", "9 AM", "noon"]),
        ("a", ["Annual", "Feb", "Jan"]),
        ("time_point", ["after", "before", "during"]),
    ],
)
def test_times_of_unknown_order_get_a_warning(read, dim, labels):
    text = f"{dim},value\n" + "".join(f"{label},1\n" for label in labels[::-1])
    with pytest.warns(AnormWarning, match="order of the alphabet"):
        read(text, dims=[dim])
    assert list(read(text, dims=[dim], text_dims=[dim])[dim]) == labels


def test_categories_and_files_follow_the_calendar_too(tmp_path):
    pytest.importorskip("pyarrow")
    quarters = ["Q4 2019", "Q1 2020", "Q2 2020"]
    for chosen in (None, quarters[::-1]):
        frame = pd.DataFrame({"a": pd.Categorical(quarters, chosen), "value": 1})
        frame.to_parquet(tmp_path / "y.parquet")
        assert list(open_array(tmp_path / "y.parquet", dims=["a"])["a"]) == (chosen or quarters)
    for i, quarter in enumerate(quarters):
        xr.DataArray([i, i], {"a": quarter}, "b", "v").to_netcdf(tmp_path / f"{i}.nc")
    y = open_array(tmp_path / "*.nc")
    assert y.isel(b=0).to_series().to_dict() == dict(zip(quarters, range(3), strict=True))
    assert list(y["a"]) == quarters


def test_labels_that_look_alike_get_a_warning(read):
    with pytest.warns(AnormWarning, match="kept apart"):
        assert read(CLEAN.replace("d'Or", "d\u2019or", 1)).sizes["country"] == 3
    with pytest.warns(AnormWarning, match="kept apart"):
        assert read("a,value\n1,1\n\uff11,2\n", dims=["a"]).size == 2


def test_levels(read):
    text = "a,value\n1,Often\n2,none\n3,NA\n"
    with pytest.raises(InputError, match="text with no order"):
        read(text, dims=["a"])
    with pytest.raises(InputError, match="'Often' is not among the levels"):
        read(text, dims=["a"], levels=["none", "some"])
    y = read(text, dims=["a"], levels=["none", "some", "often"])
    np.testing.assert_array_equal(y, [2, 0, np.nan])
    assert y.attrs == {"levels": ["none", "some", "often"]}


def test_numeric_levels_match_however_they_are_written(read):
    for text in ("a,value\nx,2.0\ny,\nz,-1.0\n", "a;value\nx;2,00\ny;NA\nz;-1\n"):
        np.testing.assert_array_equal(read(text, dims=["a"], levels=[-1, 0, 2]), [2, np.nan, 0])
    with pytest.raises(InputError, match="line 3, column 'value': '3' is not among the levels"):
        read("a,value\nx,2\ny,3\n", dims=["a"], levels=[1, 2])


def test_a_label_with_no_values_is_not_taken_for_a_note(read):
    rows = "".join(
        f"2020-01-01 0{hour}:00,{each}\n" for hour, each in enumerate(["1,2", ",", "3,4"])
    )
    for body in (rows, rows.replace("\n", ",\n")):
        y = read(f"time,u,v\n# in mm,,\n{body}Source: a survey,,\n", ["u", "v"], ["time"])
        np.testing.assert_array_equal(y, [[1, np.nan, 3], [2, np.nan, 4]])


@pytest.mark.parametrize(
    "labels",
    [
        ("site 1", "site 2"),
        ("#1", "#2"),
        ("11:00 AM", "1:00 PM"),
        ("2020-01-01 1:00", "2020-01-01 2:00"),
    ],
)
def test_a_last_label_with_no_value_is_kept(read, labels):
    text = "a,value\n{},1\n{},\n".format(*labels)
    for note in ("", "Source: a survey,\nof two sites,\n", "A note\n"):
        np.testing.assert_array_equal(read(text + note, dims=["a"]), [1, np.nan])
    with pytest.raises(InputError, match=r"line 3 has 1 fields"):
        read(text.removesuffix(",\n"), dims=["a"])


def test_a_last_row_that_may_be_a_note_is_kept_with_a_warning(read):
    for rest in ("", "a,value\n"):
        with pytest.warns(AnormWarning, match="row 3: 'New York' has no value"):
            y = read(f"a,value\nBergen,1\nNew York,\n{rest}", dims=["a"])
        assert list(y["a"]) == ["Bergen", "New York"]
    assert list(read("a,value\n2020,1\nAll in mm,\n", dims=["a"])["a"]) == [2020]


def test_r_row_names_and_spaces(read):
    assert read('"a" "value"\n"1" "x y" 1.5\n"2" "z" NA\n', dims=["a"]).sel(a="x y") == 1.5


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from([",.", ";,"]))
def test_numbers_come_back_exactly(read, values, marks):
    text = pd.DataFrame({"value": values}).to_csv(sep=marks[0], decimal=marks[1], index_label="a")
    assert read(text, dims=["a"]).values.tolist() == values


def test_rows_of_several_files(tmp_path):
    header, *rows = CLEAN.splitlines()
    for index, row in enumerate(rows):
        (tmp_path / f"{index}.csv").write_text(f"{header}\n{row}\n", "utf-8")
    xr.testing.assert_identical(open_array(tmp_path / "*.csv", dims=DIMS), EXPECTED)


@pytest.mark.parametrize(
    ("second", "message"),
    [("a,high\n2,5\n", "different columns of values"), ("a;low\n2;1.234\n3;987\n", "or 1234")],
)
def test_files_that_disagree_are_not_joined(tmp_path, second, message):
    (tmp_path / "1.csv").write_text("a,low\n1,1.234\n")
    (tmp_path / "2.csv").write_text(second)
    with pytest.raises(InputError, match=message):
        open_array(tmp_path / "*.csv", dims=["a"])


def test_parquet_parts_of_different_types_and_durations_as_labels(tmp_path):
    pytest.importorskip("pyarrow")
    lags = pd.to_timedelta([-1, 2], "h")
    for part, value in enumerate([np.float32(1), 0.1]):
        pd.DataFrame({"lag": lags[[part]], "v": [value]}).to_parquet(tmp_path / f"{part}.parquet")
    y = open_array(tmp_path, dims=["lag"])
    assert y.to_series().to_dict() == {lags[0]: 1, lags[1]: 0.1}


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    frame = EXPECTED.to_dataframe()
    frame.to_parquet(tmp_path / "indexed.parquet")
    frame.reset_index().to_parquet(tmp_path / "folder", partition_cols=["item code"])
    for name in ("indexed.parquet", "folder"):
        xr.testing.assert_identical(open_array(tmp_path / name, dims=DIMS), EXPECTED)
    grades = pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True)
    pd.DataFrame({"a": grades, "grade": grades}).to_parquet(tmp_path / "grades.parquet")
    y = open_array(tmp_path / "grades.parquet", dims=["a"])
    assert y.to_series().to_dict() == {"low": 0, "high": 2}
    assert y.attrs["levels"] == ["low", "mid", "high"]


def test_excel(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    path = tmp_path / "table.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["text"]}).to_excel(writer, sheet_name="notes")
        EXPECTED.to_dataframe().to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    sheet = book["data"]
    assert sheet.merged_cells.ranges
    sheet["A1"], sheet["E8"], sheet["E4"] = "A title", "1,5", "#N/A"
    sheet["C4"], sheet["C4"].number_format = 7, "000"
    book.save(path)
    xr.testing.assert_identical(open_array(path, "value", dims=DIMS), EXPECTED)

    book.copy_worksheet(sheet)["E5"] = "=1+1"
    book.save(path)
    for choice, message in [
        (None, "several sheets.*'data', 'data Copy'"),
        ("other", "no sheet 'other'"),
        (2, "row 5.*never calculated"),
    ]:
        with pytest.raises(InputError, match=message):
            open_array(path, "value", dims=DIMS, sheet=choice)


@pytest.mark.parametrize("stray", ["NA", "NaN", "#DIV/0!"])
def test_a_missing_label_among_numbers_gets_a_warning(read, stray):
    with pytest.warns(AnormWarning, match="line 4, column 'a'.* among labels that are numbers"):
        assert read(f"a,value\n0.5,1\n2,2\n{stray},3\n", dims=["a"]).size == 3


def test_a_long_table_is_read_to_its_end(read):
    rows = "".join(f"{i // 300},{i % 300},{i % 7}\n" for i in range(2**16 + 164))
    y = read("a,b,value\n" + rows, dims=["a", "b"])
    np.testing.assert_array_equal(y.values.ravel(), np.arange(2**16 + 164) % 7)
