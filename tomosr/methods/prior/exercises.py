"""What the prior practises on: a scan to reconstruct, and a way to score any volume of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.operators.projector import Projector
from tomosr.recon.learned.step import DataStep
from tomosr.recon.system import System
from tomosr.simulate.materials.scans import MadeUpScan

OUT_OF_VIEW = 0.02  # the weight of voxels that only some views cross
TREND_WIDTH, TREND_FORGIVEN = 16, 0.8  # voxels; and the share of such slow errors left out


@dataclass(frozen=True, eq=False)
class Exercise:
    """A volume of `scan` on `grid` is right if `observe(volume)`, which is linear, is `target`."""

    scan: Scan
    grid: Grid
    backend: str
    observe: Callable[[Tensor], Tensor]
    target: Tensor

    @cached_property
    def step(self) -> DataStep:
        projector = Projector(self.scan.geometry, self.grid, self.backend)
        return DataStep(System(projector, self.scan.projections, np.ones(self.grid.shape, bool)))

    def empty_volume(self) -> Tensor:
        return torch.zeros(self.grid.shape, device=self.step.system.engine.device)

    def error(self, volume: Tensor) -> Tensor:
        """Return the mean squared error, over that of an empty volume."""
        target = self.target.to(volume.device)
        return F.mse_loss(self.observe(volume), target) / target.square().mean()


def against_truth(made_up: MadeUpScan, backend: str) -> Exercise:
    """Return an exercise that is scored on the voxels of a simulation."""
    observe = partial(_weighted, made_up)
    return Exercise(made_up.scan, made_up.grid, backend, observe, observe(made_up.truth))


def _weighted(made_up: MadeUpScan, volume: Tensor) -> Tensor:
    weights = made_up.in_view.to(volume) + OUT_OF_VIEW
    if made_up.has_trends:  # guessing at these would teach the network to distrust the views
        sums, counts = (
            F.avg_pool2d(each, TREND_WIDTH) for each in (volume * weights, weights[None])
        )
        trends = F.interpolate((sums / counts)[None], volume.shape[1:], mode="bilinear")[0]
        volume = volume - TREND_FORGIVEN * trends
    return volume * weights.sqrt()


def against_views(scan: Scan, held_out: Scan, grid: Grid, backend: str) -> Exercise:
    """Return an exercise that is scored on other views of the same sample, with no reference."""
    project = Projector(held_out.geometry, grid, backend)
    target = _as_sinograms(torch.tensor(held_out.projections))
    return Exercise(scan, grid, backend, lambda volume: _as_sinograms(project(volume)), target)


def _as_sinograms(views: Tensor) -> Tensor:
    """Return (row, view, column), filtered so that a mean square is that of FDK's volume.

    What all the views share is rings, which a good volume does not fit.
    """
    views = views - views.mean(0)
    spectra = torch.fft.rfft(torch.cat([views, views.flip(2)], 2))
    gains = torch.fft.rfftfreq(2 * views.shape[2], device=views.device).sqrt()
    return torch.fft.irfft(spectra * gains)[..., : views.shape[2]].transpose(0, 1)
