"""`recon=learned`: a pretrained network that alternates with steps towards the measured views."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from tomosr.geometry import Grid, Scan
from tomosr.networks.precision import PRECISIONS
from tomosr.networks.prior import Prior
from tomosr.operators.backend import uses_astra
from tomosr.operators.devices import gpu_for
from tomosr.recon.iterative import IterativeReconstruction, Problem
from tomosr.recon.learned.blend import LIMITS, blended, fit_amounts, touches
from tomosr.recon.learned.passes import PASSES, run_passes
from tomosr.recon.learned.pyramid import coarse_levels, is_sparse, resized
from tomosr.recon.learned.residual import reaches_an_edge, warn_if_unexplained
from tomosr.recon.learned.step import DataStep
from tomosr.recon.learned.weights import load_prior
from tomosr.recon.slabs import Slab
from tomosr.recon.softening import softened
from tomosr.recon.tv.weight import held_out_views
from tomosr.support.cache import digest
from tomosr.support.errors import InputError, check_choice

log = logging.getLogger(__name__)

BAND = 12  # detector rows, on which the blend is chosen
MIN_VIEWS = 8  # with fewer, none can be spared for that
EDGE_MARGIN = 0.1  # of the field of view, on each side


@dataclass(frozen=True, kw_only=True)
class Learned(IterativeReconstruction):
    """conf/recon/learned.yaml explains the keys. In Python, `weights` may also be a `Prior`."""

    name = "learned"
    copies = (15, 2)
    iterations: int = PASSES
    weights: str | Path | Prior = "v1"
    blend: str | Sequence[float] = "auto"
    precision: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("recon.precision", self.precision, PRECISIONS)
        blend, count = self.blend, len(LIMITS)
        is_list = isinstance(blend, list | tuple) and len(blend) == count
        if blend != "auto" and not (
            is_list and all(isinstance(a, Real) and abs(a) < 10 for a in blend)
        ):
            raise InputError(
                f"recon.blend={blend} must be auto, or {count} amounts such as [0,0,0,0]."
            )
        if not isinstance(self.weights, str | Path | Prior):
            raise InputError(f"recon.weights={self.weights} must be a name or one path.")

    @cached_property
    def prior(self) -> Prior:
        """The network, on the GPU if that projects too."""
        if isinstance(self.weights, Prior):
            return self.weights
        prior = load_prior(self.weights)
        return prior.to(gpu_for(None)) if uses_astra(self.backend) else prior

    @property
    def weights_digest(self) -> str:
        """A hash of the weights, as a run's folder may have been trained again."""
        return digest([each.detach().cpu().numpy() for each in self.prior.parameters()])

    @property
    def fingerprint(self) -> str:
        return digest(super(Learned, replace(self, weights="")).fingerprint, self.weights_digest)

    def margins(self, scan: Scan, grid: Grid) -> np.ndarray:
        """The network would draw the shadow of a holder that leaves the grid into the sample."""
        margins, view = super().margins(scan, grid), scan.geometry.default_grid()
        if not reaches_an_edge(scan):
            return margins
        low = view.corner - EDGE_MARGIN * view.size
        high = view.corner + (1 + EDGE_MARGIN) * view.size
        needed = np.array([grid.corner - low, high - grid.corner - grid.size]) / grid.voxel_size
        return np.maximum(margins, np.ceil(needed).astype(int) * (0, 1, 1))

    def settled(self, problem: Problem) -> tuple[Self, dict[str, Any]]:
        _ = self.prior  # bad weights are refused before any work
        if self.blend != "auto":
            return self, {}
        blend = self._held_out_blend(problem)
        return replace(self, blend=blend), {"blend": blend}

    def solution(self, problem: Problem, slab: Slab) -> np.ndarray:
        assert not isinstance(self.blend, str)
        scan = slab.scan(problem.scan).loaded()
        volume, additions, step = self._solve(problem, slab, scan, "Passes")
        volume = blended(volume, additions, self.blend)
        warn_if_unexplained(step.system, volume, scan.name)
        return volume.cpu().numpy()

    def _solve(
        self, problem: Problem, slab: Slab, scan: Scan, label: str
    ) -> tuple[Tensor, Iterator[Tensor], DataStep]:
        """Return the network's volume, the touches that a blend may add to it, and its step."""
        system, packed = problem.system(slab, scan)
        guess = coarse = system.engine.unpack(packed)[0]
        passes = partial(
            run_passes,
            self.prior,
            count=self.iterations,
            precision=self.precision,
            memory=self.memory,
        )
        levels = coarse_levels(scan, system.grid)
        for views, grid in levels:
            step = DataStep(problem.system_on(views, grid))
            coarse = passes(step, resized(coarse, grid).to(step.hints.device))
        step = DataStep(system)
        coarse = resized(coarse, system.grid).to(guess.device) * step.support
        starts_coarse = is_sparse(scan, system.grid) and problem.start is None
        volume = passes(step, coarse if starts_coarse else guess, label=label)
        additions = touches(volume, coarse if levels else volume, step(volume))
        return volume, (each * step.support for each in additions), step

    def _held_out_blend(self, problem: Problem) -> list[float]:
        """Solve a band of the scan without some of its views, and fit the blend to those."""
        band = problem.slabs.typical(problem.scan, problem.wanted, BAND)
        scan = band.scan(problem.scan).loaded()
        if scan.geometry.n_views < MIN_VIEWS:
            return [0.0] * len(LIMITS)
        held = held_out_views(scan.geometry.angles)
        used = scan.select(np.setdiff1d(np.arange(scan.geometry.n_views), held))
        volume, additions, step = self._solve(problem, band, used, "Choosing the blend")
        others = problem.system_on(scan.select(held), step.system.grid)

        def shadow(values: Tensor) -> np.ndarray:
            return others.project(others.pack(values.cpu().numpy()))[0].cpu().numpy()

        # Flat voxels cast softer shadows than the sample does, so the views as they are would call
        # for a volume that rings. The network's values lie half way, at the voxels' centres.
        expected = (
            scan.projections[held] + softened(scan.select(held), others.grid).projections
        ) / 2
        residuals = expected - shadow(volume)
        return fit_amounts(residuals, np.array([shadow(each) for each in additions]))
