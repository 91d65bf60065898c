"""Letting opposite views choose between two readings of a header.

Only a few rows are read, level with the source, where opposite rays agree exactly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomosr.geometry import Scan
from tomosr.geometry.axis import with_axis
from tomosr.pipeline.calibration.conjugate_rays import ConjugateRays, NoOppositeViewsError
from tomosr.pipeline.calibration.match import Match, best_match

_QUICK, _THOROUGH = (48, 1, 128), (180, 2, 384)  # views, rows and columns
_FEWEST_COLUMNS = 16
_NEAREST_ROWS = 8  # two rows nearer than this are too alike to tell apart
_POOR = 0.01  # a mismatch that interpolating between views does not explain


class Verdict(NamedTuple):
    """Whether to `switch` to the other reading, and why. Where the images cannot tell, None."""

    switch: bool
    evidence: str


def turns_backward(scan: Scan) -> Verdict | None:
    """Whether the sample turned against the geometry, and the evidence; None if it is unclear."""
    for most in (_QUICK, _THOROUGH):
        if scan.geometry.beam == "parallel" or not (rays := _level_rays(scan, most)):
            return None
        if not rays.can_show_direction:
            return None
        verdict = _verdict(best_match(rays), best_match(rays.backward()))
        # A quick look at a few views may confirm the guess, but never overturns it.
        if verdict and (most is _THOROUGH or not verdict.switch):
            return verdict
    return None


def is_level_with(scan: Scan, row: float, either_way: bool) -> Verdict | None:
    """Whether the source is level with `row`, and not with `center_row`."""
    geometry = scan.geometry
    if geometry.beam != "cone" or abs(row - geometry.center_row) < _NEAREST_ROWS:
        return None
    other = replace(scan, geometry=with_axis(geometry, center_row=row))
    ours, theirs = level_match(scan, either_way), level_match(other, either_way)
    if not (ours and theirs):
        return None
    # Rows in air, or through a plain rod, agree anywhere. So the loser must really disagree.
    if not _POOR < max(ours.beyond_noise, theirs.beyond_noise) < 1:
        return None
    return _verdict(ours, theirs)


def has_axis_at(scan: Scan, column: float, either_way: bool) -> Verdict | None:
    """Whether the axis is near `column`, and not near `center`."""
    center = scan.geometry.center
    match = level_match(scan, either_way) if abs(column - center) >= 1 else None
    if not match or match.beyond_noise > 0.5:
        return None
    ours, theirs = (abs(match.fit.center - each) for each in (center, column))
    if 2 * min(ours, theirs) + 3 * match.fit.center_error > max(ours, theirs):
        return None
    return Verdict(theirs < ours, f"they put the axis near column {match.fit.center:.1f}")


def fits_better(scan: Scan, than: Scan, either_way: bool) -> Verdict | None:
    """Whether the angles of `scan` are right, and not those of `than`."""
    ours, theirs = level_match(than, either_way), level_match(scan, either_way)
    if not theirs:
        return None
    if not ours:  # too short a scan to have opposite views
        return Verdict(theirs.beyond_noise < 0.1, f"mismatch {theirs.mismatch:.2g}")
    # Wrong angles pair unrelated views, however long the scan.
    return _verdict(replace(ours, full_turn=True), replace(theirs, full_turn=True))


def level_match(scan: Scan, either_way: bool) -> Match | None:
    """The match level with the source; if `either_way`, in the better direction of rotation."""
    if not (rays := _level_rays(scan, _THOROUGH)):
        return None
    both = either_way and scan.geometry.beam != "parallel"
    matches = map(best_match, [rays, rays.backward()] if both else [rays])
    return min(matches, key=lambda match: match.mismatch)


def _verdict(ours: Match, theirs: Match) -> Verdict | None:
    if theirs.clearly_beats(ours):
        return Verdict(True, theirs.against(ours))
    return Verdict(False, ours.against(theirs)) if ours.clearly_beats(theirs) else None


def _level_rays(scan: Scan, most: tuple[int, int, int]) -> ConjugateRays | None:
    geometry = scan.geometry
    if geometry.n_columns < _FEWEST_COLUMNS:
        return None
    count = min(geometry.n_rows, int(np.clip(2 * (geometry.n_columns // 256), 2, 6)))
    first = int(np.clip(round(geometry.center_row - (count - 1) / 2), 0, geometry.n_rows - count))
    try:
        return ConjugateRays.of(scan.select(rows=slice(first, first + count)), most)
    except NoOppositeViewsError:
        return None
