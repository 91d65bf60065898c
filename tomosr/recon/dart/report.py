"""How well a segmentation explains the scan, and a warning when it should not be trusted."""

import logging
from typing import Any

import numpy as np

from tomosr.recon.dart.loop import Segmentation, neighbourhood_filter, smoothed, undecided

UNEXPLAINED = 0.04  # of the projections' size, beyond their noise
IN_BETWEEN = 0.05  # of the object

log = logging.getLogger(__name__)


def root_mean_square(projections: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(projections), dtype=float)))


def assess(
    result: Segmentation, start: np.ndarray, fineness: int, name: str, least: float = 1e-30
) -> dict[str, Any]:
    """The report of a segmentation. Warns if the sample does not look like a few materials.

    `start` is the grey volume that DART began from, with `fineness` voxels to a pixel.

    Errors count against projections of at `least` that size; against air, any would seem large.
    """
    size = max(root_mean_square(result.measured), least)
    error, noise = result.error / size, estimate_noise(result.residual) / size
    between = _share_in_between(start[::fineness, ::fineness, ::fineness], result.levels)
    findings = []
    if error**2 - noise**2 > UNEXPLAINED**2:
        findings.append(f"its projections are missed by {error:.1%}, where noise is {noise:.1%}")
    if between > IN_BETWEEN:
        findings.append(f"{between:.0%} of it is in wide regions between the grey levels")
    if findings:
        log.warning(
            f"{name} does not look like {len(result.levels)} materials: {', and '.join(findings)}. "
            "Do not trust the labels. Check the geometry, recon.materials and recon.levels, raise "
            "recon.upsample for thin walls, or use recon=sirt."
        )
    return {
        "projection_error": float(error),
        "noise": float(noise),
        "corrected": result.corrected,
        "iterations": result.iterations,
    }


def estimate_noise(residual: np.ndarray) -> float:
    """The noise's standard deviation, from differences between neighbouring views and columns."""
    for axis in (0, 2):
        if residual.shape[axis] > 1:
            residual = np.diff(residual, axis=axis) / np.sqrt(2)
    return float(np.sqrt(np.pi / 2) * np.abs(residual).mean())


def _share_in_between(grey: np.ndarray, levels: np.ndarray) -> float:
    """The share of the object in wide regions whose grey value is far from every level.

    Edges are grey too, but only a pixel or two wide, so they are left out.
    """
    grey = smoothed(grey, 0.8)
    astray = undecided(grey, levels, 0.2) | (grey > 1.25 * levels[-1])
    wide = neighbourhood_filter(neighbourhood_filter(astray, np.minimum), np.minimum)
    return int(wide.sum()) / max(int(np.sum(grey > 0.2 * levels[1])), 1)
