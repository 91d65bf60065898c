"""`recon=sirt`: every view corrects the volume at once. Slow to converge, and gentle on noise."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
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
        continued = self._continuation(system, coverage)
        voxel_weights = coverage.masked_fill_(coverage < system.faintest * coverage.max(), math.inf)
        voxel_weights = voxel_weights.reciprocal_().nan_to_num_(posinf=0)
        steps = progress([system.batches] * self.iterations, "SIRT")
        count = itertools.count(1)

        def prior(volume: Tensor) -> Tensor:
            if continued and next(count) in range(5, self.iterations // 2, 5):
                volume = continued(volume)
            return volume.relu_() if self.nonnegative else volume

        return sirt(
            system.engine, volume, system.measured, ray_weights, voxel_weights, steps, prior
        )

    def _continuation(self, system: System, coverage: Tensor) -> Callable[[Tensor], Tensor] | None:
        """For a sample taller than the cone: what copies the last slice that all views see outward.

        Few views see the voxels beyond it. Left to themselves they lag, and the voxels on the same
        rays make up for it.
        """
        geometry, measured = system.geometry, system.measured
        is_free = self.extend and self.start is None and self.mask is None
        if not is_free or geometry.beam != "cone" or geometry.is_2d:
            return None
        if not measured[:, :, [0, -1]].mean((1, 3)).max() > 0.1 * measured.mean((1, 3)).max():
            return None
        seen = system.unpack(coverage)
        seen = seen >= 0.9 * seen.max(0)
        first, last = seen.argmax(0), len(seen) - 1 - seen[::-1].argmax(0)

        def continued(volume: Tensor) -> Tensor:
            values = system.unpack(volume)
            ends = [np.take_along_axis(values, end[None], 0)[0] for end in (first, last)]
            for z, image in enumerate(values):
                image[:] = np.where(z < first, ends[0], np.where(z > last, ends[1], image))
            return system.pack(values)

        return continued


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
