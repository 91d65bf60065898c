"""Ring artefacts: measuring and removing the stripes in a sinogram that cause them.

The sample's own detail stays in a detector column for one part of the turn, and a stripe for all
of it. So both functions average each of several groups of views, and take the median of the groups.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomosr.geometry import LazyProjections, Scan
from tomosr.geometry.lazy import mean_frame, once, spaced_indices
from tomosr.support.cache import digest

MEASURED_GROUPS = 18
_REMOVED_GROUPS = 9
_MOST_VIEWS = 360


def view_groups(n_views: int, n_groups: int) -> list[np.ndarray]:
    """Return the indices of evenly spaced views, split into consecutive groups."""
    views = spaced_indices(n_views, _MOST_VIEWS)
    return np.array_split(views, min(n_groups, len(views)))


def remove_rings(projections: LazyProjections, width: int) -> LazyProjections:
    """Return the projections without fixed stripes of up to `width` columns.

    A stripe is the mean view less its smoothed self, as in Boin and Haibel, Optics Express 14,
    12071 (2006); here the smoothing is a median filter.
    """

    @once
    def stripes() -> np.ndarray:
        from scipy.ndimage import median_filter

        details = []
        for group in view_groups(len(projections), _REMOVED_GROUPS):
            mean = mean_frame(projections, group)
            size = 2 * min(width, mean.shape[1]) + 1
            details.append(mean - [median_filter(row, size, mode="mirror") for row in mean])
        return np.median(details, axis=0)

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = projections.read(views, rows)
        block -= stripes()[rows]
        return block

    return replace(projections, read=read, fingerprint=digest(projections, "rings", width))


def stripe_height(band: Scan) -> float:
    """Return the height of the stripes that would show as rings, or 0 if there are none."""
    # A fourth difference is blind to the sample but for its edges, and those move.
    rows = band.projections[:, spaced_indices(band.geometry.n_rows, 8)]
    lines = np.diff(rows, 4, axis=2) / np.sqrt(70)
    means = np.array([lines[each].mean(0) for each in view_groups(len(lines), MEASURED_GROUPS)])
    stripes = np.median(means, axis=0)
    heights, scatter = np.abs(stripes), np.median(np.abs(means - stripes), axis=0)
    noise = np.median(np.abs(np.diff(lines, axis=0))) / (0.6745 * np.sqrt(2))
    usual = np.median(heights) / 0.6745
    if usual > max(0.4 * noise, 1.2 * np.median(scatter), 0.002):
        return float(usual)
    # The sample's own circles about the axis stay put too, but show on both sides of it.
    width = lines.shape[2]
    mirrored = round(2 * band.geometry.center) - 4 - np.arange(width) + np.arange(-2, 3)[:, None]
    twins = np.where((mirrored >= 0) & (mirrored < width), heights[:, mirrored % width], 0).max(1)
    least = np.maximum(2 * twins, 3 * scatter).clip(max(0.004, 0.5 * noise, 6 * usual))
    steady = np.abs(np.sign(means).mean(0)) > 0.85
    # Pixels may cut a centred rod's two edges unlike, so the step from air into it is passed over.
    around = sliding_window_view(np.pad(rows.mean(0), ((0, 0), (2, 2)), "edge"), 9, 1)
    is_rim = (around.max(2) > 0.1 * around.max()) & (around.min(2) < 0.1 * around.max(2))
    lone = heights[steady & (heights > least) & ~is_rim]
    return float(lone.max() * np.sqrt(70) / 6) if len(lone) >= len(heights) / 2 else 0.0
