"""The `memory=` budget."""

import re
from pathlib import Path

import psutil

from tomosr.support.errors import InputError

Memory = int | float | str | None

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def budget(memory: Memory = None) -> int:
    """Bytes that one job may use: a size such as `4GB` or a count of bytes, else half the free."""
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
    free = psutil.virtual_memory().available
    try:  # a container or a Slurm job may have less than the machine
        return min(free, int(_CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):
        return free
