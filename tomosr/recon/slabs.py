"""Solving a grid that does not fit in memory, in overlapping slabs.

The rays that cross some slices also cross others above and below, the more so the wider the cone.
A slab solves for all of those, and keeps only the slices that it sees in full.
"""

import logging
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomosr.geometry import Geometry, Grid, Scan
from tomosr.recon.extent import row_ranges, rows_seeing
from tomosr.recon.overhang import sample_views
from tomosr.support.memory import Memory, budget, require

log = logging.getLogger(__name__)

Shape = tuple[int, ...]
Footprint = Callable[[Shape, Shape], int]  # the bytes to solve a grid from a stack of projections

OVERLAP = 4  # detector rows, beyond what the rays climb
MIN_DEPTH = 4  # slices; with fewer, nearly all the work would go to the overlap


@dataclass(frozen=True, eq=False)
class Slab:
    """To get the `kept` slices of a grid, solve for the `solved` ones from these views and rows."""

    kept: range
    solved: range
    views: np.ndarray
    rows: slice

    def scan(self, whole: Scan) -> Scan:
        every = len(self.views) == whole.geometry.n_views
        return whole.select(slice(None) if every else self.views, self.rows)

    def grid(self, whole: Grid) -> Grid:
        return whole.slab(self.solved.start, self.solved.stop)

    def crop(self, solution: np.ndarray) -> np.ndarray:
        return solution[self.kept.start - self.solved.start :][: len(self.kept)]


