"""Checks of DART's keys."""

import math
from numbers import Real

import numpy as np

from tomosr.support.errors import InputError


def checked_levels(given: object) -> tuple[float, ...]:
    levels = list(given) if isinstance(given, list | tuple | np.ndarray) else []
    if len(levels) < 2 or not all(isinstance(x, Real) and math.isfinite(x) for x in levels):
        raise InputError(
            f"recon.levels={given} must be auto, or the attenuation of at least two materials in "
            "1/mm, like [0,0.03]."
        )
    if np.any(np.diff(levels) <= 0):
        raise InputError(f"recon.levels={given} must rise. List each level once, the lowest first.")
    return tuple(map(float, levels))


def check_share(key: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{key}={value} must be a number from 0 to 1.")
