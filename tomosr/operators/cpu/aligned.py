"""float32 arrays that start on a cache line, so that no vector load straddles two.

NumPy allocates them, as unlike torch it asks for huge pages and leaves the zeroing to first use.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tomosr.operators.cpu.lanes import WINDOW

_CACHE_LINE = 16  # float32 values


def aligned_empty(*shape: int) -> np.ndarray:
    """An uninitialised array of this shape."""
    buffer = np.empty(math.prod(shape) + _CACHE_LINE, np.float32)
    return buffer[_aligned_part(buffer, shape)].reshape(shape)


def aligned_zeros(*shape: int) -> Tensor:
    """A tensor of zeros with spare room after it, since `lanes.pick` reads whole windows."""
    buffer = np.zeros(math.prod(shape) + _CACHE_LINE + WINDOW, np.float32)
    return torch.from_numpy(buffer)[_aligned_part(buffer, shape)].view(shape)


def has_room(values: Tensor) -> bool:
    """Whether a whole window may be read from any of the values."""
    end = values.storage_offset() + values.numel() + WINDOW
    return values.is_contiguous() and 4 * end <= values.untyped_storage().nbytes()


def _aligned_part(buffer: np.ndarray, shape: tuple[int, ...]) -> slice:
    start = -buffer.ctypes.data // buffer.itemsize % _CACHE_LINE
    return slice(start, start + math.prod(shape))
