"""A block of a zoom's fine voxels beside the overview's coarse ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tomosr.evaluation.holdout import held_out_ends
from tomosr.geometry import Grid, Volume
from tomosr.methods.roi import sharpen
from tomosr.methods.roi.agreement import Agreement, binned
from tomosr.methods.roi.overview import Overview
from tomosr.methods.roi.zoom.grey import through_curve
from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.methods.roi.zoom.region import inner_box
from tomosr.methods.roi.zoom.registration.warp import MAX_DISPLACEMENT, displacement, warped
from tomosr.methods.roi.zoom.target import match_shading
from tomosr.operators.resample import repeated, resample
from tomosr.support.cache import cached

Box = tuple[slice, ...]  # of a region's coarse voxels

MAX_REACH = 12  # of a network on the coarse grid
CONTEXT = MAX_REACH + sharpen.REACH
HELD_OUT = 0.12  # of a region for validation, and as much again for a test
MIN_DEPTH = 8  # coarse slices; a thinner region is split along y
MARGIN = 4  # coarse voxels around a region, whose blur reaches into it
CURVE_FROM = 1.0  # the departure at which a grey curve is tried
CURVE_GAIN = 0.75  # the share of one gain's error that it may leave


@dataclass(frozen=True)
class ZoomPair:
    """`grid` is the region's coarse voxels, of which `trusted` ones have a good `fine` target.

    `coarse` has `context` more voxels at each end. Its first axis counts `phases`: the same
    overview, reconstructed on a grid shifted by that many fine voxels (z, y, x), for more samples.
    `clipped` voxels are holes among the trusted ones. There `fine` is only the overview, upsampled.
    """

    grid: Grid
    coarse: np.ndarray
    phases: np.ndarray
    fine: np.ndarray
    trusted: np.ndarray
    clipped: np.ndarray
    offset: float = 0.0  # that was added to the zoom's values
    warp: float = 0.0  # the root mean square of its local displacement, in coarse voxels
    warp_at_limit: bool = False
    is_curved: bool = False  # whether its grey levels were matched by a curve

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
            clipped = trusted & placed.clipped_on(grid)
            pair = cls(grid, coarse, phases, fine, trusted & ~clipped, clipped)
            pair = pair._matched() if register else pair
            fine = pair.fine
            if clipped.any():
                fine = np.where(pair.holes(pair.whole), pair.cubic(pair.whole), fine)
            more = np.array([pair.offset, pair.warp, pair.warp_at_limit, pair.is_curved])
            masks = np.array([pair.trusted, clipped])
            return {"coarse": coarse, "fine": fine, "masks": masks, "more": more}

        arrays = cached("zoom", (placed, box, factors, register, moved), compute)
        coarse, fine, masks = (np.asarray(arrays[key]) for key in ("coarse", "fine", "masks"))
        trusted, clipped = masks
        offset, warp, *flags = arrays["more"].tolist()
        return cls(grid, coarse, phases, fine, trusted, clipped, offset, warp, *map(bool, flags))

    def _matched(self) -> "ZoomPair":
        """Return the pair aligned; and with a grey curve, where that is clearly better."""
        straight = self._aligned(self.fine.copy())
        if straight.agreement.departure < CURVE_FROM:
            return straight
        coarse = self.coarse_in(self.whole)
        trial = replace(self, fine=through_curve(straight.fine, coarse, self.trusted))
        if trial.agreement.error > CURVE_GAIN * straight.agreement.error:
            return straight
        # The shading and the distortion were fitted to the wrong grey levels, so start again.
        curved = self._aligned(through_curve(self.fine, coarse, self.trusted))
        return replace(curved, is_curved=True)

    def _aligned(self, fine: np.ndarray) -> "ZoomPair":
        """Return the pair with `fine` shaded, in place, and distorted as the overview is."""
        inner = Volume.from_array(self.coarse_in(self.whole), self.grid)
        fine_grid, trusted = self.fine_grid(self.whole), self.trusted
        pair = replace(self, fine=fine, offset=match_shading(fine, fine_grid, inner, trusted))
        field = displacement(inner.load(), resample(fine, fine_grid, self.grid), trusted)
        if field is None:
            return pair
        return replace(
            pair,
            fine=warped(fine, field),
            warp=float(np.sqrt(np.square(field).sum(0)[trusted].mean())),
            warp_at_limit=np.mean(np.abs(field).max(0)[trusted] >= MAX_DISPLACEMENT) > 0.02,
        )

    @cached_property
    def agreement(self) -> Agreement:
        """How well the target, made coarse, gives the overview."""
        margin = np.minimum(MARGIN, self.context)
        around, widths = self.coarse_in(self.whole, margin), np.c_[margin, margin]
        mask = np.pad(self.trusted, widths)
        seen = np.where(mask, np.pad(binned(self.fine, self.grid.shape), widths), around)
        return Agreement.of(around, seen, mask, self.grid.box(-margin, self.grid.shape + margin))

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

    def holes(self, box: Box) -> np.ndarray:
        """Return which fine voxels of `box` have no target."""
        return repeated(self.clipped[box], self.factors)

    def target_in(self, box: Box) -> np.ndarray:
        """Return the fine voxels of `box`, with NaN in the holes."""
        fine = self.fine_in(box)
        return np.where(self.holes(box), np.nan, fine) if self.clipped.any() else fine

    def as_scored(self, result: np.ndarray, box: Box) -> np.ndarray:
        """Return a `result` for `box` with no error in the holes."""
        return np.where(self.holes(box), self.fine_in(box), result)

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
        """A box within `box` that is trusted throughout, but for holes."""
        return between(*(ends(inner_box((self.trusted | self.clipped)[box])) + ends(box)[0]))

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