@dataclass(frozen=True)
class Slabs:
    """The slabs of `grid` that fit in `memory`. `overlap` multiplies the usual one."""

    geometry: Geometry
    grid: Grid
    footprint: Footprint
    memory: Memory
    overlap: float = 1.0

    def around(self, kept: range) -> Slab:
        """The slab to solve in order to keep these slices, with its overlap.

        Errors creep in from slices that are seen only in part, as far as a ray climbs, so the
        overlap is at least that.
        """
        tight = self.seeing(kept, 0).solved
        climb = max(kept.start - tight.start, tight.stop - kept.stop)
        return self.seeing(kept, math.ceil(self.overlap * (climb + OVERLAP * self._row_height)))

    def seeing(self, kept: range, margin: int) -> Slab:
        """The slab that sees in full these slices, and `margin` more on either side."""
        geometry, depth = self.geometry, self.grid.shape[0]
        seen = range(max(kept.start - margin, 0), min(kept.stop + margin, depth))
        if geometry.is_2d or len(seen) == depth:
            return self.whole(kept)
        box = self.grid.slab(seen.start, seen.stop)
        low, high = row_ranges(geometry, box)
        views = np.flatnonzero((high > 0) & (low < geometry.n_rows))
        if not len(views):  # beyond the beam
            views = np.arange(geometry.n_views)
        rows = rows_seeing(geometry.select(views), box)
        heights = _heights(geometry.select(views, rows), self.grid)
        first, last = np.clip((heights - self.grid.corner[0]) / self.grid.voxel_size[0], 0, depth)
        solved = range(min(int(first + 1e-3), seen.start), max(int(last + 0.999), seen.stop))
        return Slab(kept, solved, views, rows)

    def whole(self, kept: range) -> Slab:
        return Slab(kept, range(self.grid.shape[0]), np.arange(self.geometry.n_views), slice(None))

    def bytes_for(self, slab: Slab) -> int:
        area = self.grid.shape[1:]
        stack = (
            len(slab.views),
            len(range(self.geometry.n_rows)[slab.rows]),
            self.geometry.n_columns,
        )
        # Meanwhile the slab before is remembered, and the writer holds pieces of it.
        waiting = 0 if len(slab.solved) == self.grid.shape[0] else 12 * len(slab.kept)
        return self.footprint((len(slab.solved), *area), stack) + waiting * area[0] * area[1]

    def covering(self, wanted: range, what: str, cure: str) -> list[Slab]:
        """As few slabs as fit, which keep the `wanted` slices between them."""
        allowed, slabs, start = budget(self.memory), [], wanted.start
        if self.bytes_for(self.whole(wanted)) <= allowed:
            return [self.whole(wanted)]
        thinnest = [
            self.around(wanted[at : at + MIN_DEPTH])
            for at in {
                *range(0, len(wanted), -(-len(wanted) // 16)),
                max(len(wanted) - MIN_DEPTH, 0),
            }
        ]
        worst = max(thinnest, key=self.bytes_for)
        what = f"{what} on {' x '.join(map(str, self.grid.shape))} voxels"
        if len(worst.solved) < self.grid.shape[0]:
            what += f", even in slabs of {len(worst.solved)} slices, which its rays cross at once,"
        require(self.bytes_for(worst), allowed, what, cure)
        while start < wanted.stop:
            choices = [range(start, stop + 1) for stop in range(start, wanted.stop)]
            count = bisect_right(choices, allowed, key=lambda c: self.bytes_for(self.around(c)))
            slabs.append(self.around(choices[max(count - 1, 0)]))
            start = slabs[-1].kept.stop
        if len(slabs) > 1:
            work = sum(len(slab.solved) for slab in slabs) / self.grid.shape[0]
            log.info(
                "Solving in %d slabs to fit memory=, at %.1f times the work.", len(slabs), work
            )
        return slabs

    def typical(self, scan: Scan, wanted: range, rows: int) -> Slab:
        """A thin slab to choose settings on: one with high contrast and the most level rays."""
        depth = math.ceil(rows * self._row_height)
        starts = np.unique(np.linspace(0, max(len(wanted) - depth, 0), 17).round().astype(int))
        slabs = [self.seeing(wanted[at : at + depth], 0) for at in starts]
        if len(slabs) == 1:
            return slabs[0]
        contrast = np.array([_contrast(slab.scan(scan)) for slab in slabs])
        rich = [slabs[index] for index in np.flatnonzero(contrast >= 0.7 * contrast.max())]
        middle = (rich[0].kept.start + rich[-1].kept.start) / 2
        return min(rich, key=lambda slab: (len(slab.solved), abs(slab.kept.start - middle)))

    @cached_property
    def _row_height(self) -> float:
        """A detector row's height in slices, and at least one."""
        return max(self.geometry.default_grid().voxel_size[0] / self.grid.voxel_size[0], 1)


def stitched(
    slabs: list[Slab], solve: Callable[[Slab], np.ndarray]
) -> Callable[[int, int], np.ndarray]:
    """A `Volume.read` from the kept slices that `solve` gives, counted from the first slab's.

    The slabs do not depend on what is asked for, so neither resuming nor ranks change a value.
    The last two are remembered: reading upward solves each once, even in pieces that overlap.
    """
    latest: dict[Slab, np.ndarray] = {}

    def read(start: int, stop: int) -> np.ndarray:
        start, stop, pieces = start + slabs[0].kept.start, stop + slabs[0].kept.start, []
        for slab in slabs:
            first, last = max(start, slab.kept.start), min(stop, slab.kept.stop)
            if first < last:
                if slab not in latest:
                    for old in list(latest)[:-1]:
                        del latest[old]
                    latest[slab] = solve(slab)
                pieces.append(latest[slab][first - slab.kept.start : last - slab.kept.start])
        return np.concatenate(pieces)

    return read


def _heights(geometry: Geometry, grid: Grid) -> np.ndarray:
    """The lowest and highest z at which the detector's rays can pass over the grid's base."""
    views = np.arange(geometry.n_views)[:, None, None]
    rows, columns = np.array([[-0.5], [geometry.n_rows - 0.5]]), [-0.5, geometry.n_columns - 0.5]
    points, directions = geometry.rays(views, rows, columns)
    if geometry.beam == "fan":
        return np.array([points[..., 2].min(), points[..., 2].max()])
    # The rays of the detector's top edge lie in one plane, and so do those of its bottom edge.
    normals = np.cross(points[:, :, 1] - points[:, :, 0], directions[:, :, 0])[:, :, None]
    if np.any(np.abs(normals[..., 2]) < 1e-3 * np.linalg.norm(normals, axis=-1)):
        return np.array([-np.inf, np.inf])
    offsets = grid.corners[:4, :2] - points[:, :, :1, :2]
    heights = points[:, :, :1, 2] - (offsets * normals[..., :2]).sum(-1) / normals[..., 2]
    return np.array([heights.min(), heights.max()])


def _contrast(scan: Scan) -> float:
    """How much the line integrals vary along a row."""
    return float(np.std(scan.projections[sample_views(scan)].mean(1), axis=1).mean())
