"""Ring artefacts: measuring and removing the stripes in a sinogram that cause them.

The sample's own detail stays in a detector column for one part of the turn, and a stripe for all
of it. So several groups of views are averaged, and the median of the groups is taken.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.geometry.axis import upright_roll
from tomosr.geometry.lazy import mean_frame, once, spaced_indices
from tomosr.support.cache import digest

_GROUPS = 9
_MOST_VIEWS = 360


def view_groups(n_views: int, n_groups: int) -> list[np.ndarray]:
    """Return the indices of evenly spaced views, split into consecutive groups."""
    views = spaced_indices(n_views, _MOST_VIEWS)
    return np.array_split(views, min(n_groups, len(views)))


def find_stripes(projections: LazyProjections, width: int) -> np.ndarray:
    """Return the fixed stripes of up to `width` columns, as (row, column).

    A stripe is the mean view less its smoothed self, as in Boin and Haibel, Optics Express 14,
    12071 (2006); here the smoothing is a median filter.
    """
    from scipy.ndimage import median_filter

    details, bends = [], []
    for group in view_groups(len(projections), _GROUPS):
        mean = mean_frame(projections, group)
        bends.append(np.diff(np.pad(mean, ((0, 0), (2, 2)), "edge"), 4) / 6)
        size = 2 * min(width, mean.shape[1]) + 1
        details.append(mean - [median_filter(row, size, mode="mirror") for row in mean])
    low, stripes, high = np.percentile(details, [20, 50, 80], axis=0)
    # Where the groups disagree by far more than noise, they show the sample's own detail.
    is_sample = high - low > np.maximum(np.abs(stripes), 6 * np.median(high - low))
    is_gradual = np.median(bends, axis=0) * stripes < 0.3 * stripes**2
    stripes[is_sample & is_gradual] = 0
    lone = _lone_columns(np.array(bends))
    return np.where(is_sample & (lone != 0), lone, stripes).astype(np.float32)


def _lone_columns(bends: np.ndarray) -> np.ndarray:
    """The stripes of one column. A fourth difference shows them even among the sample's detail."""
    steady = np.median(bends, axis=0)
    is_steady = np.abs(steady) > 3 * np.median(np.abs(bends - steady), axis=0)
    left, right = (np.roll(steady, side, 1) * steady for side in (1, -1))
    is_peak = (np.maximum(left, right) < -0.4 * steady**2) & (
        np.minimum(left, right) > -(steady**2)
    )
    return steady * (is_steady & is_peak)


def remove_rings(scan: Scan, stripes: Callable[[], np.ndarray], width: int) -> Scan:
    """Return the scan less those of the `stripes` that are not the sample's own."""
    source, geometry = scan.projections, scan.geometry
    false = once(lambda: stripes() * ~_is_circle(stripes(), geometry))

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        return source[views, rows] - false()[rows]

    fingerprint = digest(source, "rings", width, geometry.center, geometry.roll)
    return replace(scan, projections=LazyProjections(geometry.shape, read, fingerprint))


def _is_circle(stripes: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The sample's own circles about the axis stay put too, but show on both sides of it."""
    height, width = stripes.shape
    rows, columns = np.arange(height)[:, None], np.arange(width)
    lean = np.tan(np.radians(upright_roll(geometry))) * geometry.pixel[0] / geometry.pixel[1]
    axis = geometry.center + (rows - geometry.center_row) * lean
    twins = []
    for shift in (-1, 0, 1):
        mirrored = np.rint(2 * axis - columns).astype(int) + shift
        twins.append(stripes[rows, mirrored % width] * ((mirrored >= 0) & (mirrored < width)))
    has_twin = (np.array(twins) * stripes > 0.4 * stripes**2).any(0)
    # The detector's own stripes have twins by chance, but then most of them have none.
    stands_out = np.abs(stripes) > 4 * np.percentile(np.abs(stripes - twins[1]), 75)
    # A curved wall's shadow tails off over several columns.
    beside = np.maximum(*(np.roll(stripes, side, 1) * stripes for side in (1, -1)))
    return has_twin & stands_out & (beside > 0.3 * stripes**2) & (np.abs(columns - axis) > 2)
