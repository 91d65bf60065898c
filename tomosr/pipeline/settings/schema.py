"""The settings that the steps act on. docs/descriptions.md explains the keys behind them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tomosr.geometry import Geometry
from tomosr.io.scans.description import is_auto
from tomosr.io.scans.per_frame import view_shifts
from tomosr.io.scans.recording import Recording
from tomosr.io.stacks.stack import Stack
from tomosr.pipeline.findings import Findings
from tomosr.pipeline.settings.trajectory import Circle, trajectory


@dataclass(frozen=True)
class Intensity:
    """What the stored values are, and what they are divided by."""

    values: Literal["counts", "transmission", "line_integrals"]
    white: float | Literal["auto", "flats"] | None
    flats: Stack | None
    darks: Stack | float | None
    flat_times: np.ndarray | None


@dataclass(frozen=True)
class Phase:
    delta_beta: float
    energy: float
    distance: float | None = None


@dataclass(frozen=True)
class Crop:
    views: slice | None
    rows: slice | None
    columns: slice | None
    bin: int


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything that decides how a recording becomes a scan.

    `geometry` and `shifts` have an entry for every frame, also for those that are dropped.
    `circle` is what `geometry` was built from, or None if vectors state each view.
    A key that is `auto` sets the `find_` flag of its name.
    """

    intensity: Intensity
    spots: float
    rings: int
    drop: tuple[int, ...]
    geometry: Geometry
    circle: Circle | None
    find_center: bool
    find_roll: bool
    shifts: np.ndarray | None
    find_shifts: bool
    phase: Phase | None
    hardening: tuple[float, ...]
    find_hardening: bool
    crop: Crop
    turn: float | None

    def with_circle(self, **changes: Any) -> "Settings":
        """Return the settings with these fields of the circle changed, and the geometry to suit."""
        assert self.circle is not None
        circle = replace(self.circle, **changes)
        return replace(self, circle=circle, geometry=circle.geometry())


def parse_settings(recording: Recording, findings: Findings) -> Settings:
    """Return the typed form of the keys that `apply_keys` completed, with their tables read."""
    keys, get = recording.keys, recording.keys.get
    geometry, circle = trajectory(recording, findings)
    shifts = None
    if isinstance(get("shifts"), Path | np.ndarray):
        shifts = view_shifts(keys["shifts"], recording.frames, findings.name)
    return Settings(
        intensity=Intensity(
            keys["values"], get("white"), get("flats"), get("darks"), recording.flat_times
        ),
        spots=get("spots", 0.0),
        rings=get("rings", 0),
        drop=tuple(get("drop", ())),
        geometry=geometry,
        circle=circle,
        find_center=is_auto(get("center")),
        find_roll=is_auto(get("roll")),
        shifts=shifts,
        find_shifts=is_auto(get("shifts")),
        phase=Phase(**keys["phase"]) if get("phase") else None,
        hardening=tuple(keys["hardening"]) if isinstance(get("hardening"), list) else (),
        find_hardening=is_auto(get("hardening")),
        crop=Crop(get("views"), get("rows"), get("columns"), get("bin", 1)),
        turn=get("turn"),
    )
