"""The arc that evenly spaced views cover: half a turn or a whole one, with its end or without."""

import math

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.pipeline.calibration.conjugate_rays import gaussian_matrix
from tomosr.pipeline.checks.trials import Changes, Trial, Trials


def senses(geometry: Geometry) -> list[Changes]:
    """The directions to try. That of a parallel beam only mirrors the volume."""
    return [{}] if geometry.beam == "parallel" else [{}, {"sense": -1}]


def arc_trials(trials: Trials, arc: float, either_way: bool) -> list[Trial]:
    """The trials of views that are spread over `arc` degrees, in one direction or in both."""
    geometry = trials.settings.geometry
    ways = senses(geometry) if either_way else [{}]
    span, step = np.ptp(geometry.angles), np.median(np.diff(np.sort(geometry.angles)))
    short, full = {"stretch": float(arc / (span + step))}, {"stretch": float(arc / span)}
    # Where the images cannot tell whether the last view lies on the end, the rounder step wins.
    is_likely = _is_round(span / step, arc) and not _is_round(span / step + 1, arc)
    if arc == 360:
        chosen = full if _repeats_first_view(trials.scan(short), None, is_likely) else short
        return [trials.centred(chosen | way) for way in ways]
    found = [trials.centred(short | way) for way in ways]
    ours = min(found, key=lambda each: each.misfit.moving)
    if arc == 180 and geometry.beam == "parallel":
        scan = trials.scan(ours.changes)
        is_full = _repeats_first_view(scan, scan.geometry.center, is_likely)
    else:
        other = trials.plain(ours.changes | full)
        is_full = other.misfit.moving < (1.1 if is_likely else 0.9) * ours.misfit.moving
    return [trials.centred(full | way) for way in ways] if is_full else found


def _is_round(steps: float, arc: float) -> bool:
    return round(steps) % 10 == 0 or abs(math.remainder(100 * arc / steps, 1)) < 1e-6


def _repeats_first_view(line: Scan, mirrored_about: float | None, is_likely: bool) -> bool:
    """Whether the last view is the first again, and does not lie a step short of it."""
    count, _, width = line.geometry.shape
    blur = gaussian_matrix(width, max(1.5, width / 200))
    heads = line.projections[:3, 0] @ blur.T
    tails = line.projections[count - 3 :, 0][::-1] @ blur.T
    columns = np.arange(width)

    def apart(one: np.ndarray, other: np.ndarray, center: float | None = None) -> float:
        if mirrored_about is None:
            return float(np.var(one - other))
        # The axis is known only roughly, so each pair is compared at its best shift.
        places = columns if center is None else 2 * center - columns
        moves = np.linspace(-1, 1, 81) * max(2, width / 100)
        moved = np.array([np.interp(places + move, columns, other) for move in moves])
        seen = np.abs(columns - mirrored_about) <= min(mirrored_about, width - 1 - mirrored_about)
        return float(np.var((one - moved)[:, seen], axis=1).min()) if seen.any() else 0.0

    one, two = ((apart(heads[0], heads[i]) + apart(tails[0], tails[i])) / 2 for i in (1, 2))
    ends = apart(heads[0], tails[0], mirrored_about)
    if ends < 0.4 * one:
        return True
    if two < 1.3 * one:  # noise hides a step
        return is_likely
    # Squared differences grow by 1 from no step to one, and by 3 from one step to two.
    across = sum(apart(heads[i], tails[1 - i], mirrored_about) for i in (0, 1)) / 2
    return across - ends < (0.7 if is_likely else 0.4) * (two - one)
