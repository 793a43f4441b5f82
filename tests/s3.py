"""S3 servers on loopback. A test module binds `bucket`, and one of them as `s3_server`."""

import contextlib
import json
import logging
import os
import shutil
import socket
import subprocess
import time
import uuid
from typing import Any, NamedTuple

import psutil
import pytest


class Bucket(NamedTuple):
    url: str
    storage_options: dict[str, Any]

    @property
    def files(self):
        import s3fs

        return s3fs.S3FileSystem(**self.storage_options, use_listings_cache=False)

    def objects(self):
        """The names of all objects."""
        prefix = self.url.removeprefix("s3://") + "/"
        return [key.removeprefix(prefix) for key in self.files.find(self.url)]


@contextlib.contextmanager
def _only(endpoint):
    """The storage options for a server. Nothing of the user's AWS set-up is consulted."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("AWS_PROFILE", raising=False)
        for name, value in {
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            # Should the options get lost on the way, the request still stays on this machine.
            "AWS_ENDPOINT_URL": endpoint,
        }.items():
            patch.setenv(name, value)
        yield {
            "key": "testing",
            "secret": "testing",
            "endpoint_url": endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
        }


@pytest.fixture(scope="module")
def s3_server():
    """The storage options for a moto server."""
    server_module = pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with _only(endpoint) as options:
        yield options
    server.stop()


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


@pytest.fixture(scope="module")
def seaweed_server(tmp_path_factory):
    """The storage options for SeaweedFS, a real server."""
    if (weed := shutil.which("weed")) is None:
        pytest.skip("SeaweedFS is not installed: `weed` is not on PATH (conda-forge: seaweedfs)")
    pytest.importorskip("s3fs")
    folder = tmp_path_factory.mktemp("seaweed")
    keys = [{"accessKey": "testing", "secretKey": "testing"}]
    user = {"name": "testing", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    parts = ("master", "volume", "filer", "s3")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    flags = ports | {
        "dir": ".",
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "master.telemetry": "false",
        "master.peers": "none",
        "master.volumeSizeLimitMB": 64,
        "volume.max": 100,  # each bucket takes several
        "volume.minFreeSpace": "100MiB",
        "filer": "true",
        "filer.localSocket": "filer.sock",
        "s3": "true",
        "s3.config": "s3.json",
        "s3.localSocket": "s3.sock",
        "s3.port.iceberg": 0,
    }
    command = [weed, "-logtostderr", "server", *(f"-{k}={v}" for k, v in flags.items())]
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(
            command, cwd=folder, env={"HOME": str(folder)}, stdout=log, stderr=log
        ) as server,
    ):
        sockets = []
        try:
            process, deadline = psutil.Process(server.pid), time.monotonic() + 300
            while not set(ports.values()) <= {each.port for each in _listening(process)}:
                assert server.poll() is None, (folder / "log").read_text()
                assert time.monotonic() < deadline, (folder / "log").read_text()
                time.sleep(0.2)
            sockets = [each.laddr for each in process.net_connections("unix") if each.laddr]
            assert {each.ip for each in _listening(process)} == {"127.0.0.1"}
            with _only(f"http://127.0.0.1:{ports['s3.port']}") as options:
                yield options
            assert {each.ip for each in _listening(process)} == {"127.0.0.1"}
        finally:
            server.kill()
            for path in sockets:  # it names some in /tmp, whatever it is told
                (folder / path).unlink(missing_ok=True)
    shutil.rmtree(folder)


def _listening(process):
    return [each.laddr for each in process.net_connections() if each.status == "LISTEN"]


@pytest.fixture
def bucket(s3_server):
    """A new, empty bucket: its `url` and `storage_options`."""
    bucket = Bucket(f"s3://test-{uuid.uuid4().hex}", s3_server)
    bucket.files.call_s3("create_bucket", Bucket=bucket.url.removeprefix("s3://"))
    return bucket
