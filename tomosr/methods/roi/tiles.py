"""Applying the sub-pixel network to a volume of any size, in tiles that leave no seams."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Volume
from tomosr.methods.roi.sharpen import with_sharpened
from tomosr.networks.subpixel import SubPixel
from tomosr.support.memory import Memory, budget, require
from tomosr.training.tiling import predict_tiled

SLAB_BYTES = 100 * 10**6
MIN_SLAB, MAX_SLAB = 8, 32  # coarse slices; a thinner slab is mostly overlap
CPU_TILE = 48 * 40 * 40  # coarse voxels with their margin; a CPU is fastest in its cache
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
    read_coarse = _in_blocks(coarse)
    most = CPU_TILE if next(network.parameters()).is_cpu else math.inf

    def apply(tile: Tensor) -> Tensor:
        channels = with_sharpened(tile[0, 0].cpu().numpy(), taps)
        return function(torch.from_numpy(channels)[None].to(tile.device))

    def read(start: int, stop: int) -> np.ndarray:
        first, last = start // scale[0], -(-stop // scale[0])
        block = torch.from_numpy(read_coarse(first, last + 2 * margin[0]))[None, None]
        tiling: Any = {
            "scale": network.scale,
            "margin": margin,
            "max_pixels": most,
            "memory": memory,
        }
        fine = predict_tiled(apply, block, network, **tiling)[0, 0].numpy()
        return fine[start - first * scale[0] : stop - first * scale[0]]

    return Volume(inner.subdivided(network.scale), read, slab * network.scale[0])


def _slab_depth(slice_bytes: int, memory: Memory) -> int:
    # One slab is being written while the next is computed.
    require(3 * slice_bytes, memory, "One slab of the result", "choose a smaller grid.shape")
    wanted = np.clip(SLAB_BYTES // slice_bytes, MIN_SLAB, MAX_SLAB)
    return int(max(min(wanted, budget(memory) // 5 // slice_bytes), 1))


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
