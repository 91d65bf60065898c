"""Moving the detector so that the rotation axis falls elsewhere on it."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Geometry


def with_axis(
    geometry: Geometry,
    center: float | None = None,
    center_row: float | None = None,
    roll: float | None = None,
) -> Geometry:
    """`geometry` with these description keys changed. Each view keeps its own deviations."""
    source, detector, u, v = geometry.parts
    middle_row, middle = (geometry.n_rows - 1) / 2, (geometry.n_columns - 1) / 2
    pivot = detector + (geometry.center - middle) * u + (geometry.center_row - middle_row) * v
    if roll is not None:
        twist = np.radians(roll - upright_roll(geometry))
        aspect = geometry.pixel[1] / geometry.pixel[0]
        cos, sin = np.cos(twist), np.sin(twist)
        u, v = cos * u + sin * aspect * v, cos * v - sin / aspect * u
    center = geometry.center if center is None else center
    center_row = geometry.center_row if center_row is None else center_row
    detector = pivot - (center - middle) * u - (center_row - middle_row) * v
    return replace(geometry, vectors=np.hstack([source, detector, u, v]))


def upright_roll(geometry: Geometry) -> float:
    """The roll within 90 degrees of 0, also where stored vectors have rows that run down z."""
    return (geometry.roll + 90) % 180 - 90
