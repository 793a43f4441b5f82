"""An S3 server on loopback. A test module binds both `bucket` and `s3_server` to use it."""

import logging
import os
import uuid
from typing import Any, NamedTuple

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


@pytest.fixture(scope="module")
def s3_server():
    """The storage options for a moto server. Nothing of the user's AWS set-up is consulted."""
    server_module = pytest.importorskip("moto.server")
    pytest.importorskip("s3fs")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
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
    server.stop()


@pytest.fixture
def bucket(s3_server):
    """A new, empty bucket: its `url` and `storage_options`."""
    bucket = Bucket(f"s3://test-{uuid.uuid4().hex}", s3_server)
    bucket.files.call_s3("create_bucket", Bucket=bucket.url.removeprefix("s3://"))
    return bucket
