"""`recon=cgls`: least squares by conjugate gradients. Quick, but it soon fits the noise too."""

from dataclasses import dataclass

from torch import Tensor

from tomosr.recon.iterative import IterativeReconstruction, System, dot
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class CGLS(IterativeReconstruction):
    name = "cgls"
    copies = (6, 4)
    iterations: int = 20

    def solve(self, system: System, volume: Tensor) -> None:
        residual = system.project(volume).neg_().add_(system.measured)
        direction, last_slope = system.engine.zeros(1), 1.0
        for _ in progress(range(self.iterations), "CGLS"):
            gradient = system.transpose(residual)
            slope = dot(gradient, gradient)
            projected = system.project(direction.mul_(slope / last_slope).add_(gradient))
            curvature = dot(projected, projected)
            if not (slope and curvature):
                return
            # An exact line search, which stays stable where the transpose is only approximate.
            step = dot(residual, projected) / curvature
            volume.add_(direction, alpha=step)
            residual.sub_(projected, alpha=step)
            last_slope = slope
