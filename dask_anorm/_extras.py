"""Imports of optional dependencies."""

import importlib
import re
import sys
from types import ModuleType

from dask_anorm._errors import AnormError


class MissingExtraError(AnormError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install the extra that provides it for `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and error.name in (package, module)
        cause = "" if absent else f", which failed to load ({error})"
        # The extra's own packages are named, as no index serves dask-anorm, and so is this
        # interpreter, as the `pip` on the path may belong to another.
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        wanted = " ".join(f'"{each}"' for each in _requirements(extra) or [package])
        raise MissingExtraError(
            f"{purpose} needs the package {package!r} of the extra dask-anorm[{extra}]{cause}. "
            f"Install it with: {python} -m pip install {wanted}"
        ) from error


def _requirements(extra: str) -> list[str]:
    """What the installed distribution declares for an extra; nothing if it is not installed."""
    from importlib import metadata  # slow to import, and needed only here

    try:
        declared = metadata.requires("dask-anorm") or []
    except metadata.PackageNotFoundError:
        return []
    pattern = re.compile(rf"""(.+?) *; *extra == ['"]{extra}['"]""")
    return [match[1] for each in declared if (match := pattern.fullmatch(each))]
