"""`center=auto` and `roll=auto`."""

import logging
from dataclasses import replace

import numpy as np

from tomosr.geometry import Scan
from tomosr.geometry.axis import with_axis
from tomosr.pipeline.calibration.axis_fit import MIN_ROWS_FOR_ROLL, Fit, refine
from tomosr.pipeline.calibration.conjugate_rays import MOST, ConjugateRays
from tomosr.pipeline.calibration.match import Match, best_match
from tomosr.pipeline.findings import Findings
from tomosr.support.errors import InputError

log = logging.getLogger(__name__)


def calibrate_axis(scan: Scan, center: bool, roll: bool, findings: Findings | None = None) -> Scan:
    """Return the scan with its centre, its roll or both replaced by those that its views show."""
    geometry = scan.geometry
    if roll and geometry.n_rows < MIN_ROWS_FOR_ROLL:
        if not geometry.is_2d:
            log.warning("%s has too few rows for roll=auto; roll stays 0.", scan.name)
        roll = False
    if not (center or roll):
        return scan
    fit, match = fit_axis(scan)
    _report(scan, fit, match, center, roll, findings or Findings(scan.name))
    geometry = with_axis(geometry, fit.center if center else None, None, fit.roll if roll else None)
    return replace(scan, geometry=geometry)


def fit_axis(scan: Scan, most: tuple[int, int, int] = MOST) -> tuple[Fit, Match]:
    """Return the axis, in whichever direction the scan turns. `most` bounds what is read."""
    if scan.geometry.n_columns < 16:
        raise InputError(f"{scan.name} has too few columns to find the axis. Give center.")
    rays = ConjugateRays.of(scan, most)
    match = best_match(rays)
    if scan.geometry.beam != "parallel":
        other = best_match(rays.backward())
        if other.clearly_beats(match):
            rays, match = rays.backward(), other
    rough = match.fit
    fine = refine(rays.blurred(rays.finest_blur), rough)
    drowned = fine.center_error > max(2 * rough.center_error, 0.15)  # by noise
    return rough if drowned else fine, match


def _report(
    scan: Scan, fit: Fit, match: Match, center: bool, roll: bool, findings: Findings
) -> None:
    found = []
    if center:
        found.append(f"center={fit.center:.2f}")
    if roll:
        found.append(f"roll={fit.roll:.3f}")
    log.info("%s: found %s.", scan.name, " and ".join(found))
    lever = np.radians(scan.geometry.n_rows / 2)  # pixels at the top row for each degree of roll
    doubts = []
    if match.beyond_noise > 0.5:
        doubts.append("opposite views hardly resemble each other")
    elif fit.runner_up is not None:
        doubts.append(f"center={fit.runner_up:.1f} fits nearly as well")
    elif center and fit.center_error > 0.4:
        doubts.append(f"center may be off by {2 * fit.center_error:.2g} pixels")
    elif roll and fit.roll_error * lever > 0.5:
        doubts.append(f"roll may be off by {2 * fit.roll_error:.2g} degrees")
    if doubts:
        text = f"unsure of {' and '.join(found)}, because {doubts[0]}"
        findings.doubt("center" if center else "roll", f"{text}. Check the angles and a slice")
