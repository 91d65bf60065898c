"""A block of a zoom's fine voxels beside the overview's coarse ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.evaluation.holdout import held_out_ends
from tomosr.geometry import Grid, Volume
from tomosr.methods.roi import sharpen
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.methods.roi.zoom.region import inner_box
from tomosr.methods.roi.zoom.registration.warp import displacement, warped
from tomosr.methods.roi.zoom.target import match_shading
from tomosr.operators.resample import resample
from tomosr.support.cache import cached

Box = tuple[slice, ...]  # of a region's coarse voxels

MAX_REACH = 12  # of a network on the coarse grid
CONTEXT = MAX_REACH + sharpen.REACH
HELD_OUT = 0.12  # of a region for validation, and as much again for a test
MIN_DEPTH = 8  # coarse slices; a thinner region is split along y


@dataclass(frozen=True)
class ZoomPair:
    """`grid` is the region's coarse voxels, of which `trusted` ones have a good `fine` target.

    `coarse` has `context` more voxels at each end. Its first axis counts `phases`: the same
    overview, reconstructed on a grid shifted by that many fine voxels (z, y, x), for more samples.
    """

    grid: Grid
    coarse: np.ndarray
    phases: np.ndarray
    fine: np.ndarray
    trusted: np.ndarray
    offset: float  # that was added to the zoom's values
    warp: float  # the root mean square of its local displacement, in coarse voxels

    @classmethod
    def prepare(
        cls,
        placed: PlacedZoom,
        box: np.ndarray,
        factors: Sequence[int],
        register: bool,
        moved: bool,
    ) -> "ZoomPair":
        """Return the pair for the overview's voxels in `box`; if `moved`, in several `phases`."""
        overview, (start, stop) = placed.overview, box
        grid, phases = (
            overview.grid.box(start, stop),
            _phases(overview, factors)[: None if moved else 1],
        )

        def compute() -> dict[str, np.ndarray]:
            context = np.array([CONTEXT if overview.grid.shape[0] > 1 else 0, CONTEXT, CONTEXT])
            windows = (
                overview.window(start - context, stop + context, p / factors) for p in phases
            )
            coarse = np.stack([each.load() for each in windows])
            fine, trusted = placed.fine(grid.subdivided(factors)), placed.trusted(grid)
            offset = warp = 0.0
            if register:
                inner = Volume.from_array(coarse[0][between(context, context + grid.shape)], grid)
                offset = match_shading(fine, grid.subdivided(factors), inner, trusted)
                field = displacement(
                    inner.load(), resample(fine, grid.subdivided(factors), grid), trusted
                )
                if field is not None:
                    fine, warp = (
                        warped(fine, field),
                        float(np.sqrt(np.square(field).sum(0)[trusted].mean())),
                    )
            return {
                "coarse": coarse,
                "fine": fine,
                "trusted": trusted,
                "more": np.array([offset, warp]),
            }

        arrays = cached("zoom", (placed, box, factors, register, moved), compute)
        coarse, fine, trusted = (np.asarray(arrays[key]) for key in ("coarse", "fine", "trusted"))
        return cls(grid, coarse, phases, fine, trusted, *arrays["more"].tolist())

    @property
    def factors(self) -> np.ndarray:
        return np.floor_divide(self.fine.shape, self.grid.shape)

    @property
    def context(self) -> np.ndarray:
        return np.subtract(self.coarse.shape[1:], self.grid.shape) // 2

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.grid.shape)

    def coarse_in(self, box: Box, margin: Any = 0, phase: int = 0) -> np.ndarray:
        """Return the coarse voxels of `box`, and up to `margin` more at each end."""
        margin = np.minimum(margin, self.context)
        start, stop = ends(box) + self.context
        return self.coarse[phase][between(start - margin, stop + margin)]

    def fine_in(self, box: Box, phase: int = 0) -> np.ndarray:
        return self.fine[between(*(ends(box) * self.factors + self.phases[phase]))]

    def surroundings(self, box: Box) -> Volume:
        """The coarse voxels of `box` with all their context."""
        start, stop = ends(box)
        grid = self.grid.box(start - self.context, stop + self.context)
        return Volume.from_array(self.coarse_in(box, CONTEXT), grid)

    def fine_grid(self, box: Box) -> Grid:
        return self.grid.box(*ends(box)).subdivided(self.factors)

    def cubic(self, box: Box) -> np.ndarray:
        """Return the cubic spline upsampling of `box`, which is the baseline."""
        around = self.surroundings(box)
        return resample(around.load(), around.grid, self.fine_grid(box))

    def ends_to_hold_out(self) -> tuple[Box, Box]:
        """Return the region's two ends. Each grows until it holds some sample, not only air."""
        depth, height, width = self.grid.shape
        axis = 0 if depth >= MIN_DEPTH else 1
        if max(height, width) > 1.5 * min(height, width) and max(height, width) > 2 * depth:
            axis = 1 + (width > height)  # the ends of a long box are thick, and cost little context
        others = tuple({0, 1, 2} - {axis})
        edges = np.square(np.gradient(self.coarse_in(self.whole), axis=(1, 2))).sum(0)
        amounts = [each.sum(others, float) for each in (self.trusted, self.trusted * edges)]
        share = np.mean([each / each.sum() for each in amounts if each.any()], axis=0)
        size, (first, last) = len(share), held_out_ends(share, HELD_OUT)
        low, high = list(self.whole), list(self.whole)
        low[axis], high[axis] = slice(0, first), slice(size - last, size)
        return tuple(low), tuple(high)

    def inner(self, box: Box) -> Box:
        """A box within `box` that is trusted throughout."""
        return between(*(ends(inner_box(self.trusted[box])) + ends(box)[0]))

    def overlap(self, other: "ZoomPair", box: Box) -> Box:
        """The voxels of this region that lie in a box of another."""
        offset = np.round((other.grid.corner - self.grid.corner) / self.grid.voxel_size)
        return between(*np.clip(ends(box) + offset.astype(int), 0, self.grid.shape))


def ends(box: Box) -> np.ndarray:
    """Return the start and the stop of a box, as the rows of one array."""
    return np.array([[each.start for each in box], [each.stop for each in box]])


def between(start: Any, stop: Any) -> Box:
    """Return the box from `start` up to `stop`."""
    return tuple(slice(int(first), int(last)) for first, last in zip(start, stop, strict=True))


def middle_of(box: Box, most: Any) -> Box:
    start, stop = ends(box)
    excess = np.maximum(stop - start - most, 0)
    return between(start + excess // 2, stop - (excess + 1) // 2)


def _phases(overview: Overview, factors: Sequence[int]) -> np.ndarray:
    """Return the overview's shifts (z, y, x), in fine voxels. A shift along z would blur it."""
    k = factors[1] if overview.is_pointwise else 1
    steps = range(k) if overview.grid.shape[0] == 1 else sorted({0, k // 2})
    return np.array([(0, y, x) for y in steps for x in steps])
