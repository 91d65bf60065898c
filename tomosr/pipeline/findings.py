"""What reading a scan assumed, found and left out, for the log and for `tomosr inspect`."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """Each entry is filed under the key that would settle it, or else under a short name."""

    name: str
    assumed: dict[str, str] = field(default_factory=dict)
    found: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def find(self, key: str, text: str, level: int = logging.INFO) -> None:
        """What the images show replaces what was assumed."""
        self.assumed.pop(key, None)
        if self.found.get(key) != text:
            self.found[key] = text
            log.log(level, "%s: %s: %s.", self.name, key, text)

    def leave_out(self, key: str, text: str) -> None:
        if self.left_out.get(key) != text:
            self.left_out[key] = text
            log.warning("%s: left out %s.", self.name, text)


def counted(noun: str, numbers: Sequence[int] | np.ndarray, most: int = 12) -> str:
    """Rising numbers as `views 3, 8 to 12, 20`."""
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    shown = ", ".join(texts[:most]) + ", ..." * (len(texts) > most)
    return f"{noun}s {shown}" if len(numbers) > 1 else f"{noun} {shown}"
