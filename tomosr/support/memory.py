"""The `memory=` budget."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from tomosr.support.errors import InputError

Memory = int | float | str | None

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_ROOT = Path("/")


def budget(memory: Memory = None) -> int:
    """The bytes that one job may use: `memory` as `4GB` or a number, else half of what is free."""
    if memory is None or memory == "auto":
        return _free() // 2
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?", str(memory).strip().lower())
    if not match or float(match[1]) == 0:
        raise InputError(f"memory={memory} is not a size. Write it like memory=4GB or 500MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])


def require(needed: float, memory: Memory, what: str, cure: str) -> None:
    """Refuse `what` at once if it needs more bytes than the budget."""
    allowed = budget(memory)
    if needed > allowed:
        raise InputError(
            f"{what} needs {size_text(needed)}, but memory= allows {size_text(allowed)}. "
            f"Raise memory=, or {cure}."
        )


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _free() -> int:
    """The free memory in bytes, which a container or a Slurm job may limit."""
    return max(min([psutil.virtual_memory().available, *_free_in_cgroups()]), 0)


def _free_in_cgroups() -> Iterator[int]:
    """What is left under the limit of this process's cgroup, and of each one above it.

    Slurm sets the limit on the job, some levels up. Cached files count as free.
    """
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:  # not Linux
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:  # version 2
            top, limit_file, used_key = "sys/fs/cgroup", "memory.max", "anon"
        elif "memory" in controllers.split(","):
            top, limit_file, used_key = "sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"
        else:
            continue
        own = Path(path.lstrip("/"))
        for folder in (_ROOT / top / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # hidden by a container, or `max`
                yield int((folder / limit_file).read_bytes()) - _statistic(folder, used_key)


def _statistic(cgroup: Path, key: str) -> int:
    try:
        words = (cgroup / "memory.stat").read_text(encoding="utf-8").split()
        return int(words[words.index(key) + 1])
    except (OSError, ValueError):
        return 0
