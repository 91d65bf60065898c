"""Numba's cache of compiled kernels: where it is kept, and when a kernel in it is out of date."""

import ast
import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit(cache=True)`, but an edit to an imported file also recompiles the kernel.

    Numba itself watches only the kernel's own file, although functions and constants from other
    files are compiled into the kernel too.
    """
    import numba

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(cache=True, **options)(function)
        if kernel is not function:  # NUMBA_DISABLE_JIT leaves the function as it is
            index = kernel._cache._cache_file
            index._source_stamp = index._source_stamp, _sources_digest(function.__module__)
        return kernel

    return decorate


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


@cache
def _sources_digest(module: str) -> str:
    """A hash of `module` and of all that it imports from its own package, directly or not."""
    import hashlib  # loads OpenSSL, which `import tomosr` is spared

    package = module.partition(".")[0]
    root = Path(sys.modules[package].__path__[0]).parent
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and name.partition(".")[0] == package:
            sources[name], imported = _source_and_imports(root.joinpath(*name.split(".")))
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@cache
def _source_and_imports(stem: Path) -> tuple[bytes, list[str]]:
    """A module's text and the names that it imports at its top level; empty if it is no module."""
    files = [file for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]
    source = files[0].read_bytes() if files else b""
    names = []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import):
            names += [each.name for each in statement.names]
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            # In `from a import b`, b may be a module too.
            names.append(statement.module)
            names += [f"{statement.module}.{each.name}" for each in statement.names]
    return source, names
