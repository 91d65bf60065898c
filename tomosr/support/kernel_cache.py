"""Somewhere for Numba to keep compiled kernels, even in a read-only installation."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def ensure_kernel_cache() -> None:
    """Give Numba a temporary folder if it has no other, as `cache=True` would then fail.

    It tries the package's own folder and the home. Without either, each run compiles anew.
    """
    here = Path(__file__).parent
    folders = [each for each in (here, here / "__pycache__") if each.exists()]
    is_writable = all(os.access(each, os.W_OK) for each in folders)
    # On Windows `access` calls every folder writable.
    if is_writable and os.name != "nt" and "NUMBA_CACHE_LOCATOR_CLASSES" not in os.environ:
        return  # the usual case, which is spared Numba's import

    import numba

    try:
        numba.njit(cache=True)(ensure_kernel_cache)  # only looks for a folder; nothing is compiled
    except RuntimeError:
        folder = tempfile.mkdtemp(prefix="tomosr-kernels-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["NUMBA_CACHE_DIR"] = folder  # the processes that this one starts share it
        numba.core.config.reload_config()
