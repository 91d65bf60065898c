"""The config keys whose values are paths, and what the commands do with each.

Every key here is quoted for Hydra, so that any file name can be typed as it is.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class PathKey:
    """How one key is treated.

    Attributes:
        role: No result may replace a `source`. A `result` moves into each run's folder in a sweep,
            and where it goes does not change its values.
        takes: What the value is checked to be. With `any`, the code that uses it checks it.
        series_ending: What follows a scan's name in this result's file name, in a series of scans.
    """

    role: Literal["source", "result", "other"] = "other"
    takes: Literal["one", "one or null", "one or several", "any"] = "any"
    series_ending: str = ""

    def accepts(self, value: object) -> bool:
        if self.takes == "any" or isinstance(value, str):
            return True
        return self.takes == ("one or several" if value else "one or null")


PATH_KEYS = {
    "input": PathKey("source", "one or several"),
    "output": PathKey("result", "one", series_ending="{suffix}"),
    "output_scan": PathKey("result", series_ending="_scan.h5"),
    "uncertainty": PathKey("result", series_ending="_uncertainty{suffix}"),
    "reference": PathKey("source", "one"),
    "checkpoint": PathKey("source", "one"),
    "init": PathKey(takes="one or null"),
    "recon.weights": PathKey(),
    "picture": PathKey(),
    "data.overview": PathKey(),
    "data.zooms": PathKey(),
    "data.scans": PathKey(),
    "data.targets": PathKey(),
    "scan.projections": PathKey(),
    "scan.flats": PathKey(),
    "scan.darks": PathKey(),
    "scan.vectors": PathKey(),
}
SOURCE_KEYS = tuple(name for name, key in PATH_KEYS.items() if key.role == "source")
RESULT_KEYS = tuple(name for name, key in PATH_KEYS.items() if key.role == "result")
