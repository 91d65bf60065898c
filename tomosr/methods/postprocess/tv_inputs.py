"""What the network sees after total variation: its volume, and two views of what it left out.

The channels are TV's volume, the FDK of its residual in the projections, and FDK less TV.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tomosr.geometry import Grid, Scan
from tomosr.operators.projector import Projector
from tomosr.recon.fdk import fdk_like
from tomosr.recon.slabs import Slab, stitched
from tomosr.recon.tv.reconstruction import TV
from tomosr.training.slices.slab_pairs import SlabPair

CHANNELS = 3


@dataclass(frozen=True)
class TVInputs:
    """`read(start, stop)` gives (z, channel, y, x). Ask for about `slab` slices at once."""

    read: Callable[[int, int], np.ndarray]
    slab: int

    def loaded(self, depth: int) -> "TVInputs":
        values = self.read(0, depth)
        return TVInputs(lambda start, stop: values[start:stop], self.slab)


def tv_inputs(tv: TV, scan: Scan, grid: Grid) -> TVInputs:
    problem, slabs = tv.planned(scan, grid)
    tv, fdk = tv.settled(problem)[0], fdk_like(tv, "hann")

    def solve(slab: Slab) -> np.ndarray:
        solution, rays = tv.solution(problem, slab), slab.scan(problem.scan).loaded()
        project = Projector(rays.geometry, slab.grid(problem.slabs.grid), tv.backend, tv.memory)
        residual = Scan(rays.geometry, rays.projections - project(solution).numpy(), scan.name)
        first = slab.kept.start - problem.wanted.start
        part, volume = grid.slab(first, first + len(slab.kept)), problem.crop(slab, solution)
        return np.stack([volume, fdk(residual, part).load(), fdk(scan, part).load() - volume], 1)

    return TVInputs(stitched(slabs, solve), min(len(slab.kept) for slab in slabs))


@dataclass(frozen=True)
class TVPair(SlabPair):
    """`input` is TV's volume, and `others` (z, channel, y, x) holds the further channels."""

    others: np.ndarray

    def sample(self, z: int, slab: int, window: Sequence[slice] = ()) -> dict[str, np.ndarray]:
        """Its `input` is (channel, slab, y, x)."""
        volumes = self.input, *self.others.swapaxes(0, 1)
        samples = [SlabPair(each, self.target).sample(z, slab, window) for each in volumes]
        return samples[0] | {"input": np.stack([each["input"] for each in samples])}
