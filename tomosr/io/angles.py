"""Telling degrees from radians where a file's label is wrong."""

import math

import numpy as np

_COARSE_RADIANS = 0.2  # a step that would leave only 15 views in half a turn
_GOLDEN_RADIANS = np.pi * np.array([0.382, 0.618, 0.764, 1.236])


def cannot_be_radians(angles: np.ndarray) -> bool:
    """Whether angles that are labelled radians make sense only as degrees.

    Their range alone cannot tell: golden-angle scans and time series also run far beyond 2 pi.
    """
    values = np.unique(angles[np.isfinite(angles)])
    if len(values) < 4 or not 4 * np.pi < (span := float(np.ptp(values))) < 730:
        return False
    step = span / (len(values) - 1)
    if span > 90 and _divides(step, 360):
        return True
    if _divides(step, 2 * np.pi) or np.isclose(step, _GOLDEN_RADIANS, 1e-3).any():
        return False
    return step >= _COARSE_RADIANS or abs(math.remainder(span, 180)) < 2 * step


def _divides(step: float, turn: float) -> bool:
    return abs(math.remainder(turn / step, 1)) < 1e-3
