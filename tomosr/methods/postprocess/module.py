"""`experiment=postprocess`: a 2D network cleans Hann FDK, slice by slice."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.postprocess.datamodule import PostprocessDataModule, PostprocessInfo
from tomosr.recon.base import Reconstruction
from tomosr.training.pairs.datamodule import hann_fdk
from tomosr.training.pairs.module import PairModule
from tomosr.training.scan_profile import differs, warn_if_other_voxels
from tomosr.training.slices.module import SlabModule


class PostprocessModule(PairModule, SlabModule):
    """A 2D network that corrects Hann FDK, for scans of few views or a low dose.

    Args:
        network: `msd`, `unet` or your own 2D network; `auto` is an MS-D of depth 30.
        lr: Adam's highest learning rate.
        precision: `auto`, `float32` or `bfloat16`.
        **network_options: The network's own arguments, such as `depth`.

    Example:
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

    def default_grid(self, source: Scan) -> Grid:
        """With voxels as much finer or coarser than the pixels as the training targets had."""
        grid, scale = source.geometry.default_grid(), self.info.voxel / self.info.scans.pixel
        return grid.amended(voxel=np.multiply(grid.voxel_size, scale)) if differs(scale) else grid

    def predict_volume(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        self.warn_if_recon_changed(recon)
        self.info.scans.warn_if_unlike(source)
        warn_if_other_voxels(source.name, grid, self.info.voxel)
        start = hann_fdk(recon)(source, grid)
        result = self.slicewise(start, recon.memory)
        return replace(result, slab=min(result.slab, start.slab), name=source.name)
