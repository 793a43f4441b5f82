import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets; the reference answers are in `../reference`."""
    if "DASK_ANORM_DATA" not in os.environ:
        pytest.skip("DASK_ANORM_DATA does not name the folder of real data sets")
    return Path(os.environ["DASK_ANORM_DATA"])


@pytest.fixture(scope="session")
def _cluster():
    import dask
    from distributed import LocalCluster

    with (
        # Or the cluster would give up on a worker that a test kills, before its nanny restarts it.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(_cluster):
    """The default Dask client, on two worker processes, for the length of one test."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
