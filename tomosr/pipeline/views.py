"""A recording's views as line integrals, to which any geometry can be attached."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tomosr.geometry import LazyProjections, Scan
from tomosr.geometry.lazy import once
from tomosr.io.mended import BadPixelCounter
from tomosr.io.scans.recording import Recording
from tomosr.pipeline.cleaning.rings import find_stripes, remove_rings
from tomosr.pipeline.cleaning.spots import flats_without_spots, remove_spots
from tomosr.pipeline.corrections.shifts import undo_drift
from tomosr.pipeline.counts.integrals import to_line_integrals
from tomosr.pipeline.counts.odd_views import OddViews
from tomosr.pipeline.findings import Findings, numbered
from tomosr.pipeline.settings.schema import Settings, parse_settings
from tomosr.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Views:
    """The cleaned line integrals of every frame, and the indices of those that are `kept`.

    `stated` are the settings before the images changed any. `scan` removes the `stripes`, as
    only the axis tells them from the sample's own circles.
    """

    recording: Recording
    stated: Settings
    projections: LazyProjections
    kept: np.ndarray
    tally: BadPixelCounter
    odd_views: OddViews | None
    findings: Findings
    stripes: Callable[[], np.ndarray] | None = None

    def scan(self, settings: Settings) -> Scan:
        """Return the kept views under the geometry and the shifts of `settings`.

        Nothing is read, so it is cheap to try other settings on a few rows.
        """
        scan = Scan(settings.geometry, self.projections, self.findings.name)
        if self.stripes:
            scan = remove_rings(scan, self.stripes, settings.rings)
        if settings.shifts is not None and settings.shifts.any():
            scan = undo_drift(scan, settings.shifts)
        return scan if len(self.kept) == len(self.projections) else scan.select(self.kept)


def prepare_views(recording: Recording, findings: Findings) -> Views:
    """Turn the stored values into line integrals, clean them, and choose the views to keep."""
    settings, frames = parse_settings(recording, findings), recording.frames
    tally = BadPixelCounter(findings.name, frames.shape)
    if recording.absent:
        kept = _kept_views(len(frames), settings.drop, np.zeros(0, int), findings)
        return Views(recording, settings, frames, kept, tally, None, findings)
    angles = settings.geometry.angles
    intensity = settings.intensity
    if settings.spots and intensity.flats is not None:
        intensity = replace(intensity, flats=flats_without_spots(intensity.flats, settings.spots))
    integrals = to_line_integrals(frames, intensity, angles, tally, findings)
    projections = integrals.projections
    if settings.spots:
        projections = remove_spots(projections, settings.spots)
    stripes = once(lambda: find_stripes(projections, settings.rings)) if settings.rings else None
    kept = _kept_views(len(frames), settings.drop, integrals.odd_views, findings)
    return Views(recording, settings, projections, kept, tally, integrals.watch, findings, stripes)


def _kept_views(
    count: int, drop: tuple[int, ...], odd: np.ndarray, findings: Findings
) -> np.ndarray:
    name = findings.name
    if outside := [view for view in drop if not -count <= view < count]:
        raise InputError(f"drop names view {outside[0]}, but {name} has views 0 to {count - 1}.")
    asked = np.unique(np.array(drop, int) % count)
    if len(asked):
        findings.left_out["drop"] = f"{numbered('view', asked)}, as asked"
    if len(odd := np.setdiff1d(odd, asked)):
        findings.leave_out("views", f"{numbered('view', odd)}: blank, or unlike the views around")
    kept = np.setdiff1d(np.arange(count), np.union1d(asked, odd))
    if not len(kept):
        raise InputError(f"drop leaves no view of {name}.")
    return kept
