"""What every form of MS-D agrees on: dilations, mirrored borders and blocks of layers.

A 3x3 convolution is a channel mix, which gives nine planes, and a sum of those planes, shifted.
The mixes of a block of layers over all earlier channels are one matrix product; only the few
channels made inside the block are left for each layer to mix alone.
"""

import numpy as np

TAPS = 9
MAX_DILATION = 10
BLOCK = 10  # layers whose mixes are taken together


def dilation(layer: int) -> int:
    return 1 + layer % MAX_DILATION


def symmetric_indices(size: int, margin: int) -> np.ndarray:
    """The indices that pad an axis symmetrically by `margin`, so that index -1 reads index 0."""
    return np.pad(np.arange(size), margin, mode="symmetric")


def mixed_at(layer: int, inputs: int, depth: int) -> tuple[slice, slice]:
    """The layers and channels that are mixed just before `layer` is summed."""
    first = layer - layer % BLOCK
    if layer == first:
        return slice(first, min(first + BLOCK, depth)), slice(0, inputs + first)
    return slice(layer, layer + 1), slice(inputs + first, inputs + layer)
