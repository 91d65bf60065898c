"""Sizes far above real use. Past them a file is refused before any work is spent on it."""

import math
from collections.abc import Sequence

from tomosr.support.errors import InputError

HEADER_BYTES = 4 * 10**6  # a scanner's header, or a description
TABLE_BYTES = 64 * 10**6  # angles or vectors, as text
YAML_DEPTH = 16
FRAMES = 10**6
FRAME_SIDE = 10**5
FRAME_PIXELS = 10**9
NO_DATA = 1e20  # programs mark missing values by this or more, up to float32's 3.4e38
ARRAY_ROWS = 2 * 10**9
ARRAY_VALUES = 10**13
SMALLEST_NUMBER, LARGEST_NUMBER = 1e-30, 1e12


def check_shape(name: object, shape: Sequence[int]) -> None:
    """Refuse a stack of (frames, rows, columns) that is empty or absurdly large."""
    size = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its shape is {size}.")
    for count, limit, what in (
        (shape[0], FRAMES, "frames"),
        (max(shape[1:]), FRAME_SIDE, "pixels a side"),
        (math.prod(shape[1:]), FRAME_PIXELS, "pixels a frame"),
        (math.prod(shape[:2]), ARRAY_ROWS, "rows in all"),
        (math.prod(shape), ARRAY_VALUES, "values"),
    ):
        if count > limit:
            raise InputError(f"{name} has shape {size}, over the limit of {limit:,} {what}.")
