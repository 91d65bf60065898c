"""`recon=sirt`: every view corrects the volume at once. Slow to converge, and gentle on noise."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tomosr.operators.backend import Backend
from tomosr.recon.iterative import IterativeReconstruction
from tomosr.recon.system import System
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class SIRT(IterativeReconstruction):
    """The simultaneous iterative reconstruction technique, weighted by row and column sums."""

    name = "sirt"
    copies = (6, 3)
    iterations: int = 200
    nonnegative: bool = True

    def solve(self, system: System, volume: Tensor) -> Tensor:
        ray_weights = system.inverse_ray_lengths()
        coverage = system.transpose(torch.ones(()).to(ray_weights).expand_as(ray_weights))
        voxel_weights = coverage.masked_fill_(coverage < system.faintest * coverage.max(), math.inf)
        voxel_weights = voxel_weights.reciprocal_().nan_to_num_(posinf=0)
        steps = progress([system.batches] * self.iterations, "SIRT")
        bound = torch.relu_ if self.nonnegative else None
        return sirt(
            system.engine, volume, system.measured, ray_weights, voxel_weights, steps, bound
        )


def sirt(
    engine: Backend,
    volume: Tensor,
    measured: Tensor,
    ray_weights: Tensor,
    voxel_weights: Tensor,
    steps: Iterable[Sequence[slice]],
    prior: Callable[[Tensor], Tensor] | None = None,
    momentum: float | Sequence[float] = 0.0,
) -> Tensor:
    """The packed `volume` after one correction for each of `steps`, a list of view batches.

    SIRT, TV and DART all run this loop. `prior` takes each corrected volume to a likelier one, in
    place or not. `momentum` is the limit of Nesterov's, for all steps or for each. `volume` is used
    up as a buffer.
    """
    ahead, update = volume.clone() if momentum else volume, engine.zeros(1)
    for count, batches in enumerate(steps):
        for views in batches:
            residual = measured[:, views] - engine.project(ahead, views)
            engine.add_transpose(update, residual.mul_(ray_weights[:, views]), views)
        ahead.addcmul_(update, voxel_weights)
        update.zero_()
        if prior is not None:
            ahead = prior(ahead)
        if momentum:
            limit = momentum[count] if isinstance(momentum, Sequence) else momentum
            volume, ahead = ahead, volume.lerp_(ahead, 1 + min(limit, count / (count + 3)))
    return volume if momentum else ahead
