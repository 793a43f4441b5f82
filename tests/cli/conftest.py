import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from dask_anorm._cli.main import main


class Commands:
    """Runs `dask-anorm` in this process. A line is split at spaces; further words stay whole."""

    def __call__(self, line, *words, status=0):
        result = CliRunner().invoke(main, [*line.split(), *map(str, words)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, line, *words):
        return json.loads(self(line, *words, "--json").stdout, parse_constant=pytest.fail)

    def error(self, line, *words, status=1):
        result = self(line, *words, status=status)
        assert result.stdout == ""
        assert sum(line.startswith("Error: ") for line in result.stderr.splitlines()) == 1
        return result.stderr


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Commands()


@pytest.fixture
def y(tmp_path):
    """A small array, which is also the file y.nc."""
    values = np.random.default_rng(0).normal(size=(40, 3, 4)).cumsum(axis=1)
    coords = {
        "day": pd.date_range("2020-01-01", periods=40),
        "site": ["NA", "007", "Oslo"],
        "depth": np.float32([0.1, 0.2, 0.3, 0.4]),
    }
    array = xr.DataArray(values, coords, name="t")
    array.to_netcdf(tmp_path / "y.nc")
    return array
