"""A zoom on coarse voxels in its own frame, and which of those show the sample."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage
from skimage.morphology import convex_hull_image

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.roi.overview import Overview, Source, thinned
from tomosr.methods.roi.zoom.region import RIM, field_of_view
from tomosr.methods.roi.zoom.registration.placement import Placement
from tomosr.operators.resample import resample

MAX_MISMATCH = 2.0  # of a doubtful zone with the overview, over that of the sure voxels
MIN_CLIPPED, MIN_PADDED = 0.0002, 0.002  # shares of the voxels, for one value to be suspected


@dataclass(frozen=True)
class Preview:
    """`sure` voxels show the sample. Each `doubtful` zone does so wholly or not at all.

    `ends` has the voxels that hold the least or the greatest value, for each that is common.
    """

    grid: Grid
    values: np.ndarray
    sure: np.ndarray
    doubtful: tuple[np.ndarray, ...] = ()
    ends: dict[float, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, zoom: Source, overview: Overview) -> "Preview":
        """Return the zoom on voxels about as large as the overview's."""
        return _of_scan(zoom, overview) if isinstance(zoom, Scan) else _of_volume(zoom, overview)

    def coarser(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The values and the sure voxels on another grid in the same frame."""
        sure = resample(self.sure.astype(np.float32), self.grid, grid) > 0.9
        return resample(self.values, self.grid, grid), sure

    @property
    def known(self) -> np.ndarray:
        return np.any([self.sure, *self.doubtful], 0)

    def overview_here(
        self, placement: Placement, overview: Overview
    ) -> tuple[np.ndarray, np.ndarray]:
        """The overview on these voxels, and which of them lie within it."""
        start, stop = overview.box_around(placement.to_overview(self.grid.corners[:, ::-1]))
        window, back = overview.window(start, stop), placement.inverse()
        inside = np.zeros(window.grid.shape, bool)
        low, high = np.maximum([-start, overview.grid.shape - start], 0)
        inside[tuple(map(slice, low, high))] = True
        inside = back.moved_mask(inside, window.grid, self.grid)
        return back.moved(window.load(), window.grid, self.grid), inside

    def valid(self, placement: Placement, overview: Overview) -> np.ndarray:
        """The sure voxels, and the doubtful zones that agree with the overview as those do."""
        if not any(zone.any() for zone in self.doubtful):
            return self.sure
        seen = self.overview_here(placement, overview)[0]
        a, b = (
            ndimage.gaussian_filter(each, 1) - ndimage.gaussian_filter(each, 4)
            for each in (seen, self.values)
        )
        gain = a[self.sure] @ b[self.sure] / (b[self.sure] @ b[self.sure] or 1)
        mismatch = np.square(a - gain * b)
        usual = mismatch[self.sure].mean() + 0.01 * a[self.sure].var()
        good = [z for z in self.doubtful if z.any() and mismatch[z].mean() < MAX_MISMATCH * usual]
        return np.any([self.sure, *good], 0)


def without_marker(zoom: Volume) -> Volume | None:
    """The zoom with NaN for a common value far from all its others; None if it has no such."""
    some = _some_slices(zoom)
    for marker in _common_ends(some, MIN_PADDED):
        rest = some[some != marker]
        if rest.size and np.abs(rest - marker).min() > 0.1 * np.ptp(rest) > 0:
            return replace(
                zoom,
                read=lambda *span, m=marker: np.where((v := zoom.read(*span)) == m, np.nan, v),
                origin=(zoom, "without padding"),
            )
    return None


def _common_ends(values: np.ndarray, share: float) -> list[float]:
    """Return the least and the greatest value, each if more than this `share` have it."""
    ends = (values.min(), values.max()) if values.size else ()
    return [float(end) for end in ends if np.sum(values == end) > max(share * len(values), 1)]


def filled(zoom: Volume) -> Volume:
    """Return the zoom with a usual value in place of NaN, which interpolation would spread."""
    some = _some_slices(zoom)
    usual = float(np.median(some)) if some.size else 0.0
    return replace(
        zoom, read=lambda *span: np.where(np.isfinite(v := zoom.read(*span)), v, np.float32(usual))
    )


def _some_slices(zoom: Volume) -> np.ndarray:
    """Return the finite values of a few slices."""
    levels = np.unique(np.linspace(0, zoom.grid.shape[0] - 1, 7).astype(int))
    step = zoom.grid.shape[1] // 1024 + 1
    values = np.stack([zoom.read(z, z + 1)[0, ::step, ::step] for z in levels])
    return values[np.isfinite(values)]


def _of_scan(zoom: Scan, overview: Overview) -> Preview:
    view, whole = field_of_view(zoom), overview.grid
    grid = whole.box(*overview.box_around(view.center + np.outer([-1, 1], view.radii)))
    # Truncation only shades this, and registration is blind to shading.
    values = overview.fdk(thinned(zoom, whole), grid).load()
    sure = view.slices(grid)[:, None, None] & view.section(grid, RIM)
    return Preview(grid, values, sure)


def _of_volume(zoom: Volume, overview: Overview) -> Preview:
    """A scanner's software may pad the corners with an ordinary value, or leave artefacts there."""
    own, whole = zoom.grid, overview.grid
    cell = np.clip(np.divide(whole.voxel_size, own.voxel_size) + 0.01, 1, own.shape).astype(int)
    shape = own.shape // cell
    first = (own.shape - shape * cell) // 2
    sums, counts, constant = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    ends = {value: np.zeros(shape, bool) for value in _common_ends(_some_slices(zoom), MIN_CLIPPED)}

    def per_cell(values: np.ndarray) -> np.ndarray:
        return values.sum(0, np.float32).reshape(shape[1], cell[1], shape[2], cell[2]).sum((1, 3))

    for z in range(shape[0]):
        block = zoom.read(first[0] + z * cell[0], first[0] + (z + 1) * cell[0])
        corner, block = block[0, 0, 0], block[:, first[1] :, first[2] :]
        block = block[:, : shape[1] * cell[1], : shape[2] * cell[2]]
        finite = np.isfinite(block)
        sums[z], counts[z] = per_cell(np.where(finite, block, 0)), per_cell(finite)
        constant[z] = per_cell(block == corner) == cell.prod()
        for value, holding in ends.items():
            holding[z] = per_cell(block == value) > 0
    known = _eroded(counts > 0.9 * cell.prod())
    usual = sums.sum() / max(counts.sum(), 1)
    values = np.where(counts > 0, sums / np.maximum(counts, 1), usual).astype(np.float32)

    box = own.box(first, first + shape * cell)
    grid = Grid(shape, box.size / shape, box.center)
    inside = np.broadcast_to(field_of_view(zoom).section(grid, 0.25), grid.shape)
    hull = _eroded(np.array([_hull(~each) if each.any() else ~each for each in constant]))
    if (hull & inside).sum() < 0.15 * inside.sum():  # a few objects in flawless air
        hull[:] = True
    doubtful = known & ~hull, known & hull & ~inside
    return Preview(grid, values, known & hull & inside, doubtful, ends)


def _hull(mask: np.ndarray) -> np.ndarray:
    return convex_hull_image(mask) if mask.any() else mask


def _eroded(mask: np.ndarray) -> np.ndarray:
    """Return the mask eroded, but not from the faces of its own box."""
    return ndimage.minimum_filter(mask, 3, mode="nearest")
