"""Exponential binning: a long, even filter from a few numbers."""

import numpy as np


def knots(reach: int) -> list[int]:
    """The pixel offsets at which a filter is free: dense at its centre, then doubling."""
    doubling = (2**power + 1 for power in range(reach.bit_length()))
    return sorted({0, 1, reach, *(knot for knot in doubling if knot < reach)})


def binned_basis(reach: int) -> np.ndarray:
    """(knot, tap): mirrored hat functions over the offsets from -reach to reach."""
    offsets, at = np.abs(np.arange(-reach, reach + 1)), knots(reach)
    return np.stack([np.interp(offsets, at, heights) for heights in np.eye(len(at))])


def for_other_pixels(taps: np.ndarray, ratio: float) -> np.ndarray:
    """Filters (..., tap) for pixels `ratio` times as wide, with the same response per mm.

    Frequencies that either size of pixel cannot hold are dropped.
    """
    reach = taps.shape[-1] // 2
    new_reach, band = int(np.ceil(reach / ratio)), min(1, 1 / ratio)
    distances = np.arange(-new_reach, new_reach + 1) * ratio - np.arange(-reach, reach + 1)[:, None]
    return taps @ np.sinc(band * distances) * band * ratio**2
