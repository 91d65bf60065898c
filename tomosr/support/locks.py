"""One writer to a result. The system holds the lock, so even a killed process gives it up."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tomosr.support.errors import InputError


@contextmanager
def locked(path: Path, name: object = None) -> Iterator[None]:
    """Refuse if another process is writing `path`, and else keep others from it.

    Where the folder cannot be written or has no locks, the block runs without one.
    """
    file = path.parent.resolve() / f".{path.name}.lock"
    with ExitStack() as stack:
        for folder in reversed(file.parents):
            with suppress(OSError):  # it exists, or the writer will say what is wrong
                folder.mkdir()
                stack.callback(_remove_if_empty, folder)
        if handle := _acquire(file, name or path):
            stack.callback(_release, file, handle)
        yield


def _acquire(file: Path, name: object) -> BinaryIO | None:
    while True:
        try:
            handle = file.open("ab")
        except OSError:
            return None
        try:
            _lock(handle)
            if os.path.samestat(os.fstat(handle.fileno()), file.stat()):
                return handle
        except FileNotFoundError:  # its last holder removed it just now
            pass
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return handle
            handle.close()
            raise InputError(
                f"{name} is being written by another process. Wait for that to end, or write "
                "somewhere else."
            ) from None
        handle.close()


def _lock(handle: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock, this is not handed on to forked workers, which may outlive a kill.
        fcntl.lockf(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(file: Path, handle: BinaryIO) -> None:
    if sys.platform == "win32":  # where an open file cannot be removed
        handle.close()
    with handle, suppress(OSError):
        file.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
