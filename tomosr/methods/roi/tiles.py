"""Applying the sub-pixel network to a volume of any size, in tiles that leave no seams."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.methods.roi.sharpen import with_sharpened
from tomosr.networks.subpixel import SubPixel
from tomosr.recon.resample import subdivided
from tomosr.support.memory import Memory, budget, require

SLAB_BYTES = 100 * 10**6
MIN_SLAB, MAX_SLAB = 8, 32  # coarse slices; a thinner slab is mostly overlap
CPU_TILE, GPU_TILE = 32 * 24 * 24, 32 * 256 * 256  # coarse voxels; a CPU is fastest in its cache
BLOCK = 16  # coarse slices reconstructed at once


def margin_for(network: SubPixel, taps: np.ndarray) -> np.ndarray:
    """The coarse voxels that `in_tiles` uses up at each end of each axis."""
    return np.add(network.margin, np.array(taps.shape) // 2)


def in_tiles(
    function: Callable[[Tensor], Tensor],
    network: SubPixel,
    taps: np.ndarray,
    coarse: Volume,
    memory: Memory = None,
) -> Volume:
    """The fine volume within the margin of `coarse`. `function` wraps the network."""
    margin, scale = margin_for(network, taps), np.array(network.scale)
    inner = coarse.grid.box(margin, coarse.grid.shape - margin)
    slab = _slab_depth(4 * math.prod(inner.shape[1:]) * int(scale.prod()), memory)
    device = next(network.parameters()).device
    most = CPU_TILE if device.type == "cpu" else GPU_TILE
    voxels = min(most, budget(memory) // 4 // (4 * network.floats_per_pixel))
    read_coarse = _in_blocks(coarse)

    @torch.inference_mode()
    def read(start: int, stop: int) -> np.ndarray:
        first, last = start // scale[0], -(-stop // scale[0])
        shape = np.array([last - first, *inner.shape[1:]])
        block, fine = read_coarse(first, last + 2 * margin[0]), np.empty(shape * scale, np.float32)
        for low, high in _tiles(shape, min(shape[0], MAX_SLAB), voxels):
            channels = with_sharpened(block[tuple(map(slice, low, high + 2 * margin))], taps)
            result = function(torch.from_numpy(channels)[None].to(device))
            fine[tuple(map(slice, low * scale, high * scale))] = result[0, 0].cpu().numpy()
        return fine[start - first * scale[0] : stop - first * scale[0]]

    return Volume(subdivided(inner, network.scale), read, slab * network.scale[0])


def _slab_depth(slice_bytes: int, memory: Memory) -> int:
    # One slab is being written while the next is computed.
    require(3 * slice_bytes, memory, "One slab of the result", "choose a smaller grid.shape")
    wanted = np.clip(SLAB_BYTES // slice_bytes, MIN_SLAB, MAX_SLAB)
    return int(max(min(wanted, budget(memory) // 5 // slice_bytes), 1))


def _tiles(shape: np.ndarray, depth: int, voxels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    side = max(math.isqrt(voxels // depth), 8)
    cuts = [
        np.linspace(0, size, math.ceil(size / most) + 1).round().astype(int)
        for size, most in zip(shape, (depth, side, side), strict=True)
    ]
    starts, stops = product(*(each[:-1] for each in cuts)), product(*(each[1:] for each in cuts))
    return [(np.array(low), np.array(high)) for low, high in zip(starts, stops, strict=True)]


def _in_blocks(volume: Volume) -> Callable[[int, int], np.ndarray]:
    """`volume.read`, keeping the slices that the next slab needs again."""

    @lru_cache(4)
    def block(index: int) -> np.ndarray:
        return volume.read(index * BLOCK, min((index + 1) * BLOCK, volume.grid.shape[0]))

    def read(start: int, stop: int) -> np.ndarray:
        indices = range(start // BLOCK, -(-stop // BLOCK))
        return np.concatenate(
            [block(i)[max(start - i * BLOCK, 0) : stop - i * BLOCK] for i in indices]
        )

    return read
