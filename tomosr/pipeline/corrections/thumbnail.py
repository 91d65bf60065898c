"""One small slice, to judge a scan by while it is being opened.

It uses NumPy alone, since importing torch or scikit-image would slow every `tomosr inspect`.
"""

import numpy as np

from tomosr.geometry import Geometry, Scan
from tomosr.geometry.lazy import batches, spaced_indices

_WIDTH, _VIEWS, _DIRECTIONS = 192, 360, 180
_FEWEST_COLUMNS = 32
_TRUNCATED = 0.2  # the edges' line integral, as a share of the largest


def level_sinogram(scan: Scan) -> np.ndarray | None:
    """Return a parallel-beam sinogram (offset, direction) of a slice near the source's level.

    The offsets are even and centred on the axis. None if some rays were never measured.
    """
    geometry = scan.geometry
    if geometry.n_columns < _FEWEST_COLUMNS or geometry.n_views < 8:
        return None
    first_turn = np.flatnonzero(np.abs(geometry.angles - geometry.angles[0]) < 360)
    views = first_turn if len(first_turn) > 20 else np.arange(geometry.n_views)
    views = views[np.argsort(geometry.angles[views] % 360)][spaced_indices(len(views), _VIEWS)]
    cell = cell_width(geometry)
    rows, width = _fullest_rows(scan, min(max(cell, 2), 8)), geometry.n_columns // cell
    parts = batches(len(views), (rows.stop - rows.start) * geometry.n_columns)
    lines = np.concatenate([scan.projections[views[part], rows].mean(1) for part in parts])
    lines = lines[:, : width * cell].reshape(len(views), width, cell).mean(2)

    # Each ray as a direction, and its signed distance from the axis.
    columns = (np.arange(width) + 0.5) * cell - 0.5
    points, along = geometry.rays(views[:, None], (rows.start + rows.stop - 1) / 2, columns)
    points = points - geometry.position[::-1]
    turn = np.arctan2(along[..., 1], along[..., 0])
    distance = np.median(points[..., 0] * np.sin(turn) - points[..., 1] * np.cos(turn), axis=0)
    directions = np.pi * np.arange(2 * _DIRECTIONS) / _DIRECTIONS
    table = np.array(
        [_interpolate_angles(directions, *each) for each in zip(turn.T, lines.T, strict=True)]
    )

    order, radius = np.argsort(distance), np.abs(distance).max()
    offsets = np.linspace(-radius, radius, round(2 * radius * (width - 1) / np.ptp(distance)) + 1)
    if len(offsets) > 2 * width:  # the axis is off the detector
        return None
    if not geometry.is_full_turn:  # then only the narrower side is seen from all directions
        offsets = offsets[np.abs(offsets) <= min(distance.max(), -distance.min())]
    if len(offsets) < _FEWEST_COLUMNS // 2:
        return None
    even = np.array(
        [np.interp(offsets, distance[order], d[order], np.nan, np.nan) for d in table.T]
    )
    both = np.stack([even[:_DIRECTIONS].T, even[_DIRECTIONS:, ::-1].T])
    counts = np.isfinite(both).sum(0)
    sinogram = (np.nansum(both, 0) / np.maximum(counts, 1))[1:-1]
    return sinogram if counts[1:-1].all() else None


def cell_width(geometry: Geometry) -> int:
    """How many columns make one offset of the sinogram."""
    return -(-geometry.n_columns // _WIDTH)


def fits_in_view(sinogram: np.ndarray) -> bool:
    """Whether the rays at both ends of the sinogram pass through air."""
    ends = sinogram[[0, 1, -2, -1]]
    return bool(np.percentile(ends, 90) < _TRUNCATED * np.percentile(sinogram, 99.9))


def filtered_back_projection(sinograms: np.ndarray) -> np.ndarray:
    """Return a slice for each of (sinogram, offset, direction), 0 outside the field of view.

    The ramp is that of Kak and Slaney, Principles of Computerized Tomographic Imaging (1988),
    chapter 3, under a Hann window.
    """
    _, width, count = sinograms.shape
    places = np.fft.fftfreq(4 * width, 1 / (4 * width))
    taps = np.where(places % 2, -1 / (np.pi * np.maximum(np.abs(places), 1)) ** 2, places == 0)
    taps[0] = 0.25
    ramp = np.fft.rfft(taps).real * np.hanning(4 * width + 1)[2 * width :]
    filtered = np.fft.irfft(np.fft.rfft(sinograms, 4 * width, 1) * ramp[:, None], axis=1)
    y, x = np.indices((width, width)) - (width - 1) / 2
    inside = np.hypot(x, y) < (width - 1) / 2
    x, y, total = x[inside], y[inside], np.zeros((len(sinograms), inside.sum()))
    for i, turn in enumerate(np.pi * np.arange(count) / count):
        at = x * np.cos(turn) + y * np.sin(turn) + (width - 1) / 2
        lower = at.astype(int)
        share = at - lower
        for sums, line in zip(total, np.ascontiguousarray(filtered[..., i]), strict=True):
            sums += line[lower] + share * np.diff(line)[lower]
    slices = np.zeros((len(sinograms), width, width))
    slices[:, inside] = total * np.pi / count
    return slices


def _fullest_rows(scan: Scan, count: int) -> slice:
    """The rows nearest the source's level in which the sample is about as thick as anywhere."""
    geometry = scan.geometry
    count = min(count, geometry.n_rows)
    depth = np.mean(
        [np.percentile(scan.projections[v], 95, 1) for v in spaced_indices(geometry.n_views, 3)], 0
    )
    thick = np.flatnonzero(depth >= depth.max() - 0.3 * abs(depth.max()))
    row = thick[np.abs(thick - geometry.center_row).argmin()]
    first = int(np.clip(row - (count - 1) // 2, 0, geometry.n_rows - count))
    return slice(first, first + count)


def _interpolate_angles(wanted: np.ndarray, turns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` at the angles `wanted`, in radians; NaN well inside a gap between `turns`."""
    ring = np.unique(np.round(turns % (2 * np.pi), 6))
    ring = np.concatenate([ring[-1:] - 2 * np.pi, ring, ring[:1] + 2 * np.pi])
    after = np.searchsorted(ring, wanted).clip(1, len(ring) - 1)
    apart, step = (
        np.minimum(ring[after] - wanted, wanted - ring[after - 1]),
        np.median(np.diff(ring)),
    )
    found = np.interp(wanted, turns, values, period=2 * np.pi)
    return np.where(apart <= max(1.5 * step, np.radians(3)), found, np.nan)
