"""`experiment=noise2inverse`: denoising that is learned from the noisy scan itself."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.noise2inverse.datamodule import (
    Noise2InverseDataModule,
    all_but,
    check_linear,
    view_subsets,
)
from tomosr.metrics.image import mse
from tomosr.operators.filters import FILTERS
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.support.memory import budget
from tomosr.training.comparison import Comparison
from tomosr.training.holdout import read_levels
from tomosr.training.scan_profile import warn, warn_if_other_voxels, warn_if_unlike
from tomosr.training.slices.denoiser import SliceCleaner


class Noise2InverseModule(SliceCleaner):
    """The network predicts one subset's volume from the others'. It cannot predict the noise."""

    name = "noise2inverse"

    def improve(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        """The mean of the network's results, with each subset left out in turn."""
        check_linear(recon)
        inputs = self._inputs(source, grid, recon)
        warn_if_unlike(source, self.facts["scans"])
        warn_if_other_voxels(source.name, grid, self.facts["scans"]["pixel"])
        if recon.settings() != self.facts["recon"]:
            warn("recon.filter", f"is {recon.settings()['filter']}", self.facts["recon"]["filter"])
        results = [self.slicewise(each, budget(recon.memory) // len(inputs)) for each in inputs]

        def read(start: int, stop: int) -> np.ndarray:
            return np.mean([each.read(start, stop) for each in results], 0)

        return Volume(grid, read, min(results[0].slab, inputs[0].slab), name=source.name)

    def compare(self, data: Noise2InverseDataModule) -> Comparison:
        """Against the truth if there is one, and else against views that no input contains."""
        example, recon = data.examples[-1], data.recon
        scan, grid = example.scan, example.grid
        slices = data.parts.test_slices(example.subsets.shape[1:])

        def part(volume: Volume) -> np.ndarray:
            return read_levels(volume, example.levels[slices])[:, data.parts.test[0].rows]

        plain: Callable[[Reconstruction], Volume]
        if example.truth is not None:
            reference, learned = part(example.truth), part(self.improve(scan, grid, recon))
            plain = lambda fdk: fdk(scan, grid)  # noqa: E731
            scored_on = f"a part of {scan.name} that training never saw, against the truth"
        else:
            reference = np.asarray(example.subsets[0, slices][:, data.parts.test[0].rows])
            plain = lambda fdk: self._inputs(scan, grid, fdk)[0]  # noqa: E731
            learned = part(self.slicewise(plain(recon), recon.memory))
            scored_on = (
                f"a part of {scan.name} that training never saw, against views left out of the "
                "input. Their own noise is in every score, so the true gain is larger"
            )
        fdk = FDKReconstruction(backend=recon.backend, memory=recon.memory)
        filtered = {name: part(plain(replace(fdk, filter=name))) for name in FILTERS}
        best = min(filtered, key=lambda name: mse(filtered[name], reference))
        return Comparison(reference, learned, {f"{best}_fdk": filtered[best]}, scored_on)

    def _inputs(self, scan: Scan, grid: Grid, recon: Reconstruction) -> list[Volume]:
        """For each subset of the views, the volume of all the others."""
        subsets = [recon(each, grid) for each in view_subsets(scan, self.facts["splits"])]

        @lru_cache(1)  # every input asks for the same slab in turn
        def read_all(start: int, stop: int) -> np.ndarray:
            return np.stack([each.read(start, stop) for each in subsets])

        def without(left_out: int) -> Volume:
            return Volume(grid, lambda a, b: all_but(read_all(a, b), left_out), subsets[0].slab)

        return [without(index) for index in range(len(subsets))]
