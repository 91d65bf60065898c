"""Fan-to-parallel rebinning: a fan beam's rays, sorted into parallel views.

Each ray is shared among the nearest of the parallel views, which are dense enough to hold the
finest detail at the rim. No view is interpolated from its neighbours, so the fan's angles may be
sparse or uneven, and the result keeps the sharpness and the streaks of the direct sum.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from tomosr.geometry import Geometry, Grid
from tomosr.operators import detector, redundancy
from tomosr.operators.cpu.lanes import LANES, filled, inlined, kernel, load, pointer, store, total

FINENESS = 2  # parallel rays to a pixel at the axis
_VIEW_STEP = 0.8  # pixels that the rim turns between parallel views
_TAPS, _PLACES = 16, 4096  # views that share a ray, and the places between two that are told apart
_BLOCK = 32  # rays whose views stay in the cache together


class Rebinning:
    """Rebins rows of an upright detector that have `margins` more columns on either side.

    The parallel views have `width` rays, `pitch` mm apart and centred on the axis. Offsets in
    view i count along the direction `angles[i]`, in radians from x toward y.
    """

    def __init__(self, geometry: Geometry, grid: Grid, margins: tuple[int, int] = (0, 0)) -> None:
        self.pixel = geometry.pixel[1] / geometry.magnification
        self.pitch = self.pixel / FINENESS
        self._n_columns = geometry.n_columns + sum(margins) + 2
        toward = redundancy.toward_axis(geometry) @ (1, 1j)
        radius = np.abs(toward)
        # A ray that leaves the source at the angle g from the axis meets column a / b, where each
        # is a mix of cos(g) and sin(g). Columns count from a zero that is put before each row.
        a, b = (detector.matrices(geometry)[:, :2, :2] @ (1, 1j)).T * toward.conj() / radius
        ends = np.array([[0], [geometry.n_columns]])
        seen, reach = (
            np.abs(radius * np.sin(np.arctan(-(a - u * b).real / (a - u * b).imag))).max()
            for u in (ends, ends + np.array([[-margins[0] - 1], [margins[1] + 1]]))
        )
        a += (margins[0] + 0.5) * b
        self.width = 2 * math.floor(min(reach, 0.999 * radius.min()) / self.pitch) + 1
        rim = np.hypot(*(grid.corners[:, :2] - geometry.position[:0:-1]).T).max()
        count = max(math.ceil(np.pi * min(rim, seen) / self.pixel / _VIEW_STEP), 2 * _TAPS)
        self.angles = np.pi * np.arange(count) / count
        self._margin = (
            math.ceil(np.arcsin(min(reach / radius.min(), 1)) / np.pi * count) + _TAPS // 2 + 1
        )
        self.shape = self.width, count + 2 * self._margin
        self._turns = np.angle(1j * toward) % (2 * np.pi) / np.pi * count
        fans = np.column_stack([a.real, a.imag, b.real, b.imag, radius / self.pitch])
        sizes = np.array([np.abs(a[0])] * 2 + [np.abs(b[0])] * 2 + [fans[0, 4]])
        self._fans = fans[:1] if (np.abs(fans - fans[0]) < 1e-6 * sizes).all() else fans

    def parallel(self, rows: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        """The parallel views (angle, `width`) of FDK's weighted rows, which start and end in 0."""
        count, margin = len(self.angles), self._margin
        views = np.zeros(self.shape, np.float32)
        self._sweep(rows, views, which, True)
        # Half a turn on, the rays run backward.
        views[:, count : count + margin] += views[::-1, :margin]
        views[:, margin : 2 * margin] += views[::-1, count + margin :]
        return self.inner(views)

    def fans(self, views: np.ndarray, which: slice) -> np.ndarray:
        """The transpose of `parallel`, from an array of `shape` whose `inner` part is filled."""
        count, margin = len(self.angles), self._margin
        views[:, :margin] = views[::-1, count : count + margin]
        views[:, count + margin :] = views[::-1, margin : 2 * margin]
        rows = np.zeros((len(self._turns[which]), self._n_columns), np.float32)
        self._sweep(rows, views, which, False)
        return rows

    def inner(self, views: np.ndarray) -> np.ndarray:
        """(angle, `width`): an array of `shape` without its margins."""
        return views[:, self._margin : -self._margin].T

    def _sweep(self, rows: np.ndarray, views: np.ndarray, which: slice, inward: bool) -> None:
        fans, turns = self._fans[which if len(self._fans) > 1 else ...], self._turns[which]
        assert rows.flags.c_contiguous and rows.shape == (len(turns), self._n_columns)
        options = len(self.angles), self.pixel**-2, _shares(), np.empty((_BLOCK, 4), np.float32)
        _rebin(rows, views, fans, turns, *options, inward)


