"""A scan while it is being opened, whose keys the images may still change."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.io.mended import BadPixelCounter
from tomosr.io.scans.description import Keys
from tomosr.io.scans.geometry import recorded_geometry, view_shifts
from tomosr.io.scans.recording import Recording
from tomosr.io.scans.values import named_flat_times
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.corrections.shifts import without_drift
from tomosr.pipeline.findings import Findings, counted
from tomosr.pipeline.opening.integrals import Values, read_values
from tomosr.pipeline.opening.resolve import resolve_keys
from tomosr.support.errors import InputError


@dataclass
class Draft:
    """`given` are the user's keys, and `keys` all that are in force."""

    recording: Recording
    given: Keys
    frames: Stack
    keys: Keys
    findings: Findings
    _geometries: dict[tuple, Geometry] = field(default_factory=dict)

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

    @cached_property
    def values(self) -> Values:
        times = self.recording.flat_times
        if "flats" in self.given:
            times = named_flat_times(self.given["flats"], len(self.frames))
        if self.recording.absent:
            return Values(self.frames)
        angles = self._geometry().angles
        return read_values(self.frames, self.keys, angles, times, self.tally, self.findings)

    @cached_property
    def kept(self) -> np.ndarray:
        """The frames that make the scan."""
        count, asked = len(self.frames), np.array(self.keys.get("drop", []), int)
        for view in asked[(asked < -count) | (asked >= count)]:
            raise InputError(f"drop names view {view}, but {self.name} has views 0 to {count - 1}.")
        asked = np.unique(asked % count)
        if len(asked):
            self.findings.left_out["drop"] = f"{counted('view', asked)}, as asked"
        if len(odd := np.setdiff1d(self.values.odd_views, asked)):
            text = f"{counted('view', odd)}: blank, or unlike the views around"
            self.findings.leave_out("views", text)
        kept = np.setdiff1d(np.arange(count), np.union1d(asked, odd))
        if not len(kept):
            raise InputError(f"drop leaves no view of {self.name}.")
        return kept

    def scan(self, moved: bool = True) -> Scan:
        """The scan under the keys in force; if `moved`, with any table of shifts applied."""
        scan = Scan(self._geometry(), self.values.projections, self.name)
        if moved and isinstance(shifts := self.keys.get("shifts"), Path | np.ndarray):
            self.keys["shifts"] = table = view_shifts(shifts, self.frames, self.name)
            scan = without_drift(scan, table) if table.any() else scan
        return scan if len(self.kept) == len(self.frames) else scan.select(self.kept)

    def _geometry(self) -> Geometry:
        """Built anew only when a guess has changed, as building it may warn."""
        guesses = tuple(self.keys.get(key) for key in ("reverse", "center", "center_row"))
        if guesses not in self._geometries:
            parts = self.recording, self.frames, self.keys, self.given, self.name
            self._geometries[guesses] = recorded_geometry(*parts)
        return self._geometries[guesses]
