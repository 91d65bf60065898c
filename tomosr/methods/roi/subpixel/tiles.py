"""Applying the sub-pixel network to a volume of any size, in tiles that leave no seams."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.geometry.volume import Bands
from tomosr.methods.roi.sharpen import with_sharpened
from tomosr.methods.roi.subpixel.air import Air, boxes_around
from tomosr.networks.subpixel import SubPixel, trimmed
from tomosr.networks.tiling import box_index, predict_tiled
from tomosr.support.memory import Memory, budget, require
from tomosr.training.slice_cache import SliceCache

BAND_BYTES = 128 * 10**6
MAX_SLAB = 32  # coarse slices; a thin slab is mostly overlap, and a thick one needs much input


def margin_for(network: SubPixel, taps: np.ndarray) -> np.ndarray:
    """The coarse voxels that `in_tiles` uses up at each end of each axis."""
    return np.add(network.margin, np.array(taps.shape) // 2)


def in_tiles(
    function: Callable[[Tensor], Tensor],
    network: SubPixel,
    taps: np.ndarray,
    coarse: Volume,
    memory: Memory = None,
    air: Air | None = None,
) -> Volume:
    """The fine volume within the margin of `coarse`. `function` wraps the network.

    With `air`, boxes that hold nothing else are interpolated instead.
    """
    margin, scale = margin_for(network, taps), np.array(network.scale)
    inner = coarse.grid.box(margin, coarse.grid.shape - margin)
    depth, rows = _band_shape(inner.shape, 4 * int(scale.prod()), bool(margin[0]), memory)
    cache = SliceCache(coarse, depth + 1 + 2 * margin[0], memory)
    floats = network.floats_in_kernels if network.bends.is_cpu else None

    def sharpen(tile: Tensor) -> Tensor:
        channels = with_sharpened(tile[0, 0].cpu().numpy(), taps)
        return function(torch.from_numpy(channels)[None].to(tile.device))

    def apply(tile: Tensor) -> Tensor:
        if air is None:
            return sharpen(tile)
        near = trimmed(tile, margin - network.margin)
        material = air.material_in(near[0, 0].cpu().numpy(), network.margin)
        boxes = boxes_around(material)
        if len(boxes) == 1 and np.prod(boxes[0][1] - boxes[0][0]) == material.size:
            return sharpen(tile)
        fine = network.interpolated(near)
        for start, stop in boxes:
            part = sharpen(tile[box_index(start, stop + 2 * margin)])
            fine[box_index(start * scale, stop * scale)] = part
        return fine

    def read(start: int, stop: int, top: int, bottom: int) -> np.ndarray:
        low, high = np.array([start, top]), np.array([stop, bottom])
        first, last = low // scale[:2], -(-high // scale[:2]) + 2 * margin[:2]
        block = torch.from_numpy(cache.read(first[0], last[0], first[1], last[1]))[None, None]
        fine = predict_tiled(
            apply,
            block,
            network,
            scale=network.scale,
            margin=margin,
            floats_per_pixel=floats,
            memory=memory,
        )
        skipped = first * scale[:2]
        return fine[0, 0].numpy()[tuple(map(slice, low - skipped, high - skipped))]

    grid = inner.subdivided(network.scale)
    bands = Bands(read, grid.shape, depth * network.scale[0], rows * network.scale[1])
    whole = max(depth * rows // inner.shape[1], 1)  # as large as a band, for those who need slices
    return Volume(grid, bands, whole * network.scale[0])


def _band_shape(
    shape: tuple[int, int, int], voxel_bytes: int, overlaps_in_z: bool, memory: Memory
) -> tuple[int, int]:
    """Return the coarse slices and rows to compute at once. A square band has the least overlap."""
    count, height, width = shape
    # One band is being written while the next is computed.
    require(3 * width * voxel_bytes, memory, "One row of the result", "choose a smaller grid.shape")
    lines = max(min(budget(memory) // 8, BAND_BYTES) // (width * voxel_bytes), 1)
    depth = min(max(lines // height, math.isqrt(lines) if overlaps_in_z else 1), MAX_SLAB, count)
    bands = -(-height // (lines // depth))
    return depth, -(-height // bands)
