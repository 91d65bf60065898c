"""Arrays kept on disk under a digest of what determines them, so a sweep computes them once."""

import dataclasses
import hashlib
import inspect
import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from tomosr.support.files import remove, replacing

log = logging.getLogger(__name__)

Arrays = Mapping[str, np.ndarray]

LIMIT_BYTES = 20 * 10**9
_ENTRY_NAME = re.compile(r"[\w-]+-[0-9a-f]{32}")


def digest(*parts: Any) -> str:
    """A stable name for plain values, arrays, dataclasses and anything with a `fingerprint`."""
    text = json.dumps(parts, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def cached(kind: str, key: Any, compute: Callable[[], Arrays]) -> Arrays:
    """`compute()`, or its stored result. A concurrent run with the same key waits for the first."""
    root = cache_folder()
    if root is None:
        return compute()
    entry = root / f"{kind}-{digest(_source_digest(), key)}"
    lock = FileLock(entry.with_suffix(".lock"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        log.warning("Not caching in %s (%s). Set TOMOSR_CACHE to another folder.", root, error)
        return compute()
    try:
        with suppress(OSError, ValueError, EOFError):  # absent or damaged: compute it again
            return _load(entry)
        arrays = compute()
        try:
            _store(entry, arrays)
            _evict(root, keep=entry)
        except OSError as error:
            log.warning("Could not cache %s in %s: %s.", kind, root, error.strerror or error)
        return arrays
    finally:
        lock.release()


def cache_folder() -> Path | None:
    """The cache's folder, or None if caching is off or the user has no home."""
    chosen = os.environ.get("TOMOSR_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tomosr"
    except RuntimeError:  # a container's user may have no home at all
        return None


@cache
def _source_digest() -> str:
    """A hash of tomosr's own code, as an editable install changes without a new version."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _class_digest(kind: type) -> str:
    """The class's name, with a hash of its module if it is a user's own, such as a phantom."""
    with suppress(OSError, TypeError):  # one typed at a prompt has no file
        if not kind.__module__.startswith("tomosr."):
            return (
                kind.__name__ + hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
            )
    return kind.__name__


def _plain(value: Any) -> Any:
    if hasattr(value, "fingerprint"):
        return value.fingerprint
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
        return [_class_digest(type(value)), fields]
    if isinstance(value, np.ndarray):
        content = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        return [value.shape, str(value.dtype), content]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Path | slice | range):
        return str(value)
    raise TypeError(f"a {type(value).__name__} cannot be part of a cache key")


def _load(entry: Path) -> Arrays:
    names = json.loads((entry / "names.json").read_text())
    os.utime(entry)
    return {name: np.load(entry / f"{i}.npy", mmap_mode="c") for i, name in enumerate(names)}


def _store(entry: Path, arrays: Arrays) -> None:
    with replacing(entry) as folder:
        folder.mkdir()
        for i, array in enumerate(arrays.values()):
            np.save(folder / f"{i}.npy", array, allow_pickle=False)
        (folder / "names.json").write_text(json.dumps(list(arrays)))


def _evict(root: Path, keep: Path) -> None:
    """Remove the entries used longest ago until the cache is within its limit."""
    entries = [each for each in root.iterdir() if _ENTRY_NAME.fullmatch(each.name)]
    total = 0
    for entry in sorted(entries, key=lambda each: -each.stat().st_mtime):
        total += sum(file.stat().st_size for file in entry.iterdir())
        if total > LIMIT_BYTES and entry != keep:
            with suppress(PermissionError):  # Windows keeps what a run has mapped
                remove(entry)
