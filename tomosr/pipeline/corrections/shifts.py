"""Moving each view back by its drift."""

import numpy as np

from tomosr.geometry import Geometry, LazyProjections, Scan
from tomosr.geometry.lazy import batches
from tomosr.support.cache import digest

_LOBES = 3


def undo_drift(scan: Scan, drift: np.ndarray) -> Scan:
    """Return the scan with each view moved back by its `drift`, (view, [columns, rows]) in pixels.

    The images are resampled, so the geometry stays the circle that every method expects.
    What comes in from beyond the detector repeats its edge.
    """
    source, (_, height, width) = scan.projections, scan.geometry.shape
    if height == 1:
        drift = drift * [1, 0]  # a single row cannot move up or down

    def read(views: np.ndarray, rows: slice) -> np.ndarray:
        count = rows.stop - rows.start
        result = np.empty((len(views), count, width), np.float32)
        for batch in batches(len(views), count * width):
            down = drift[views[batch], 1]
            reach = _LOBES if down.any() else 0
            ends = (
                rows.start + np.floor(down.min()) - reach,
                rows.stop + np.ceil(down.max()) + reach,
            )
            first, last = int(np.clip(ends[0], 0, height - 1)), int(np.clip(ends[1], 1, height))
            block = source[views[batch], first:last]
            for image, out, move in zip(block, result[batch], drift[views[batch]], strict=True):
                image = _sampled(image, rows.start - first, move[1], count, 0)
                out[:] = _sampled(image, 0, move[0], width, 1)
        return result

    fingerprint = digest(source, "drift", drift)
    return Scan(scan.geometry, LazyProjections(scan.geometry.shape, read, fingerprint), scan.name)


def beyond_rigid(drift: np.ndarray, geometry: Geometry, centred: bool = False) -> np.ndarray:
    """Return `drift` less the part that equals a rigid move of the sample, which no scan shows.

    If `centred`, also less what another `center` would explain.
    """
    origin, step = np.array(geometry.position[::-1]), geometry.pixel[1] / geometry.magnification
    rows, columns = geometry.project(origin + np.vstack([np.zeros(3), 1e-3 * step * np.eye(3)]))
    moves = np.stack([columns[:, 1:] - columns[:, :1], rows[:, 1:] - rows[:, :1]], 1) * 1e3
    if centred:
        moves = np.dstack([moves, np.broadcast_to([1.0, 0.0], (len(moves), 2))])
    basis = moves.reshape(drift.size, -1)
    return drift - (basis @ (np.linalg.pinv(basis, 1e-6) @ drift.ravel())).reshape(drift.shape)


def _sampled(image: np.ndarray, first: int, move: float, count: int, axis: int) -> np.ndarray:
    """Return `count` Lanczos-interpolated samples along `axis`, from `first` + `move` on."""
    whole = int(np.floor(move))
    taps = np.arange(1 - _LOBES, _LOBES + 1) if move != whole else np.zeros(1, int)
    weights = np.sinc(taps - (move - whole)) * np.sinc((taps - (move - whole)) / _LOBES)
    places = first + whole + np.arange(taps[0], count + taps[-1])
    padded = np.moveaxis(image.take(places, axis, mode="clip"), axis, 0)
    total = np.zeros_like(padded[:count])
    for i, weight in enumerate((weights / weights.sum()).astype(np.float32)):
        total += weight * padded[i : i + count]
    return np.moveaxis(total, 0, axis)