@cache
def _shares() -> np.ndarray:
    """(place between two views, tap): a windowed sinc, flat up to 0.35 cycles a view.

    A cheaper kernel will not do. Whatever it passes near one cycle a view puts ghosts of the
    sources within the slice, as fine ripples about its rim.
    """
    distance = np.arange(_TAPS) - (_TAPS // 2 - 1) - (np.arange(_PLACES)[:, None] + 0.5) / _PLACES
    shares = np.sinc(distance) * np.i0(7.5 * np.sqrt(1 - (2 * distance / _TAPS) ** 2))
    return (shares / shares.sum(1, keepdims=True)).astype(np.float32)


@kernel
def _rebin(
    rows: np.ndarray,  # (view, column)
    views: np.ndarray,  # (ray, angle)
    fans: np.ndarray,  # (view or 1, 5): a and b as above, and the source's distance in rays
    turns: np.ndarray,  # where each view's central ray lies among the parallel views
    count: int,
    gain: float,
    shares: np.ndarray,
    table: np.ndarray,
    inward: bool,
) -> None:
    width, pitch = views.shape
    for first in range(0, width, _BLOCK):
        size = min(_BLOCK, width - first)
        for view in range(len(rows)):
            if view < len(fans):
                _tabulate(table[:size], fans[view], first - width // 2, rows.shape[1], count, gain)
            is_opposite = turns[view] >= count
            start = turns[view] - count * is_opposite + (pitch - count) // 2 - (_TAPS // 2 - 1)
            line, step = (width - 1 - first, -pitch) if is_opposite else (first, pitch)
            row, start = pointer(rows, view * rows.shape[1]), int(start * _PLACES)
            for ray in range(size):
                column, place = int(table[ray, 0]), start + int(table[ray, 3])
                cells = pointer(views, line * pitch + ray * step + place // _PLACES)
                weights = pointer(shares, place % _PLACES * _TAPS)
                if inward:
                    value = row[column] * table[ray, 1] + row[column + 1] * table[ray, 2]
                    for part in range(0, _TAPS, LANES):
                        store(cells, part, load(cells, part) + load(weights, part) * value)
                    continue
                sums = filled(0)
                for part in range(0, _TAPS, LANES):
                    sums += load(cells, part) * load(weights, part)
                row[column] += total(sums) * table[ray, 1]
                row[column + 1] += total(sums) * table[ray, 2]


@inlined
def _tabulate(table: Any, fan: Any, first: int, n_columns: int, count: int, gain: float) -> None:
    """For each ray: a column, its weight and the next one's, and the fan angle in places."""
    radius = fan[4]
    gain /= abs(fan[0] * fan[3] - fan[1] * fan[2]) * radius
    for ray in range(len(table)):
        sine = (first + ray) / radius
        cosine = math.sqrt(1 - sine * sine)
        depth = fan[2] * cosine + fan[3] * sine
        column, weight = (fan[0] * cosine + fan[1] * sine) / depth, gain / cosine
        if not (depth > 0 and 0 <= column < n_columns - 1):
            column = weight = 0.0
        table[ray, 0], past = int(column), column - int(column)
        table[ray, 1], table[ray, 2] = weight * (1 - past), weight * past
        table[ray, 3] = np.rint(math.asin(sine) / np.pi * count * _PLACES)
