"""Arrays that are seldom read, in files for as long as the memory limit has no room for them."""

import contextlib
import tempfile
import warnings
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dask_anorm._engine.memory.account import Account
from dask_anorm._errors import AnormWarning

_current: ContextVar[tuple[Account, str | None] | None] = ContextVar("shelf", default=None)


class _Shelved(NDArrayOperatorsMixin):
    """An array that is read for each use. Its file has no name, so not even a kill leaves it."""

    def __init__(self, array: np.ndarray, folder: str | None) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        array.tofile(self._file)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self._file.seek(0)
        return np.asarray(np.fromfile(self._file, self.dtype).reshape(self.shape), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        read = (np.asarray(each) if isinstance(each, _Shelved) else each for each in inputs)
        return getattr(ufunc, method)(*read, **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]


@contextlib.contextmanager
def shelf(account: Account, folder: str | None) -> Iterator[None]:
    """Have this thread's spare arrays follow an account. None is the system's folder."""
    token = _current.set((account, folder))
    try:
        yield
    finally:
        _current.reset(token)


def spare(array: np.ndarray) -> Any:
    """The array; or, if the running engine has no room for it, what acts like it in arithmetic."""
    if (current := _current.get()) is None or not current[0].shelves(array.nbytes):
        return array
    try:
        return _Shelved(array, current[1])
    except OSError:
        warnings.warn(
            f"Arrays for which memory_limit has no room cannot be written to "
            f"{current[1] or tempfile.gettempdir()}, so they stay in memory. Make room there, or "
            "pass another `scratch`.",
            AnormWarning,
            stacklevel=2,
        )
        return array
