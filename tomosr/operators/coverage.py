"""Whether a scan's views give FDK what it presumes: every line through a slice, from one circle."""

import logging

import numpy as np

from tomosr.geometry import Geometry, Grid
from tomosr.operators import redundancy

log = logging.getLogger(__name__)

_ITERATIVE = "recon=tv, recon=sirt or recon=cgls"
_NARROWEST_WEDGE = 8.0  # degrees; across less, the views on either side stand in well enough
_STEEPEST = 12.0  # degrees; at this tilt the values of a small ball are 2 % low


def warn_of_coverage(geometry: Geometry, grid: Grid) -> None:
    if fault := coverage_fault(geometry, grid):
        log.warning("%s", fault)


def coverage_fault(geometry: Geometry, grid: Grid) -> str | None:
    """What FDK lacks to reconstruct `grid`, and what to do about it; None if it lacks nothing.

    One fault tends to bring others with it, so only the most basic is named.
    """
    return (
        _helix(geometry, grid)
        or _tilt(geometry)
        or _offset_detector(geometry, grid)
        or _missing_angles(geometry)
    )


def _helix(geometry: Geometry, grid: Grid) -> str | None:
    """A warning if the views travel along the axis and some miss the grid, else None.

    FDK counts every view in every slice, even those that pass above or below it.
    """
    rows = geometry.project([geometry.position[::-1]])[0][:, 0]
    travel = float(np.ptp(rows))
    if travel <= max(0.2 * geometry.n_rows, 8 if geometry.is_2d else 2):
        return None
    ends = [(*geometry.position[:0:-1], z) for z in grid.coordinates(0)[[0, -1]]]
    landing = geometry.project(ends)[0]
    if landing.min() > -1 and landing.max() < geometry.n_rows:
        return None
    cure = "Keep all the detector's rows, and use" if geometry.is_2d else "Use"
    return (
        f"The views move {travel:.0f} rows along the axis, as on a helix, and the detector has "
        f"{geometry.n_rows}. FDK needs a circle whose views all see each slice, so its values will "
        f"be wrong. {cure} a method that takes any path: {_ITERATIVE}."
    )


def _tilt(geometry: Geometry) -> str | None:
    """A warning if the beam is tilted from the plane of rotation, else None.

    Both the ray to the detector's middle and the ray to the axis position must be tilted. One alone
    is also tilted for the top rows of a level cone, or for a raised one.
    """
    if geometry.is_2d or geometry.beam == "fan":
        return None
    source, detector, _, _ = geometry.parts
    rays = np.array([detector, 0 * source + geometry.position[::-1]]) - source
    rays = source[None] if geometry.beam == "parallel" else rays
    climbs = np.arctan2(np.abs(rays[..., 2]), np.hypot(rays[..., 0], rays[..., 1]))
    tilt = np.degrees(np.median(climbs.min(0)))
    if tilt <= _STEEPEST:
        return None
    return (
        f"The beam is tilted {tilt:.0f} degrees from the plane of rotation, as in laminography. "
        "FDK needs level views, so expect low values and blur along z. "
        f"The iterative methods cope better: {_ITERATIVE}."
    )


def _offset_detector(geometry: Geometry, grid: Grid) -> str | None:
    """A warning if the detector is too far off centre for this scan, else None.

    Beyond the detector's nearer edge, it takes a full turn to see each line once.
    """
    low, high = redundancy.edges(geometry)
    near, far = sorted((-low, high))
    if near >= far / 2:
        return None
    radius = near if geometry.beam == "parallel" else geometry.source_origin * np.sin(near)
    spread = np.abs(grid.corners[:, :2] - geometry.position[:0:-1])
    place = f"The axis falls on column {geometry.center:.1f} of {geometry.n_columns}"
    if near < 0 and far > 0 and geometry.is_full_turn:
        return (
            f"{place}, so no view sees within {-radius:.3g} mm of it, and no method gives true "
            "values there. Check scan.center and scan.columns."
        )
    if geometry.is_full_turn or spread.max() <= radius:
        return None
    return (
        f"{place}. Such an offset detector needs a full turn, but the views span "
        f"{_arc(geometry):.0f} degrees, so FDK is wrong if the sample reaches more than "
        f"{max(radius, 0):.3g} mm from the axis. The iterative methods cope better: {_ITERATIVE}."
    )


def _missing_angles(geometry: Geometry) -> str | None:
    """A warning if the arc is too short or has wedges without views, else None."""
    # Opposite parallel views see the same lines, unless the detector is offset.
    folds = geometry.beam == "parallel" and not redundancy.is_off_centre(geometry)
    angles, period = redundancy.view_angles(geometry), np.pi if folds else 2 * np.pi
    starts, gaps, _ = redundancy.angular_gaps(angles, period)
    order = np.argsort(-gaps, kind="stable")
    starts, gaps = np.degrees(starts[order]), np.degrees(gaps[order])
    count = _count_wedges(gaps)
    if not geometry.is_full_turn:
        fan = 2 * np.degrees(np.abs(redundancy.edges(geometry)).min())
        arc, needed = _arc(geometry), 180 if geometry.beam == "parallel" else 180 + fan
        # A sparse scan may fall short by one of its own steps.
        if needed - arc > gaps[max(count, 1) :].max(initial=1) + 1e-3:
            return (
                f"The views span {arc:.0f} degrees, but FDK needs {needed:.0f}, so expect streaks "
                f"and wrong values. The iterative methods cope better: {_ITERATIVE}."
            )
    # The widest gap of a short fan or cone scan is the rest of the turn.
    first = int(not (folds or geometry.is_full_turn))
    wedges = sorted(zip(starts[first:count], gaps[first:count], strict=True))
    if not wedges:
        return None
    listed = " and ".join(f"{start:.0f} to {start + gap:.0f}" for start, gap in wedges)
    return (
        f"There are no views from {listed} degrees, so expect streaks and wrong values from FDK. "
        f"The iterative methods cope better with a missing wedge: {_ITERATIVE}."
    )


def _count_wedges(gaps: np.ndarray) -> int:
    """How many of `gaps`, sorted widest first, are too wide even for randomly spaced views."""
    for count in range(min(len(gaps) // 4, 8), 0, -1):
        steps = gaps[count:]
        if gaps[count - 1] > max(4 * steps.mean() + 9 * steps.std(), _NARROWEST_WEDGE) + 1e-3:
            return count
    return 0


def _arc(geometry: Geometry) -> float:
    return float(np.degrees(redundancy.along_arc(redundancy.view_angles(geometry))[1]))
