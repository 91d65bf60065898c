"""What reading a scan assumed, found and left out, for the log and for `tomosr inspect`."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from tomosr.support.errors import InputError

log = logging.getLogger(__name__)

_modes = ["warn"]  # the last is in force


@contextmanager
def checking(mode: str) -> Iterator[None]:
    """Make `mode` the default of the key `check`, for every scan that is opened meanwhile."""
    _modes.append(mode)
    try:
        yield
    finally:
        _modes.pop()


class Origin(Enum):
    """Where the value of a setting came from."""

    TYPED = "typed"  # by the user, as an argument or in a description
    HEADER = "header"
    FOUND = "found"  # from the images
    DEFAULT = "default"


@dataclass
class Findings:
    """The record that every step adds to. `name` is what messages call the scan.

    `assumed`, `found`, `left_out` and `doubts` hold sentences, each under the description key that
    it concerns, or else under a short name. `misfit` is the share of the scan that no sample
    explains, if that was measured. `check` is the value of that key.
    """

    name: str
    origins: dict[str, Origin] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    found: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    misfit: float | None = None
    check: str = field(default_factory=lambda: _modes[-1])

    def origin(self, key: str) -> Origin:
        return self.origins.get(key, Origin.DEFAULT)

    def is_typed(self, *keys: str) -> bool:
        """Whether the user gave any of these keys."""
        return any(self.origin(key) is Origin.TYPED for key in keys)

    def note(self, key: str, text: str, level: int = logging.INFO) -> None:
        """Record and log what the images showed. It replaces any assumption about `key`.

        At the level of a warning it is also a doubt.
        """
        self.assumed.pop(key, None)
        if self.found.get(key) != text:
            self.found[key] = text
            if level >= logging.WARNING:
                self.doubt(key, text)
            else:
                log.log(level, "%s: %s: %s.", self.name, key, text)

    def doubt(self, key: str, text: str) -> None:
        """Record and warn of a reason to distrust the volume; with `check=strict`, refuse."""
        if self.check == "strict":
            raise InputError(f"{self.name}: {key}: {text}. With check=warn it is used anyway.")
        if self.doubts.get(key) != text:
            self.doubts[key] = text
            log.warning("%s: %s: %s.", self.name, key, text)

    def contradict(
        self, key: str, value: str, why: str, is_typed: bool = False, is_stated: bool = False
    ) -> bool:
        """Report that the images call for another `value`, and return whether to use it."""
        if is_typed or self.is_typed(key):
            self.doubt(key, f"kept as given, but the images call for {key}={value} ({why})")
            return False
        if is_stated or self.origin(key) is not Origin.DEFAULT:
            self.note_value(key, f"{value}, in place of the header's ({why})", logging.WARNING)
        else:
            self.note_value(key, f"{value}, from the images ({why})")
        return True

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
