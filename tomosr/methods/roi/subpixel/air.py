"""`skip=air`: where an overview shows nothing but air, so that the network can leave it alone.

A doubtful voxel counts as material, as mistaking air for material costs only time.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter
from skimage.util import view_as_blocks

from tomosr.geometry import Volume

log = logging.getLogger(__name__)

WINDOWS = (1, 3, 9)  # voxels across, averaged to find grains, fibres and faint material in noise
DEPTH = 3  # slices that the two wider windows span
HEIGHTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # at which air is looked for
MIN_CELLS = 8  # of the widest window, to measure air by
SIGMAS = 5
# These are shares of the grey range that the model was trained on.
FAINTEST = 0.005  # material that counts, however clean the scan
NOISIEST = 0.1  # material that may hide in the noise; beyond it nothing is skipped
BRIGHTEST = 1 / 3  # how far up the range air may lie, as its noise widens the range downward
SCAN_OFFSET = 0.02  # how far from 0 the air of a reconstructed scan may lie

MIN_BOX, OVERLAP, CALL_COST = 12, 6, 3000  # in voxels: what it costs to give the network a box


@dataclass(frozen=True)
class Air:
    """Air's grey `level`, and how far the mean over each of the `WINDOWS` may stray from it.

    `padding` is the value, if any, that the volume has outside its field of view.
    """

    level: float
    tolerances: tuple[float, ...]
    padding: float | None = None

    def material_in(self, block: np.ndarray, margin: Sequence[int]) -> np.ndarray:
        """For each voxel within the `margin`, whether anything but air lies that near to it."""
        excess = block - np.float32(self.level)
        if self.padding is not None:
            excess[block == self.padding] = 0
        found = ~(np.abs(excess) <= self.tolerances[0])
        # Beyond a volume's edge its last plane repeats, and repeated noise would not average out.
        for axis in range(3) if margin[0] else (1, 2):
            planes = block.swapaxes(0, axis)
            repeats = (planes[1:] == planes[:-1]).all((1, 2))
            if not repeats.all():  # as a single slice does, whose noise was measured as it is
                excess.swapaxes(0, axis)[1:][repeats] = 0
        for side, tolerance in zip(WINDOWS[1:], self.tolerances[1:], strict=True):
            window = (DEPTH if margin[0] else 1, side, side)
            found |= np.abs(uniform_filter(excess, window, mode="constant")) > tolerance
        near = maximum_filter(found, [2 * each + 1 for each in margin])
        return near[tuple(slice(each, -each or None) for each in margin)]


def find_air(
    overview: Volume, grey_range: Sequence[float], flat: bool, from_scan: bool
) -> Air | None:
    """The air of a whole overview, measured in a few of its slices; None if it cannot be told.

    `grey_range` is the training overview's. A `flat` network sees each slice alone.
    """
    low, contrast = grey_range[0], grey_range[1] - grey_range[0]
    cells = _cells(overview, 1 if flat else min(DEPTH, overview.grid.shape[0]))
    means, spreads, inside = cells[0], cells[1:4], cells[4] > 0
    dark = means < low + BRIGHTEST * contrast
    if from_scan:
        dark &= np.abs(means) < SCAN_OFFSET * contrast + SIGMAS * spreads[2]
    # Outside the field of view there is padding, or else what FDK makes of too few rays.
    chosen = dark & inside if (dark & inside).sum() >= MIN_CELLS else dark
    if chosen.sum() < MIN_CELLS:
        return _none(f"{overview.name} shows too little air to measure")

    floor = FAINTEST * contrast
    chosen &= spreads[0] <= 2 * np.percentile(spreads[0, chosen], 25) + floor  # no edges
    noise = np.median(spreads[:, chosen], 1)
    tolerances = np.maximum(SIGMAS * noise, floor)
    # Faint material may well outnumber air, so climb from the darkest cells to their own middle.
    level = 0.0 if from_scan else np.percentile(means[chosen], 5, method="lower")
    for _ in range(3):
        alike = chosen & (np.abs(means - level) <= 3 / SIGMAS * tolerances[2])
        level = np.median(means[alike]) if alike.any() else level
    if tolerances[2] > NOISIEST * contrast:
        return _none(f"the air in {overview.name} is so noisy that it could hide material")
    if alike.sum() < MIN_CELLS or (from_scan and abs(level) > SCAN_OFFSET * contrast):
        return _none(f"{overview.name} shows too little air to measure")

    corners = means[~inside & (spreads[0] == 0) & (means <= level + tolerances[2])]
    padding = float(np.median(corners)) if len(corners) else None
    log.info(
        "skip=air takes %.3g for air. Material within %.2g of that, or a lone voxel within %.2g, "
        "is only interpolated.",
        *(level, tolerances[2], tolerances[0]),
    )
    return Air(float(level), tuple(tolerances.tolist()), padding)


def boxes_around(mask: np.ndarray) -> list[np.ndarray]:
    """Return the (start, stop) of boxes that cover `mask`, split wherever that saves time."""
    spans = [np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    if not len(spans[0]):
        return []
    box = np.array([(each[0], each[-1] + 1) for each in spans]).T
    mask = mask[tuple(map(slice, *box))]
    if max(mask.shape) <= MIN_BOX or mask.all():
        return [box]
    # Cut through the widest gap, or else halve the longest side.
    gaps = [np.diff(each, append=each[-1]) for each in spans]
    axis = int(np.argmax([each.max() for each in gaps]))
    cut = spans[axis][gaps[axis].argmax()] + 1 - spans[axis][0]
    if gaps[axis].max() <= OVERLAP:
        axis, cut = int(np.argmax(mask.shape)), max(mask.shape) // 2
    first, second = np.split(mask, [cut], axis)
    step = np.eye(3, dtype=int)[axis] * first.shape[axis]
    parts = [box[0] + each for each in boxes_around(first)]
    parts += [box[0] + step + each for each in boxes_around(second)]
    return min([box], parts, key=_cost)


def _cost(boxes: Sequence[np.ndarray]) -> int:
    return sum(np.prod(stop - start + OVERLAP) + CALL_COST for start, stop in boxes)


def _cells(overview: Volume, depth: int) -> np.ndarray:
    """Return (5, cell): its mean, its noise over each of the `WINDOWS`, and if it is in view."""
    count, side, step = overview.grid.shape[0], WINDOWS[2], WINDOWS[1]
    rows, columns = (size // side for size in overview.grid.shape[1:])
    if min(rows, columns) < 2:
        return np.empty((5, 0))
    y, x = (2 * (np.arange(n) + 0.5) / n - 1 for n in (rows, columns))
    inside = np.hypot(np.abs(y[:, None]) + 1 / rows, np.abs(x) + 1 / columns) <= 1
    found = []
    for z in sorted({round(height * (count - depth)) for height in HEIGHTS}):
        slices = overview.read(z, z + depth)[:, : rows * side, : columns * side]
        averaged = _block_means(slices.mean(0, dtype=float), step)
        means = _block_means(averaged, side // step)
        voxels = view_as_blocks(slices[depth // 2], (side, side)).std((2, 3), dtype=float)
        small = view_as_blocks(averaged, (side // step,) * 2).std((2, 3), ddof=1)
        # Neighbours differ by their noise alone, where a spread would count other materials too.
        # The median size of that difference is 0.95 standard deviations.
        wide = np.abs(np.diff(means, axis=1, append=means[:, -2:-1])) / 0.95
        found.append(np.reshape([means, voxels, small, wide, inside], (5, -1)))
    return np.concatenate(found, 1)


def _block_means(image: np.ndarray, side: int) -> np.ndarray:
    return view_as_blocks(image, (side, side)).mean((2, 3))


def _none(reason: str) -> Air | None:
    log.warning("skip=air skips nothing, as %s.", reason)
    return None
