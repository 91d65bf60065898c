"""`recon=sirt`: every view corrects the volume at once. Slow to converge, and gentle on noise."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tomosr.recon.iterative import IterativeReconstruction, System
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class SIRT(IterativeReconstruction):
    name = "sirt"
    copies = (6, 3)
    iterations: int = 200
    nonnegative: bool = True

    def solve(self, system: System, volume: Tensor) -> None:
        engine, ray_weights = system.engine, system.inverse_ray_lengths()
        coverage = system.transpose(torch.ones(()).to(ray_weights).expand_as(ray_weights))
        voxel_weights = coverage.masked_fill_(coverage < 1e-6 * coverage.max(), math.inf)
        voxel_weights = voxel_weights.reciprocal_().nan_to_num_(posinf=0)
        update = engine.zeros(1)
        for _ in progress(range(self.iterations), "SIRT"):
            for views in system.batches:
                residual = system.measured[:, views] - engine.project(volume, views)
                engine.add_transpose(update, residual.mul_(ray_weights[:, views]), views)
            volume.addcmul_(update, voxel_weights)
            update.zero_()
            if self.nonnegative:
                volume.clamp_(min=0)
