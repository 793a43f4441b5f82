from dask_anorm._kernels.compiling import compiled


def test_a_kernel_runs_where_numba_has_no_place_for_its_cache():
    twice = eval("lambda x: 2 * x")  # without a file, it has no place anywhere
    assert compiled()(twice)(3) == 6
