"""Other writers of an output: live ones, and ones that die."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from dask_anorm._io.paths.atomic_writes import sole_writer
from dask_anorm._io.paths.locations import Location


@contextlib.contextmanager
def another_writer(path, storage_options=None):
    """Another thread holds the claim on `path`."""
    holding = sole_writer(Location(path, storage_options))
    with ThreadPoolExecutor(1) as thread:
        claim = thread.submit(holding.__enter__).result()
        try:
            yield claim
        finally:
            thread.submit(holding.__exit__, None, None, None).result()


@contextlib.contextmanager
def killed_writer(path, storage_options=None):
    """Another process is halfway through a store at `path`, and is killed when the block ends."""
    script = (
        "from dask_anorm._io.paths.atomic_writes import Location, staged\n"
        f"with staged(Location({str(path)!r}, {storage_options!r})) as draft:\n"
        "    draft.files.pipe_file(f'{draft.path}/0.0', b'half')\n"
        "    print('begun', flush=True)\n"
        "    input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            assert process.stdout.readline() == "begun\n"
            yield process
        finally:
            process.kill()
