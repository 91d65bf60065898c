"""What `detector.warp` does in its bicubic mode, several times faster, but outside autograd."""

from typing import Any

import numpy as np
from torch import Tensor

from tomosr.operators.cpu.aligned import aligned_zeros
from tomosr.operators.cpu.lanes import (
    LANES,
    WINDOW,
    absolute,
    filled,
    floor,
    highest,
    inlined,
    kernel,
    lowest,
    pick,
    pointer,
    ramp,
    store,
)
from tomosr.operators.cpu.pencils import round_up
from tomosr.operators.threads import thread_map


def warp_bicubic(images: Tensor, maps: np.ndarray, shape: tuple[int, int]) -> Tensor:
    old = aligned_zeros(*images.shape).copy_(images).numpy()
    new = images.new_empty(*images.shape[:2], shape[0], round_up(shape[1], LANES))
    each, targets = np.ascontiguousarray(maps, np.float32), new.numpy()
    thread_map(lambda at: _warp(old[at], each[at[1]], targets[at]), np.ndindex(*old.shape[:2]))
    return new[..., : shape[1]]


@kernel
def _warp(old: np.ndarray, matrix: np.ndarray, new: np.ndarray) -> None:
    n_rows, n_columns = old.shape
    for row in range(new.shape[0]):
        down = np.float32(row + 0.5)
        for column in range(0, new.shape[1], LANES):
            along = ramp() + (column + 0.5)
            zoom = 1 / (matrix[2, 0] * along + matrix[2, 1] * down + matrix[2, 2])
            x = (matrix[0, 0] * along + matrix[0, 1] * down + matrix[0, 2]) * zoom - 0.5
            y = (matrix[1, 0] * along + matrix[1, 1] * down + matrix[1, 2]) * zoom - 0.5
            x, y = min(max(x, -2), n_columns + 1), min(max(y, -2), n_rows + 1)
            left = floor(x) - 1
            weights = (
                _cubic(x - left),
                _cubic(x - left - 1),
                _cubic(x - left - 2),
                _cubic(x - left - 3),
            )
            start, stop = max(int(lowest(left)), 0), min(int(highest(left)) + 4, n_columns)
            start, stop = min(start, n_columns - 1), max(stop, 1)
            result = filled(0)
            for source_row in range(int(lowest(floor(y))) - 1, int(highest(floor(y))) + 3):
                line = pointer(old, min(max(source_row, 0), n_rows - 1) * n_columns)
                share = _cubic(y - source_row)
                for window in range(start, stop, WINDOW):
                    for tap in range(4):
                        index = min(max(left + tap, 0), n_columns - 1)
                        values = pick(pointer(line, window), index, -window, WINDOW)
                        result += values * weights[tap] * share
            store(pointer(new, row * new.shape[1]), column, result)


@inlined
def _cubic(offset: Any) -> Any:
    """Keys' kernel with a = -3/4, as torch has it. Each piece is 0 where the other takes over."""
    inner, outer = min(absolute(offset), 1), min(max(absolute(offset), 1), 2)
    return (
        (1.25 * inner - 2.25) * inner * inner + 1 - 0.75 * (outer - 1) * (outer - 2) * (outer - 2)
    )
