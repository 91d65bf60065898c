"""The misregistration that no rigid move explains: distortion, drift, or a sample that settled."""

from typing import Any

import numpy as np
from scipy import ndimage

WINDOW = 10  # voxels, as a Gaussian's sigma, over which a displacement is estimated
STEPS, MAX_DISPLACEMENT = 3, 2.0
MIN_GAIN = 0.02  # the share of the mismatch that a finer model must remove, where it was not fitted


def displacement(fixed: np.ndarray, moving: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    """(axis, z, y, x) in voxels: `moving` at x + d(x) shows what `fixed` does at x.

    It is affine, or also varies locally, or is None, whichever best predicts the other squares of
    a checkerboard. `moving` may be the sharper, and counts only within `mask`.
    """
    axes = np.array(fixed.shape) >= 4
    inner = ndimage.minimum_filter(mask, 2 * axes + 1, mode="constant")
    if inner.sum() < 500:
        return None
    moving = _blurred_like(fixed, np.where(mask, moving, fixed), inner, axes)
    fixed = ndimage.gaussian_filter(fixed, 0.7 * axes)
    white = np.sum(np.indices(fixed.shape) // 5, 0) % 2 == 0

    errors = [np.square(fixed - moving)[inner].sum(), 0.0, 0.0]
    for fold in (white, ~white):
        for index, field in enumerate(_fitted(fixed, moving, inner & fold, axes, 1), 1):
            errors[index] += np.square(fixed - warped(moving, field))[inner & ~fold].sum()
    # In a thin scan, a plane at a slightly other height would pass for local shifts.
    costs = np.multiply(errors, (1 + MIN_GAIN) ** np.arange(3))
    choice = int(costs[: 3 if axes[0] else 2].argmin())
    return _fitted(fixed, moving, inner, axes, STEPS)[choice - 1] if choice else None


def warped(volume: np.ndarray, field: np.ndarray) -> np.ndarray:
    """`volume` at x + d(x), by cubic splines. Its voxels may divide those of the field."""
    factors = np.floor_divide(volume.shape, field.shape[1:])
    splines = ndimage.spline_filter(volume, output=np.float32, mode="nearest")
    result, steps = np.empty_like(splines), field * factors[:, None, None, None]
    moves = np.flatnonzero(np.array(volume.shape) > 1)
    for z in range(field.shape[1]):
        some = slice(z * factors[0], (z + 1) * factors[0])
        at = np.mgrid[some, : volume.shape[1], : volume.shape[2]].astype(np.float32)
        for axis in moves:
            enlarged = ndimage.zoom(
                steps[axis, z], factors[1:], order=1, mode="nearest", grid_mode=True
            )
            at[axis] += enlarged
        source = splines.squeeze(tuple({0, 1, 2} - set(moves)))
        result[some] = ndimage.map_coordinates(source, at[moves], prefilter=False, mode="nearest")
    return result


def _blurred_like(fixed: np.ndarray, moving: np.ndarray, mask: np.ndarray, axes: Any) -> np.ndarray:
    """The blend of ever smoother copies of `moving` that best gives `fixed`, slightly smoothed."""
    copies = [ndimage.gaussian_filter(moving, sigma * axes) for sigma in (0.6, 0.9, 1.3, 2, 3.5)]
    terms = np.stack([*copies, np.ones_like(moving)], -1)
    wanted = ndimage.gaussian_filter(fixed, 0.7 * axes)[mask]
    return (terms @ np.linalg.lstsq(terms[mask].astype(float), wanted)[0]).astype(np.float32)


def _fitted(
    fixed: np.ndarray, moving: np.ndarray, mask: np.ndarray, axes: Any, steps: int
) -> list[np.ndarray]:
    """Return an affine and a local displacement field, by the method of Lucas and Kanade (1981)."""
    moves, field, fields = np.flatnonzero(axes), np.zeros((3, *fixed.shape), np.float32), []
    places = np.indices(fixed.shape)[moves] / np.array(fixed.shape)[moves, None, None, None] - 0.5
    basis = np.concatenate([np.ones((1, *fixed.shape)), places])

    def smooth(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, WINDOW * axes, mode="constant", truncate=2.5)

    for is_local in (False, True):
        for _ in range(steps):
            seen = warped(moving, field) if field.any() else moving
            slopes, error = np.array(np.gradient(seen, axis=tuple(moves))) * mask, fixed - seen
            if is_local:
                normal = np.array([[smooth(a * b) for a in slopes] for b in slopes]).T
                # Where there are few edges, the affine field stands.
                normal += 0.1 * normal.mean((0, 1, 2)).trace() / len(moves) * np.eye(len(moves))
                pull = np.array([smooth(each * error) for each in slopes]).T
                step = np.linalg.solve(normal + 1e-30 * np.eye(len(moves)), pull[..., None])[
                    ..., 0
                ].T
            else:
                terms = (slopes[:, None, mask] * basis[:, mask]).reshape(-1, mask.sum()).T
                weights = np.linalg.lstsq(terms, error[mask], rcond=1e-3)[0]
                step = np.tensordot(weights.reshape(len(moves), -1), basis, 1)
            field[moves] = np.clip(field[moves] + step, -MAX_DISPLACEMENT, MAX_DISPLACEMENT)
        fields.append(field.copy())
    return fields
