"""Telling counts, transmission and line integrals apart by their values."""

import logging

import numpy as np

from tomosr.geometry.lazy import spaced_indices
from tomosr.io.scans.description import Keys
from tomosr.io.stacks.stack import Stack

log = logging.getLogger(__name__)

_LARGEST_LINE_INTEGRAL = 50


def guess_values(frames: Stack, keys: Keys) -> str:
    """Return `values`. Air is bright in counts and transmission, and near 0 in line integrals."""
    if keys.keys() & {"flats", "darks"} or keys.get("white", "auto") != "auto":
        return "counts"
    if frames.stored.kind != "f":
        return "counts"
    sample = _sample(frames)
    if np.percentile(sample, 99) > _LARGEST_LINE_INTEGRAL:
        return "counts"
    low, high = np.percentile(sample, [1, 99])
    edges = np.median(sample[..., [0, -1]])
    if edges > (low + high) / 2 and high > 0.5:
        return "transmission" if high < 1.5 else "counts"
    return "line_integrals"


def check_values(frames: Stack, values: str, name: str) -> None:
    """Warn if a view contradicts what `values` says."""
    if values == "counts" and frames.stored.kind != "f":
        if frames.stored.itemsize == 1:
            log.warning("%s has 8-bit images, which are too coarse for good values.", name)
        return
    sample = _sample(frames)
    high, edges = np.percentile(sample, 99), np.median(sample[..., [0, -1]])
    largest = _LARGEST_LINE_INTEGRAL * (20 if values == "line_integrals" else 1)
    if values != "counts" and high > largest:
        log.warning("%s has values=%s, but they reach %.4g, like counts.", name, values, high)
    elif values != "line_integrals" and abs(edges) < 0.05 * high < 1:
        log.warning(
            "%s has values=%s, but its edges are near 0, as in line integrals. If the logarithm "
            "was already taken, give values=line_integrals.",
            name,
            values,
        )


def _sample(frames: Stack) -> np.ndarray:
    """Some rows from the middle half of a few views."""
    count, height, _ = frames.shape
    rows = slice(height // 4, height - height // 4, 1 + height // 128)
    return np.nan_to_num(
        frames[spaced_indices(count, 3 if height > 8 else 16), rows], posinf=0, neginf=0
    )
