"""`recon=cgls`: least squares by conjugate gradients. Quick, but it soon fits the noise too."""

from dataclasses import dataclass

from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.recon.iterative import IterativeReconstruction
from tomosr.recon.softening import softened
from tomosr.recon.system import System, dot
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class CGLS(IterativeReconstruction):
    """Conjugate gradients on the normal equations (Hestenes and Stiefel, 1952)."""

    name = "cgls"
    copies = (6, 4)
    overlap = 1.5  # it is slow to settle the slices that few views see
    iterations: int = 20
    soften: bool = True

    def prepared(self, scan: Scan, grid: Grid) -> Scan:
        return softened(scan, grid) if self.soften else scan

    def solve(self, system: System, volume: Tensor) -> Tensor:
        residual = system.project(volume).neg_().add_(system.measured)
        direction, last_slope = system.engine.zeros(1), 1.0
        for _ in progress(range(self.iterations), "CGLS"):
            gradient = system.transpose(residual)
            slope = dot(gradient, gradient)
            projected = system.project(direction.mul_(slope / last_slope).add_(gradient))
            curvature = dot(projected, projected)
            if not (slope and curvature):
                break
            # An exact line search, which stays stable where the transpose is only approximate.
            step = dot(residual, projected) / curvature
            volume.add_(direction, alpha=step)
            residual.sub_(projected, alpha=step)
            last_slope = slope
        return volume
