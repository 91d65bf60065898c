"""The keys that `tomosr inspect` suggests, judged from a band of rows in some of its views."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Scan
from tomosr.geometry.axis import with_axis
from tomosr.geometry.lazy import spaced_indices
from tomosr.pipeline.calibration.axis_fit import Fit, paired_slopes
from tomosr.pipeline.calibration.conjugate_rays import (
    ConjugateRays,
    NoOppositeViewsError,
    gaussian_blur,
)
from tomosr.pipeline.calibration.match import best_match
from tomosr.pipeline.cleaning.rings import MEASURED_GROUPS, stripe_height
from tomosr.pipeline.corrections.hardening import find_hardening
from tomosr.pipeline.corrections.thumbnail import cell_width, fits_in_view, level_sinogram

_VIEWS, _ROWS = 240, 32
_CUPPING = 0.03


def suggestions(scan: Scan) -> dict[str, str]:
    """Return the description keys that would improve the scan, each with its reason."""
    geometry = scan.geometry
    if geometry.n_views < MEASURED_GROUPS or geometry.n_columns < 32:
        return {}
    count = min(_ROWS, geometry.n_rows)
    first = int(np.clip(round(geometry.center_row - (count - 1) / 2), 0, geometry.n_rows - count))
    views = np.union1d(spaced_indices(geometry.n_views, _VIEWS), [geometry.n_views - 1])
    band = scan.select(views, slice(first, first + count)).loaded()
    found, drift = {}, 0.0
    try:
        rays = ConjugateRays.of(band, (_VIEWS, _ROWS, 384))
    except NoOppositeViewsError:
        pass
    else:
        match = best_match(rays)
        has_direction = geometry.beam != "parallel" and rays.can_show_direction
        if has_direction and best_match(rays.backward()).clearly_beats(match):
            return {"reverse": "switch it: opposite views agree better if the scan turns that way"}
        fit = match.fit
        if match.beyond_noise < 0.8:
            drift = _drift_between_opposites(rays, fit)
            if (
                abs(fit.center - geometry.center)
                > 0.5 + geometry.n_columns / 2000 + 3 * fit.center_error
            ):
                found["center"] = f"auto: the axis seems to be near column {fit.center:.1f}"
                band = replace(band, geometry=with_axis(band.geometry, fit.center))
    if strength := stripe_height(band):
        found["rings"] = f"true: stripes of {100 * strength:.2g} % stay put as the sample turns"
    drift = max(drift, _jitter(band), _center_of_mass_drift(band))
    if drift > 0.3 + geometry.n_columns / 2000:
        found["shifts"] = f"auto: the views seem to drift by about {drift:.2g} pixels (RMS)"
    if (cupping := find_hardening(band).cupping) > _CUPPING:
        found["hardening"] = f"auto: a material's value varies by {100 * cupping:.0f} % with depth"
    return found


def _drift_between_opposites(rays: ConjugateRays, fit: Fit) -> float:
    one, other, mask, *_ = paired_slopes(rays.blurred(max(2 * rays.finest_blur, 4)), fit)
    return _rms_shift(one, other, mask * rays.row_weights()[:, None], rays.cell) / np.sqrt(2)


def _jitter(band: Scan) -> float:
    """Return the RMS shift, in pixels, between each view and the mean of its neighbours."""
    geometry = band.geometry
    cell, order = cell_width(geometry), np.argsort(geometry.angles)
    steps = np.diff(geometry.angles[order])
    images = band.projections[order, :, : geometry.n_columns // cell * cell].T
    images = images.reshape(-1, cell, *images.shape[1:]).mean(1)
    slopes = np.gradient(gaussian_blur(images, max(4, len(images) / 24)), axis=0)
    share = (steps[:-1] / np.maximum(steps[:-1] + steps[1:], 1e-9)).astype(np.float32)
    between = (1 - share) * slopes[..., :-2] + share * slopes[..., 2:]
    near = np.maximum(steps[:-1], steps[1:]) <= 6  # degrees
    return _rms_shift(slopes[..., 1:-1], between, near, (1, cell)) / np.sqrt(1.5)


def _rms_shift(
    one: np.ndarray, other: np.ndarray, weight: np.ndarray, cell: tuple[int, int]
) -> float:
    """The RMS shift in pixels between pairs of images (column, row, pair), as far as it is sure."""
    shifts = [0.0]
    for axis in (0, 1) if one.shape[1] >= 6 else (0,):
        slope = np.gradient(one + other, axis=axis) / 2
        power, pull = (
            np.add.reduceat((weight * slope * each).sum(1), spaced_indices(len(one), 8))
            for each in (slope, one - other)
        )
        seen = power.sum(0) > 0.2 * power.sum(0).max()
        if seen.any():
            power, pull = power[:, seen], pull[:, seen]
            shift = pull.sum(0) / power.sum(0)
            # Parts of the detector that disagree show noise or perspective, and not a shift.
            variance = ((pull - shift * power) ** 2).sum(0) / power.sum(0) ** 2
            shifts.append(cell[1 - axis] * np.sqrt(max(np.mean(shift**2 - 5 * variance), 0)))
    return float(max(shifts))


def _center_of_mass_drift(band: Scan) -> float:
    """Return how far the views' centre of mass strays from a sine, in pixels."""
    sinogram = level_sinogram(band)
    if sinogram is None or not fits_in_view(sinogram):
        return 0.0
    mass = sinogram - np.median(sinogram[[0, 1, -2, -1]], axis=0)
    mass[mass < 0.05 * mass.max()] = 0  # the noise in air has the longest lever
    if not (mass.sum(0) > 0).all():
        return 0.0
    centres = np.arange(len(mass)) @ mass / mass.sum(0)
    turn = np.pi * np.arange(len(centres)) / len(centres)
    sine = np.stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)], 1)
    stray = np.std(centres - sine @ np.linalg.lstsq(sine, centres)[0])
    # Where the mass itself varies, as under beam hardening, its centre means that much less.
    stray -= 0.2 * len(mass) * np.std(mass.sum(0)) / np.mean(mass.sum(0))
    return float(stray * cell_width(band.geometry))
