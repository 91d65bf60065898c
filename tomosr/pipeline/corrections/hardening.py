"""Beam hardening: a polynomial of the line integrals, and the one that makes materials flat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from tomosr.geometry import LazyProjections, Scan
from tomosr.pipeline.corrections.thumbnail import (
    filtered_back_projection,
    fits_in_view,
    level_sinogram,
)
from tomosr.support.cache import digest

_SLIGHT_CUPPING = 0.01
_PATCH = 6  # pixels


@dataclass(frozen=True)
class Hardening:
    """`coefficients` start with that of the first power, and hold up to the line integral `reach`.

    `cupping` is the spread that they remove within a material, as a share of its value. Without
    coefficients, `why_not` says what stood in the way, unless the scan simply needs none.
    """

    coefficients: tuple[float, ...] = ()
    reach: float = np.inf
    cupping: float = 0.0
    why_not: str = ""


def correct_beam_hardening(
    scan: Scan, coefficients: Sequence[float], reach: float = np.inf
) -> Scan:
    """Return the scan with each line integral p replaced by c1 p + c2 p^2 + ...

    Above `reach`, the curve goes on as a straight line.
    """
    source = scan.projections
    slope = float(Polynomial([0, *coefficients]).deriv()(reach)) if reach < np.inf else 0

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        block = source[views, rows]
        for image in block:
            within = np.minimum(image, np.float32(reach))
            total = within * np.float32(coefficients[-1])
            for coefficient in coefficients[-2::-1]:
                total += np.float32(coefficient)
                total *= within
            image[:] = total + slope * (image - within) if slope else total
        return block

    fingerprint = digest(source, "hardening", list(coefficients), reach)
    return Scan(scan.geometry, LazyProjections(scan.geometry.shape, read, fingerprint), scan.name)


def find_hardening(scan: Scan) -> Hardening:
    """Return the cubic that makes one small slice most nearly constant between its edges.

    This is the empirical cupping correction of Kachelriess et al., Medical Physics 33, 1269 (2006),
    with the sample in place of a water phantom.

    Reconstruction is linear, so that slice is a weighted sum of the slices of p, p^2 and p^3.
    The matter keeps its mean value.
    """
    sinogram = level_sinogram(scan)
    if sinogram is None:
        return Hardening(why_not="it needs half a turn of views, and at least 32 columns")
    air, reach = float(np.median(sinogram[[0, 1, -2, -1]])), float(np.percentile(sinogram, 99.9))
    if not reach > 0.02:
        return Hardening(why_not="the middle rows show no sample")
    if not fits_in_view(sinogram):
        # The cupping that truncation causes looks just the same.
        return Hardening(why_not="the sample is wider than the view")
    powers = np.stack([sinogram**n - air**n for n in (1, 2, 3)])
    slices = filtered_back_projection(powers / (reach ** np.arange(1, 4))[:, None, None])
    deviations, means = _within_materials(slices)
    if len(deviations) < 12:
        return Hardening(why_not="no material is wide enough to show it")
    before = np.mean((deviations[:, 0] / means[0]) ** 2)
    # An absurd cubic hints at a real shell or core. Then the simpler curve must fit all the better.
    for degree, most_left in ((3, 0.6), (2, 0.25)):
        weights, left = _flattest(deviations[:, :degree], means[:degree])
        slopes = Polynomial([0, *weights]).deriv()(np.linspace(0, 1, 21))
        # A beam only ever hardens, so the curve steepens, give or take the error of a cubic.
        if 0 < 0.85 * slopes[0] < slopes.min() and slopes[-1] > max(slopes[0], 0.9 * slopes.max()):
            cupping = np.sqrt(12 * max(before - left, 0))  # the range of an even spread
            if cupping < _SLIGHT_CUPPING or left > most_left * before:
                break
            coefficients = weights * means[0] / reach ** np.arange(degree)
            return Hardening(tuple(float(f"{c:.4g}") for c in coefficients), reach, float(cupping))
    return Hardening()


def _within_materials(slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How patches differ from their own region, as (patch, slice); and each slice's mean in matter.

    A region is an area of matter that no edge crosses.
    """
    from scipy import ndimage  # slow to import

    smooth = ndimage.gaussian_filter(slices[0], 1)
    matter = smooth > 0.25 * np.percentile(smooth[smooth > 0.1 * smooth.max()], 20, method="lower")
    if not matter.any():
        return np.zeros((0, len(slices))), np.ones(len(slices))
    slope = np.hypot(*np.gradient(smooth))
    steep = max(0.012 * np.median(smooth[matter]), 3 * np.percentile(slope[matter], 30))
    regions, _ = ndimage.label(ndimage.binary_erosion(matter & (slope < steep)))
    rows, columns = np.nonzero(regions)
    if not len(rows):
        return np.zeros((0, len(slices))), np.ones(len(slices))
    values, labels = slices[:, rows, columns], regions[rows, columns] - 1
    levels = np.array([np.bincount(labels, each) for each in values]) / np.bincount(labels)
    cells = (labels * len(smooth) + rows // _PATCH) * len(smooth) + columns // _PATCH
    patches, sizes = np.unique(cells, return_inverse=True, return_counts=True)[1:]
    sums = np.array([np.bincount(patches, each) for each in values - levels[:, labels]])
    # Weighted so that a mean over patches is a mean over their pixels.
    return (sums / np.sqrt(sizes * sizes.mean())).T, values.mean(1)


def _flattest(deviations: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights of least spread that keep the mean at 1, and the variance that they leave."""
    weights = np.linalg.lstsq(deviations.T @ deviations, means)[0]
    weights /= weights @ means
    return weights, float(np.mean((deviations @ weights) ** 2))
