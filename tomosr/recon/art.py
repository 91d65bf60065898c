"""`recon=art`: one view after another corrects the volume (SART). A few passes are enough."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.recon.iterative import IterativeReconstruction
from tomosr.recon.softening import softened
from tomosr.recon.system import System, golden_order
from tomosr.support.errors import InputError, check_positive
from tomosr.support.progress import progress


@dataclass(frozen=True, kw_only=True)
class ART(IterativeReconstruction):
    """The simultaneous algebraic reconstruction technique of Andersen and Kak (1984)."""

    name = "art"
    copies = (6, 2)
    iterations: int = 10
    relaxation: float = 0.5
    nonnegative: bool = True
    soften: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("recon.relaxation", self.relaxation)
        if self.relaxation >= 2:
            raise InputError(f"recon.relaxation={self.relaxation} would diverge. Keep it below 2.")

    def prepared(self, scan: Scan, grid: Grid) -> Scan:
        return softened(scan, grid) if self.soften else scan

    def n_subsets(self, scan: Scan) -> int:
        return scan.geometry.n_views

    def solve(self, system: System, volume: Tensor) -> Tensor:
        engine, ray_weights = system.engine, system.inverse_ray_lengths()
        sums = engine.zeros(2)
        update, coverage = sums.split(1, 1)
        around = np.argsort(system.geometry.angles % 180, kind="stable")
        order = around[golden_order(len(around)).argsort()].tolist()
        for view in progress(order * self.iterations, "ART"):
            one = slice(view, view + 1)
            residual = (system.measured[:, one] - engine.project(volume, one)) * ray_weights[:, one]
            engine.add_transpose(sums, torch.cat([residual, torch.ones_like(residual)]), one)
            update.div_(coverage.clamp_(min=1e-4 * float(coverage.max()) or 1))
            volume.addcmul_(update, system.support, value=self.relaxation)
            sums.zero_()
            if self.nonnegative:
                volume.clamp_(min=0)
        return volume
