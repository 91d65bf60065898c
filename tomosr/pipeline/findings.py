"""What reading a scan assumed, found and left out, for the log and for `tomosr inspect`."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

log = logging.getLogger(__name__)


class Origin(Enum):
    """Where the value of a setting came from."""

    TYPED = "typed"  # by the user, as an argument or in a description
    HEADER = "header"
    FOUND = "found"  # from the images
    DEFAULT = "default"


@dataclass
class Findings:
    """The record that every step adds to. `name` is what messages call the scan.

    `assumed`, `found` and `left_out` hold sentences, each under the description key that it
    concerns, or else under a short name.
    """

    name: str
    origins: dict[str, Origin] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    found: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def origin(self, key: str) -> Origin:
        return self.origins.get(key, Origin.DEFAULT)

    def is_typed(self, *keys: str) -> bool:
        """Whether the user gave any of these keys."""
        return any(self.origin(key) is Origin.TYPED for key in keys)

    def note(self, key: str, text: str, level: int = logging.INFO) -> None:
        """Record and log what the images showed. It replaces any assumption about `key`."""
        self.assumed.pop(key, None)
        if self.found.get(key) != text:
            self.found[key] = text
            log.log(level, "%s: %s: %s.", self.name, key, text)

    def note_value(self, key: str, text: str, level: int = logging.INFO) -> None:
        """As `note`, for a setting whose value now comes from the images."""
        self.origins[key] = Origin.FOUND
        self.note(key, text, level)

    def leave_out(self, key: str, text: str) -> None:
        if self.left_out.get(key) != text:
            self.left_out[key] = text
            log.warning("%s: left out %s.", self.name, text)


def numbered(noun: str, numbers: Sequence[int] | np.ndarray, most: int = 12) -> str:
    """Return rising numbers as text such as `views 3, 8 to 12, 20`."""
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        shown += ", ..."
    return f"{noun}s {shown}" if len(numbers) > 1 else f"{noun} {shown}"
