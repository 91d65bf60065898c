"""MS-D on one image, a line at a time, so that the nine planes of a mix never leave the cache.

`planes` and `grad` are (channel, line, pixel), with zeros after the image's width. The work goes in
steps, one a layer and one for the output. Within a step the lines are independent, so each worker
takes a band. `lines` and `columns` are `layout.symmetric_indices` for the largest dilation.
"""

import numpy as np
from numba.extending import register_jitable

from tomosr.networks.msd import layout
from tomosr.networks.msd.layout import BLOCK, MAX_DILATION, TAPS
from tomosr.networks.msd.lockstep import end_step, may_start
from tomosr.networks.msd.matmul import add_dots, kernel, product

MARGIN = 16  # around a line of scratch: room for the largest shift, in whole cache lines
SLOTS = BLOCK + 1  # of `sums`: the layers of a block, and the one before it

dilation = register_jitable(layout.dilation)
mixed_at = register_jitable(layout.mixed_at)


@kernel
def forward_steps(
    done: np.ndarray,
    worker: int,
    band: tuple[int, int],
    planes: np.ndarray,
    out: np.ndarray,
    sums: np.ndarray,
    taps: np.ndarray,
    weight: np.ndarray,
    bias: np.ndarray,
    head: np.ndarray,
    lines: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Each step finishes the layer before it, then mixes, and sums the taps along the line.

    `sums` holds those sums as (slot, line, tap row, pixel) until their layer is finished.
    """
    depth, width = len(bias), len(columns) - 2 * MAX_DILATION
    inputs = len(planes) - depth
    for step in range(done[worker], depth + 1):
        if not may_start(done, step):
            return
        layers, channels = mixed_at(step, inputs, depth)
        for y in range(band[0], band[1]):
            if step > 0:
                last = step - 1
                new = planes[inputs + last, y]
                _finish(new, sums[last % SLOTS], y, bias[last], dilation(last), lines, width)
            if step == depth:
                product(out[:, y], head, planes[:, y], False)
                continue
            for layer in range(layers.start, layers.stop):
                mix = weight[TAPS * layer : TAPS * (layer + 1), channels]
                product(taps[:, MARGIN:-MARGIN], mix, planes[channels, y], False)
                _sum_along(sums[layer % SLOTS, y], taps, dilation(layer), columns, step % BLOCK > 0)
        end_step(done, worker)


@kernel
def _sum_along(
    sums: np.ndarray, taps: np.ndarray, shift: int, columns: np.ndarray, add: bool
) -> None:
    width = len(columns) - 2 * MAX_DILATION
    for row in range(3):
        left, right = taps[3 * row], taps[3 * row + 2]
        for x in range(shift):
            left[MARGIN - 1 - x] = left[MARGIN + columns[MAX_DILATION - 1 - x]]
            right[MARGIN + width + x] = right[MARGIN + columns[MAX_DILATION + width + x]]
    for row in range(3):
        total, middle = sums[row], taps[3 * row + 1, MARGIN:]
        left, right = taps[3 * row, MARGIN - shift :], taps[3 * row + 2, MARGIN + shift :]
        if add:
            for x in range(len(total)):
                total[x] += left[x] + middle[x] + right[x]
        else:
            for x in range(len(total)):
                total[x] = left[x] + middle[x] + right[x]


@kernel
def _finish(
    new: np.ndarray,
    sums: np.ndarray,
    y: int,
    bias: float,
    shift: int,
    lines: np.ndarray,
    width: int,
) -> None:
    above = sums[lines[MAX_DILATION + y - shift], 0]
    level, below = sums[y, 1], sums[lines[MAX_DILATION + y + shift], 2]
    for x in range(len(new)):
        total = above[x] + level[x] + below[x] + bias
        new[x] = np.float32(0) if (total < 0) | (x >= width) else total  # NaN passes, as in torch


@kernel
def backward_steps(
    done: np.ndarray,
    worker: int,
    band: tuple[int, int],
    planes: np.ndarray,
    incoming: np.ndarray,
    grad: np.ndarray,
    taps: np.ndarray,
    line: np.ndarray,
    weight: np.ndarray,
    head: np.ndarray,
    grad_weight: np.ndarray,
    grad_bias: np.ndarray,
    grad_head: np.ndarray,
    lines: np.ndarray,
    columns: np.ndarray,
    lowest: int,
) -> None:
    """The transposes of `forward_steps`, last first. Channels below `lowest` need no gradient.

    `taps` is (layer and tap, line, pixel), for as many lines as are taken together.
    """
    depth = len(grad_bias)
    inputs = len(planes) - depth
    for step in range(depth - done[worker], -1, -1):
        if not may_start(done, depth - step):
            return
        layers, channels = mixed_at(step, inputs, depth)
        rows = slice(TAPS * layers.start, TAPS * layers.stop)
        wanted = slice(max(channels.start, lowest), channels.stop)
        for top in range(band[0], band[1], taps.shape[1]):
            end = min(top + taps.shape[1], band[1])
            if step == depth:
                for y in range(top, end):
                    product(grad[:, y], head.T, incoming[:, y], False)
                add_dots(grad_head, incoming[:, top:end], planes[:, top:end])
            else:
                spread = taps[: rows.stop - rows.start, : end - top]
                for y in range(top, end):
                    for layer in range(layers.start, layers.stop):
                        own = taps[TAPS * (layer - step) :]
                        _spread(
                            own,
                            y - top,
                            grad[inputs + layer],
                            y,
                            dilation(layer),
                            line,
                            lines,
                            columns,
                        )
                    product(grad[wanted, y], weight[rows, wanted].T, spread[:, y - top], True)
                add_dots(grad_weight[rows, channels], spread, planes[channels, top:end])
            if step > 0:
                for y in range(top, end):
                    last = inputs + step - 1
                    grad_bias[step - 1] += _through_relu(grad[last, y], planes[last, y])
        end_step(done, worker)


@kernel
def _spread(
    taps: np.ndarray,
    at: int,
    grad: np.ndarray,
    y: int,
    shift: int,
    line: np.ndarray,
    lines: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Line `y` of the nine taps' gradients: the sum of `grad` over the pixels that read each."""
    width, pixels = len(columns) - 2 * MAX_DILATION, taps.shape[2]
    level, before, after = line[MARGIN:], line[MARGIN - shift :], line[MARGIN + shift :]
    for row in range(3):
        _sum_readers(level[:pixels], grad, y, (row - 1) * shift, lines)
        left, middle, right = taps[3 * row, at], taps[3 * row + 1, at], taps[3 * row + 2, at]
        for x in range(pixels):
            left[x], middle[x], right[x] = after[x], level[x], before[x]
        for x in range(min(shift, width)):
            left[columns[MAX_DILATION + x - shift]] += level[x]
            right[columns[MAX_DILATION + width - 1 - x + shift]] += level[width - 1 - x]


@kernel
def _sum_readers(
    total: np.ndarray, grad: np.ndarray, y: int, shift: int, lines: np.ndarray
) -> None:
    """The sum of the lines that read line `y`, directly or in a mirror, by looking `shift` down."""
    height = len(lines) - 2 * MAX_DILATION
    direct = 0 <= y - shift < height
    source = grad[y - shift if direct else 0]
    for x in range(len(total)):
        total[x] = source[x] if direct else np.float32(0)
    for edge in range(min(abs(shift), height)):
        reader = edge if shift < 0 else height - 1 - edge
        if lines[MAX_DILATION + reader + shift] == y:
            for x in range(len(total)):
                total[x] += grad[reader, x]


@kernel
def _through_relu(grad: np.ndarray, plane: np.ndarray) -> np.float32:
    total = np.float32(0)
    for x in range(len(grad)):
        grad[x] = grad[x] if plane[x] > 0 else np.float32(0)
        total += grad[x]
    return total
