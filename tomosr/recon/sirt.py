"""`recon=sirt`: every view corrects the volume at once. Slow to converge, and gentle on noise."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tomosr.operators.backend import Backend
from tomosr.recon.iterative import IterativeReconstruction, System
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class SIRT(IterativeReconstruction):
    name = "sirt"
    copies = (6, 3)
    iterations: int = 200
    nonnegative: bool = True

    def solve(self, system: System, volume: Tensor) -> None:
        ray_weights = system.inverse_ray_lengths()
        coverage = system.transpose(torch.ones(()).to(ray_weights).expand_as(ray_weights))
        voxel_weights = coverage.masked_fill_(coverage < 1e-6 * coverage.max(), math.inf)
        voxel_weights = voxel_weights.reciprocal_().nan_to_num_(posinf=0)
        steps = progress([system.batches] * self.iterations, "SIRT")
        lowest = 0.0 if self.nonnegative else None
        sirt(system.engine, volume, system.measured, ray_weights, voxel_weights, steps, lowest)


def sirt(
    engine: Backend,
    volume: Tensor,
    measured: Tensor,
    ray_weights: Tensor,
    voxel_weights: Tensor,
    steps: Iterable[Sequence[slice]],
    lowest: Any = None,
    momentum: float = 0.0,
) -> Tensor:
    """The packed `volume` after one correction for each of `steps`, a list of view batches.

    `lowest` is a lower bound, as a number or for each voxel. Without Nesterov's `momentum` the
    result is `volume` itself; with it, `volume` is used up as a buffer.
    """
    ahead, update = volume.clone() if momentum else volume, engine.zeros(1)
    for count, batches in enumerate(steps):
        for views in batches:
            residual = measured[:, views] - engine.project(ahead, views)
            engine.add_transpose(update, residual.mul_(ray_weights[:, views]), views)
        ahead.addcmul_(update, voxel_weights)
        update.zero_()
        if lowest is not None:
            ahead.clamp_(min=lowest)
        if momentum:
            volume, ahead = ahead, volume.lerp_(ahead, 1 + min(momentum, count / (count + 3)))
    return volume
