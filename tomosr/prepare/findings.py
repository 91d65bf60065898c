"""What reading a scan assumed, found and left out, for the log and for `tomosr inspect`."""

import logging
from dataclasses import dataclass, field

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
