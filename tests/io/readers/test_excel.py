import re

import pytest

from dask_anorm import AnormWarning, InputError, open_array

ROWS = [("a", "v", "other"), (1, 1.5, "=1"), (2, "=2*3"), (3, "=1-1")]


def with_results(*results, stale=True):
    """As XlsxWriter leaves formulas, or without `stale`, as a spreadsheet does."""
    given = iter(results)

    def change(name, content):
        content = content if stale else content.replace(b'fullCalcOnLoad="1"', b"")
        return re.sub(rb"</f>(<v ?/>|<v></v>)", lambda _: b"</f><v>%d</v>" % next(given), content)

    return change


def test_zeros_that_stand_in_for_results_are_refused(tmp_path, workbook):
    path = workbook(tmp_path / "y.xlsx", ROWS, with_results(0, 0, 0))
    with pytest.raises(InputError, match=r"row 3, column 'v'.*never calculated.*recalculate"):
        open_array(path, "v", dims=["a"])


def test_zeros_beside_other_results_get_a_warning(tmp_path, workbook):
    path = workbook(tmp_path / "y.xlsx", ROWS, with_results(1, 6, 0))
    with pytest.warns(AnormWarning, match="row 4: a formula has the result 0"):
        assert open_array(path, "v", dims=["a"]).values.tolist() == [1.5, 6, 0]


@pytest.mark.filterwarnings("error")
def test_zeros_that_were_calculated_are_values(tmp_path, workbook):
    path = workbook(tmp_path / "y.xlsx", ROWS, with_results(0, 0, 0, stale=False))
    assert open_array(path, "v", dims=["a"]).values.tolist() == [1.5, 0, 0]


def test_a_formula_without_a_result_is_no_label_and_no_missing_cell(tmp_path, workbook):
    from openpyxl.worksheet.formula import ArrayFormula

    for rows in (
        [("a", "v"), (1, 1), ("=A2+1", 2)],
        [("a", "u", "v"), (1, ArrayFormula("B2:C2", "={1,2}")), (2, 3, 4)],
    ):
        path = workbook(tmp_path / "y.xlsx", rows, lambda name, content: content)
        with pytest.raises(InputError, match="never calculated"):
            open_array(path, "v", dims=["a"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (
            b"schemas.openxmlformats.org/officeDocument/2006/",
            b"purl.oclc.org/ooxml/officeDocument/",
        ),
        (b'patternType="gray125"', b'patternType="other"'),
    ],
)
def test_another_kind_of_workbook_is_not_called_damaged(tmp_path, workbook, old, new):
    path = workbook(tmp_path / "y.xlsx", ROWS[:2], lambda name, content: content.replace(old, new))
    with pytest.raises(InputError, match=r"kind of workbook.*ordinary .xlsx"):
        open_array(path, "v", dims=["a"])
