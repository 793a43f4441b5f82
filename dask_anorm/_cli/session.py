"""What surrounds every command: errors and warnings as plain lines, and signals that clean up."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

from dask_anorm._cli.hints import hinted
from dask_anorm._cli.plain_lines import PlainLines
from dask_anorm._errors import AnormError, AnormWarning


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds the stack as Ctrl-C does."""


@contextlib.contextmanager
def session(command: Callable[[], click.Command | None]) -> Iterator[None]:
    """Run a command. It ends with status 1 on an error, and 128 + the number of a signal."""
    try:
        with _termination(), _plain_stderr(), _plain_warnings(command):
            yield
    except BrokenPipeError:
        raise  # the reader has left, as `head` does; click ends quietly
    except (AnormError, OSError) as error:
        raise click.ClickException(hinted(_message(error), command())) from error
    except MemoryError as error:
        cause = f"Out of memory ({error})." if str(error) else "Out of memory."
        raise click.ClickException(f"{cause} Try a lower --memory-limit.") from error
    except KeyboardInterrupt as error:
        terminated = isinstance(error, _Terminated)
        click.echo("Terminated." if terminated else "Interrupted.", err=True)
        number = signal.SIGTERM if terminated else signal.SIGINT
        raise click.exceptions.Exit(128 + number) from None


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.strerror}: {error.filename}"
    return str(error) or type(error).__name__


@contextlib.contextmanager
def _termination() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def terminate(number: int, frame: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not cut the clean-up
        raise _Terminated

    earlier = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


@contextlib.contextmanager
def _plain_stderr() -> Iterator[None]:
    if sys.stderr.isatty():
        yield
        return
    with contextlib.closing(PlainLines(sys.stderr)) as lines, contextlib.redirect_stderr(lines):
        yield


@contextlib.contextmanager
def _plain_warnings(command: Callable[[], click.Command | None]) -> Iterator[None]:
    seen = set()

    def show(message: Any, *details: Any, **more: Any) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            from tqdm import tqdm  # which writes above a bar, not through it

            tqdm.write(f"Warning: {hinted(text, command())}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", AnormWarning)
        warnings.showwarning = show
        yield
