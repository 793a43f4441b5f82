"""Every script in examples/ runs, and finds what the gallery says."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
# Each script's arguments, and some of what it prints.
QUICK = {
    "field_trial": ([], ["Buckskin      28        1", "p = 0.71", "p = 0.00018"]),
    "ocean": ([], ["misses 8 of 12", "misses 1 of 12"]),
    "ozone": ([], ["kriging: RMSE 8.5", "mean: RMSE 14.7", "cover 96.2%"]),
}
SLOW = {
    "climate": ([], ["10 x 10 factors", "The plots are in"]),
    "cluster": (["--gib", "0.5"], ["slabs", "Along lon, the largest error is 0.00"]),
    "friendship": (["--sweeps", "60", "--workers", "1"], ["log score"]),
    "gap_filling": ([], ["RMSE 0.042 K", "cover 93.4%", "RMSE 0.492 K", "cover 90.2%"]),
    "trade": (["--draws", "100", "--chains", "2"], ["gamma = 9.5554", "Indonesia"]),
}


def test_no_script_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*QUICK, *SLOW}


@pytest.mark.filterwarnings("ignore::dask_anorm.AnormWarning")
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_a_script_runs(name, data_dir, tmp_path, monkeypatch, capsys):
    arguments, expected = (QUICK | SLOW)[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert [each for each in expected if each not in printed] == []
    assert name == "friendship" or list(tmp_path.glob("*.png"))
