"""The array normal model for labelled arrays larger than memory.

The public names are those of `__init__.pyi`. Each is imported when it is first used, so that the
command line starts at once.
"""

import importlib

import lazy_loader
import wrapt

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `y.anorm` exists as soon as both packages are imported, in either order.
wrapt.register_post_import_hook(
    lambda _: importlib.import_module("dask_anorm._api.accessor").register(), "xarray"
)
