"""The recipe for plain hosts, with real `dask scheduler` and `dask worker` processes."""

import contextlib
import json
import shutil
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security

import dask_anorm as an

RECIPE = Path(__file__).parents[2] / "deploy" / "hosts"
COMMANDS = Path(sys.executable).parent
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("the recipe needs openssl")
    folder = tmp_path_factory.mktemp("tls") / "keys"
    subprocess.run([RECIPE / "make-certificates.sh", folder], check=True, capture_output=True)
    return folder


@contextlib.contextmanager
def running(keys, role, *arguments):
    command = [RECIPE / "with-tls.sh", keys / role, COMMANDS / "dask", role, *LOOPBACK, *arguments]
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def address(keys):
    contact = keys.with_name("scheduler.json")
    common = ["--protocol", "tls", "--scheduler-file", contact]
    local = ["--no-nanny", "--nthreads", "1", "--local-directory", keys.parent]
    with (
        running(keys, "scheduler", *common, "--port", "0") as scheduler,
        running(keys, "worker", *common, *local),
    ):
        while not (contact.exists() and contact.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        yield json.loads(contact.read_text())["address"]


@pytest.fixture
def y(tmp_path):
    values = np.random.default_rng(0).normal(size=(2400, 16, 16))  # too large to be fitted locally
    y = xr.DataArray(values, dims=("day", "a", "b"), name="y")
    y.chunk(day=600).to_zarr(tmp_path / "y.zarr", zarr_format=2)
    return y


def test_a_fit_runs_on_the_workers(keys, address, y, tmp_path):
    security = Security(
        require_encryption=True,
        tls_ca_file=str(keys / "client/ca.pem"),
        tls_client_cert=str(keys / "client/cert.pem"),
        tls_client_key=str(keys / "client/key.pem"),
    )
    with Client(address, security=security) as client:
        fit = an.fit(tmp_path / "y.zarr", replicates="day")
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(name.startswith("tls://127.0.0.1:") for name in (address, *executed))
    assert sum(executed.values()) >= fit.passes
    assert fit.loglik == pytest.approx(an.fit(y, replicates="day").loglik, rel=1e-10)


@pytest.mark.slow
def test_the_command_line_takes_its_certificate_from_the_script(keys, address, y, tmp_path):
    command = [RECIPE / "with-tls.sh", keys / "client", COMMANDS / "dask-anorm", "fit", "y.zarr"]
    options = ["--replicates", "day", "--scheduler", address, "--out", "fit.zarr"]
    subprocess.run([*command, *options], cwd=tmp_path, check=True)
    expected = an.fit(y, replicates="day").loglik
    assert an.load(tmp_path / "fit.zarr").loglik == pytest.approx(expected, rel=1e-10)


def greeting(address, keys, credentials):
    """The first byte that the scheduler sends over TLS; none if it turns the client away."""
    context = ssl.create_default_context(cafile=keys / "ca.pem")
    context.check_hostname = False
    if credentials:
        context.load_cert_chain(credentials / "cert.pem", credentials / "key.pem")
    port = int(address.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=60) as plain:
        with contextlib.suppress(ssl.SSLError, ConnectionError), context.wrap_socket(plain) as tls:
            return tls.recv(1)
        return b""


def test_a_client_without_the_clusters_certificate_is_turned_away(keys, address, tmp_path):
    subprocess.run([RECIPE / "make-certificates.sh", tmp_path / "other"], check=True)
    assert greeting(address, keys, keys / "client")
    assert not greeting(address, keys, None)
    assert not greeting(address, keys, tmp_path / "other/client")
    with pytest.raises(OSError, match=r"closed|Timed out"):
        Client(address.replace("tls://", "tcp://"), timeout=0.3)


def test_keys_are_private_and_never_replaced(keys):
    key = (keys / "ca-key.pem").read_bytes()
    assert subprocess.run([RECIPE / "make-certificates.sh", keys]).returncode != 0
    assert (keys / "ca-key.pem").read_bytes() == key
    assert all(path.stat().st_mode & 0o077 == 0 for path in keys.rglob("*key.pem"))
