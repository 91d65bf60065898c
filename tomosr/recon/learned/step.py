"""The step towards the measured views that each pass of `recon=learned` takes."""

import math

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tomosr.networks.prior import Iterate
from tomosr.operators.backend import LinearMap
from tomosr.recon.system import System

POWER_ITERATIONS = 5
FIRST_STEPS = 2
UNSTABLE = 1.1  # times the estimate of the largest eigenvalue


class DataStep:
    """`step(volume)` is the change that brings a volume (z, y, x) most of the way to the views.

    It is the transpose of the filtered residual. The filter is the ramp, held level beyond the
    frequency at which neighbouring views cease to overlap, so the step nearly inverts the
    projector however few the views. FDK's back projection in place of the transpose diverges on
    wide cones.
    """

    def __init__(self, system: System) -> None:
        self.system, geometry, grid = system, system.geometry, system.grid
        device = system.engine.device
        pixels_a_voxel = grid.voxel_size[2] / geometry.default_grid().voxel_size[2]
        width = max(grid.shape[1:])
        corner = min(geometry.n_views / (math.pi * width), 0.5)  # in cycles a voxel
        self._length = 2 * fft.next_fast_len(geometry.n_columns, real=True)
        ramp = torch.fft.rfftfreq(self._length, device=device)
        self._filter = ramp.clamp(min=0.25 / self._length).clamp(max=corner / pixels_a_voxel)
        self._filter /= self._largest_eigenvalue()
        self._was_shortened = False
        self.support = system.engine.unpack(system.support)[0]

        sparseness = np.clip(math.log2(0.5 / corner) / 2, 0, 2.7) - 1
        fineness = np.clip(-math.log2(pixels_a_voxel), -1, 1)
        hints = [sparseness, fineness, grid.shape[0] == 1]
        self.hints = torch.tensor(hints, dtype=torch.float32, device=device)

    def __call__(self, volume: Tensor) -> Tensor:
        measured = self.system.measured
        if not volume.requires_grad:
            return self._towards(measured, volume)

        def transpose(gradient: Tensor) -> Tensor:  # the step's matrix is symmetric
            return self._towards(None, gradient)

        return LinearMap.apply(volume, self.__call__, transpose, measured.device)

    def first_iterate(self, guess: Tensor) -> Iterate:
        """What the network's first pass sees: `guess` after a few plain steps."""
        volume = guess
        for _ in range(FIRST_STEPS):
            before, last_step = volume, self(volume)
            volume = (volume + last_step).clamp_(min=0)
        return Iterate(volume, self(volume), volume - before, last_step)

    def next_iterate(self, iterate: Iterate, change: Tensor) -> Iterate:
        volume = iterate.volume + change
        return Iterate(volume, self(volume), change, iterate.step)

    def keep_stable(self, iterate: Iterate) -> None:
        """Shorten the steps if the last pass met a larger eigenvalue than the estimate's."""
        moved = float(iterate.momentum.norm())
        eigenvalue = float((iterate.step - iterate.last_step).norm()) / moved if moved else 0.0
        if eigenvalue > UNSTABLE and not self._was_shortened:
            self._filter /= min(eigenvalue, 2)
        # The next difference mixes steps of two lengths, so it tells nothing.
        self._was_shortened = eigenvalue > UNSTABLE and not self._was_shortened

    def _towards(self, measured: Tensor | None, volume: Tensor) -> Tensor:
        engine = self.system.engine
        packed, step = engine.pack(volume[None]), engine.zeros(1)
        for views in self.system.batches:
            projected = engine.project(packed, views)
            residual = -projected if measured is None else measured[:, views] - projected
            spectra = torch.fft.rfft(residual, self._length).mul_(self._filter)
            filtered = torch.fft.irfft(spectra, self._length)[..., : residual.shape[-1]]
            engine.add_transpose(step, filtered, views)
        return engine.unpack(step.mul_(self.system.support))[0]

    def _largest_eigenvalue(self) -> float:
        generator = torch.Generator().manual_seed(0)
        probe = torch.randn(self.system.grid.shape, generator=generator).to(self._filter.device)
        for _ in range(POWER_ITERATIONS):
            probe = self._towards(None, probe / probe.norm().clamp(min=1e-30))
        return float(probe.norm()) or 1.0
