"""One zoom's fine voxels beside the overview's coarse ones, and the parts that are held out."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi import sharpen
from tomosr.methods.roi.overview import Overview, Source
from tomosr.methods.roi.region import inner_box
from tomosr.methods.roi.target import reconstruct_zoom
from tomosr.recon.resample import resample
from tomosr.support.cache import cached
from tomosr.support.memory import Memory, budget
from tomosr.training.holdout import held_out_ends

Box = tuple[slice, ...]  # of a region's coarse voxels

MAX_REACH = 12  # of a network on the coarse grid
CONTEXT = MAX_REACH + sharpen.REACH
HELD_OUT = 0.12  # of a region for validation, and as much again for a test
MIN_DEPTH = 8  # coarse slices; a thinner region is split along y


@dataclass(frozen=True)
class ZoomPair:
    """`grid` is the region's coarse voxels, of which `trusted` ones have a good `fine` target.

    `coarse` has `context` more voxels at each end. Its first axis counts `phases`: the same
    overview reconstructed that many fine voxels (z, y, x) aside, which is new training data.
    """

    grid: Grid
    coarse: np.ndarray
    phases: np.ndarray
    fine: np.ndarray
    trusted: np.ndarray
    report: dict[str, Any]

    @classmethod
    def prepare(
        cls, overview: Overview, zoom: Source, factors: Sequence[int], register: bool
    ) -> "ZoomPair":
        def compute() -> dict[str, np.ndarray]:
            memory, whole = overview.recon.memory, overview
            if overview.is_pointwise:
                whole = Overview(_in_memory(overview.source, memory), overview.recon)
            zoomed = reconstruct_zoom(whole, _in_memory(zoom, memory), factors, register)
            region, context = zoomed.region, CONTEXT * np.array([overview.grid.shape[0] > 1, 1, 1])
            phases = _phases(overview, factors)
            windows = (
                whole.window(region.start - context, region.stop + context, phase / factors)
                for phase in phases
            )
            return {
                "ends": np.stack([region.start, region.stop]),
                "coarse": np.stack([each.load() for each in windows]),
                "phases": phases,
                "fine": zoomed.fine,
                "mask": region.mask,
                "report": np.array([json.dumps(zoomed.report)]),
            }

        arrays = cached("zoom", (overview, zoom, factors, register), compute)
        grid = overview.grid.box(*arrays["ends"])
        coarse, phases, fine = (np.asarray(arrays[key]) for key in ("coarse", "phases", "fine"))
        trusted = np.broadcast_to(arrays["mask"], grid.shape)
        return cls(grid, coarse, phases, fine, trusted, json.loads(arrays["report"][0]))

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
        """With `margin` more voxels at each end, as far as there is context."""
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
        """The baseline."""
        around = self.surroundings(box)
        return resample(around.load(), around.grid, self.fine_grid(box))

    def ends_to_hold_out(self) -> tuple[Box, Box]:
        """The region's two ends. Each grows until it holds some of the sample, not only air."""
        axis = 0 if self.grid.shape[0] >= MIN_DEPTH else 1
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
    """Unpacks to `start, stop`."""
    return np.array([[each.start for each in box], [each.stop for each in box]])


def between(start: Any, stop: Any) -> Box:
    return tuple(slice(int(first), int(last)) for first, last in zip(start, stop, strict=True))


def middle_of(box: Box, most: Any) -> Box:
    start, stop = ends(box)
    excess = np.maximum(stop - start - most, 0)
    return between(start + excess // 2, stop - (excess + 1) // 2)


def _in_memory(source: Source, memory: Memory) -> Source:
    """A small scan is read once, rather than decoded again for each of several passes."""
    if isinstance(source, Scan) and 4 * math.prod(source.geometry.shape) < budget(memory) / 16:
        return source.loaded()
    return source


def _phases(overview: Overview, factors: Sequence[int]) -> np.ndarray:
    """Along z there is one: slices between the detector's rows would be blurrier than usual."""
    k = factors[1] if overview.is_pointwise else 1
    steps = range(k) if overview.grid.shape[0] == 1 else sorted({0, k // 2})
    return np.array([(0, y, x) for y in steps for x in steps])
