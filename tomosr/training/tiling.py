"""The tiled predictor: any size of image through a network, in bounded memory, without seams."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from tomosr.networks.base import trait
from tomosr.support.memory import Memory, budget

MAX_TILE_BYTES = 500 * 10**6


@torch.inference_mode()
def predict_tiled(
    function: Callable[[Tensor], Tensor],
    images: Tensor,
    network: nn.Module,
    *,
    scale: int | Sequence[int] = 1,
    keep: Sequence[slice] = (),
    memory: Memory = None,
) -> Tensor:
    """`function(images)` for 2D or 3D `images` (batch, channel, ...), as if done in one piece.

    `function` wraps `network`, whose reach sets the overlap and on whose device tiles run. It
    returns `scale` pixels an axis for each input pixel. `keep` limits the result to some input
    pixels along the first axes; the others then serve only as context.
    """
    shape, reach, multiple = images.shape[2:], trait(network, "reach"), trait(network, "multiple")
    scales = [scale] * len(shape) if isinstance(scale, int) else scale
    windows = [*keep, *[slice(None)] * (len(shape) - len(keep))]
    wanted = [range(size)[window] for size, window in zip(shape, windows, strict=True)]
    pixels = min(budget(memory) // 4, MAX_TILE_BYTES) // (4 * trait(network, "floats_per_pixel"))
    device = next(network.parameters()).device

    result = None
    for tile in product(*_split(wanted, shape, reach, pixels)):
        read = [
            slice(max(part.start - reach, 0) // multiple * multiple, part.stop + reach)
            for part in tile
        ]
        valid = _within(tile, [each.start for each in read], scales)
        target = _within(tile, [each.start for each in wanted], scales)
        inputs = images[_last_axes(read)]
        count = max(1, pixels // math.prod(inputs.shape[2:]))
        for first in range(0, len(images), count):
            output = function(inputs[first : first + count].to(device))
            if result is None:
                sizes = [len(part) * k for part, k in zip(wanted, scales, strict=True)]
                result = images.new_empty((len(images), output.shape[1], *sizes))
            result[first : first + count][_last_axes(target)] = output[_last_axes(valid)]
    assert result is not None
    return result


def _split(wanted: list[range], shape: Sequence[int], reach: int, pixels: int) -> list[list[range]]:
    """Cut the longest side again until a tile and its overlap hold at most `pixels`."""
    counts = [1] * len(wanted)
    while True:
        sides = [math.ceil(len(part) / count) for part, count in zip(wanted, counts, strict=True)]
        padded = [min(side + 2 * reach, size) for side, size in zip(sides, shape, strict=True)]
        # Below twice the reach, a tile would be mostly overlap.
        if math.prod(padded) <= pixels or max(sides) <= max(2 * reach, 1):
            break
        counts[sides.index(max(sides))] += 1
    return [
        [part[start : start + side] for start in range(0, len(part), side)]
        for part, side in zip(wanted, sides, strict=True)
    ]


def _last_axes(windows: Sequence[slice]) -> Any:
    return (..., *windows)


def _within(tile: Sequence[range], origin: Sequence[int], scales: Sequence[int]) -> list[slice]:
    return [
        slice((part.start - start) * k, (part.stop - start) * k)
        for part, start, k in zip(tile, origin, scales, strict=True)
    ]
