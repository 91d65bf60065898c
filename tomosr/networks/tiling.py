"""The tiled predictor: any size of image through a network, in bounded memory, without seams."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tomosr.networks.base import trait
from tomosr.operators.devices import free_bytes, retry_smaller
from tomosr.support.memory import Memory, budget

MAX_TILE_BYTES = 500 * 10**6


@torch.inference_mode()
def predict_tiled(
    function: Callable[[Tensor], Tensor],
    images: Tensor,
    network: nn.Module,
    *,
    scale: int | Sequence[int] = 1,
    margin: Sequence[int] | np.ndarray | None = None,
    max_pixels: float = math.inf,
    floats_per_pixel: int | None = None,
    memory: Memory = None,
) -> Tensor:
    """`function(images)` for 2D or 3D `images` (batch, channel, ...), as if done in one piece.

    `function` wraps `network`, whose reach sets the overlap and on whose device tiles run. It
    returns `scale` pixels an axis for each input pixel. One that pads nothing uses up a `margin`
    of input pixels at each end of each axis, and the result lacks them too. `floats_per_pixel`
    replaces the network's own figure for its working memory.
    """
    shape, multiple = np.array(images.shape[2:]), trait(network, "multiple")
    reach = np.broadcast_to(trait(network, "reach") if margin is None else margin, len(shape))
    lost = np.zeros_like(reach) if margin is None else reach
    device = next(network.parameters()).device
    room = min(budget(memory), free_bytes(device) if device.type == "cuda" else math.inf)
    floats = floats_per_pixel or trait(network, "floats_per_pixel")
    fitting = min(room // 4, MAX_TILE_BYTES) // (4 * floats)

    def in_tiles_of(limit: float) -> Tensor:
        result, pixels = None, int(limit)
        for low, high in _tiles(shape - 2 * lost, shape, reach, pixels):
            start = np.maximum(low + lost - reach, 0) // multiple * multiple
            inputs = images[box_index(start, high + lost + reach)]
            valid, target = (
                box_index((low - start) * scale, (high - start) * scale),
                box_index(low * scale, high * scale),
            )
            count = max(1, pixels // math.prod(inputs.shape[2:]))
            for first in range(0, len(images), count):
                output = function(inputs[first : first + count].to(device))
                if result is None:
                    sizes = ((shape - 2 * lost) * scale).tolist()
                    result = images.new_empty((len(images), output.shape[1], *sizes))
                result[first : first + count][target] = output[valid]
        assert result is not None
        return result

    cure = "Close other programs that use the GPU, or add device=cpu."
    # Halving a limit far above the images' own size would change nothing.
    most = min(fitting, max_pixels, len(images) * int(shape.prod()))
    return retry_smaller(in_tiles_of, most, device, "The network", cure)


def _tiles(
    wanted: np.ndarray, shape: np.ndarray, reach: np.ndarray, pixels: int
) -> Iterator[np.ndarray]:
    """Yield each tile's (start, stop). Sides are cut until a tile and its overlap fit."""
    counts, sides = np.ones_like(wanted), wanted
    while np.minimum(sides + 2 * reach, shape).prod() > pixels:
        spare = sides / np.maximum(2 * reach, 1)  # below 1, a tile would be mostly overlap
        if spare.max() <= 1:
            break
        counts[spare.argmax()] += 1
        sides = -(-wanted // counts)
    for start in product(*map(range, 0 * wanted, wanted, sides)):
        yield np.array([start, np.minimum(start + sides, wanted)])


def box_index(start: np.ndarray, stop: np.ndarray) -> Any:
    """Return the index of the box from `start` up to `stop` in an array's last axes."""
    return (..., *map(slice, start.tolist(), stop.tolist()))
