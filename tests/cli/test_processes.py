"""Start-up, clusters and signals."""

import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest

import dask_anorm as an
from dask_anorm._cli.main import main
from tests.io.paths.writers import another_writer

MAIN = "from dask_anorm._cli.main import main; main()"


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from dask_anorm._cli.main import main\n"
        "for words in [[], *([name] for name in main.commands)]:\n"
        "    main([*words, '--help'], standalone_mode=False)\n"
        "print('loaded:', *{'numpy', 'dask', 'xarray', 'zarr', 'tqdm'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.count("Usage:") == len(main.commands) + 1
    assert printed.endswith("loaded:\n")


def test_the_demo_fits_out_of_core_on_loopback_and_cleans_up(cli, tmp_path, monkeypatch):
    from dask_anorm._api.fitting import fit as fitting

    listening, fit = set(), fitting.fit
    this = psutil.Process()
    before = set(this.net_connections())

    def watched(y, **arguments):
        assert y.nbytes > 8e6
        for process in (this, *this.children(recursive=True)):
            new = set(process.net_connections()) - before
            listening.update(each.laddr.ip for each in new if each.status == "LISTEN")
        return fit(y, **arguments)

    monkeypatch.setattr(fitting, "fit", watched)
    result = cli("demo --memory-limit 8MB --workers 1 --scratch . --out demo.html")
    assert listening == {"127.0.0.1"}
    assert "(lbfgs, slabs)" in result.stdout
    assert "Started 1 worker" in result.stderr
    assert "fit 100%" in result.stderr
    errors = [
        float(line.split()[-1]) for line in result.stdout.partition("error\n")[2].splitlines()
    ]
    assert len(errors) > 5
    assert max(map(abs, errors)) < 0.03
    assert [each.name for each in tmp_path.iterdir()] == ["demo.html"]
    assert "simulated data" in (tmp_path / "demo.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "line",
    [
        "simulate --sizes n=9,a=2 --out",
        "convert absent.nc --out",
        "fit absent.nc --overwrite --out",
        "fit absent.nc --checkpoint",
        "sample absent.nc --out",
        "sample absent.nc --overwrite --store",
        "impute absent.nc --out",
        "report absent.zarr --out",
    ],
)
def test_a_second_writer_is_refused_before_it_opens_the_data(cli, tmp_path, line):
    with another_writer(tmp_path / "taken"):
        assert f"taken is being written by process {os.getpid()}" in cli.error(line, "taken")
    assert not os.listdir(tmp_path)


def test_the_output_is_claimed_during_the_work(cli, y, tmp_path, monkeypatch):
    fit = an.fit

    def contested(*arguments, **options):
        result = fit(*arguments, **options)
        with ThreadPoolExecutor() as pool, pytest.raises(an.InputError, match="being written"):
            pool.submit(result.save, "fit.zarr").result()
        return result

    monkeypatch.setattr(an, "fit", contested)
    cli("fit y.nc --replicates day --out fit.zarr")
    assert sorted(os.listdir(tmp_path)) == ["fit.zarr", "y.nc"]


@pytest.mark.slow
def test_a_scheduler_is_joined(cli, client):
    cli("simulate --sizes n=3000,a=20,b=20 --replicates n --out y.zarr")
    line = "fit y.zarr --replicates n --memory-limit 8MB"
    tasks = client.cluster.scheduler.n_tasks
    loglik = cli.json(line, "--scheduler", client.scheduler.address)["loglik"]
    assert client.cluster.scheduler.n_tasks > tasks
    assert loglik == pytest.approx(an.fit("y.zarr", replicates="n").loglik, rel=1e-10)


def test_an_unreachable_scheduler(cli, y):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # and never listens
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert f"Cannot reach a Dask scheduler at {address}" in cli.error(
            "fit y.nc --scheduler", address
        )
        for scheme, cause in {"tls": "TLS configuration", "tpc": "unknown address scheme"}.items():
            assert cause in cli.error("fit y.nc --scheduler", address.replace("tcp", scheme))
    assert "is empty" in cli.error("fit y.nc --scheduler", "")


@pytest.fixture
def foreground():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_draft(cli, y, tmp_path, monkeypatch, foreground, number):
    from dask_anorm._io.zarr import stores

    write = stores._write
    monkeypatch.setattr(stores, "_write", lambda *a: (write(*a), signal.raise_signal(number)))
    result = cli("convert y.nc --out y.zarr", status=128 + number)
    assert result.stderr in ("Interrupted.\n", "Terminated.\n")
    assert os.listdir(tmp_path) == ["y.nc"]
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["Simulating", "fit   0%"])
@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
def test_a_signal_ends_the_demo_and_its_workers(tmp_path, send, number, moment):
    with subprocess.Popen(
        [sys.executable, "-c", MAIN, "demo"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any(line.startswith(moment) for line in process.stderr)
        workers = psutil.Process(process.pid).children()
        psutil.wait_procs(workers, timeout=1)  # until the work is under way
        send(process.pid, number)
        rest = [line for line in process.stderr if not line.startswith(("fit", "Fitting"))]
    assert process.returncode == 128 + number
    assert rest in (["Interrupted.\n"], ["Terminated.\n"])
    assert all(each.status() == "zombie" for each in psutil.wait_procs(workers, timeout=10)[1])
    assert not [path for path in tmp_path.iterdir() if path.name != "dask-scratch-space"]
