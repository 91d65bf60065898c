"""Room for intermediate results: in memory if they fit, and otherwise in a temporary file."""

import io
import shutil
import tempfile
import weakref
from typing import Any

from tomosr.support.errors import InputError
from tomosr.support.memory import size_text


def scratch_file(owner: object, size: int, memory: int, contents: str) -> Any:
    """Return an open binary file for `size` bytes, which is closed when `owner` is deleted.

    It is held in memory if it fits in `memory` bytes. `contents` names it in the refusal, if the
    disk has no room for it either.
    """
    file = io.BytesIO() if size <= memory else _temporary_file(size, contents)
    weakref.finalize(owner, file.close)
    return file


def _temporary_file(size: int, contents: str) -> Any:
    folder = tempfile.gettempdir()
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"{contents} need {size_text(size)} in {folder}, which has {size_text(free)} free. "
            "Raise memory=, or set TMPDIR to a folder on a larger disk."
        )
    return tempfile.TemporaryFile()
