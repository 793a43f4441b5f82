"""Imports of optional dependencies."""

import importlib
from types import ModuleType

from dask_anorm._errors import AnormError


class MissingExtraError(AnormError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it for `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]!r}. "
            f'Install it with: pip install "dask-anorm[{extra}]"'
        ) from error
