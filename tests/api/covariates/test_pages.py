"""The code of the manual's pages on covariates runs, and gives what its comments say."""

import shlex

import pytest
from click.testing import CliRunner

from dask_anorm._cli.main import main
from tests.test_manual import blocks, run


def test_the_page_on_covariates():
    effects = run("docs/covariates.md")["fit"].effects
    assert effects.lower["arm[T.c]:week"] < 0.4 < effects.upper["arm[T.c]:week"]


@pytest.mark.filterwarnings("ignore:Along .* no cell is observed", "ignore:The fitted model gives")
@pytest.mark.slow
def test_the_page_for_users_of_nlme(data_dir, monkeypatch):
    monkeypatch.chdir(data_dir)
    names = run("docs/nlme.md")
    row, nugget = names["trial"].effects.loc["ARMCD[T.TRT]"], names["nugget"]
    assert (round(row.estimate, 3), round(row.std_error, 3), round(row.df, 1)) == (
        3.774,
        1.074,
        145.5,
    )
    assert round(names["last"].estimate.item(), 3) == 4.399
    assert names["field"].effects.estimate.idxmax() == "gen[Buckskin]"
    assert round(nugget.noise / (nugget.noise + nugget.scale), 1) == 0.2
    (line,) = blocks("docs/nlme.md", "sh")
    assert "-1693.22" in CliRunner().invoke(main, shlex.split(line)[1:]).stdout
