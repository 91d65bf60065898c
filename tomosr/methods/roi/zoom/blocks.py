"""Which blocks of a large zoom to prepare: minutes of training could not use it all."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tomosr.methods.roi.zoom.placed import PlacedZoom
from tomosr.support.memory import budget

MAX_WHOLE = 32e6  # fine voxels in a zoom that is prepared whole
BLOCK_VOXELS, BLOCK_DEPTH = 8e6, 20  # fine voxels; and coarse slices, as rows cost more than voxels
MAX_VALIDATED, MAX_TESTED = (8, 48, 48), (16, 64, 64)  # coarse voxels; 2D may be 4 times as wide
HELD_OUT_BLOCKS, MIN_TRAINING_BLOCKS = 2, 2


def choose_blocks(placed: PlacedZoom, factors: Sequence[int], voxels: float) -> list[np.ndarray]:
    """Boxes (start, stop) of overview voxels: the whole region, or blocks spread over it.

    The first two blocks are to be held out, and the rest have about `voxels` fine voxels in all.
    More `voxels` only add blocks, so the held-out ones never change.
    """
    start, stop = placed.region
    sizes, cell = stop - start, math.prod(factors)
    if sizes.prod() * cell <= min(MAX_WHOLE, budget(placed.overview.recon.memory) / 16):
        return [np.array([start, stop])]
    depth = min(BLOCK_DEPTH, sizes[0])
    side = max(math.isqrt(int(min(BLOCK_VOXELS, sizes.prod() * cell / 16) / cell / depth)), 24)
    shape = np.minimum((depth, side, side), sizes)
    counts = sizes // shape
    steps = [
        np.arange(n) * size // n + (size // n - s) // 2
        for n, size, s in zip(counts, sizes, shape, strict=True)
    ]
    starts = start + np.array(list(itertools.product(*steps)))
    worth = _block_scores(placed, starts, shape)
    wanted = HELD_OUT_BLOCKS + max(round(voxels / (shape.prod() * cell)), MIN_TRAINING_BLOCKS)
    least = HELD_OUT_BLOCKS + MIN_TRAINING_BLOCKS
    ranked = np.argsort(-worth, kind="stable")
    good = starts[ranked[: max(np.sum(worth > 0.4 * np.percentile(worth, 85)), least)]]
    if len(good) < least:
        return [np.array([start, stop])]
    places, chosen = (good - start) / sizes, [len(good) // 2]  # the test gets a typical one
    while len(chosen) < min(wanted, len(good)):
        distances = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(1)
        chosen.append(int(distances.argmax()))
    shapes = [np.minimum(shape, each) for each in (MAX_TESTED, MAX_VALIDATED)] + [shape] * len(
        chosen
    )
    firsts = [good[index] + (shape - own) // 2 for index, own in zip(chosen, shapes, strict=False)]
    return [np.array([first, first + own]) for first, own in zip(firsts, shapes, strict=False)]


def _block_scores(placed: PlacedZoom, starts: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return a score for each block: high if it is trusted throughout and shows structure."""
    whole, coarse = placed.overview.grid, placed.overview.binned(max(int(shape[1:].min()) // 10, 1))
    window = coarse.window(*coarse.box_around(whole.box(*placed.region).corners[:, ::-1]))
    values, trusted, grid = window.load(), placed.trusted(window.grid), window.grid
    edges, worth = np.hypot(*np.gradient(values, axis=(1, 2))), []
    for start in starts:
        ends = whole.corner + np.array([start, start + shape]) * whole.voxel_size - grid.corner
        low, high = np.round(ends / grid.voxel_size).astype(int)
        low = np.minimum(low, np.subtract(grid.shape, 1))
        box = tuple(map(slice, low, np.maximum(high, low + 1)))
        worth.append(np.sqrt(edges[box].mean()) * trusted[box].mean() ** 2)
    return np.array(worth)
