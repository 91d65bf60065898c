"""`experiment=noise2inverse`: denoising that is learned from the noisy scan itself."""

from functools import lru_cache

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.noise2inverse.datamodule import (
    Noise2InverseDataModule,
    Noise2InverseInfo,
    NoisyTest,
    all_but,
    check_linear,
    view_subsets,
)
from tomosr.metrics.image import mse
from tomosr.operators.filters import FILTERS
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.support.memory import budget
from tomosr.training.comparison import Comparison
from tomosr.training.holdout import read_levels
from tomosr.training.scan_profile import warn, warn_if_other_voxels
from tomosr.training.slices.module import SlabModule


class Noise2InverseModule(SlabModule):
    """The network predicts one subset's volume from the others'. It cannot predict the noise.

    Args:
        network: `msd`, `unet` or your own 2D network; `auto` is an MS-D of depth 30.
        lr: Adam's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `depth`.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import Noise2InverseDataModule
        >>> from tomosr.models import Noise2InverseModule
        >>> from tomosr.simulate.phantoms.noisy_foam import NoisyFoam
        >>> model = Noise2InverseModule(depth=2)
        >>> data = Noise2InverseDataModule(phantom=NoisyFoam(size=16, views=24))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([16, 16, 16])
    """

    name = "noise2inverse"
    datamodule_type, info_type = Noise2InverseDataModule, Noise2InverseInfo
    info: Noise2InverseInfo

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        """The mean of the network's results, with each subset left out in turn."""
        check_linear(recon)
        inputs = self._inputs(source, grid, recon)
        self.info.scans.warn_if_unlike(source)
        warn_if_other_voxels(source.name, grid, self.info.scans.pixel)
        if recon.settings() != self.info.recon:
            warn("recon.filter", f"is {recon.settings()['filter']}", self.info.recon["filter"])
        results = [self.slicewise(each, budget(recon.memory) // len(inputs)) for each in inputs]

        def read(start: int, stop: int) -> np.ndarray:
            return np.mean([each.read(start, stop) for each in results], 0)

        return Volume(grid, read, min(results[0].slab, inputs[0].slab), name=source.name)

    def compare(self, case: NoisyTest) -> Comparison:
        """Against the truth if there is one, and else against views that no input contains."""
        scan, grid, recon = case.scan, case.grid, case.recon
        if case.against_truth:
            learned = self.predict_volume(scan, grid, recon)
        else:
            learned = self.slicewise(self._inputs(scan, grid, recon)[0], recon.memory)
        inputs = [scan] if case.against_truth else view_subsets(scan, self.info.splits)[1:]
        # Only the rows that are scored, as there are six filters to try.
        band = grid.box((0, case.rows.start, 0), (grid.shape[0], case.rows.stop, grid.shape[2]))
        filtered = {
            name: np.mean(
                [read_levels(fdk_like(recon, name)(each, band), case.levels) for each in inputs], 0
            )
            for name in FILTERS
        }
        best = min(filtered, key=lambda name: mse(filtered[name], case.reference))
        baselines = {f"{best}_fdk": filtered[best]}
        return Comparison(case.reference, case.part(learned), baselines, case.scored_on)

    def _inputs(self, scan: Scan, grid: Grid, recon: Reconstruction) -> list[Volume]:
        """For each subset of the views, the volume of all the others."""
        subsets = [recon(each, grid) for each in view_subsets(scan, self.info.splits)]

        @lru_cache(1)  # every input asks for the same slab in turn
        def read_all(start: int, stop: int) -> np.ndarray:
            return np.stack([each.read(start, stop) for each in subsets])

        def without(left_out: int) -> Volume:
            return Volume(grid, lambda a, b: all_but(read_all(a, b), left_out), subsets[0].slab)

        return [without(index) for index in range(len(subsets))]
