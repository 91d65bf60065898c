"""`experiment=postprocess`: a 2D network cleans Hann FDK, slice by slice."""

from dataclasses import replace

import numpy as np

from tomosr.geometry import Grid, Scan, Volume
from tomosr.methods.postprocess.datamodule import PostprocessDataModule
from tomosr.recon.base import Reconstruction
from tomosr.recon.fdk import FDKReconstruction
from tomosr.training.comparison import Comparison
from tomosr.training.pairs.scores import compare_with_hann, warn_if_recon_changed
from tomosr.training.scan_profile import differs, warn_if_other_voxels, warn_if_unlike
from tomosr.training.slices.denoiser import SliceCleaner


class PostprocessModule(SliceCleaner):
    name = "postprocess"
    residual = True

    def default_grid(self, source: Scan) -> Grid:
        """With voxels as much finer or coarser than the pixels as the training targets had."""
        grid, scale = (
            source.geometry.default_grid(),
            self.facts["voxel"] / self.facts["scans"]["pixel"],
        )
        return grid.amended(voxel=np.multiply(grid.voxel_size, scale)) if differs(scale) else grid

    def improve(self, source: Scan, grid: Grid, recon: Reconstruction) -> Volume:
        warn_if_recon_changed(self, recon)
        warn_if_unlike(source, self.facts["scans"])
        warn_if_other_voxels(source.name, grid, self.facts["voxel"])
        hann = FDKReconstruction(filter="hann", backend=recon.backend, memory=recon.memory)
        start = hann(source, grid)
        result = self.slicewise(start, recon.memory)
        return replace(result, slab=min(result.slab, start.slab), name=source.name)

    def compare(self, data: PostprocessDataModule) -> Comparison:
        return compare_with_hann(self, data)
