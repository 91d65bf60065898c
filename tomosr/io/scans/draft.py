"""A scan while it is being opened, whose keys the images may still change."""

from dataclasses import dataclass
from functools import cached_property

from tomosr.geometry import LazyProjections, Scan
from tomosr.io.scans.description import Keys
from tomosr.io.scans.geometry import recorded_geometry
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.resolve import resolve_keys
from tomosr.io.scans.values import cleaned_projections
from tomosr.io.stacks.stack import Stack
from tomosr.prepare.bad_pixels import BadPixelCounter
from tomosr.prepare.findings import Findings


@dataclass
class Draft:
    """`given` are the user's keys, and `keys` all that are in force."""

    recording: Recording
    given: Keys
    frames: Stack
    keys: Keys
    findings: Findings

    @classmethod
    def of(cls, recording: Recording, given: Keys, name: str) -> "Draft":
        frames, keys, assumed = resolve_keys(recording, given, name)
        findings = Findings(name, assumed, left_out=dict(recording.left_out))
        return cls(recording, given, frames, keys, findings)

    @property
    def name(self) -> str:
        return self.findings.name

    @cached_property
    def tally(self) -> BadPixelCounter:
        return BadPixelCounter(self.name, self.frames.shape)

    def scan(self, **changes: object) -> Scan:
        """The scan under the keys in force, or with other values for some geometry keys."""
        keys = self.keys | changes
        geometry = recorded_geometry(self.recording, self.frames, keys, self.given, self.name)
        return Scan(geometry, self._projections, self.name)

    @cached_property
    def _projections(self) -> LazyProjections:
        return cleaned_projections(self.frames, self.keys, self.tally)
