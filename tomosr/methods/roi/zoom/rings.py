"""Taking a zoom's rings out, so that the network does not learn to draw them."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from tomosr.geometry import Grid, Scan

GROUPS = 8  # parts of the turn
ARC = 32  # voxels along a ring, over which the sample's own detail changes
WIDEST = 6  # columns, as a Gaussian's sigma; slower changes are shading
MIN_SHARE = 0.3  # of a frequency's power that must stay put, to count as stripes


def stripes(scan: Scan) -> np.ndarray:
    """(row, column): what stays put on the detector as the sample turns; 0 for a clean scan.

    The sample's own detail changes from one part of the turn to the next. How much the parts
    differ so tells how much of their mean is stripes, and a Wiener filter keeps that much.
    """
    geometry = scan.geometry
    if geometry.n_views < 2 * GROUPS:
        return np.zeros(geometry.shape[1:], np.float32)
    means = np.zeros((GROUPS, *geometry.shape[1:]), np.float32)
    for mean, views in zip(means, np.array_split(np.argsort(geometry.angles), GROUPS), strict=True):
        for some in np.array_split(np.sort(views), len(views) // 32 + 1):
            mean += scan.projections[some].sum(0) / len(views)
    detail = means - ndimage.gaussian_filter1d(means, WIDEST, mode="nearest")
    steady = detail.mean(0)
    # A real wall around the axis stays put too, but unlike stripes it is mirrored about the axis.
    mirror = 2 * geometry.center - np.arange(geometry.n_columns)
    both = (mirror >= 0) & (mirror <= geometry.n_columns - 1)
    mirrored = [ndimage.map_coordinates(row, [mirror[both]], mode="nearest") for row in steady]
    lopsided = (steady[:, both] - mirrored) / np.sqrt(2) if both.sum() >= 16 else steady
    usual, is_wall = 1.48 * np.median(np.abs(lopsided)), np.zeros(steady.shape, bool)
    sides = np.array([steady[:, both], mirrored])
    is_wall[:, both] = np.maximum(sides.min(0), -sides.max(0)) > 2.5 * usual
    is_wall = ndimage.maximum_filter1d(is_wall, WIDEST + 1)
    spectrum = fft.dct(np.clip(steady, -3 * usual, 3 * usual) * ~is_wall)
    changing = np.square(fft.dct(detail - steady)).mean((0, 1)) / (GROUPS - 1)
    width = geometry.n_columns / 16
    powers = [ndimage.gaussian_filter1d(each, width) for each in (changing, (spectrum**2).mean(0))]
    share = 1 - powers[0] / np.maximum(powers[1], 1e-30)
    return fft.idct(spectrum * np.where(share > MIN_SHARE, share, 0)).astype(np.float32)


def without_rings(values: np.ndarray, grid: Grid, axis: Sequence[float]) -> np.ndarray:
    """Return `values` without rings: as `stripes`, with arcs about the (y, x) `axis` as views."""
    y, x = ((grid.coordinates(i) - axis[i - 1]) / grid.voxel_size[2] for i in (1, 2))
    radius, angle = np.hypot(y[:, None], x), np.arctan2(y[:, None], x) + np.pi
    ring = np.round(2 * radius).astype(int)  # half a voxel wide
    arcs = (angle * np.maximum(ring / 2, ARC * GROUPS / (2 * np.pi)) // ARC).astype(int) % GROUPS
    cells, size = (ring * GROUPS + arcs).ravel(), (ring.max() + 1) * GROUPS
    counts = np.bincount(cells, minlength=size).reshape(-1, GROUPS)
    present = (counts > 0) & (np.count_nonzero(counts, axis=1) >= 4)[:, None]
    n_arcs, sums = np.maximum(present.sum(1), 2), []
    if not present.any():
        return values
    for image in values:
        detail = image - ndimage.gaussian_filter(image, WIDEST / 2, mode="nearest")
        sums.append(np.bincount(cells, detail.ravel(), size).reshape(-1, GROUPS))
    # Rings and the sample's own part of a mean both weaken as the root of the radius.
    scale = np.sqrt(np.arange(len(counts)) + 2)
    means = np.array(sums) / np.maximum(counts, 1) * present * scale[:, None]
    steady = means.sum(2) / n_arcs
    changing = (np.square(means - steady[..., None]) * present).sum(2).mean(0) / (
        n_arcs * (n_arcs - 1)
    )
    usual = 1.48 * np.median(np.abs(steady[:, present.any(1)]))
    # A real wall around the axis stands far out from the usual ring.
    steady *= ~ndimage.maximum_filter1d(np.abs(steady) > 4 * usual, 2 * WIDEST + 1)
    powers = [ndimage.gaussian_filter1d(each, 2 * ARC) for each in (changing, (steady**2).mean(0))]
    share = 1 - powers[0] / np.maximum(powers[1], 1e-30)
    return (
        values
        - (steady * np.where(share > MIN_SHARE, share, 0) / scale).astype(np.float32)[:, ring]
    )
