import dask.array as da
import numpy as np
import pytest

import dask_anorm as an

Y = da.from_array(np.where(np.eye(40, 30), np.nan, np.arange(30.0)), chunks=(10, 30))
NORMAL = an.ArrayNormal(np.zeros((40, 30)))
CALLS = {
    "logpdf": lambda _, **options: NORMAL.logpdf(Y, **options),
    "impute": lambda _, **options: NORMAL.impute(Y, **options),
    "convert": lambda folder, **options: an.convert(Y, folder / "y.zarr", **options),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("shown", [True, False])
def test_bars_go_to_standard_error_when_asked_for(name, shown, tmp_path, capsys):
    CALLS[name](tmp_path, progress=shown)
    printed = capsys.readouterr()
    assert (printed.out, name in printed.err) == ("", shown)
