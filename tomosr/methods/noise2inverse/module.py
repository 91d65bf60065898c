"""`experiment=noise2inverse`: denoising that is learned from the noisy scan itself."""

from functools import lru_cache, partial

import numpy as np
import torch

from tomosr.evaluation.classical import best_classical
from tomosr.evaluation.comparison import Comparison
from tomosr.evaluation.holdout import runs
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
from tomosr.operators.filters import FILTERS, filter_taps
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import fdk_like
from tomosr.support.memory import budget
from tomosr.training.scan_profile import warn, warn_if_other_voxels
from tomosr.training.slices.module import SlabModule


class Noise2InverseModule(SlabModule):
    """The network predicts one subset's volume from the others'. It cannot predict the noise.

    Args:
        network: `msd`, `unet` or your own 2D network; `auto` is an MS-D of depth 30.
        lr: Adam's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `depth`.

    Examples:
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
        if recon.settings() != self.reconstruction().settings():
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
            inputs = case.inputs or self._inputs(scan, grid, recon)[0]
            learned = self.slicewise(inputs, recon.memory)
        scans = [scan] if case.against_truth else view_subsets(scan, self.info.splits)[1:]
        filtered = np.mean([_by_each_filter(each, case) for each in scans], 0)
        best = int(np.argmin([mse(each, case.reference) for each in filtered]))
        baselines = {f"{FILTERS[best]}_fdk": filtered[best]}
        error = partial(mse, reference=case.validation.reference)
        baselines.setdefault(*best_classical(case.validation, case.classical, error))
        name = min(baselines, key=lambda name: mse(baselines[name], case.reference))
        scored = case.reference, case.part(learned), baselines, case.scored_on
        return Comparison(*scored, classical=name)

    def _inputs(self, scan: Scan, grid: Grid, recon: Reconstruction) -> list[Volume]:
        """For each subset of the views, the volume of all the others."""
        subsets = [recon(each, grid) for each in view_subsets(scan, self.info.splits)]

        @lru_cache(1)  # every input asks for the same slab in turn
        def read_all(start: int, stop: int) -> np.ndarray:
            return np.stack([each.read(start, stop) for each in subsets])

        def without(left_out: int) -> Volume:
            return Volume(grid, lambda a, b: all_but(read_all(a, b), left_out), subsets[0].slab)

        return [without(index) for index in range(len(subsets))]


def _by_each_filter(scan: Scan, case: NoisyTest) -> np.ndarray:
    """(filter, ...): FDK of just the part that is scored, with all the filters in one pass."""
    grid, rows = case.grid, case.rows
    band = grid.box((0, rows.start, 0), (grid.shape[0], rows.stop, grid.shape[2]))
    bank = torch.stack([filter_taps(name, 4 * scan.geometry.n_columns) for name in FILTERS])
    fdk = fdk_like(case.recon).operator(scan, band, bank)
    depth = fdk.slab_depth()
    slabs = [
        fdk.slab(scan.projections, start, min(start + depth, run[-1] + 1))
        for run in runs(case.slice_indices)
        for start in range(run[0], run[-1] + 1, depth)
    ]
    return torch.cat(slabs, 1).numpy()
