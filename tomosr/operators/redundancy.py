"""FDK's redundancy weights, which make every line through the sample count once."""

import numpy as np

from tomosr.geometry import Geometry
from tomosr.operators.detector import corners, level_rays


def ray_weights(real: Geometry, upright: Geometry) -> np.ndarray:
    """The angle in radians that each ray (view, column) of the upright detector stands for.

    One view of `upright` may stand for all, if they are alike.
    """
    angles = view_angles(real)
    offsets = _offsets(upright, _column_points(upright), level_rays(upright))
    if real.is_full_turn:
        return _angular_weights(angles, 2 * np.pi)[:, None] * _overlap_weights(real, offsets)
    if real.beam == "parallel":
        return _angular_weights(angles, np.pi)[:, None] * np.ones_like(offsets)
    along, arc = along_arc(angles)
    return _angular_weights(angles, 2 * np.pi)[:, None] * _parker_weights(
        along[:, None], arc, offsets
    )


def view_angles(geometry: Geometry) -> np.ndarray:
    """Each view's angle about the axis in radians, computed from its source's position."""
    x, y = -toward_axis(geometry).T
    return np.arctan2(x, -y)


def toward_axis(geometry: Geometry) -> np.ndarray:
    """The vectors (view, xy) from the source to the axis; of length 1 for a parallel beam."""
    source = geometry.parts[0, :, :2]
    if geometry.beam == "parallel":
        return -source / np.linalg.norm(source, axis=1, keepdims=True)
    return geometry.position[:0:-1] - source


def is_off_centre(geometry: Geometry) -> bool:
    """Whether a full turn sees a rim of the sample from one side only (half-acquisition)."""
    low, high = edges(geometry)
    excess = abs(high + low) / (high - low) * geometry.n_columns
    return geometry.is_full_turn and excess > max(8, 0.04 * geometry.n_columns)


def angular_gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct angles in order, the gap after each, and which of them each view has."""
    ticks = 2**22  # to a period: angles closer than this are repeats
    distinct, which = np.unique(np.round(angles / period * ticks) % ticks, return_inverse=True)
    gaps = np.diff(distinct, append=distinct[0] + ticks)
    return distinct * period / ticks, gaps * period / ticks, which


def _usual_gap(gaps: np.ndarray) -> float:
    """The step between views, leaving out the widest gap; near repeats hardly count."""
    rest = np.sort(gaps)[:-1] if len(gaps) > 1 else gaps
    return float((rest**2).sum() / rest.sum())


def _angular_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """The angle that each view stands for: half the gap on either side, less a missing wedge."""
    _, gaps, which = angular_gaps(angles, period)
    if len(gaps) > 1 and gaps.max() > max(2.5 * np.sort(gaps)[-2], np.radians(5)) + 1e-5:
        gaps[gaps.argmax()] = _usual_gap(gaps)
    return ((gaps + np.roll(gaps, 1)) / 2 / np.bincount(which))[which]


def along_arc(angles: np.ndarray) -> tuple[np.ndarray, float]:
    """How far along the scanned arc each view is, and the arc's length."""
    distinct, gaps, which = angular_gaps(angles, 2 * np.pi)
    along = (distinct - np.roll(distinct, -1)[gaps.argmax()]) % (2 * np.pi)
    step = _usual_gap(gaps) if len(gaps) > 1 else 1e-3
    return along[which] + step / 2, along.max() + step


def _parker_weights(along: np.ndarray, arc: float, fan_angles: np.ndarray) -> np.ndarray:
    """Parker's (1982) short-scan weights, widened to use every view of a longer arc."""
    spare = arc - np.pi
    rise = _smooth_step(along / np.maximum(spare - 2 * fan_angles, 1e-9))
    return rise * _smooth_step((arc - along) / np.maximum(spare + 2 * fan_angles, 1e-9))


def _overlap_weights(geometry: Geometry, offsets: np.ndarray) -> np.ndarray:
    """The weights of a full turn: 1/2 for lines seen twice, rising to 1 for those seen once."""
    if not is_off_centre(geometry):
        return np.full_like(offsets, 0.5)
    low, high = edges(geometry)
    near, far = sorted((-low, high))
    if near <= 0:
        return np.ones_like(offsets)
    blend = min(near, far - near)
    once = _smooth_step((np.abs(offsets) - near + blend) / blend)
    return 0.5 + 0.5 * once * np.sign(offsets * (high + low))


def _smooth_step(fraction: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def edges(geometry: Geometry) -> tuple[float, float]:
    """The least and greatest offset that every row of every view reaches."""
    points, directions = corners(geometry)
    offsets = np.sort(_offsets(geometry, points[..., :2], directions[..., :2]), axis=1)
    return offsets[:, 1].max(), offsets[:, 2].min()


def _column_points(geometry: Geometry) -> np.ndarray:
    _, detector, u, _ = geometry.parts[:, :, None, :2]
    return detector + (np.arange(geometry.n_columns)[:, None] - (geometry.n_columns - 1) / 2) * u


def _offsets(geometry: Geometry, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far anticlockwise of the axis rays pass: in radians, or mm for a parallel beam."""
    central = toward_axis(geometry)[:, None] @ (1, -1j)
    if geometry.beam == "parallel":
        return ((points - geometry.position[:0:-1]) @ (1, 1j) * central).imag
    return np.angle(directions @ (1, 1j) * central)
