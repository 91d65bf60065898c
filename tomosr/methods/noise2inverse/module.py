"""`experiment=noise2inverse`: denoising that is learned from the noisy scan itself."""

from functools import lru_cache, partial

import numpy as np
import torch

from tomosr.evaluation.baselines import Baseline, rank_baselines
from tomosr.evaluation.classical import Error, classical_baselines
from tomosr.evaluation.comparison import Comparison
from tomosr.evaluation.holdout import VolumeTest, runs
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
        error = partial(mse, reference=case.validation.reference)
        # FDK gets the views as the network does: all at once, or as the mean of the other subsets.
        n_subsets = 1 if case.against_truth else self.info.splits - 1
        filters = _filter_baselines(case, n_subsets, error)
        ranking = rank_baselines(
            classical_baselines(case.validation, case.classical, error) | filters
        )
        best_filter = next(name for name in ranking.results if name in filters)
        return Comparison(
            case.reference,
            case.part(learned),
            ranking.compute(best_filter, ranking.best),
            case.scored_on,
            classical=ranking.best,
            skipped=ranking.skipped,
        )

    def _inputs(self, scan: Scan, grid: Grid, recon: Reconstruction) -> list[Volume]:
        """For each subset of the views, the volume of all the others."""
        subsets = [recon(each, grid) for each in view_subsets(scan, self.info.splits)]

        @lru_cache(1)  # every input asks for the same slab in turn
        def read_all(start: int, stop: int) -> np.ndarray:
            return np.stack([each.read(start, stop) for each in subsets])

        def without(left_out: int) -> Volume:
            return Volume(grid, lambda a, b: all_but(read_all(a, b), left_out), subsets[0].slab)

        return [without(index) for index in range(len(subsets))]


def _filter_baselines(case: NoisyTest, n_subsets: int, error: Error) -> dict[str, Baseline]:
    """Return FDK with each filter, averaged over the volumes of `n_subsets` subsets of views."""

    def volumes(data: VolumeTest) -> np.ndarray:
        return np.mean([_by_each_filter(s, data) for s in view_subsets(data.scan, n_subsets)], 0)

    validation, test = volumes(case.validation), volumes(case.classical)
    return {
        f"{name}_fdk": Baseline([index], lambda i: error(validation[i]), lambda i: test[i])
        for index, name in enumerate(FILTERS)
    }


def _by_each_filter(scan: Scan, case: VolumeTest) -> np.ndarray:
    """Return FDK of just the scored part, as (filter, z, y, x). All filters share one pass."""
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
