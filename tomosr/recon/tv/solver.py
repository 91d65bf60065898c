"""Least squares plus total variation, by ordered subsets with momentum and a proximal step."""

import math
from functools import partial
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from tomosr.recon.sirt import sirt
from tomosr.recon.system import System, interleaved
from tomosr.recon.tv.shrink import TVDenoiser
from tomosr.support.progress import progress

MIN_COVERAGE = 0.05  # of the largest; voxels that few rays cross would take wild steps


def subsets_of(angles: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """TV's ordered subsets: an order of the views, and slices of it that each span the scan.

    More subsets are quicker, but momentum piles up their differences unless each has many views.
    """
    return interleaved(angles, max(round(math.sqrt(len(angles) / 2)), 1))


class Solver:
    """Minimises `|A x - b|**2 / 2 + weight * TV(x)` over the views in `subsets`.

    TV is counted in pixels at the axis: the gradient is that of the attenuation across one pixel,
    and it is summed over cells of one pixel. So a weight means the same on any grid.
    """

    def __init__(self, system: System, subsets: list[slice], nonnegative: bool = True) -> None:
        self.system, self.subsets = system, subsets
        engine, geometry, grid = system.engine, system.geometry, system.grid
        # Each voxel's row sum of A'A bounds the curvature. It must hold for every subset.
        curvature, sums = engine.zeros(1), engine.zeros(1)
        for views in subsets:
            engine.add_transpose(sums.zero_(), engine.project(system.support, views), views)
            torch.maximum(curvature, sums, out=curvature)
        curvature.mul_(system.support).clamp_(min=MIN_COVERAGE * float(curvature.max()) or 1)
        self.steps = curvature.reciprocal_().mul_(system.support)

        height, pixel, _ = geometry.default_grid().voxel_size
        cells = grid.voxel_size[1] * grid.voxel_size[2] / pixel**2
        cells *= 1 if geometry.is_2d else grid.voxel_size[0] / height
        self.scale = pixel * cells / len(subsets)
        self.shrink = TVDenoiser(engine.unpack(self.steps)[0], grid, pixel)
        self.shrink.bounds = 0.0 if nonnegative else -math.inf, math.inf

    def improve(self, volume: Tensor, weight: float, count: int, label: str = "") -> Tensor:
        """The packed volume after `count` steps. `volume` is overwritten.

        With a `label`, it shows a progress bar.
        """
        engine, measured = self.system.engine, self.system.measured
        even, prior = measured.new_ones(()).expand_as(measured), partial(self.prior, weight=weight)
        steps = [[views] for views in islice(cycle(self.subsets), count)]
        shown = progress(steps, label) if label else steps
        return sirt(engine, volume, measured, even, self.steps, shown, prior, self.momenta(count))

    def momenta(self, count: int) -> list[float]:
        """The limit of Nesterov's momentum at each of `count` steps.

        Few views need much momentum to fill their gaps. It falls at the end, so that the volume
        settles.
        """
        highest = max(1 - 0.01 * max(len(self.subsets), 3), 0.9)
        return np.interp(np.arange(count) / count, [0.7, 1], [highest, 0.7]).tolist()

    def prior(self, packed: Tensor, weight: float) -> Tensor:
        engine = self.system.engine
        return engine.pack(self.shrink(engine.unpack(packed)[0], weight * self.scale)[None])
