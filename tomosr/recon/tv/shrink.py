"""The proximal operator of total variation, which is TV denoising (Chambolle, 2004).

It minimises `sum((x - volume)**2 / (2 * steps)) + weight * sum(|gradient of x|)` within bounds, by
Chambolle's ascent on the dual field. That field is kept from call to call. The volumes of
successive calls differ little, so one ascent each time is enough.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid
from tomosr.operators.cpu.lanes import kernel
from tomosr.operators.cpu.pencils import spans
from tomosr.operators.threads import thread_map

PACE = 0.6  # the ascent converges below 1; near that limit, momentum makes it flutter


class TVDenoiser:
    """One step of TV denoising. `steps` (z, y, x) is each voxel's step size; at 0 it is fixed.

    Gradients are differences between neighbours, times `length` over their distance.
    """

    def __init__(self, steps: Tensor, grid: Grid, length: float) -> None:
        self.steps, self.dual = steps, steps.new_zeros(3, *steps.shape)
        sides = zip(grid.shape, grid.voxel_size, strict=True)
        self.scales = np.array([length / size * (count > 1) for count, size in sides], np.float32)
        self.pace = np.float32(PACE / (self.scales.sum() * self.scales.max() or 1))
        self.bounds = 0.0, math.inf

    def __call__(self, volume: Tensor, weight: float) -> Tensor:
        """The result for `volume` (z, y, x), which is left as it is."""
        if volume.device.type != "cpu":
            return self.portable(volume, weight)
        result = np.empty(volume.shape, np.float32)
        shared = self.steps.numpy(), self.dual.numpy(), self.scales, result
        low, high = np.clip(self.bounds, -1e30, 1e30).astype(np.float32)  # kernels know no inf
        rows = spans(volume.shape[0] * volume.shape[1], 1)

        def descend(span: tuple[int, int]) -> None:
            _descend(*shared, volume.numpy(), low, high, *span)

        thread_map(descend, rows)
        thread_map(lambda span: _ascend(*shared, self.pace, np.float32(weight), *span), rows)
        thread_map(descend, rows)
        return torch.from_numpy(result)

    def portable(self, volume: Tensor, weight: float) -> Tensor:
        """The same in plain torch, for a GPU."""

        def following(values: Tensor, axis: int) -> Tensor:
            inner = values.narrow(axis, 1, values.shape[axis] - 1)
            return torch.cat([inner, values.narrow(axis, -1, 1)], axis)

        def descend() -> Tensor:
            # The dual field is 0 on each axis's last plane, which rolls round to the first.
            flow = torch.zeros_like(volume)
            for axis, field in enumerate(self.dual):
                flow.add_(field - field.roll(1, axis), alpha=float(self.scales[axis]))
            return flow.mul_(self.steps).add_(volume).clamp_(*self.bounds)

        trial, largest = descend(), following(self.steps, 0)
        for axis in (1, 2):
            torch.maximum(largest, following(self.steps, axis), out=largest)
        pace = (float(self.pace) / largest.add_(self.steps)).nan_to_num_(posinf=0)
        for axis, field in enumerate(self.dual):
            field.addcmul_(following(trial, axis) - trial, pace, value=float(self.scales[axis]))
        self.dual *= weight / torch.linalg.vector_norm(self.dual, dim=0).clamp_(min=weight)
        return descend()


@kernel
def _descend(
    steps: np.ndarray,
    dual: np.ndarray,
    scales: np.ndarray,
    result: np.ndarray,
    volume: np.ndarray,
    low: np.float32,
    high: np.float32,
    first: int,
    last: int,
) -> None:
    """`result` is `volume` moved along the dual field's divergence, in these (z, y) rows."""
    _, height, width = volume.shape
    along_z, along_y, along_x = scales[0], scales[1], scales[2]
    for row in range(first, last):
        z, y = row // height, row % height
        # Index -1 is an axis's last plane, where the dual field is 0.
        above, below = dual[0, z, y], dual[0, z - 1, y]
        ahead, behind = dual[1, z, y], dual[1, z, y - 1]
        right, left = dual[2, z, y, 1:], dual[2, z, y]
        out, given, step = result[z, y], volume[z, y], steps[z, y]
        rest = out[1:]
        out[0] = along_x * left[0]
        for x in range(width - 1):
            rest[x] = along_x * (right[x] - left[x])
        for x in range(width):
            flow = out[x] + along_z * (above[x] - below[x]) + along_y * (ahead[x] - behind[x])
            out[x] = min(max(given[x] + step[x] * flow, low), high)


@kernel
def _ascend(
    steps: np.ndarray,
    dual: np.ndarray,
    scales: np.ndarray,
    trial: np.ndarray,
    pace: np.float32,
    weight: np.float32,
    first: int,
    last: int,
) -> None:
    """Move the dual field along the gradient of `trial`, and shorten it to at most `weight`."""
    depth, height, width = trial.shape
    along_z, along_y, along_x = scales[0], scales[1], scales[2]
    for row in range(first, last):
        z, y = row // height, row % height
        up, on = min(z + 1, depth - 1), min(y + 1, height - 1)
        # The last voxel of a row is its own neighbour. Taken apart, the rest runs as vectors.
        for start, count, shift in ((0, width - 1, 1), (width - 1, 1, 0)):
            here, step = trial[z, y, start:], steps[z, y, start:]
            above, step_above = trial[up, y, start:], steps[up, y, start:]
            ahead, step_ahead = trial[z, on, start:], steps[z, on, start:]
            right, step_right = trial[z, y, start + shift :], steps[z, y, start + shift :]
            dual_z, dual_y = dual[0, z, y, start:], dual[1, z, y, start:]
            dual_x = dual[2, z, y, start:]
            for x in range(count):
                both = step[x] + max(max(step_above[x], step_ahead[x]), step_right[x])
                rate = pace / both if both > 0 else both
                a = dual_z[x] + rate * along_z * (above[x] - here[x])
                b = dual_y[x] + rate * along_y * (ahead[x] - here[x])
                c = dual_x[x] + rate * along_x * (right[x] - here[x])
                shorter = weight / max(np.sqrt(a * a + b * b + c * c), weight)
                dual_z[x], dual_y[x], dual_x[x] = a * shorter, b * shorter, c * shorter
