import runpy

import numba

from dask_anorm._kernels import compiling
from dask_anorm._kernels.compiling import compiled


def test_a_kernel_runs_where_numba_has_no_place_for_its_cache():
    twice = eval("lambda x: 2 * x")  # without a file, it has no place anywhere
    assert compiled()(twice)(3) == 6


def test_processors_share_no_file_of_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text("def twice(x):\n    return 2 * x\n")
    for name in ("haswell", "znver4"):
        monkeypatch.setattr(compiling, "processor", lambda name=name: ("x86_64", name, ""))
        twice = runpy.run_path(str(tmp_path / "kernel.py"))["twice"]
        assert compiled()(twice)(3) == 6
    assert len(list(tmp_path.glob("cache/**/*.nbi"))) == 2
