"""`experiment=postprocess`: a 2D network cleans Hann FDK or TV, slice by slice."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from tomosr.evaluation.baselines import Baseline
from tomosr.evaluation.classical import SIGMAS, blurred, compute_part
from tomosr.evaluation.comparison import Comparison
from tomosr.evaluation.holdout import VolumeTest
from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.postprocess.datamodule import PostprocessDataModule, PostprocessInfo
from tomosr.methods.postprocess.tv_inputs import CHANNELS, TVInputs, tv_inputs
from tomosr.networks.tiling import predict_tiled
from tomosr.recon.base import Reconstruction
from tomosr.recon.tv.reconstruction import TV
from tomosr.support.errors import InputError
from tomosr.support.memory import Memory
from tomosr.training.pairs.datamodule import PairTest, hann_fdk
from tomosr.training.pairs.module import PairModule, validation_error
from tomosr.training.scan_profile import differs, warn_if_other_voxels
from tomosr.training.slices.module import SlabModule
from tomosr.training.slices.slab_pairs import reflect_indices

DETAIL = 0.25  # what TV leaves out, and the correction to it, are about this share of the values
MAX_TV_SLAB = 16  # slices that go through the network at once


class PostprocessModule(PairModule, SlabModule):
    """A 2D network that corrects Hann FDK, for scans of few views or a low dose.

    If its data has `recon=tv`, it corrects total variation's volume instead.

    Args:
        network: `msd`, `unet` or your own 2D network; `auto` is an MS-D of depth 30.
        lr: Adam's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `depth`.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> from tomosr.data import PostprocessDataModule
        >>> from tomosr.models import PostprocessModule
        >>> from tomosr.simulate.phantoms.fourshape import Fourshape
        >>> model = PostprocessModule(depth=2)
        >>> data = PostprocessDataModule(phantom=Fourshape(size=16, views=12))
        >>> trainer = Trainer(max_steps=2, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(model, data)
        >>> trainer.predict(model, data)[0].shape
        torch.Size([16, 16, 16])
    """

    name = "postprocess"
    datamodule_type, info_type = PostprocessDataModule, PostprocessInfo
    residual = True
    info: PostprocessInfo

    def build_network(self) -> None:
        channels = self.info.slab * (CHANNELS if self.info.after_tv else 1)
        self.network = self.make_network(in_channels=channels, out_channels=1)

    def forward(self, slabs: Tensor) -> Tensor:
        if not self.info.after_tv:
            return super().forward(slabs)
        info, slabs = self.info, slabs.flatten(1, -3)
        start, others = slabs[:, : info.slab], slabs[:, info.slab :]
        inputs = torch.cat([start - info.input_mean, others / DETAIL], 1) / info.input_std
        correction = DETAIL * info.target_std * self.run(self.network, inputs)
        return start[:, info.slab // 2, None] + correction

    def default_grid(self, source: Scan) -> Grid:
        """With voxels as much finer or coarser than the pixels as the training targets had."""
        grid, scale = source.geometry.default_grid(), self.info.voxel / self.info.scans.pixel
        return grid.amended(voxel=np.multiply(grid.voxel_size, scale)) if differs(scale) else grid

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        self.info.scans.warn_if_unlike(source)
        warn_if_other_voxels(source.name, grid, self.info.voxel)
        if self.info.after_tv:
            inputs = tv_inputs(_as_tv(recon), source, grid)
            return replace(self._corrected(inputs, grid, recon.memory), name=source.name)
        self.warn_if_recon_changed(recon)
        start = hann_fdk(recon)(source, grid)
        result = self.slicewise(start, recon.memory)
        return replace(result, slab=min(result.slab, start.slab), name=source.name)

    def compare(self, case: PairTest) -> Comparison:
        """After TV, that input is a baseline too, even where TV is too slow to tune."""
        if not self.info.after_tv:
            return super().compare(case)
        tv = _as_tv(self.reconstruction_for(case))

        @cache
        def inputs(scan: Scan, grid: Grid) -> TVInputs:
            return tv_inputs(tv, scan, grid).loaded(grid.shape[0])

        def blurred_tv(data: VolumeTest, sigma: float) -> np.ndarray:
            def make(grid: Grid) -> np.ndarray:
                return blurred(inputs(data.scan, grid).read(0, grid.shape[0])[:, 0], sigma)

            return compute_part(make, data)

        def corrected(grid: Grid) -> np.ndarray:
            return self._corrected(inputs(case.scan, grid), grid, tv.memory).load()

        error = validation_error(case)
        input_tv = Baseline(
            SIGMAS,
            lambda sigma: error(blurred_tv(case.validation, sigma)),
            partial(blurred_tv, case),
        )
        return self.scored(case, compute_part(corrected, case), input_tv=input_tv)

    def _corrected(self, inputs: TVInputs, grid: Grid, memory: Memory) -> Volume:
        slab = self.info.slab

        def read(start: int, stop: int) -> np.ndarray:
            slices = reflect_indices(np.arange(start - slab // 2, stop + slab // 2), grid.shape[0])
            block = inputs.read(int(slices.min()), int(slices.max()) + 1)[slices - slices.min()]
            slabs = torch.from_numpy(block).unfold(0, slab, 1).permute(0, 1, 4, 2, 3).flatten(1, 2)
            return self._average_over_rotations(slabs, memory)[:, 0].numpy()

        return Volume(grid, read, min(inputs.slab, MAX_TV_SLAB))

    def _average_over_rotations(self, slabs: Tensor, memory: Memory) -> Tensor:
        """Average over four rotations (test-time augmentation), which costs less than TV."""
        total = slabs.new_zeros(len(slabs), 1, *slabs.shape[2:])
        for turns in range(4):
            turned = slabs.rot90(turns, (2, 3)).contiguous()
            total += predict_tiled(self, turned, self.network, memory=memory).rot90(-turns, (2, 3))
        return total / 4


def _as_tv(recon: Reconstruction) -> TV:
    if not isinstance(recon, TV):
        raise InputError(
            f"This model corrects total variation, so it cannot follow recon={recon.name}. "
            "Leave recon= out."
        )
    return recon
