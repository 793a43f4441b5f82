from concurrent.futures import ThreadPoolExecutor

from hypothesis import given
from hypothesis import strategies as st

from dask_anorm._engine.threads import shares, threaded_sum


@given(st.integers(1, 40), st.integers(1, 9))
def test_every_piece_is_done_once_and_the_shares_are_even(count, threads):
    lengths = [len(each) for each in shares(count, threads)]
    assert len(lengths) == min(count, threads)
    assert max(lengths) - min(lengths) <= 1
    with ThreadPoolExecutor(2) as pool:
        assert threaded_sum(lambda i: 2**i, count, pool, threads) == 2**count - 1
