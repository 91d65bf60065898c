"""The corrections that `tomosr inspect` suggests. Each is first tried on a few rows of the scan."""

from collections.abc import Collection

import numpy as np

from tomosr.geometry import LazyProjections, Scan
from tomosr.pipeline.checks.line import FEWEST_VIEWS, Line, first_turn
from tomosr.pipeline.checks.misfit import SmallSlice
from tomosr.pipeline.cleaning.rings import find_stripes, remove_rings, view_groups
from tomosr.pipeline.cleaning.spots import remove_spots
from tomosr.pipeline.corrections.hardening import find_hardening

CORRECTIONS = ("spots", "rings", "shifts", "hardening")

_VIEWS, _ROWS = 240, 32
_CUPPING = 0.03
_SPOTS, _RINGS = 0.2, 5  # what `true` stands for


def suggestions(scan: Scan, keys: Collection[str] = CORRECTIONS) -> dict[str, str]:
    """Return those of the description `keys` that improve the scan, each with its reason."""
    geometry = scan.geometry
    if geometry.n_views < FEWEST_VIEWS or geometry.n_columns < 32:
        return {}
    count = min(_ROWS, geometry.n_rows)
    first = int(np.clip(round(geometry.center_row - (count - 1) / 2), 0, geometry.n_rows - count))
    band = scan.select(np.sort(first_turn(geometry, _VIEWS)), slice(first, first + count)).loaded()
    trials = {"spots": _spots, "rings": _rings, "shifts": _shifts, "hardening": _hardening}
    return {key: why for key in keys if (why := trials[key](band))}


def _spots(band: Scan) -> str | None:
    """A spot is gone in the next view, and stands far out of the noise. No dark pixel does."""
    images = band.projections[: 2**21 // band.projections[0].size + 2]
    counts = []
    for values in (images, -images):
        removed = remove_spots(_lazy(values), _SPOTS)[:] - values
        noise = np.median(np.abs(np.diff(values, 2)), axis=(0, 1)).max() / 1.65
        sudden = np.minimum(np.roll(values, 1, 0), np.roll(values, -1, 0)) - values
        counts.append(np.count_nonzero(np.minimum(removed, sudden) > max(6 * noise, 0.18)))
    if counts[0] < 5 + 3 * counts[1]:
        return None
    return f"true: it removes {counts[0]} bright spots from a sample of {images.size} pixels"


def _rings(band: Scan) -> str | None:
    """Many stripes show as rings well below the noise, but a lone one only near it."""
    band = band.select(rows=slice(None, None, -(-band.geometry.n_rows // 8)))
    stripes = find_stripes(_lazy(band.projections), _RINGS)
    cleaned = remove_rings(band, lambda: stripes, _RINGS)
    (before, scatter, noise), (after, _, _) = _steady_detail(band), _steady_detail(cleaned)
    usual = np.median(before) / 0.6745
    least = np.maximum(3 * scatter, max(0.004, 0.5 * noise, 6 * usual))
    lone = before[(before > least) & (after < 0.7 * before)]
    is_rough = usual > max(0.4 * noise, 1.2 * np.median(scatter), 0.002)
    if is_rough and np.median(after) < 0.9 * np.median(before):
        height = usual
    elif len(lone) >= min(len(before), 3):
        height = lone.max() * np.sqrt(70) / 6
    else:
        return None
    return f"true: it removes stripes of {100 * height:.2g} % that stay put as the sample turns"


def _steady_detail(band: Scan) -> tuple[np.ndarray, np.ndarray, float]:
    """The size of the detail that all groups of views share, their scatter, and a view's noise."""
    # A fourth difference is blind to the sample but for its edges, and those move.
    lines = np.diff(band.projections[:], 4) / np.sqrt(70)
    means = np.array([lines[group].mean(0) for group in view_groups(len(lines), FEWEST_VIEWS)])
    steady = np.median(means, axis=0)
    noise = np.median(np.abs(np.diff(lines, axis=0))) / (0.6745 * np.sqrt(2))
    return np.abs(steady), np.median(np.abs(means - steady), axis=0), float(noise)


def _shifts(band: Scan) -> str | None:
    least, drift = 0.3 + band.geometry.n_columns / 2000, _rise(band)
    if line := Line.of(band):
        small = SmallSlice(line.under(band.geometry))
        if (before := small.misfit()).moving > 0.003:
            drift = max(drift, small.drift(before))
    if drift < least:
        return None
    return f"auto: the views fit better when moved, by about {drift:.2g} pixels (RMS)"


def _rise(band: Scan) -> float:
    """The drift along the axis that makes each row's sum steady, if one does."""
    if band.geometry.n_rows < 6:
        return 0.0
    sums = band.projections[:].mean(2)
    sums -= sums.mean(1, keepdims=True)
    moving, slope = sums - sums.mean(0), np.gradient(sums.mean(0))
    slope -= slope.mean()
    shifts = moving @ slope / (slope @ slope + 1e-20)
    left = moving - shifts[:, None] * slope
    return float(shifts.std()) if left.var() < 0.25 * moving.var() else 0.0


def _hardening(band: Scan) -> str | None:
    if (cupping := find_hardening(band).cupping) <= _CUPPING:
        return None
    return f"auto: a material's value varies by {100 * cupping:.0f} % with depth"


def _lazy(values: np.ndarray | LazyProjections) -> LazyProjections:
    count, height, width = values.shape
    return LazyProjections((count, height, width), lambda views, rows: values[views, rows])
