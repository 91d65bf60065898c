"""Writing results so that a crash never leaves half of one."""

import errno
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tomosr.support.memory import size_text

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
ON_WINDOWS = os.name == "nt"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name with the same suffix; it becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.tmp{path.suffix}")
    try:
        with system_errors(path):
            yield temporary
        move_into_place(temporary, path)
    finally:
        remove(temporary)


@contextmanager
def system_errors(path: Path) -> Iterator[None]:
    """A full disk becomes a plain OSError that names `path`, also if HDF5 wrapped it."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        wrapped = re.search(r"errno = (\d+)", str(error))
        number = int(wrapped[1]) if wrapped else getattr(error, "errno", None)
        if number not in DISK_FULL:
            raise
        reason = os.strerror(number) if wrapped else getattr(error, "strerror", None)
        raise OSError(number, reason, str(path)) from error


def check_room(path: Path, size: float) -> None:
    """Refuse at once a file that cannot fit. HDF5 can crash if it finds that out by itself."""
    path.parent.mkdir(parents=True, exist_ok=True)
    free = shutil.disk_usage(path.parent).free
    if size > free:
        reason = f"it needs {size_text(size)}, but the disk has {size_text(free)} free"
        raise OSError(errno.ENOSPC, reason, str(path))
    if ON_WINDOWS:  # where the trial below would write that many zeros
        return
    with system_errors(path), tempfile.TemporaryFile(dir=path.parent) as trial:
        trial.truncate(int(size))  # some file systems and shells limit a file's size


def move_into_place(finished: Path, path: Path) -> None:
    if not path.is_dir():
        _rename(finished, path)
        return
    # A folder cannot be renamed over, so the old one goes only once the new one stands.
    old = path.with_name(f".{path.name}.{os.getpid()}.old")
    _rename(path, old)
    try:
        _rename(finished, path)
    except OSError:
        _rename(old, path)
        raise
    remove(old)


def _rename(source: Path, target: Path) -> None:
    """Rename, trying again while Windows refuses because a scanner or a viewer has a file open."""
    if not ON_WINDOWS:
        source.replace(target)
        return
    for _ in range(20):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.25)
    reason = "it is read-only, or open in another program; close it there"
    raise PermissionError(errno.EACCES, reason, str(target if target.exists() else source))


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
